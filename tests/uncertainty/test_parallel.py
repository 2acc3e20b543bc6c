"""Resampling on other processes: loky, a local Dask cluster, a dying worker, and Ctrl-C."""

import copy
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

import joblib
import pandas as pd
import psutil
import pytest
from direct import EVERYONE

import relsurv_est as rs


@pytest.fixture
def bootstrap(cohort, smooth):
    return rs.JointBootstrap(rs.PoharPerme(EVERYONE, smooth), 120, random_state=0).fit(cohort)


@pytest.fixture(scope="module")
def client():
    from dask.distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_processes_give_the_same_numbers(bootstrap, backend):
    expected = copy.deepcopy(bootstrap).resamples([1, 5])
    with joblib.parallel_config(backend=backend, n_jobs=2):
        pd.testing.assert_frame_equal(bootstrap.resamples([1, 5]), expected, check_exact=True)


def test_dask_gives_the_same_numbers_and_gets_the_cohort_once(bootstrap, client):
    from dask.distributed import get_task_stream

    expected = copy.deepcopy(bootstrap).resamples([1, 5])
    with get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(bootstrap.resamples([1, 5]), expected, check_exact=True)
    names = [task["key"].partition("-")[0] for task in stream.data]
    assert names.count("loads") == 1 < len(names) - 4


@pytest.mark.skipif(os.name != "posix", reason="uses SIGKILL")
def test_dask_gives_the_same_numbers_when_every_worker_is_killed_midway(bootstrap, cohort, client, tmp_path):
    parent, draw = os.getpid(), bootstrap._draw()
    first_workers = set(client.run(os.getpid).values())

    def fatal(index):
        if index >= 40 and os.getpid() in first_workers - {parent}:
            (tmp_path / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return draw(index)

    @dataclass(repr=False, eq=False)
    class Fatal(rs.Uncertainty):
        def quantify(self, target):
            return {"se": target.evaluate_many(fatal, 120).std(axis=0, ddof=1)}

    with joblib.parallel_config(backend="dask"):
        result = Fatal(bootstrap.estimator).fit(cohort).summary([1, 5])
    assert list(tmp_path.iterdir())
    assert list(result.se) == pytest.approx(list(bootstrap.summary([1, 5]).se), rel=1e-14)


LONG_RUN = """
import signal, sys, threading, joblib, relsurv_est as rs
signal.signal(signal.SIGINT, signal.default_int_handler)
table = rs.datasets.load_us_rates()
fit = rs.CohortBootstrap(rs.PoharPerme("Surv(time, dead) ~ 1", table), 10_000_000)
fit.fit(rs.datasets.simulate_cohort(500, table, random_state=0))
try:
    with joblib.parallel_config(backend=sys.argv[1], n_jobs=2):
        fit.summary([5])
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(os.name != "posix", reason="uses SIGINT")
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_ctrl_c_stops_a_long_run_and_leaves_no_workers(backend):
    with subprocess.Popen(
        [sys.executable, "-c", LONG_RUN, backend], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        try:
            seen = b""
            while b"fit/s" not in seen and run.poll() is None:  # The progress bar shows that work is under way.
                seen += run.stderr.read1()
            workers = psutil.Process(run.pid).children(recursive=True)
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=60)[0] == b"stopped\n"
        finally:
            run.kill()
    for _ in range(100):
        if not (left := [worker for worker in workers if _running(worker)]):
            break
        time.sleep(0.1)
    assert not left


def _running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
def test_the_default_is_threads_unless_joblib_is_told_otherwise(bootstrap, monkeypatch):
    draw, on_main = bootstrap._draw(), set()

    def noting(index):
        on_main.add(threading.current_thread() is threading.main_thread())
        return draw(index)

    monkeypatch.setattr(bootstrap, "_draw", lambda: noting)
    bootstrap.summary([1])
    assert on_main == {False}
    with joblib.parallel_config(n_jobs=1):
        bootstrap.summary([2])
    assert on_main == {False, True}
