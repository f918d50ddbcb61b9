"""Programs written against a release keep working, and seeds keep their means."""

import base64
import json
import pickle

import pytest
import release
from support import TESTS

RELEASED = json.loads((TESTS / "data/release-1.0.json").read_text())


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_takes_its_released_arguments(name):
    old, new = RELEASED["names"][name], release.names()[name]
    positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert all(argument in new for argument in old)
    assert all("inspect._empty" not in added[2] for added in new if added not in old)


def test_released_commands_keep_their_flags():
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(release.flags()[command])


@pytest.mark.parametrize("name", release.RUNS)
def test_a_seed_keeps_its_means(name):
    for seed, expected in zip(release.SEEDS, RELEASED["means"][name], strict=True):
        assert release.means(name, seed) == pytest.approx(expected, rel=1e-11, abs=1e-13)


def test_released_pickles_load():
    assert pickle.loads(base64.b64decode(RELEASED["pickle"])) == release.PICKLED


def test_new_pickles_name_no_private_module():
    content = pickle.dumps(release.PICKLED)
    assert b"gpukmc._" not in content and pickle.loads(content) == release.PICKLED
