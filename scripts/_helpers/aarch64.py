"""A Python for 64-bit Arm, run by QEMU on Debian 12. All of it is unpacked into one folder."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
HOME = ROOT / "build/aarch64"
VERSION = "3.11"
PROCESSOR = "neoverse-n1"  # that of many Arm servers


def _call(*words: Any, folder: Path = HOME) -> None:
    if subprocess.run([*map(str, words)], cwd=folder, stdout=subprocess.DEVNULL).returncode:
        raise OSError(f"{words[0]} failed; this part needs Debian 12, with its package lists")


def _unpack_debian() -> None:
    apt = HOME / "apt"
    for part in ("lists", "archives"):
        (apt / part / "partial").mkdir(parents=True, exist_ok=True)
    (apt / "installed").touch()  # nothing is, so every dependency is fetched
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::Cache": apt,
        "Dir::State": apt,
        "Dir::State::status": apt / "installed",
    }
    for_arm = ["apt-get", "--yes", *(f"-o{key}={value}" for key, value in settings.items())]
    _call(*for_arm, "update")
    wanted = f"python{VERSION}", "libgomp1", "libstdc++6"
    _call(*for_arm, "install", "--download-only", "--no-install-recommends", *wanted)
    _call("apt-get", "download", "qemu-user-static", folder=apt / "archives")
    for package in (apt / "archives").glob("*.deb"):
        _call("dpkg", "--extract", package, HOME / "system")


def _unpack_wheels() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    tags = (f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", "_2_27", "_2_28"))
    choice = "--only-binary=:all:", f"--python-version={VERSION}", *tags
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--upgrade"
    _call(*pip, "--target", HOME / "wheels", *choice, *project["dependencies"])


def python(*words: str) -> subprocess.CompletedProcess[str]:
    """Run that Python, with this checkout's gpukmc. The first call downloads it."""
    if not (HOME / "ready").exists():
        _unpack_debian()
        _unpack_wheels()
        (HOME / "ready").touch()
    programs = HOME / "system/usr/bin"
    qemu = programs / "qemu-aarch64-static", "-cpu", PROCESSOR, "-L", HOME / "system"
    variables = {
        "PYTHONPATH": os.pathsep.join(map(str, (ROOT, HOME / "wheels"))),
        "NUMBA_CACHE_DIR": str(HOME / "compiled"),
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [*map(str, qemu), str(programs / f"python{VERSION}"), *words]
    return subprocess.run(command, env=variables, capture_output=True, text=True)
