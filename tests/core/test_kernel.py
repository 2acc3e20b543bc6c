"""Compiled kernels and threads, as guests in someone else's process."""

import importlib
import sys
import threading

import numba
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from relsurv_est.core._kernel import one_blas_thread, thread_map
from relsurv_est.core._warnings import ModelFitWarning, held_warnings, warn

KERNEL = """
from relsurv_est.core._kernel import kernel
from .outer import outer

@kernel
def total(x):
    return outer(x)
"""
OUTER = "from relsurv_est.core._kernel import inline\nfrom .inner import SHIFT, inner\n"
OUTER += "@inline\ndef outer(x):\n    return inner(x) + SHIFT\n"
INNER = "from relsurv_est.core._kernel import inline\nSHIFT = {}\n@inline\ndef inner(x):\n    return {} * x\n"


def test_the_cache_follows_helpers_and_constants_in_other_files(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    package = tmp_path / "sums"
    package.mkdir()
    (package / "__init__.py").write_text(KERNEL)
    (package / "outer.py").write_text(OUTER)

    def run(shift, factor):
        (package / "inner.py").write_text(INNER.format(shift, factor))
        try:
            total = importlib.import_module("sums").total
            return total(1), bool(total.tuned.stats.cache_hits)
        finally:
            for name in ("sums", "sums.outer", "sums.inner"):
                sys.modules.pop(name, None)

    assert [run(10, 2), run(10, 2), run(10, 3), run(20, 3)] == [(12, False), (12, True), (13, False), (23, False)]


def damaged(data):
    """With one byte of its machine code changed."""
    at = data.index(b"\x7fELF" if b"\x7fELF" in data else b"double") + 80
    return data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        ("nbc", lambda data: b""),
        ("nbc", lambda data: data[: len(data) // 2]),
        ("nbc", damaged),
        ("nbi", lambda data: b""),
        ("nbi", lambda data: data[:-20]),
    ],
)
def test_a_damaged_cache_costs_one_compilation(ending, damage, run_double, tmp_path):
    assert run_double() == (3.0, False)
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run_double(), run_double()] == [(3.0, False), (3.0, True)]


def test_a_cache_that_cannot_be_written_costs_a_compilation_each_time(run_double, tmp_path):
    run_double()
    for path in list(tmp_path.rglob("*.nb[ic]")):  # Unlike a file's permissions, this also stops the administrator.
        path.unlink()
        path.mkdir()
    assert [run_double(), run_double()] == [(3.0, False), (3.0, False)]


@pytest.fixture
def run_double(tmp_path, monkeypatch):
    """Runs a kernel as a new process would, and says whether it came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    source = "from relsurv_est.core._kernel import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    (tmp_path / "doubling.py").write_text(source)

    def run():
        double = importlib.import_module("doubling").double
        try:
            return double(1.5), bool(double.tuned.stats.cache_hits)
        finally:
            del sys.modules["doubling"]

    return run


def test_a_function_with_no_module_compiles():
    scope = {}
    exec("def add_one(x): return x + 1", scope)
    assert numba.njit(scope["add_one"])(1) == 2


def test_the_blas_limit_is_restored_when_threads_leave_out_of_order():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            entered.set()
            may_leave.wait()

    with threadpool_limits(2, user_api="blas"):
        before, thread = limits(), threading.Thread(target=second)
        with one_blas_thread():
            thread.start()
            entered.wait()
        may_leave.set()
        thread.join()
        assert limits() == before


def test_warnings_are_held_on_the_threads_that_a_task_starts():
    with held_warnings() as notices:
        thread_map(lambda message: warn(message, ModelFitWarning), "abc")
    assert sorted(notice.message for notice in notices) == ["a", "b", "c"]
