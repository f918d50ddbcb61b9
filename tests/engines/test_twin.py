"""The engines against the plain Python twin, bit for bit."""

import functools
import inspect
import types

import numpy as np
import pytest
import twin
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run_job

from gpukmc import Fixed, Geometric, Model
from gpukmc._engines import probes
from gpukmc._engines.contract import Job, make_point

# Either side of every border: of a 32-bit word, of the planes, and of each plane's range.
SIZES = st.sampled_from([3, 4, 5, 32, 33, 34, 50, 64, 65, 66, 67, 130])
COUNTS = st.sampled_from(
    [0, 0, 0, 1, 2, 3, 4, 7, 8, 15, 16, 17, 31, 32, 255, 256, 2**32 - 1, 2**32]
)
RATES = st.sampled_from([0, 1e-30, 1e-10, 0.01, 0.3, 1, 1, 2.5, 40])


@st.composite
def cases(draw):
    N, k = draw(SIZES), draw(st.sampled_from([0, 1e-9, 0.05, 0.5, 0.95]))
    model = Model(N, k, F=draw(RATES), phi_plus=draw(RATES), phi_minus=draw(RATES))
    initial = draw(
        st.sampled_from(["empty", "equilibrium", Geometric(0.1), Geometric(np.arange(N - 1.0))])
        | st.lists(COUNTS, min_size=N - 1, max_size=N - 1).map(Fixed)
    )
    times = draw(st.lists(st.floats(0, min(10, 100 / N)), min_size=1, max_size=5, unique=True))
    start = draw(st.sampled_from([0, 7, 2**32 - 2]))
    return (
        model,
        initial,
        sorted(times),
        draw(st.integers(0, 2**64)),
        start,
        draw(st.integers(1, 6)),
    )


def job_for(model, initial, times, seed, start, replicas):
    return Job(make_point(model, np.array(times, float), initial, seed), start, start + replicas)


@settings(max_examples=120)
@given(case=cases())
def test_engine_equals_twin(engine, case):
    job = job_for(*case)
    np.testing.assert_array_equal(run_job(engine, job), twin.run(case[0], job))


LONG_CASES = {
    "grows through 255": (Model(4, 0.2, 8), "empty", [1, 80], 1, 0, 3),
    "drains": (Model(6, 0, 0, 1, 9, 9), Fixed([0, 0, 40, 0, 0]), [5, 900], 1, 0, 70),
    "a late clock": (Model(8, 1e-11, 1e-10), "empty", [1e9, 1e11, 1e11 + 1], 1, 0, 40),
    "s^2 fills a limb": (Model(3, 0, 0.05, 1, 9, 9), "empty", [1e5], 2, 0, 1),
    "N = 16,384": (Model(16_384, 0.3, 1), "empty", [3], 1, 0, 2),
    "lists, with lanes refilled": (Model(67, 0.4, 1, 1, 3, 3), Geometric(0.05), [1, 6], 1, 0, 150),
}


@functools.cache
def twins_sums(name):
    return twin.run(LONG_CASES[name][0], job_for(*LONG_CASES[name]))


@pytest.mark.parametrize("name", LONG_CASES)
def test_engine_equals_twin_on_long_cases(engine, name):
    np.testing.assert_array_equal(run_job(engine, job_for(*LONG_CASES[name])), twins_sums(name))


@pytest.mark.parametrize("name", probes.CASES)
def test_the_known_answers_are_the_twins(engine, name):
    job = probes.jobs()[name]
    assert probes.digest(twin.run(probes.CASES[name][0], job)) == probes.DIGESTS[name]
    assert probes.digest(run_job(engine, job)) == probes.DIGESTS[name]


@pytest.mark.parametrize(
    ("rule", "wrong"),
    [
        ("pick(rates, 2 * len(self.listed)", "pick(rates, 2 * sum(nu)"),
        ("j + 1 if right else j - 1", "j + 2 if right else j - 1"),
        ("if not 1 <= target <= self.sites", "if not 1 <= target < self.sites"),
        ("(nu[1] == 1)", "(nu[1] >= 1)"),
        ("(nu[1] == 0 and nu[-1] > 0)", "(nu[1] == 0 and nu[-1] == 1)"),
        ("phi_plus * (nu[-1] == 0)", "phi_plus * (nu[-1] == 0 and nu[1] == 0)"),
        ("m.k * m.phi_minus", "m.k * m.phi_plus"),
        ('1 if event == "detach+"', '2 if event == "detach+"'),
        ('"detach+" else self.sites', '"detach+" else self.sites - 1'),
        ('"deposit": m.epsilon', '"deposit": m.epsilon * m.N / self.sites'),
        ("self.s += by", "self.s += 2 * by"),
    ],
)
def test_a_twin_with_one_wrong_rule_differs(engine, rule, wrong):
    source, mutant = inspect.getsource(twin), types.ModuleType("mutant")
    assert source.count(rule) == 1
    exec(source.replace(rule, wrong), vars(mutant))
    model = Model(6, 0.3, 0.2, 1, 0.7, 0.4)
    job = job_for(model, Geometric(0.7), [3], 1, 0, 40)
    try:
        differs = not np.array_equal(run_job(engine, job), mutant.run(model, job))
    except (ValueError, IndexError):  # the wrong rule broke the twin's own bookkeeping
        differs = True
    assert differs
