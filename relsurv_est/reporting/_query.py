"""A question put to a fitted estimator, in a form that can be answered again for a resample."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from enum import Flag
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._checks import check_choice, listed
from .._types import Array
from ._intervals import intervals
from ._measures import kind_of


class Detail(Flag):
    """What an answer holds beyond its values. Only a checked answer has extra columns, and may warn."""

    VALUE = 0
    SE = 1
    CHECKED = 2
    FULL = SE | CHECKED
    #: ``Estimates.by_cell``, from an evaluator that can give it.
    BY_CELL = 4


@dataclass
class Estimates:
    """Arrays of shape (groups, measures, times).

    Groups are independent unless there are ``loadings``, with one more axis: the covariance of two estimates
    is then the inner product of their loadings.
    """

    value: Array
    se: Array
    loadings: Array | None = None
    extras: dict[str, Array] = field(default_factory=dict)
    #: The derivatives with respect to the rate of every cell of the table, along one more axis.
    by_cell: Array | None = None


class Evaluator(Protocol):
    """All that an uncertainty strategy needs of an estimator."""

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        """Estimate with each patient taken ``counts`` times and these cell rates. None means as fitted."""

    def reached(self) -> Array:
        """A flat mask of the table's cells whose rates can matter."""


@dataclass(frozen=True)
class Query:
    groups: dict[Hashable, pd.Index]
    measures: list[str]
    #: As the caller gave them.
    times: Array
    evaluate: Evaluator
    comparison: str | None = None

    def __post_init__(self) -> None:
        if clash := [name for name in self.groups if name in ("measure", "time", "estimate", "se", "lower", "upper")]:
            raise ValueError(f"The results have their own column {listed(clash)}. Rename the grouping column.")

    @property
    def n_groups(self) -> int:
        return len(next(iter(self.groups.values()))) if self.groups else 1

    @property
    def kinds(self) -> Array:
        """The kind of each row's estimate, which decides the scale of its interval."""
        return self._by_row([self.comparison or kind_of(measure) for measure in self.measures])

    def _by_row(self, by_measure: list[str]) -> Array:
        return np.tile(np.repeat(np.array(by_measure, object), len(self.times)), self.n_groups)

    def frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        """One row for each group, measure and time, in that order."""
        each = len(self.measures) * len(self.times)
        labels: dict[Hashable, Any] = {name: levels.repeat(each) for name, levels in self.groups.items()}
        labels["measure"] = self._by_row(self.measures)
        labels["time"] = np.tile(self.times, self.n_groups * len(self.measures))
        return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()}, copy=False)

    def values(self) -> pd.DataFrame:
        """The estimates alone."""
        return self.frame({"estimate": self.evaluate(None, None, Detail.CHECKED).value})

    def table(self, level: float, ci: str | None) -> pd.DataFrame:
        """The answer with its conventional intervals."""
        answer = self.evaluate(None, None, Detail.FULL)
        lower, upper = intervals(answer.value.ravel(), answer.se.ravel(), self.kinds, level, ci)
        return self.frame({"estimate": answer.value, "se": answer.se, "lower": lower, "upper": upper, **answer.extras})

    def contrast(self, kind: str, blocks: int = 1) -> "Query":
        """Each later group against the first, within each of ``blocks`` equal runs of groups."""
        check_choice("kind", kind, ("difference", "ratio"))
        position = np.arange(self.n_groups).reshape(blocks, -1)
        if position.shape[1] < 2:
            raise ValueError(
                "A contrast needs two or more groups. Put a grouping column on the right of the formula or, for a "
                "model, pass at=[{...}, {...}] or by=."
            )
        later, first = position[:, 1:].ravel(), position[:, 0].repeat(position.shape[1] - 1)
        return replace(
            self,
            groups={name: levels[later] for name, levels in self.groups.items()},
            evaluate=_Contrast(self.evaluate, later, first, kind),
            comparison=kind,
        )


@dataclass(frozen=True)
class _Contrast:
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
            loadings, by_cell = (
                None if slopes is None else da[..., None] * slopes[self.later] + db[..., None] * slopes[self.first]
                for slopes in (answer.loadings, answer.by_cell)
            )
            independent = np.hypot(da * answer.se[self.later], db * answer.se[self.first])
        return Estimates(value, independent if loadings is None else np.linalg.norm(loadings, axis=-1), by_cell=by_cell)

    def reached(self) -> Array:
        return self.inner.reached()
