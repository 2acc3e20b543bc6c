"""Doubts about single results: the column ``flag``, and the one warning that points to it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from ._checks import counted
from ._types import Array
from ._warnings import (
    CensoringWarning,
    ModelFitWarning,
    PredictionWarning,
    RoundingWarning,
    SparseDataWarning,
    UncertaintyWarning,
    warn,
)

SEPARATOR = "; "
#: A warning names so many rows for each reason.
_NAMED = 2


class Reason(Enum):
    """All that ``flag`` can hold, in its order. Each has its kind of warning, and its meaning for a table's note."""

    FEW_PATIENTS = "few patients", SparseDataWarning, "too few for a reliable interval"
    FEW_AT_RISK = "few at risk", SparseDataWarning, "few patients carry the estimate by that time"
    FEW_DEATHS = "few deaths", SparseDataWarning, "too few for a reliable interval"
    SPARSE_STRATUM = "sparse stratum", SparseDataWarning, "a stratum of the standard has too few patients"
    COARSE_TIME = "coarse time", RoundingWarning, "it depends on when the deaths fell within wide intervals"
    UNEVEN_FOLLOW_UP = "uneven follow-up", CensoringWarning, "those still followed are unlike the rest"
    EXTRAPOLATED = "extrapolated", PredictionWarning, "it lies beyond the data, and rests on the model's form"
    POOR_FIT = "poor fit", ModelFitWarning, "the data do not support the model"
    UNSTABLE = "unstable", UncertaintyWarning, "some resamples, imputations or derivatives failed"

    def __init__(self, text: str, category: type[Warning], meaning: str) -> None:
        self.text = text
        self.category = category
        self.meaning = meaning


REASONS = {reason.text: reason for reason in Reason}


@dataclass(frozen=True)
class RowDoubt:
    reason: Reason
    #: A mask that broadcasts to the shape of the results.
    rows: Array
    #: What was seen, and what to try. Without words the rows are flagged, but call for no warning.
    words: str = ""


def carried(doubts: Iterable[RowDoubt], shape: tuple[int, ...], pick: Callable[[Array], Array]) -> list[RowDoubt]:
    """The doubts about results that are made from others. ``pick`` takes a mask of those, of this shape, to these."""
    return [replace(doubt, rows=pick(np.broadcast_to(doubt.rows, shape))) for doubt in doubts]


def flags_of(doubts: Iterable[RowDoubt], shape: tuple[int, ...]) -> Array:
    """The flat column ``flag``."""
    bits = np.zeros(shape, np.intp)
    order = list(Reason)
    for doubt in doubts:
        bits |= np.asarray(doubt.rows, np.intp) << order.index(doubt.reason)
    distinct, position = np.unique(bits.ravel(), return_inverse=True)
    texts = [SEPARATOR.join(reason.text for k, reason in enumerate(order) if own >> k & 1) for own in distinct]
    return np.array(texts, object)[position]


def reasons_in(flag: Any) -> list[str]:
    """A flag that is empty comes back from a file as NaN."""
    return flag.split(SEPARATOR) if isinstance(flag, str) and flag else []


def one_flag(flags: Iterable[Any]) -> str:
    """The reasons of several flags, with ours in their order and any others after them."""
    rank = {text: k for k, text in enumerate(REASONS)}
    reasons = dict.fromkeys(reason for flag in flags for reason in reasons_in(flag))
    return SEPARATOR.join(sorted(reasons, key=lambda reason: rank.get(reason, len(rank))))


def merged_flags(*columns: Iterable[Any]) -> Array:
    """Several columns of flags as one."""
    rows = list(zip(*columns, strict=True))
    texts = {row: one_flag(row) for row in set(rows)}
    return np.array([texts[row] for row in rows], object)


_shown_otherwise: ContextVar[bool] = ContextVar("shown_otherwise", default=False)


@contextmanager
def flags_shown_otherwise() -> Iterator[None]:
    """Give no warning of flags, since a plot shows them or the results are to be pooled."""
    token = _shown_otherwise.set(True)
    try:
        yield
    finally:
        _shown_otherwise.reset(token)


def warn_of_flags(doubts: Sequence[RowDoubt], shape: tuple[int, ...], name_of: Callable[[int], str]) -> None:
    """Count the flagged rows by reason, and name a few by their flat positions.

    Users filter warnings by their kind and by their first words, so reasons of different kinds cannot share one, and
    it opens with the words of the first doubt.
    """
    if _shown_otherwise.get():
        return
    present = [doubt for doubt in carried(doubts, shape, np.ravel) if doubt.rows.any()]
    present.sort(key=lambda doubt: not doubt.words)
    for category in dict.fromkeys(doubt.reason.category for doubt in present if doubt.words):
        reasons = dict.fromkeys(doubt.reason for doubt in present if doubt.reason.category is category)
        lines = [_line([doubt for doubt in present if doubt.reason is reason], name_of) for reason in reasons]
        warn("\n".join([*lines, "See the column flag."]), category)


def _line(doubts: Sequence[RowDoubt], name_of: Callable[[int], str]) -> str:
    """For the doubts of one reason, of which the first speaks for all."""
    first = doubts[0]
    flagged = np.logical_or.reduce([doubt.rows for doubt in doubts])
    names = [name_of(row) for row in np.flatnonzero(first.rows)[:_NAMED].tolist()]
    if flagged.sum() > len(names):
        names.append("...")
    count = f"{flagged.sum():,} of {counted(flagged.size, 'result')}"
    return f"{first.words} Flagged {first.reason.text!r}: {count} ({SEPARATOR.join(names)}).".lstrip()


def unstable(rows: Array) -> Array:
    """The column ``flag`` of a strategy, which gives its own warning."""
    return flags_of([RowDoubt(Reason.UNSTABLE, rows)], rows.shape)
