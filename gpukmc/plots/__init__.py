"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes.

Error bars are one standard error. "length" is the unit of a, and "time" is that of 1/D.
"""

from ._one_step import density, flux, trajectory
from ._sweeps import bcf_deviation, step_position, step_variance, sweep_line, sweep_map
from ._trains import coarsening, growth_rates, steps, structure_factor, surface, width_distribution

__all__ = [
    "bcf_deviation",
    "coarsening",
    "density",
    "flux",
    "growth_rates",
    "step_position",
    "step_variance",
    "steps",
    "structure_factor",
    "surface",
    "sweep_line",
    "sweep_map",
    "trajectory",
    "width_distribution",
]
