"""Finds the packages. pyproject.toml cannot both find them and place kernels/ inside gpukmc."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["gpukmc", "gpukmc.*"]), "gpukmc.kernels"],
    package_dir={"gpukmc.kernels": "kernels"},
)
