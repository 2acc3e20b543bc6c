"""Keeping compiled kernels on disk. Whatever goes wrong with that costs a compilation, and nothing more."""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.serialize import dumps

from ._types import PACKAGE

_PLAIN = (int, float, complex, str, bytes, np.generic)


def cache_for(function: Callable[..., Any], options: Mapping[str, Any]) -> object:
    """The cache of a function that is compiled with these options: on disk, if any cache folder is writable."""
    try:
        return _DiskCache(function, options)
    except (RuntimeError, OSError):
        return _NoCache()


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


class _Checksummed(CompileResultCacheImpl):
    """A changed byte in machine code would otherwise be run."""

    def reduce(self, compiled: object) -> tuple[bytes, bytes]:
        payload = dumps(super().reduce(compiled))
        return hashlib.sha256(payload).digest(), payload

    def rebuild(self, context: object, stored: tuple[bytes, bytes]) -> object:
        checksum, payload = stored
        if hashlib.sha256(payload).digest() != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(payload))


class _DiskCache(FunctionCache):
    """Numba watches only a kernel's own file. This also notices a change to what it takes from other files."""

    _impl_class = _Checksummed

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        super().__init__(function)
        self.function = function
        self.options = options

    @cached_property
    def digest(self) -> str:
        ingredients = list(_ingredients(self.function, self.function.__module__.partition(".")[0], set()))
        return hashlib.sha256(repr((self.options, ingredients)).encode()).hexdigest()

    def _index_key(self, *arguments: object) -> tuple[object, ...]:
        return *super()._index_key(*arguments), self.digest

    def load_overload(self, *arguments: object, **keywords: object) -> object:
        compiled = None
        with suppress(Exception):  # Unpickling a damaged file can raise anything.
            compiled = super().load_overload(*arguments, **keywords)
        if compiled is None:
            _explain_the_pause()
        return compiled

    def save_overload(self, *arguments: object, **keywords: object) -> None:
        try:
            super().save_overload(*arguments, **keywords)
        except Exception:  # The index is damaged, or the disk is full or closed. A new index mends the first.
            with suppress(Exception):
                self.flush()
                super().save_overload(*arguments, **keywords)


class _NoCache(NullCache):
    def load_overload(self, *arguments: object, **keywords: object) -> None:
        _explain_the_pause()
