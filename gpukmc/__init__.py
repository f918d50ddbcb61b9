"""Ensemble kinetic Monte Carlo for the 1D KRSOS model of crystal steps."""

from typing import TYPE_CHECKING, Any

from . import _importing
from ._version import __version__

if TYPE_CHECKING:
    from . import analysis, plots, theory
    from ._errors import AccuracyWarning, BackendError, SteadyStateWarning, StoreError
    from ._model.initial import Fixed, Geometric
    from ._model.parameters import Model
    from ._model.widths import Waves
    from ._running.simulate import simulate
    from ._running.steady import steady
    from ._running.trajectories import trajectories
    from ._store.reader import load

__all__ = [
    "AccuracyWarning",
    "BackendError",
    "Fixed",
    "Geometric",
    "Model",
    "SteadyStateWarning",
    "StoreError",
    "Waves",
    "__version__",
    "analysis",
    "load",
    "plots",
    "simulate",
    "steady",
    "theory",
    "trajectories",
]

# Imported on first use, so that `gpukmc --help` need not wait for numba and xarray.
_SUBMODULES = ("analysis", "plots", "theory")
_HOMES = {
    **dict.fromkeys(
        ["AccuracyWarning", "SteadyStateWarning", "BackendError", "StoreError"], "_errors"
    ),
    **{"Fixed": "_model.initial", "Geometric": "_model.initial", "Waves": "_model.widths"},
    **{name: f"_running.{name}" for name in ("simulate", "steady", "trajectories")},
    **{"Model": "_model.parameters", "load": "_store.reader"},
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return _importing.import_module(name)
    if name in _HOMES:
        return getattr(_importing.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
