"""What a strategy works on: some estimates, and the means to compute them again."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core._intervals import intervals
from ..core._query import Detail, Estimates, Evaluator
from ..core._types import Array
from ..population._table import RateTable, mortality_of
from ._memory import Memory, Question
from ._parallel import Workers

#: Gives the case counts and the rate table of resample i; None leaves either as it was fitted.
Draw = Callable[[int], tuple[Array | None, RateTable | None]]


@dataclass(frozen=True)
class Source:
    """Where a target's rows come from. The library's own strategies reach it through `source_of`."""

    evaluator: Evaluator
    #: The estimator's own answer.
    answer: Estimates
    #: The kind of each row's estimate, which decides the scale of its interval.
    kinds: Array
    #: Whether the rows are times by which survival falls to some value, so that NaN can mean "later than any".
    open_ended: bool
    question: Question
    memory: Memory
    workers: Workers


@dataclass(frozen=True)
class Target:
    """The rows of a summary or contrast whose uncertainty is wanted, as `Uncertainty.quantify` receives them.

    Attributes
    ----------
    estimate, se : ndarray of shape (rows,)
        The wrapped estimator's estimates and conventional standard errors.
    n_patients : int
        The length of a vector of case counts.
    rate_table : RateTable or None
        The estimator's own table, if it has one.
    level : float
        The confidence level that was asked for.
    ci : str or None
        The scale of the intervals, if one was asked for.
    """

    estimate: Array
    se: Array
    n_patients: int
    rate_table: RateTable | None
    level: float
    ci: str | None
    _source: Source

    def evaluate(self, counts: Array | None = None, rate_table: RateTable | None = None) -> Array:
        """The estimates with each patient taken ``counts`` times, under a redrawn or rescaled table.

        An estimate that cannot be made is NaN.
        """
        return self._evaluation(Detail.VALUE)(counts, rate_table)[0]

    def evaluate_many(self, draw: Draw, count: int, *, with_se: bool = False) -> Array:
        """`evaluate` for ``draw(0)`` to ``draw(count − 1)``, each a pair of counts and table, in parallel.

        The result has shape (count, rows) or, ``with_se``, (2, count, rows): estimates, then standard errors.
        """
        results = evaluations(self, draw, count, Detail.SE if with_se else Detail.VALUE)
        return results.swapaxes(0, 1) if with_se else results[:, 0]

    def interval(self, se: Array) -> tuple[Array, Array]:
        """Limits around the estimates for these standard errors, on the estimator's own scale."""
        if self._source.answer.limits is None:
            return intervals(self.estimate, se, self._source.kinds, self.level, self.ci)
        # Limits that do not come from the standard error keep their shape, and stretch as it does.
        own = np.reshape(self._source.answer.limits(self.level, self.ci), (2, -1))
        with np.errstate(all="ignore"):
            stretch = np.where(self.se > 0, se / self.se, 1.0)
            positive = self._source.open_ended & (own > 0)
            by_ratio = self.estimate * (own / self.estimate) ** stretch
            lower, upper = np.where(positive, by_ratio, self.estimate + (own - self.estimate) * stretch)
        return lower, upper

    def _evaluation(self, detail: Detail) -> "_Evaluation":
        return _Evaluation(self._source.evaluator, self.n_patients, self.rate_table, detail)


def source_of(target: Target) -> Source:
    return target._source


def evaluations(target: Target, draw: Draw, count: int, detail: Detail) -> Array:
    """Of shape (count, 1, rows) or, with standard errors, (count, 2, rows)."""
    task = partial(target._evaluation(detail).of_draw, draw)
    return np.array(target._source.workers.map(task, count, cost=target.n_patients))


def remembered(target: Target, name: Hashable, compute: Callable[[], Array]) -> Array:
    """``compute()``, whose last axis is the target's rows, unless this fit has computed ``name`` for them before."""
    return target._source.memory.recall(target._source.question, name, compute)


def require_se(target: Target, strategy: str) -> None:
    if np.isnan(target.se).all() and not np.isnan(target.estimate).all():
        raise ValueError(f"{strategy} adds to the estimator's own se, and this one gives none. Use JointBootstrap.")


@dataclass(frozen=True)
class _Evaluation:
    """The part of a target that goes to the workers."""

    evaluator: Evaluator
    n_patients: int
    own: RateTable | None
    detail: Detail

    def of_draw(self, draw: Draw, index: int) -> Array:
        return self(*draw(index))

    def __call__(self, counts: Array | None, table: RateTable | None) -> Array:
        """A row of estimates and, if they are wanted, one of standard errors."""
        if counts is not None:
            counts = np.array(counts, float)
            if counts.shape != (self.n_patients,) or counts.min() < 0 or (counts != np.rint(counts)).any():
                raise ValueError(
                    f"counts must be {self.n_patients:,} whole numbers, 0 or more: how often each patient is taken."
                )
        if table is not None and (
            self.own is None or not mortality_of(table).axes.same_cells(mortality_of(self.own).axes)
        ):
            raise ValueError(
                "The table must have the cells of the estimator's own: make it with its .sample() or .scaled()."
            )
        with np.errstate(all="ignore"):
            answer = self.evaluator(counts, None if table is None else mortality_of(table).rates, self.detail)
        return np.array([answer.value.ravel(), answer.se.ravel()][: 1 + (Detail.SE in self.detail)])
