"""Replaying single replicas."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from gpukmc import Model, plots, simulate, trajectories

TIMES = [0, 2, 9, 30]
EXTENDED = {"initial": "equilibrium", "F_schedule": [(5, 3), (12, 0)], "stop_at": 9}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Model(9, 0.2, 0.3, a=0.5), {}),
        (Model(9, 0.2, 0.3, desorption=0.01, drift=0.2, permeability=1), EXTENDED),
        (Model(80, 0.02, 0.3, drift=-0.2), EXTENDED),
    ],
)
def test_the_replicas_are_those_of_the_ensemble(backend, model, options):
    ensemble = simulate(model, TIMES, 40, seed=5, backend="cpu", **options)
    replayed = trajectories(model, TIMES, range(40), seed=5, backend=backend, **options)
    assert replayed.counts.dims == ("replica", "time", "site")
    np.testing.assert_allclose(replayed.counts.mean("replica") / model.a, ensemble.density)
    np.testing.assert_allclose(replayed.step_position.mean("replica"), ensemble.step_position)
    if options:
        assert 0 < ensemble.survival[-1] < 1
        np.testing.assert_allclose(replayed.adatoms.notnull().mean("replica"), ensemble.survival)
    chosen = trajectories(model, [1, 9], [17, 0], seed=5, backend=backend, **options)
    np.testing.assert_array_equal(chosen.counts.sel(time=9), replayed.counts[[17, 0], 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": None}, "ensemble to replay"),
        ({"replicas": [-1]}, "replicas"),
        ({"replicas": [0.5]}, "replicas"),
    ],
)
def test_bad_requests_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trajectories(Model(9, 0.2), TIMES, **{"seed": 1} | change)


def test_the_picture_shows_the_lab_frame():
    model = Model(9, 0.2, 0.5)
    replayed = trajectories(model, TIMES, [3, 0], seed=5, backend="cpu")
    ax = plots.trajectory(replayed, 0, ax=Figure().subplots())
    alone = simulate(model, TIMES, 1, seed=5, backend="cpu")
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(0).T, alone.density_lab)
    path = ax.lines[0].get_ydata()
    np.testing.assert_array_equal(path[path == np.rint(path)], alone.step_position % model.N)
    with pytest.raises(ValueError, match=r"choices are \[3, 0\]"):
        plots.trajectory(replayed, 1)
