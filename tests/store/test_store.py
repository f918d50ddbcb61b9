"""Stores: open data, resuming, extending, and surviving kills, damage and a full disk."""

import errno
import json
import pathlib
import random
import shutil
import signal
import time
import zipfile

import numpy as np
import pytest
import xarray as xr
from support import TESTS, assert_same, contents, python, start_python

from gpukmc import Fixed, Geometric, Model, StoreError, load, simulate
from gpukmc._engines.cpu.engine import CpuEngine
from gpukmc._measures.observables import OBSERVABLES
from gpukmc._running import loop, planning
from gpukmc._store import chunks, layout

STUDY = {"model": Model(6, 0.2, 0.1), "times": [1, 4], "replicas": 500, "seed": 3, "backend": "cpu"}
SWEEP = {"N": [6, 4], "k": [0.2, 0.1, 0]}


def run(**options):
    return simulate(**STUDY | options)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "un dossier été" / "run.zarr"


@pytest.fixture
def replicas_run(monkeypatch):
    """A list that gains the size of every job that the CPU engine is given."""
    sizes, real = [], CpuEngine.run

    def counting(self, jobs, cancel):
        sizes.extend(job.stop - job.start for job in jobs)
        return real(self, jobs, cancel)

    monkeypatch.setattr(CpuEngine, "run", counting)
    return sizes


@pytest.mark.parametrize(
    "sweep", [None, SWEEP, {"F": np.linspace(0, 1, 3), "k": np.arange(35) / 40}]
)
def test_memory_load_and_plain_xarray_agree(store, sweep):
    expected = run(sweep=sweep)
    xr.testing.assert_identical(run(sweep=sweep, store=store), expected)
    xr.testing.assert_identical(load(store), expected)
    xr.testing.assert_identical(xr.open_zarr(store, consolidated=False, chunks=None), expected)


def test_everything_is_labelled(store):
    run(store=store, initial=Geometric(0.5))
    opened = xr.open_zarr(store, consolidated=False)
    assert {f"{name}{end}" for name in OBSERVABLES for end in ("", "_se")} < set(opened)
    assert all(v.attrs["units"] and v.attrs["long_name"] for v in opened.variables.values())
    wanted = {"N": 6, "k": 0.2, "seed": 3, "backend": "cpu", "initial": '{"geometric": 0.5}'}
    assert (wanted | {"format_version": 1, "stream_version": 1}).items() < opened.attrs.items()


def test_load_is_lazy_and_indexes_like_memory(store, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_POINTS", 2)
    expected = run(sweep=SWEEP, store=store)
    for selection in ({"k": [2, 0], "site": 1}, {"N": 1, "k": slice(None, None, -1)}, {"k": []}):
        assert_same(load(store).isel(selection), expected.isel(selection))
    opened = load(store)
    (store / "density/c.1.0.0.0").unlink()
    assert_same(opened.density[0], expected.density[0])
    with pytest.raises(StoreError, match=r"c\.1\.0\.0\.0 is missing"):
        opened.density.load()


@pytest.mark.parametrize("sweep", [None, SWEEP])
def test_extending_equals_a_fresh_run_and_repeats_no_work(store, sweep, replicas_run):
    first = run(store=store, sweep=sweep, replicas=7, seed=None)
    extended = run(store=store, sweep=sweep, seed=None)
    before = contents(store)
    assert_same(run(store=store, sweep=sweep, seed=None), extended)
    assert_same(run(store=store, sweep=sweep, seed=None, replicas=9), extended)
    assert contents(store) == before
    assert sum(replicas_run) == 500 * extended.replicas_done.size
    assert_same(extended, run(sweep=sweep, seed=first.attrs["seed"]))
    assert_same(first, run(sweep=sweep, seed=first.attrs["seed"], replicas=7))


def assert_consistent(store, **options):
    """Each point shows exactly what a fresh run of its `replicas_done` would."""
    opened = load(store).load()
    for done in np.unique(opened.replicas_done).tolist():
        here = opened.replicas_done == done
        if done:
            assert_same(opened.where(here), run(**options | {"replicas": done}).where(here))
        else:
            assert opened[list(OBSERVABLES)].where(here).count().to_dataarray().sum() == 0
    return opened


@pytest.mark.parametrize("earlier", [0, 40], ids=["new", "extending"])
def test_a_kill_at_any_step_of_any_write_loses_nothing(store, monkeypatch, earlier):
    """A copy of the folder just before each rename and each unlink is what a kill there leaves."""
    options, copies = {"sweep": {"k": [0.2, 0.1]}}, []
    if earlier:
        run(store=store, **options, replicas=earlier)
    with monkeypatch.context() as patch:
        for step in (pathlib.Path.replace, pathlib.Path.unlink):

            def copying(path, *args, real=step, **keywords):
                copies.append(shutil.copytree(store, store.with_name(f"{len(copies)}.zarr")))
                return real(path, *args, **keywords)

            patch.setattr(pathlib.Path, step.__name__, copying)
        expected = run(store=store, **options)
    assert_same(expected, run(**options))
    assert len(copies) > 40
    for copy in copies:
        if (copy / "zarr.json").exists():
            assert (assert_consistent(copy, **options).replicas_done >= earlier).all()
        assert_same(run(store=copy, **options), expected)
    assert_same(xr.open_zarr(copies[-3], consolidated=False, chunks=None), expected)


def test_real_kills_at_random_moments_with_a_reader_and_a_rival(store):
    options = {"sweep": {"k": [0.2, 0.1, 0.3]}, "replicas": 1_500_000, "times": [1, 20]}
    code = (
        "from test_store import run, loop, planning\n"
        "loop.SAVE_SECONDS, loop.SAVE_SHARE, planning.TASK_SECONDS = 0, 1, 0.005\n"
        f"run(store={str(store)!r}, threads=2, **{options})"
    )
    expected, dice, done = run(**options), random.Random(1), 0

    def progress():
        return int(load(store).replicas_done.sum()) if layout.is_store(store) else 0

    for _ in range(4):
        with start_python(code) as writer:
            try:
                while writer.poll() is None and progress() == done:
                    time.sleep(0.01)
                time.sleep(dice.uniform(0, 0.05))
                if not done:
                    writer.send_signal(signal.SIGSTOP)  # it must still hold the lock
                    before = contents(store)
                    with pytest.raises(StoreError, match="another run is writing"):
                        run(store=store, **options)
                    assert contents(store).keys() == before.keys()
                    plain = xr.open_zarr(store, consolidated=False, chunks=None)
                    assert plain.density[-1].isnull().all()
            finally:
                writer.kill()
        assert progress() >= done
        done = progress()
    assert_consistent(store, **options)
    assert_same(run(store=store, **options), expected)


def test_an_interrupt_saves_what_has_returned(store, monkeypatch, replicas_run):
    monkeypatch.setattr(planning, "TASK_SECONDS", 1e-5)
    monkeypatch.setattr(planning, "SECONDS_PER_BYTE", 0)
    real = loop.Run._merge

    def interrupting(self, piece, sums):
        real(self, piece, sums)
        if piece.job.stop > 100:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop.Run, "_merge", interrupting)
        run(store=store, threads=1, replicas=5000)
    done = assert_consistent(store).replicas_done
    assert 100 < done < 5000
    replicas_run.clear()
    resumed = run(store=store, replicas=5000)
    assert sum(replicas_run) == 5000 - done
    assert_same(resumed, run(replicas=5000))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": Model(6, 0.25, 0.1)}, "k: 0.2 in the store, 0.25 here"),
        ({"model": Model(6, 0.2, 0.1, a=2)}, "a: 1.0 in the store"),
        ({"seed": 4}, "seed: 3 in the store"),
        ({"times": [1, 5]}, "times"),
        ({"initial": Fixed([1] * 5)}, "initial"),
        ({"sweep": {"F": [0.1]}}, "sweep's keys"),
    ],
)
def test_another_study_is_refused_untouched(store, change, named):
    run(store=store)
    before = contents(store)
    with pytest.raises(StoreError, match=named):
        run(store=store, **change)
    assert contents(store) == before


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "copy"])
def test_what_is_no_store_is_refused_untouched(tmp_path, kind):
    path = tmp_path / "precious"
    if kind == "folder":
        (path / "notes").mkdir(parents=True)
        (path / "notes/a.txt").write_text("keep")
    elif kind == "file":
        path.write_text("keep")
    else:
        data = run() if kind == "copy" else xr.Dataset({"x": ("i", [1])})
        data.to_zarr(path, consolidated=False)
    before = contents(tmp_path), list(tmp_path.rglob("*"))
    for attempt in (lambda: run(store=path), lambda: load(path)):
        with pytest.raises(StoreError, match="not a gpukmc store"):
            attempt()
    assert (contents(tmp_path), list(tmp_path.rglob("*"))) == before


@pytest.mark.parametrize(("name", "loads"), [("format_version", False), ("stream_version", True)])
def test_a_newer_version_is_named(store, name, loads):
    expected, metadata = run(store=store), store / "zarr.json"
    group = json.loads(metadata.read_text())
    group["attributes"][name] = 99
    metadata.write_text(json.dumps(group))
    with pytest.raises(StoreError, match="version 99"):
        run(store=store, replicas=600)
    if loads:
        assert_same(load(store), expected)


DAMAGE = {
    "flipped": lambda path: path.write_bytes(
        bytes(b ^ (i == 20) for i, b in enumerate(path.read_bytes()))
    ),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["batch_sums/c.1.0.0.0", "density_se/c.0.0.0"])
def test_a_damaged_chunk_is_named_and_then_recomputed(store, damage, name, replicas_run, cli):
    options = {"store": store, "sweep": {"k": [0.2, 0.1]}}
    expected = run(**options)
    DAMAGE[damage](store / name)
    with pytest.raises(StoreError, match=name):
        load(store).load()
    status, _, err = cli("info", store)
    assert status == 2 and name in err
    replicas_run.clear()
    assert_same(run(**options), expected)
    assert sum(replicas_run) == (500 if name.startswith("batch") else 0)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["replicas_done/c", "time/c.0", "density/zarr.json"])
def test_damaged_bookkeeping_is_rebuilt_without_new_work(store, damage, name, replicas_run):
    expected = run(store=store)
    DAMAGE[damage](store / name)
    replicas_run.clear()
    assert_same(run(store=store), expected)
    assert_same(xr.open_zarr(store, consolidated=False, chunks=None), expected)
    assert not replicas_run


def test_a_changed_digit_in_the_study_is_never_believed(store):
    expected = run(store=store)
    for name, old, new in [
        ("zarr.json", '"seed": 3', '"seed": 2'),
        (layout.DEFINITION, "4.0", "5.0"),
    ]:
        xr.testing.assert_identical(load(store), expected)
        (store / name).write_text((store / name).read_text().replace(old, new))
    with pytest.raises(StoreError, match=r"study\.json is damaged"):
        load(store)


def test_sums_restored_from_an_older_copy_are_noticed(store):
    run(store=store, replicas=100)
    older = (store / "batch_sums/c.0.0.0").read_bytes()
    run(store=store, replicas=200)
    (store / "batch_sums/c.0.0.0").write_bytes(older)
    with pytest.raises(StoreError, match="disagrees"):
        run(store=store)
    assert_same(run(store=store), run())


@pytest.mark.parametrize("writes", [0, 1, 20, 47, 49, 51, 56, 70])
def test_a_full_disk_leaves_a_store_that_resumes(store, monkeypatch, writes):
    real, left = chunks.write_atomically, iter(range(writes))

    def filling(*arguments):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*resume"):
        patch.setattr(chunks, "write_atomically", filling)
        run(store=store, sweep=SWEEP)
    assert_same(run(store=store, sweep=SWEEP), run(sweep=SWEEP))


def test_a_write_that_the_system_cuts_short_loses_nothing(store):
    run(store=store, replicas=10)
    out, _ = python(
        "import resource, test_store\nresource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
        f"try: test_store.run(store={str(store)!r})\nexcept OSError as error: print(error)"
    )
    assert "batch_sums/c.0.0.0" in out
    assert assert_consistent(store).replicas_done == 10
    assert_same(run(store=store), run())


def test_a_store_of_format_version_1_opens_and_extends(tmp_path):
    zipfile.ZipFile(TESTS / "data/format-1.zarr.zip").extractall(tmp_path)
    options = {"sweep": {"N": [6, 70], "k": [0.2, 0]}, "initial": Geometric(0.1)}
    assert_same(load(tmp_path), run(**options, replicas=50))
    assert_same(run(**options, store=tmp_path), run(**options))
