"""A result is a Dataset: after any operation, analysis is right or says why it cannot be."""

import functools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from gpukmc import Model, plots, simulate
from gpukmc.analysis import fit_kinetic_law, time_average

pytestmark = [
    pytest.mark.filterwarnings("ignore::gpukmc.SteadyStateWarning"),
    pytest.mark.filterwarnings("ignore::gpukmc.AccuracyWarning"),
]

M = Model(N=9, k=0.15, F=0.06)
JOIN = {"data_vars": "all", "coords": "minimal", "compat": "override", "join": "outer"}


def run(model=M, times=(2, 5, 20, 30), replicas=400, **options):
    return simulate(model, times, replicas, **{"seed": 1, "backend": "cpu", **options})


@functools.cache
def swept(sampling="instant", seed=1):
    return run(sweep={"F": [0.01, 0.02, 0.06]}, sampling=sampling, seed=seed)


def test_runs_of_different_sizes_joined_in_time():
    parts = run(times=[20, 30], replicas=2000), run(times=[40, 50], replicas=8000)
    joined = xr.concat(parts, "time", **JOIN)
    average = time_average(joined)
    np.testing.assert_allclose(average.adatoms, joined.adatoms.mean())
    assert joined.adatoms_se.min() / 3 < average.adatoms_se < joined.adatoms_se.max()


def test_different_models_joined_need_their_coordinate():
    parts = run(), run(Model(9, 0.3, 0.06))
    labelled = xr.concat(parts, xr.DataArray([0.15, 0.3], dims="k", name="k"), **JOIN)
    np.testing.assert_array_equal(
        time_average(labelled).flux_plus[1], time_average(parts[1]).flux_plus
    )
    with pytest.raises(ValueError, match="joining different models"):
        time_average(xr.concat(parts, "run", **JOIN))


@pytest.mark.parametrize("analyse", [time_average, fit_kinetic_law])
def test_masked_points_are_nan_and_the_others_keep_their_values(analyse):
    result = swept()
    masked, whole = analyse(result.where(result.F < 0.03)), analyse(result)
    for name in set(whole) & {"adatoms", "density_se", "kappa", "kappa_se"}:
        np.testing.assert_allclose(masked[name][:2], whole[name][:2])
        assert masked[name][2].isnull().all()


def drawn(plot, result):
    ax = plot(result, ax=Figure().subplots())
    return [np.sort(line.get_xydata().astype(float).view("f8,f8"), axis=0) for line in ax.lines]


@pytest.mark.parametrize("plot", [plots.density, plots.step_position])
@pytest.mark.parametrize("dim", ["site", "time", "count_class"])
def test_plots_go_by_labels(plot, dim):
    result = run()
    shuffled = result.sortby(dim, ascending=False).transpose(*list(result.dims)[::-1])
    for line, expected in zip(drawn(plot, shuffled), drawn(plot, result), strict=True):
        np.testing.assert_array_equal(line, expected)


def test_a_missing_variable_is_named():
    result = run(observables=["adatoms", "flux_plus"])
    assert set(time_average(result)) > {"adatoms_se", "flux_plus"}
    for call, name in [(fit_kinetic_law, "supersaturation_plus"), (plots.density, "density")]:
        with pytest.raises(ValueError, match=f"add .*{name}.* to observables"):
            call(result)


# After these, analysis must work. After the others it may refuse.
HARMLESS = {
    "reverse times": lambda r: r.sortby("time", ascending=False),
    "reverse sites": lambda r: r.sortby("site", ascending=False),
    "shuffle points": lambda r: r.roll(F=1, roll_coords=True),
    "transpose": lambda r: r.transpose(*list(r.dims)[::-1]),
    "some sites": lambda r: r.isel(site=slice(None, None, 2)),
    "mask a point": lambda r: r.where(r.F < 0.03),
    "mask a time": lambda r: r.where(r.time != 5),
    "drop a time": lambda r: r.isel(time=(r.time != 20).values),
    "drop a variable": lambda r: r.drop_vars(["events", "events_se"], errors="ignore"),
    "add a variable": lambda r: r.assign(mine=r.adatoms**2),
    "new points": lambda r: r.reindex(F=[0.02, 0.5, 0.01]),
    "copy": lambda r: r.copy(deep=True),
}
RISKY = {
    "scale": lambda r: r * 2,
    "scale one": lambda r: r.assign(adatoms=r.adatoms * 3),
    "subtract": lambda r: r - swept(r.attrs.get("sampling", "instant"), 2),
    "add": lambda r: r + r,
    "shift": lambda r: r.shift(time=1),
    "roll values": lambda r: r.roll(site=1),
    "roll batches": lambda r: r.roll(channel=1),
    "smooth": lambda r: r.rolling(time=2, min_periods=1).mean(),
    "cumulate": lambda r: r.cumsum("time").assign_coords(r.coords),
    "fill": lambda r: r.fillna(0),
    "mask by value": lambda r: r.where(r.adatoms > 1),
    "mask by site": lambda r: r.where(r.site > 2),
    "some batches": lambda r: r.isel(batch=slice(16)),
    "forget": lambda r: r.drop_attrs(),
    "another k": lambda r: r.assign_attrs(k=0.3),
    "single precision": lambda r: r.astype("f4"),
    "new units": lambda r: r.assign_coords(time=r.time * 10),
}


@settings(max_examples=120)
@given(
    st.sampled_from(["instant", "interval"]),
    st.lists(st.sampled_from([*HARMLESS, *HARMLESS, *RISKY]), min_size=1, max_size=4),
)
@pytest.mark.slow
def test_random_chains_never_give_a_wrong_average(sampling, chain):
    result = swept(sampling)
    for name in chain:
        result = (HARMLESS | RISKY)[name](result)
    try:
        average = time_average(result)
    except ValueError:
        assert set(chain) & set(RISKY)
        return
    weights = xr.ones_like(result.time, float)
    if sampling == "interval":
        weights = result.time_bounds.max("bounds") - result.time_bounds.min("bounds")
    for name in ("adatoms", "density", "flux_plus"):
        expected = result[name].weighted(weights).mean("time")
        found, errors = (average[key].transpose(*expected.dims) for key in (name, f"{name}_se"))
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-12)
        # However the samples are correlated, their mean is no worse than the worst of them.
        worst = swept(sampling)[f"{name}_se"].max()
        assert ((errors > 0) & (errors < 1.5 * worst) | expected.isnull()).all()
