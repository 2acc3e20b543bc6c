"""The kinds of warning, and how they are given. Nothing here touches the process's warning filters."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class RelativeSurvivalWarning(UserWarning):
    """The base of this library's warnings about data and estimates."""


class RoundingWarning(RelativeSurvivalWarning):
    """Ages, follow-up or dates are recorded so coarsely that it moves the result."""


class CodingWarning(RelativeSurvivalWarning):
    """A column may not mean what it was taken to mean: an event, a unit, or the spelling of a label."""


class DroppedRowsWarning(RelativeSurvivalWarning):
    """Some rows were left out of the analysis."""


class ClusterWarning(RelativeSurvivalWarning):
    """Rows are not independent patients, or the clusters are too few."""


class LifeTableWarning(RelativeSurvivalWarning):
    """The life table does not cover the follow-up, or does not suit it."""


class SparseDataWarning(RelativeSurvivalWarning):
    """An estimate or a test rests on too few patients or deaths."""


class CensoringWarning(RelativeSurvivalWarning):
    """Those who are under observation are not like those who are not."""


class ModelFitWarning(RelativeSurvivalWarning):
    """A model does not describe its data, or a part of it cannot be estimated."""


class PredictionWarning(RelativeSurvivalWarning):
    """A prediction is for people or times that the fitted data do not speak of."""


class UncertaintyWarning(RelativeSurvivalWarning):
    """A strategy's intervals cannot be trusted as they are."""


class FileWarning(RelativeSurvivalWarning):
    """A file was read by a guess or in part, or a saved one needs trust or keeps the options of the fit."""


class Notice(NamedTuple):
    message: str
    category: type[Warning]


_held: ContextVar[list[Notice] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the library."""
    if (notices := _held.get()) is not None:
        notices.append(Notice(message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Notice]]:
    """Collect this thread's warnings from the library instead of giving them."""
    notices: list[Notice] = []
    token = _held.set(notices)
    try:
        yield notices
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Give the warnings of some repeated work when it ends, each just once."""
    with held_warnings() as notices:
        yield
    for notice in dict.fromkeys(notices):
        warn(*notice)
