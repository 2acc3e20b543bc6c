"""A question put to a fitted estimator, in a form that can be answered again for a resample."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag
from functools import partial
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd

from ._checks import check_choice, listed
from ._flags import RowDoubt, carried, flags_of, warn_of_flags
from ._intervals import IF_EXCESS_IS_POSITIVE, Kind, intervals
from ._measures import kind_of
from ._types import Array


class Detail(Flag):
    """What an answer holds beyond its values. Only a checked answer has extra columns and doubts, and may warn."""

    VALUE = 0
    SE = 1
    CHECKED = 2
    FULL = SE | CHECKED
    #: ``Estimates.by_cell``, from an evaluator that can give it.
    BY_CELL = 4
    #: Where the values are a step function of the rates, those of the smooth one whose derivatives ``by_cell`` holds.
    SMOOTH = 8


@dataclass
class Estimates:
    """Arrays of shape (groups, measures, times)."""

    value: Array
    se: Array
    #: The covariance of each estimate with the one that a contrast sets it against. None: they are independent.
    cross: Array | None = None
    extras: dict[str, Array] = field(default_factory=dict)
    doubts: list[RowDoubt] = field(default_factory=list)
    #: The derivatives with respect to the rate of every cell of the table, along one more axis. If they could
    #: be too many to hold, a function that does the work of `slopes`.
    by_cell: Array | Callable[[Array], Array] | None = None
    #: Where nobody died, or nobody survived, the data show no spread. For a confidence level this gives how far
    #: below and above such estimates the truth could lie all the same, along a new first axis.
    unseen: Callable[[float], Array] | None = None
    #: For a level and a scale, the limits of estimates whose interval does not come from their ``se``.
    limits: Callable[[float, str | None], tuple[Array, Array]] | None = None

    def slopes(self, rows: Array) -> Array:
        """``by_cell`` for some flat positions among the values, of shape (rows, cells)."""
        assert self.by_cell is not None
        return self.by_cell(rows) if callable(self.by_cell) else self.by_cell[np.unravel_index(rows, self.value.shape)]

    def widened(self, lower: Array, upper: Array, level: float) -> tuple[Array, Array]:
        """Flat limits, from any strategy, with the allowance for what was not seen."""
        if self.unseen is None:
            return lower, upper
        value = self.value.ravel()
        below, above = self.unseen(level).reshape(2, -1)
        return (
            np.where(below > 0, value - np.hypot(value - lower, below), lower),
            np.where(above > 0, value + np.hypot(upper - value, above), upper),
        )


class Evaluator(Protocol):
    """All that an uncertainty strategy needs of an estimator."""

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        """Estimate with each patient taken ``counts`` times and these cell rates. None means as fitted."""

    def reached(self) -> Array:
        """A flat mask of the table's cells whose rates can matter."""


@runtime_checkable
class BatchEvaluator(Evaluator, Protocol):
    """An evaluator that can be quicker over several resamples at once."""

    def batch_size(self, detail: Detail) -> int:
        """How many it takes, if that is all the detail wanted. With 1, `batch` is not to be called."""

    def batch(self, counts: Array | None, rates: Array | None) -> Array:
        """The values, with a first axis of resamples as the arguments have.

        A resample with any NaN among them has been left for a call of its own.
        """


def batch_size(evaluator: Evaluator, detail: Detail) -> int:
    return evaluator.batch_size(detail) if isinstance(evaluator, BatchEvaluator) else 1


def batch(evaluator: Evaluator, counts: Array | None, rates: Array | None) -> Array:
    return cast(BatchEvaluator, evaluator).batch(counts, rates)


MOST_RESULTS = 20_000_000


def check_result_size(n_groups: int, n_measures: int, n_times: int) -> None:
    if (size := n_groups * n_measures * n_times) > MOST_RESULTS:
        raise ValueError(
            f"{n_groups:,} groups at {n_times:,} times make {size:,} results, and at most {MOST_RESULTS:,} are "
            "allowed. Ask for fewer times or intervals, groups or measures at once."
        )


def refuse_clash(labels: Collection[Hashable], own: Collection[Hashable]) -> None:
    """Refuse a grouping column whose labels a column of the results would overwrite."""
    if clash := [name for name in labels if name in own]:
        raise ValueError(f"The results have their own column {listed(clash)}. Rename the grouping column.")


#: The columns that end a result, in their order. A grouping column keeps any of these names, and ours gains a "_".
NOTE_COLUMNS = ("n_patients", "n_deaths", "given", "total", "comparison", "versus", "flag")


def free_name(name: str, labels: Collection[Hashable]) -> str:
    return f"{name}_" if name in NOTE_COLUMNS and name in labels else name


def in_words(labels: Mapping[Hashable, Any]) -> str:
    """Such as "sex = female, time = 5"."""
    texts = {name: f"{value:.6g}" if isinstance(value, float) else str(value) for name, value in labels.items()}
    return ", ".join(f"{name}{' =' if str(name).isidentifier() else ':'} {text}" for name, text in texts.items())


@dataclass(frozen=True)
class Query:
    groups: dict[Hashable, pd.Index]
    measures: list[str]
    #: As the caller gave them.
    times: Array
    evaluate: Evaluator
    comparison: str | None = None
    #: In a comparison, the group that each is set against, in words.
    versus: Sequence[str] = ()
    #: What ``times`` holds, and so the name of its column: "time" or, for centiles, "probability".
    axis: str = "time"
    #: Whether the estimates are sums over people, which have no natural bounds.
    total: bool = False
    #: Whether the excess hazard is positive by the form of a model.
    positive_excess: bool = False
    #: The time that the patients are known to have survived, if the caller gave one.
    given: float | None = None
    #: How the estimates were made, in words. Results carry it in their ``attrs``, with the confidence "level".
    about: Mapping[str, str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        refuse_clash(self.groups, ("measure", self.axis, "estimate", "se", "lower", "upper"))
        check_result_size(self.n_groups, len(self.measures), len(self.times))

    @property
    def n_groups(self) -> int:
        return len(next(iter(self.groups.values()))) if self.groups else 1

    @property
    def kinds(self) -> Array:
        """The kind of each row's estimate, which decides the scale of its interval."""
        kinds: list[Kind] = [
            "duration" if self.axis != "time" else "amount" if self.total else kind_of(measure)
            for measure in self.measures
        ]
        if self.positive_excess:
            kinds = [IF_EXCESS_IS_POSITIVE.get(kind, kind) for kind in kinds]
        return self._by_row([self.comparison or own for own in kinds])

    def _by_row(self, by_measure: list[str]) -> Array:
        return np.tile(np.repeat(np.array(by_measure, object), len(self.times)), self.n_groups)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_groups, len(self.measures), len(self.times)

    def frame(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """One row for each group, measure and time, in that order."""
        refuse_clash(self.groups, [name for name in columns if name not in NOTE_COLUMNS])
        each = len(self.measures) * len(self.times)
        labels: dict[Hashable, Any] = {name: levels.repeat(each) for name, levels in self.groups.items()}
        labels["measure"] = self._by_row(self.measures)
        labels[self.axis] = np.tile(self.times, self.n_groups * len(self.measures))
        own = {free_name(name, self.groups): values.ravel() for name, values in columns.items()}
        table = pd.DataFrame(labels | own, copy=False)
        table.attrs.update(self.about, **({"contrast": self.comparison} if self.comparison else {}))
        return table

    def further_columns(self, answer: Estimates) -> dict[str, Array]:
        """What each row rests on, what it means, and whether to trust it. Pandas may drop ``attrs``, but not these."""
        size = math.prod(self.shape)
        columns = {name: values.ravel() for name, values in answer.extras.items()}
        if self.given is not None:
            columns["given"] = np.full(size, self.given)
        if self.total:
            columns["total"] = np.ones(size, bool)
        if self.comparison is not None:
            columns["comparison"] = np.full(size, self.comparison, object)
            columns["versus"] = np.array(self.versus, object).repeat(size // self.n_groups)
        columns["flag"] = flags_of(answer.doubts, self.shape)
        return columns

    def warn_of(self, doubts: Sequence[RowDoubt]) -> None:
        def name_of(row: int) -> str:
            group, measure, time = np.unravel_index(row, self.shape)
            labels = {name: levels[group] for name, levels in self.groups.items()}
            if len(self.measures) > 1:
                labels["measure"] = self.measures[measure]
            return in_words(labels | {self.axis: self.times[time]})

        warn_of_flags(doubts, self.shape, name_of)

    def values(self) -> pd.DataFrame:
        """The estimates without their intervals."""
        answer = self.evaluate(None, None, Detail.CHECKED)
        self.warn_of(answer.doubts)
        return self.frame({"estimate": answer.value, **self.further_columns(answer)})

    def table(self, level: float, ci: str | None) -> pd.DataFrame:
        """The answer with its conventional intervals."""
        answer = self.evaluate(None, None, Detail.FULL)
        if answer.limits is None:
            limits = intervals(answer.value.ravel(), answer.se.ravel(), self.kinds, level, ci)
            lower, upper = answer.widened(*limits, level)
        else:
            lower, upper = answer.limits(level, ci)
        numbers = {"estimate": answer.value, "se": answer.se, "lower": lower, "upper": upper}
        table = self.frame(numbers | self.further_columns(answer))
        table.attrs["level"] = float(level)
        self.warn_of(answer.doubts)
        return table

    def contrast(self, kind: str, blocks: int = 1) -> "Query":
        """Each later group against the first, within each of ``blocks`` equal runs of groups."""
        check_choice("kind", kind, ("difference", "ratio"))
        position = np.arange(self.n_groups).reshape(blocks, -1)
        if position.shape[1] < 2:
            raise ValueError(
                "A contrast needs two or more groups. Put a grouping column on the right of the formula or, for a "
                "model, pass at=[{...}, {...}] or by=."
            )
        later = position[:, 1:].ravel()
        first = position[:, 0].repeat(position.shape[1] - 1)
        return replace(
            self,
            groups={name: levels[later] for name, levels in self.groups.items()},
            evaluate=_Comparison(self.evaluate, later, first, kind),
            comparison=kind,
            versus=self._references(position),
        )

    def _references(self, position: Array) -> list[str]:
        """For each later group of each run, the first of that run, by the labels that vary within a run."""
        codes = {name: pd.factorize(levels)[0][position] for name, levels in self.groups.items()}
        varying = [name for name, own in codes.items() if (own != own[:, :1]).any()] or list(codes)
        firsts = [in_words({name: self.groups[name][run[0]] for name in varying}) for run in position]
        return [first for first in firsts for _ in range(position.shape[1] - 1)]


@dataclass(frozen=True)
class _Comparison:
    inner: Evaluator
    later: Array
    first: Array
    kind: str

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        answer = self.inner(counts, rates, detail)
        a, b = answer.value[self.later], answer.value[self.first]
        with np.errstate(divide="ignore", invalid="ignore"):
            one = np.ones_like(a)
            value, da, db = (a - b, one, -one) if self.kind == "difference" else (a / b, 1 / b, -a / b**2)
            variance = (da * answer.se[self.later]) ** 2 + (db * answer.se[self.first]) ** 2
            if answer.cross is not None:
                variance = np.maximum(variance + 2 * da * db * answer.cross[self.later], 0)
            result = Estimates(value, np.sqrt(variance))
        result.doubts = carried(answer.doubts, answer.value.shape, lambda rows: rows[self.later] | rows[self.first])
        if answer.by_cell is not None:
            result.by_cell = partial(self._by_cell, answer, da, db)
        if answer.unseen is not None:
            result.unseen = partial(self._unseen, answer.unseen, a, b)
        return result

    def batch_size(self, detail: Detail) -> int:
        return batch_size(self.inner, detail)

    def batch(self, counts: Array | None, rates: Array | None) -> Array:
        values = batch(self.inner, counts, rates)
        a, b = values[:, self.later], values[:, self.first]
        return a - b if self.kind == "difference" else a / b

    def _by_cell(self, answer: Estimates, da: Array, db: Array, rows: Array) -> Array:
        group, within = np.divmod(rows, da[0].size)
        both = np.append(self.later[group], self.first[group]) * da[0].size + np.tile(within, 2)
        needed, position = np.unique(both, return_inverse=True)
        slopes = answer.slopes(needed)
        later, first = position.reshape(2, -1)
        with np.errstate(invalid="ignore"):
            return da.flat[rows][:, None] * slopes[later] + db.flat[rows][:, None] * slopes[first]

    def _unseen(self, unseen: Callable[[float], Array], a: Array, b: Array, level: float) -> Array:
        margins = unseen(level)
        a_below, a_above = margins[:, self.later]
        b_below, b_above = margins[:, self.first]
        if self.kind == "difference":
            return np.array([np.hypot(a_below, b_above), np.hypot(a_above, b_below)])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([a / b - (a - a_below) / (b + b_above), (a + a_above) / (b - b_below) - a / b])

    def reached(self) -> Array:
        return self.inner.reached()
