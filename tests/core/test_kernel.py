"""Compiled kernels and threads, as guests in someone else's process."""

import importlib
import sys
import threading

import numba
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
            return total(1), bool(total.stats.cache_hits)
        finally:
            for name in ("sums", "sums.outer", "sums.inner"):
                sys.modules.pop(name, None)

    assert [run(10, 2), run(10, 2), run(10, 3), run(20, 3)] == [(12, False), (12, True), (13, False), (23, False)]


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
