"""Theory at tiny epsilon, under truncation, with crowding, and beyond the paper's model."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

from gpukmc import AccuracyWarning, Fixed, Model, theory

EXTENSIONS = {"desorption": 0.01, "drift": 0.1, "permeability": 0.5}


@pytest.mark.parametrize("epsilon", [1e-6, 1e-10, 1e-14])
@pytest.mark.parametrize("order", [None, 2])
def test_the_steady_velocity_is_a_F_however_small_F_is(epsilon, order):
    steady = theory.steady_state(Model(20, 0.0025, epsilon), order=order)
    np.testing.assert_allclose(steady.step_velocity, epsilon, rtol=1e-5)
    np.testing.assert_allclose(steady.flux_plus, -epsilon / 2, rtol=0.02)
    np.testing.assert_allclose(steady.supersaturation_plus, epsilon / 2 / 0.0025, rtol=0.05)


@pytest.mark.parametrize(
    "solve",
    [
        lambda model, most: theory.master_equation(model, [50], most).adatoms[0],
        lambda model, most: theory.master_equation(model, [1], most, "equilibrium").adatoms[0],
        lambda model, most: theory.steady_state(model, most).adatoms,
    ],
    ids=["transient", "start", "steady"],
)
def test_truncation_warns_when_it_matters_and_only_then(solve):
    with pytest.warns(AccuracyWarning, match="max_adatoms = 3"):
        assert solve(Model(8, 0.3), 3) < 0.8 * 3
    np.testing.assert_allclose(solve(Model(8, 0.01), 3), 7 / 99, rtol=3e-3)


def test_a_terrace_that_is_full_but_cannot_grow_needs_no_warning():
    full = theory.master_equation(Model(5, 0), [0.1], 2, initial=Fixed([0, 1, 1, 0]))
    assert full.edge_probability > 0.5


def test_crowding_mends_bcf_on_a_long_terrace():
    """A long simulation gives 124.4 +- 1.0 adatoms."""
    model = Model(400, 0.0025, 0.01)
    np.testing.assert_allclose(theory.bcf_steady_state(model).adatoms, 109.4, atol=0.1)
    crowded = theory.bcf_steady_state(model, crowding=True)
    np.testing.assert_allclose(crowded.adatoms, 124.4, rtol=0.01)
    late = theory.bcf(model, 2e6, crowding=True)
    np.testing.assert_allclose(late.density[0], crowded.density, rtol=1e-5)


@pytest.mark.parametrize("sampling", ["instant", "interval"])
@pytest.mark.parametrize("names", [*([name] for name in EXTENSIONS), list(EXTENSIONS)], ids=str)
def test_lattice_bcf_is_the_dilute_limit_with_every_option(names, sampling):
    plain = Model(8, 1e-5, 2e-5, 1, 0.7, 0.2)
    model = dataclasses.replace(plain, **{name: EXTENSIONS[name] for name in names})
    options = {"times": [3, 10, 40], "sampling": sampling, "F_schedule": [(5, 0), (20, 3)]}
    exact = theory.master_equation(model, max_adatoms=2, **options)
    found = theory.bcf(model, lattice=True, **options)
    for name in found:
        scale = float(abs(exact[name]).max())
        np.testing.assert_allclose(found[name], exact[name], atol=2e-3 * scale, err_msg=name)
    assert not np.allclose(
        theory.bcf(plain, lattice=True, **options).density / exact.density, 1, 0.02
    )


def test_the_continuum_with_desorption_is_the_classical_cosh():
    model = Model(200, 0, 1e-9, phi_plus=1e6, phi_minus=1e6, desorption=1e-3)
    steady = theory.bcf_steady_state(model)
    reach = (model.D / model.desorption) ** 0.5
    share = 2 * reach / model.N * np.tanh(model.N / (2 * reach))
    np.testing.assert_allclose(steady.step_velocity, model.F * share, rtol=0.02)
    np.testing.assert_allclose(steady.step_velocity + steady.desorption_flux, model.F, rtol=1e-6)


@pytest.mark.parametrize("crowding", [False, True])
def test_the_steady_state_is_the_one_after_the_last_switch(crowding):
    model, options = Model(20, 0.01, 0.01, **EXTENSIONS), {"F_schedule": [(3, 0), (9, 2)]}
    steady = theory.bcf_steady_state(model, crowding=crowding, **options)
    late = theory.bcf(model, 1e4, crowding=crowding, **options).isel(time=0, drop=True)
    xr.testing.assert_allclose(late[list(steady)], steady, rtol=1e-5)


@pytest.mark.parametrize("name", EXTENSIONS)
def test_no_function_ignores_an_option(name):
    plain = Model(5, 0.01, 0.01, phi_minus=0.3)
    model = dataclasses.replace(plain, **{name: EXTENSIONS[name]})
    refusing = [theory.bcf_parameter, theory.correction_scales]
    for function in refusing + [theory.equilibrium] * (name != "permeability"):
        with pytest.raises(ValueError, match=f"{function.__name__} does not hold with {name}"):
            function(model)
    assert abs(theory.relaxation_rate(model, 6) / theory.relaxation_rate(plain, 6) - 1) > 1e-3
    steady, late = theory.steady_state(model, 6), theory.master_equation(model, 300, 6)
    np.testing.assert_allclose(steady.density, late.density[0], rtol=1e-6)
    assert not np.allclose(steady.density, theory.steady_state(plain, 6).density, rtol=1e-3)
