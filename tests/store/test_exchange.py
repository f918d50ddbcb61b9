"""Stores and results in other people's tools."""

import json
import zipfile

import numpy as np
import pytest
import xarray as xr
from stores import plain, run
from support import assert_same

from gpukmc import Fixed, Model, load
from gpukmc._store import chunks


@pytest.mark.parametrize("top", ["", "run.zarr/", "./"])
@pytest.mark.parametrize("separator", ["/", "\\"])
def test_a_zipped_store_loads_with_its_additions(store, tmp_path, top, separator):
    result = run(store=store)
    (2 * result.adatoms).to_dataset(name="twice").to_zarr(store, mode="a", consolidated=False)
    with zipfile.ZipFile(tmp_path / "run.zip", "w") as archive:
        for path in (path for path in store.rglob("*") if path.is_file()):
            name = f"{top}{path.relative_to(store)}".replace("/", separator)
            archive.writestr(name, path.read_bytes())
    assert_same(load(tmp_path / "run.zip"), result.assign(twice=2 * result.adatoms))


def test_sums_keep_every_digit_where_the_format_allows(tmp_path):
    options = {"model": Model(3, 0), "initial": Fixed([10**12 - 1, 0]), "times": 0}
    result = run(**options, replicas=320_032, observables="density")
    assert result.batch_sums.max() > 2**53
    result.to_zarr(tmp_path / "copy.zarr", consolidated=False)
    np.testing.assert_array_equal(
        plain(tmp_path / "copy.zarr").batch_sums, result.batch_sums.values, strict=True
    )
    result.to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    result.to_netcdf(tmp_path / "classic.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "new.nc").batch_sums.dtype == np.int64
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "classic.nc").batch_sums, result.batch_sums
    )


def test_coordinates_are_compared_by_their_values(store):
    run(store=store)
    codec = chunks.Blosc("zstd")
    (store / "time/c.0").write_bytes(other := chunks.sealed(codec.encode(np.array([1.0, 4]))))
    run(store=store, replicas=600)
    assert (store / "time/c.0").read_bytes() == other


def test_bounds_are_no_auxiliary_coordinate(store):
    result = run(store=store, sampling="interval")
    attrs = json.loads((store / "adatoms/zarr.json").read_text())["attributes"]
    assert "time_bounds" not in attrs.get("coordinates", "")
    assert_same(plain(store), result)
