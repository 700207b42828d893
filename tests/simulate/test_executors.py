"""A real Dask cluster on loopback gives the results of this process."""

import os
import signal
from concurrent.futures import Executor

import numpy as np
import pandas as pd
import psutil
import pytest
from fresh_process import PATIENCE, run_python

import kslit
from kslit import paper

distributed = pytest.importorskip("distributed", reason="needs the dask extra")

X0 = np.random.default_rng(0).random((16, 20, 2))
NOISY = kslit.stochastic_keller_segel(epsilon=0.05)


def simulate(model=NOISY, executor=None):
    return kslit.simulate(model, X0, 0.02, 1e-4, 1e-3, executor=executor)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address=None,
            # Even with no dashboard, the scheduler serves HTTP on every interface unless told.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Watched(Executor):
    """The cluster's executor. It counts tasks, and has a worker die in the middle of one."""

    def __init__(self, client, fatal_task=None, marker=None):
        self.inner, self.tasks = client.get_executor(pure=False), 0
        self.fatal_task, self.marker = fatal_task, marker

    def submit(self, function, task):
        self.tasks += 1
        if self.tasks != self.fatal_task:
            return self.inner.submit(function, task)
        marker = self.marker

        def kill_own_worker_once(task):
            if not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return function(task)

        return self.inner.submit(kill_own_worker_once, task)


def experiment(executor, cache):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KSLIT_CACHE", str(cache))
        scored = paper.result("sde-chi1", runs=3, executor=executor)
    return np.r_[scored.fit.coefficients, scored.err_phi, scored.err_traj, scored.err_unseen]


JOBS = {
    "noise": lambda executor, _: simulate(NOISY, executor).positions,
    "blobs": lambda executor, _: simulate(kslit.keller_segel(), executor).positions,
    "function": lambda executor, _: simulate(kslit.Model(2, lambda r: 1 - r), executor).positions,
    "paper": lambda executor, _: (
        kslit.learn(simulate(), method="differences", knots=8, executor=executor).coefficients
    ),
    "default": lambda executor, _: kslit.learn(simulate(), executor=executor).coefficients,
    "flow": lambda executor, _: (
        kslit.learn(simulate().select([0, 1]), method="flow", executor=executor).coefficients
    ),
    "experiment": experiment,
}


def assert_same_as_here(job, executor, folder):
    there, here = JOBS[job](executor, folder / "there"), JOBS[job](None, folder / "here")
    assert executor.tasks > 1
    np.testing.assert_allclose(there, here, rtol=0, atol=1e-9 * np.abs(here).max())


@pytest.mark.parametrize("job", JOBS)
def test_cluster_gives_the_same_result(client, job, tmp_path):
    assert_same_as_here(job, Watched(client), tmp_path)


@pytest.mark.parametrize("job", ["noise", "default", "experiment"])
def test_killed_worker_changes_nothing(client, job, tmp_path):
    client.wait_for_workers(2, PATIENCE)
    assert_same_as_here(job, Watched(client, 5, tmp_path / "killed"), tmp_path)
    assert (tmp_path / "killed").exists()


def test_cluster_listens_on_loopback_alone(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_failure_on_a_worker_reaches_the_caller(client):
    with pytest.raises(kslit.SimulationError, match="run 0"):
        model = kslit.Model(2, lambda r: -1e3)
        kslit.simulate(
            model, X0, 100.0, 0.1, scheme="explicit", executor=client.get_executor(pure=False)
        )


@pytest.mark.slow
def test_reproduce_command_uses_the_scheduler(client, tmp_path, monkeypatch):
    def tasks_done():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    before = tasks_done()
    options = "--runs", 3, "--out", tmp_path, "--scheduler", client.scheduler.address
    run_python(
        "-m", "kslit", "reproduce", *options, timeout=6 * PATIENCE, KSLIT_CACHE=tmp_path / "there"
    )
    there = pd.read_csv(tmp_path / "results.csv")
    assert tasks_done() - before > len(there)

    monkeypatch.setenv("KSLIT_CACHE", str(tmp_path / "here"))
    here = paper.table(["paper", "adaptive", "uniform"], runs=3)
    pd.testing.assert_frame_equal(
        there[there["method"].isin(here["method"])], here, check_dtype=False, rtol=1e-4
    )
