"""Crews of real processes, on the loopback interface, against this process alone."""

import logging
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import mocks
import numpy as np
import psutil
import pytest

from casa_lensmodel import InputError, lensfit
from casa_lensmodel.api.sets import dataset_from_ms
from casa_lensmodel.numerics.parallel.choice import make_executor
from casa_lensmodel.numerics.parallel.executor import WorkerState
from casa_lensmodel.numerics.parallel.threads import in_threads

distributed = pytest.importorskip("distributed")


def made(folder):
    """A kit's value; each making leaves a file."""
    Path(folder, f"made-{os.getpid()}-{time.time_ns()}").touch()
    return 10


def times(factor, piece):
    time.sleep(0.02)
    if piece == "wrong":
        raise ArithmeticError("from the piece")
    return factor * piece, os.getpid()


def fatal(parent, piece):
    if piece == 3 and os.getpid() != parent:
        os.kill(os.getpid(), signal.SIGKILL)
    return piece


@pytest.mark.parametrize("cluster", ["", "local"])
def test_answers_come_in_order_and_each_worker_gets_its_state_once(cluster, tmp_path):
    worker_state = WorkerState(f"kit-{cluster}", None, partial(made, tmp_path), 0.0)
    with closing(make_executor(cluster, 2)) as executor:
        answers = [each for _ in range(2) for each in executor.map(times, range(20), worker_state)]
        assert [value for value, _ in answers] == 2 * list(range(0, 200, 10))
        workers = {process for _, process in answers}
        assert len(workers - {os.getpid()}) == len(list(tmp_path.glob("made-*"))) == 2
        with pytest.raises(ArithmeticError, match="from the piece"):
            list(executor.map(times, [1, "wrong", 2, 3], worker_state))
        assert [value for value, _ in executor.map(times, [4, 5], worker_state)] == [40, 50]


def test_this_process_takes_over_from_one_that_dies(caplog):
    logging.getLogger("casa_lensmodel.numerics.parallel.processes").addHandler(caplog.handler)
    with closing(make_executor("", 2)) as executor:
        assert list(executor.map(partial(fatal, os.getpid()), range(9))) == list(range(9))
    assert "lower nthreads" in caplog.text


def test_a_worker_that_dies_at_rest_is_replaced():
    found = []
    for _ in range(2):
        with closing(make_executor("", 2)) as executor:
            found.append({process for _, process in executor.map(partial(times, 1), range(8))})
        worker = psutil.Process(min(found[-1]))
        assert len(found[-1] - {os.getpid()}) == 2
        worker.kill()


def test_a_local_cluster_with_no_worker_left_stops(monkeypatch):
    monkeypatch.setattr("casa_lensmodel.numerics.parallel.cluster._PATIENCE_SECONDS", 0.5)
    with (
        closing(make_executor("local", 1)) as executor,
        pytest.raises(InputError, match="has died"),
    ):
        list(executor.map(partial(fatal, os.getpid()), range(5)))


def test_threads_keep_the_order_and_little_in_hand():
    drawn = []
    for k, square in enumerate(in_threads(np.square, (drawn.append(n) or n for n in range(30)), 3)):
        assert square == k * k and len(drawn) <= k + 4


@pytest.mark.slow
def test_workers_do_not_outlive_a_killed_script_or_run_it_again(python, tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, signal\nfrom casa_lensmodel.numerics.parallel.choice import make_executor\n"
        "print('ran', flush=True)\n"
        "for cluster in ('', 'local'):\n"
        "    print(*make_executor(cluster, 2).map(lambda _: os.getpid(), range(4)), flush=True)\n"
        "os.kill(os.getpid(), signal.SIGKILL)\n"
    )
    first, *workers = python("script.py", timeout=120).stdout.split()
    assert first == "ran" and len(workers) == 8
    for number in map(int, workers):
        assert not psutil.pid_exists(number) or psutil.Process(number).status() == "zombie"


@pytest.fixture
def scheduler():
    """With two workers, started as a user would; yields its client and their processes."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    settings = {
        "n_workers": 0,
        "silence_logs": logging.CRITICAL,
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(**settings, **loopback) as cluster,
        cluster.get_client() as client,
    ):
        command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--nthreads", "2", "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        workers = [
            subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) for _ in range(2)
        ]
        try:
            client.wait_for_workers(2, 120)
            yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def kill_after(answers, worker, monkeypatch):
    from casa_lensmodel.numerics.parallel.cluster import Cluster

    seen, answer = [], Cluster._wait_for

    def counted(self, future):
        seen.append(future)
        if len(seen) == answers:
            worker.kill()
        return answer(self, future)

    monkeypatch.setattr(Cluster, "_wait_for", counted)
    return seen


@pytest.mark.slow
def test_a_pass_over_two_sets_survives_a_killed_worker(scheduler, vis, originals, monkeypatch):
    client, workers = scheduler
    monkeypatch.setenv("LENSMODEL_CACHE", "")
    sets = [vis, mocks.write_ms("other.ms", seed=3, times=6, fields=((1.0, 0.5),))]
    given = {"mask": originals / "lens.mask", "antenna": ["!A3", ""], "spw": ["0:1~2,1", ""]}
    seen = kill_after(2, workers[0], monkeypatch)
    shared = dataset_from_ms(sets, **given, cluster=client.scheduler.address).inverter.data
    alone = dataset_from_ms(sets, **given, nthreads=1).inverter.data
    assert len(seen) > 4 and workers[0].poll() is not None
    assert shared.sums.nvis == alone.sums.nvis
    for name, values in alone.to_arrays().items():
        tolerance = 0.05 if name == "smearing" else 1e-9
        assert np.abs(shared.to_arrays()[name] - values).max() <= tolerance * np.abs(values).max()
    assert not any(
        client.run(lambda dask_worker: [k for k in dask_worker.plugins if "lens" in k]).values()
    )


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_fit_is_the_same_alone_in_processes_and_on_a_cluster_that_loses_a_worker(
    scheduler, vis, originals, monkeypatch
):
    client, workers = scheduler
    given = {"mask": originals / "lens.mask", "savemodel": "none", "sourcemodel": "mesh"}
    alone = lensfit(vis, "alone", nthreads=1, **given)
    seen = kill_after(40, workers[0], monkeypatch)
    for name, where in (("two", {"nthreads": 2}), ("many", {"cluster": client.scheduler.address})):
        fit = lensfit(vis, name, **where, **given)
        assert fit["lens"] | {"origin": 0} == pytest.approx(alone["lens"] | {"origin": 0}, rel=1e-6)
        assert fit["errors"] == pytest.approx(alone["errors"], rel=1e-4)
        assert fit["logevidence"] == pytest.approx(alone["logevidence"], abs=1e-3)
        assert fit["evaluations"] == alone["evaluations"]
    assert len(seen) > 100 and workers[0].poll() is not None


def test_a_cluster_that_is_not_there_is_refused(vis, invert, monkeypatch):
    monkeypatch.setattr("casa_lensmodel.numerics.parallel.cluster._CONNECT_SECONDS", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"cannot be reached.*'local'"):
            invert(vis, cluster=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    with pytest.raises(InputError, match=r"'local', or the address"):
        invert(vis, cluster="Locl")
