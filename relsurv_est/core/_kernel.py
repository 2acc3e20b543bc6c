"""Compiling numerical kernels, and running them on threads."""

import contextvars
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache, NullCache
from numba.extending import intrinsic, register_jitable
from threadpoolctl import ThreadpoolController

from ._types import PACKAGE

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Fused multiply-add only: the other fast-math licences would break the infinite last band edge.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_PLAIN = (int, float, complex, str, bytes, np.generic)


def _ingredients(value: object, package: str, seen: set[int]) -> Iterator[object]:
    """All that is compiled into a kernel: its code, and the helpers and constants that this names, however deep."""
    value = inspect.unwrap(value) if callable(value) else value
    if isinstance(value, FunctionType):
        if id(value) not in seen and (value.__module__ or "").partition(".")[0] in (package, PACKAGE):
            seen.add(id(value))
            names = [name for code in _codes(value.__code__) for name in code.co_names]
            used = [value.__globals__.get(name) for name in names]
            modules = [one for one in used if isinstance(one, ModuleType) and one.__name__.startswith(package)]
            used += [vars(module).get(name) for module in modules for name in names]
            used += [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _ingredients((*_codes(value.__code__), value.__defaults__, *used), package, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, [one for one in value.co_consts if isinstance(one, _PLAIN)]
        yield from _ingredients(tuple(one for one in value.co_consts if isinstance(one, tuple)), package, seen)
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, package, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, type):
        yield getattr(value, "_fields", None)
    elif isinstance(value, _PLAIN):
        yield value


def _codes(code: CodeType) -> list[CodeType]:
    return [code, *(inner for one in code.co_consts if isinstance(one, CodeType) for inner in _codes(one))]


@cache
def _explain_the_pause() -> None:
    if sys.stderr is not None:
        print("relsurv_est: compiling for first use, which takes a few seconds.", file=sys.stderr)


class _DiskCache(FunctionCache):
    """Numba watches only a kernel's own file. This also notices a change to what it takes from other files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.function = function

    @cached_property
    def digest(self) -> str:
        ingredients = list(_ingredients(self.function, self.function.__module__.partition(".")[0], set()))
        return hashlib.sha256(repr((_OPTIONS, ingredients)).encode()).hexdigest()

    def _index_key(self, signature: object, codegen: object) -> tuple[object, ...]:
        return *super()._index_key(signature, codegen), self.digest

    def load_overload(self, signature: object, context: object) -> object:
        if (compiled := super().load_overload(signature, context)) is None:
            _explain_the_pause()
        return compiled


class _NoCache(NullCache):
    def load_overload(self, signature: object, context: object) -> None:
        _explain_the_pause()


def kernel(function: Function) -> Function:
    """Compile at first use, and cache the result on disk if any cache folder is writable."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        compiled._cache = _DiskCache(function)
    except RuntimeError:
        compiled._cache = _NoCache()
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
