"""A real Dask cluster of two processes on loopback."""

import os
import signal

import pytest
from support import assert_same

from gpukmc import BackendError, Model, load, simulate
from gpukmc._running import cluster, planning

distributed = pytest.importorskip("distributed")

STUDY = {"model": Model(20, 0.1), "times": [1, 30], "seed": 1, "backend": "cpu"}


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def test_losing_a_worker_changes_no_bit(client, monkeypatch, tmp_path):
    options = {**STUDY, "replicas": 1e5, "sweep": {"N": [20, 70], "F": [0, 0.1]}}
    expected, victim = simulate(**options), min(client.run(os.getpid).values())
    monkeypatch.setattr(planning, "TASK_SECONDS", 0.02)
    monkeypatch.setattr(planning, "SECONDS_PER_BYTE", 0)
    real, in_flight = cluster.Cluster.collect, []

    def collect(self, future):
        in_flight.append(len(self._futures))
        if len(in_flight) == 6:
            os.kill(victim, signal.SIGKILL)
        return real(self, future)

    monkeypatch.setattr(cluster.Cluster, "collect", collect)
    result = simulate(**options, client=client, store=tmp_path / "run.zarr")
    assert_same(result, expected)
    assert len(in_flight) > 12 and max(in_flight) <= 4
    assert result.attrs["backend"] == "cpu, dask"


def test_the_command_line_and_its_errors(client, cli, monkeypatch):
    words = "run --N 20 --k 0.1 --times 1,30 --seed 1 --replicas 900 --backend cpu -o a.zarr"
    assert cli(*words.split(), "--scheduler", client.scheduler.address)[0] == 0
    assert_same(load("a.zarr"), simulate(**STUDY, replicas=900))

    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(BackendError, match=r"install 0\.0\.1"):
        simulate(**STUDY, replicas=10, client=client)
    client.close()
    with pytest.raises(ValueError, match="client is closed"):
        simulate(**STUDY, replicas=10, client=client)
