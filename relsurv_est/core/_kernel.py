"""Compiling numerical kernels, and running them on threads."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from threadpoolctl import ThreadpoolController

from ._kernel_cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Fused multiply-add only: the other fast-math licences would break the infinite last band edge.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile at first use, and cache the result on disk if any cache folder is writable."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    compiled._cache = cache_for(function, _OPTIONS)
    return compiled


def inline(function: Function) -> Function:
    """Mark a helper that is compiled into the kernels that call it. It may not allocate or slice arrays.

    That spares it the reference counting of its arguments, which would cost more than its arithmetic.
    """
    return register_jitable(_nrt=False, forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@intrinsic
def add_to_row(typing_context: Any, table: Any, row: Any, values: Any, factor: Any) -> Any:
    """``table[row, :len(values)] += factor * values`` for a tuple of floats, inside a kernel.

    Numba unrolls such a short loop into scalar instructions; this asks LLVM for vector ones.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        first = [context.cast(builder, arguments[1], row, numba.intp), context.get_constant(numba.intp, 0)]
        vector = ir.VectorType(ir.DoubleType(), len(values))
        target = builder.bitcast(cgutils.get_item_pointer(context, builder, table, array, first), vector.as_pointer())
        terms = factors = ir.Constant(vector, None)
        for lane in range(len(values)):
            terms = builder.insert_element(terms, builder.extract_value(arguments[2], lane), ir.IntType(32)(lane))
            factors = builder.insert_element(factors, arguments[3], ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(target, align=8), builder.fmul(terms, factors)), target, align=8)
        return context.get_dummy_value()

    return numba.void(table, row, values, numba.float64), generate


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
