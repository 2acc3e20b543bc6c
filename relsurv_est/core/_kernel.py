"""Compiling numerical kernels, and running them on threads.

Kernels are tuned through interfaces that numba may change in any release. If one of them fails, at import or in a
compilation, the tuning stops: from then on every kernel is compiled by public options alone, and is not kept on disk.
"""

import contextvars
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial, update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable, typeof_impl
from threadpoolctl import ThreadpoolController

from ._types import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Fused multiply-add only: the other fast-math licences would break the infinite last band edge.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_HELPER_TUNING: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}

_tuned = True
_helpers: list[Callable[..., Any]] = []
_stopping = threading.Lock()


def is_tuned() -> bool:
    return _tuned


def explain_fallback(lost: str, error: Exception) -> None:
    """Say on the standard error, once, what this release of numba does not allow."""
    _say_once(f"relsurv_est: no {lost} with numba {numba.__version__} ({type(error).__name__}). Results are the same.")


@cache
def _say_once(message: str) -> None:
    if sys.stderr is not None:
        print(message, file=sys.stderr)


def _stop_tuning(error: Exception) -> None:
    global _tuned
    with _stopping:
        if _tuned:
            _tuned = False
            explain_fallback("tuned kernels", error)
            for helper in _helpers:
                register_jitable(**_OPTIONS)(helper)


try:
    from ._kernel_vector import add_as_vector
except Exception as error:
    _stop_tuning(error)
    add_as_vector = None


def tuned_kernel(function: Function) -> Function:
    """A `kernel` with no fallback, for a caller that has its own."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        from ._kernel_cache import cache_for

        compiled._cache = cache_for(function, _OPTIONS)
    except Exception as error:
        explain_fallback("cache of compiled code", error)
    return compiled


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.plain = numba.njit(**_OPTIONS)(function)
        try:
            self.tuned: Any = tuned_kernel(function)
        except Exception as error:
            _stop_tuning(error)

    def __call__(self, *arguments: Any) -> Any:
        if _tuned:
            try:
                return self.tuned(*arguments)
            except Exception as error:
                # If it compiled then it ran, and may have changed its arguments: the error is its own.
                if tuple(map(numba.typeof, arguments)) in self.tuned.signatures:
                    raise
                _stop_tuning(error)
        return self.plain(*arguments)


@typeof_impl.register(_Kernel)
def _type_of_kernel(called: _Kernel, context: Any) -> Any:
    """This lets one kernel call another."""
    return numba.typeof(called.tuned if _tuned else called.plain)


def kernel(function: Function) -> Function:
    """Compile at first use, and cache the result on disk if any cache folder is writable. Arguments go by position."""
    return cast(Function, _Kernel(function))


def inline(function: Function, *, pasted: bool = False) -> Function:
    """Mark a helper that is compiled into the kernels that call it. It may not allocate or slice arrays.

    That spares it the reference counting of its arguments, which would cost more than its arithmetic. One that
    is ``pasted`` is inlined by numba, and not later by LLVM, so it compiles as if it were written in its caller.
    """

    def while_tuned(*arguments: Any, **keywords: Any) -> Function | None:
        return function if _tuned else None

    if not _tuned:
        return register_jitable(**_OPTIONS)(function)
    by_numba = "always" if pasted else "never"
    overload(function, jit_options=_HELPER_TUNING | _OPTIONS, strict=False, inline=by_numba)(while_tuned)
    _helpers.append(function)
    return function


@partial(inline, pasted=True)
def add_to_row(table: Array, row: int, values: tuple, factor: float) -> None:
    """``table[row, :len(values)] += factor * values`` for a tuple of floats, inside a kernel."""
    if _tuned:  # Numba reads this as it compiles, and drops the other branch.
        add_as_vector(table, row, values, factor)
    else:
        for column in range(len(values)):
            table[row, column] += factor * values[column]


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``function`` of each item, in order, on up to ``NUMBA_NUM_THREADS`` threads.

    Callers cut their work by its size alone, so results do not depend on the number of threads. Off the
    main thread some other pool already owns the cores, and the items run in turn.
    """
    threads = min(len(items), numba.config.NUMBA_NUM_THREADS)
    if threads < 2 or threading.current_thread() is not threading.main_thread():
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        contexts = [contextvars.copy_context() for _ in items]
        return list(pool.map(lambda context, item: context.run(function, item), contexts, items))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread: our matrices are thin, our own threads have the cores, and sums keep one order.

    The setting may be the whole process's. Only the main thread changes it, so it is never restored out of order.
    """
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


def slices(length: int, size: int) -> list[slice]:
    """Consecutive slices of nearly equal size, none longer than ``size``."""
    count = max(1, -(-length // max(size, 1)))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]
