"""Keeping what a strategy has computed, so that the same question is not resampled twice."""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from ..core._types import Array
from ..core._warnings import Notice, held_warnings, warn

#: The oldest results are forgotten beyond this size or number.
MOST_BYTES, MOST_ENTRIES = 128 << 20, 32


@dataclass(frozen=True)
class Asked:
    """What was asked of a fit."""

    #: All that the answer depends on besides its rows, such as ``data=`` and ``given=``.
    context: object
    #: What each row estimates.
    rows: Sequence[Hashable]
    estimate: Array

    @cached_property
    def digest(self) -> bytes | None:
        """Of the context's contents, so that a frame that was changed in place is new. None if it has none."""
        digest = hashlib.sha256()
        pickler = pickle.Pickler(SimpleNamespace(write=digest.update), protocol=4)
        pickler.fast = True  # Equal values then give equal bytes, whether or not they are one object.
        try:
            pickler.dump(self.context)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
            return None
        return digest.digest()


@dataclass(frozen=True)
class _Kept:
    key: Hashable
    position: dict[Hashable, int]
    estimate: Array
    values: Array
    notices: list[Notice]

    def columns(self, asked: Asked) -> list[int] | None:
        """Where the question's rows are, if this entry answers it."""
        columns = [self.position.get(row, -1) for row in asked.rows]
        # A warning speaks of all the rows that it was given for.
        if -1 in columns or (self.notices and len(set(columns)) < len(self.position)):
            return None
        same = np.allclose(self.estimate[columns], asked.estimate, rtol=1e-9, atol=0, equal_nan=True)
        return columns if same else None


class Memory:
    """The latest results of one fit. Threads may share it, and a pickle or a deep copy of it is empty."""

    def __init__(self) -> None:
        self._entries: tuple[_Kept, ...] = ()

    def __reduce__(self) -> tuple[type, tuple]:
        return Memory, ()

    def recall(self, asked: Asked, name: Hashable, compute: Callable[[], Array]) -> Array:
        """``compute()``, whose last axis is the question's rows, with its warnings."""
        if asked.digest is None:
            return compute()
        key = asked.digest, name
        for entry in self._entries:
            if entry.key == key and (columns := entry.columns(asked)) is not None:
                values = np.take(entry.values, columns, axis=-1)
                break
        else:
            with held_warnings() as notices:
                values = np.ascontiguousarray(compute())
            position = {row: column for column, row in enumerate(asked.rows)}
            entry = _Kept(key, position, asked.estimate.copy(), values, notices)
            values = values.copy()
        self._keep(entry)
        for notice in entry.notices:
            warn(*notice)
        return values

    def _keep(self, latest: _Kept) -> None:
        if latest.values.nbytes <= MOST_BYTES:
            entries = (latest, *(entry for entry in self._entries if entry is not latest))[:MOST_ENTRIES]
            sizes = np.cumsum([entry.values.nbytes for entry in entries])
            self._entries = entries[: int((sizes <= MOST_BYTES).sum())]
