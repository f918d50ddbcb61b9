"""Integers that classic netCDF, which has none of 64 bits, must hold as floats."""

import inspect

import numpy as np


def _is_classic(store: object) -> bool:
    kind = type(store).__name__
    if kind == "NetCDF4DataStore":
        return getattr(store, "format", None) != "NETCDF4"
    return kind == "ScipyDataStore" or (
        kind == "H5NetCDFStore" and getattr(store, "format", None) == "NETCDF4_CLASSIC"
    )


class WidestInteger:
    """An encoding's dtype that is int64, but float64 while xarray writes a classic file.

    An encoding is the same for every format, and nothing tells it which is being written. NumPy
    asks this object for its dtype each time, so it looks among its callers for xarray's store.
    """

    @property
    def dtype(self) -> np.dtype:
        frame = inspect.currentframe()
        while frame is not None:
            is_xarray = frame.f_globals.get("__name__", "").startswith("xarray.backends")
            if is_xarray and _is_classic(frame.f_locals.get("self")):
                return np.dtype(np.float64)
            frame = frame.f_back
        return np.dtype(np.int64)
