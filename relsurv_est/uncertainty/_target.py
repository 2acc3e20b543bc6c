"""What a strategy works on: some estimates, and the means to compute them again."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core._intervals import intervals
from ..core._query import Detail, Estimates, Evaluator, batch, batch_size
from ..core._types import Array
from ..population._table import RateTable, mortality_of
from ._memory import Asked, Memory
from ._parallel import Workers

#: Gives the case counts and the rate table of resample i; None leaves either as it was fitted.
Draw = Callable[[int], tuple[Array | None, RateTable | None]]

#: The first batch takes about as long as this many resamples do one by one.
_FEWEST_IN_BATCH = 8


@dataclass(frozen=True)
class Origin:
    """Where a target's rows come from. The library's own strategies reach it through `origin_of`."""

    evaluator: Evaluator
    #: The estimator's own answer.
    answer: Estimates
    #: The kind of each row's estimate, which decides the scale of its interval.
    kinds: Array
    #: Whether the rows are times by which survival falls to some value, so that NaN can mean "later than any".
    open_ended: bool
    asked: Asked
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
    _origin: Origin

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
        if self._origin.answer.limits is None:
            return intervals(self.estimate, se, self._origin.kinds, self.level, self.ci)
        # Limits that do not come from the standard error keep their shape, and stretch as it does.
        own = np.reshape(self._origin.answer.limits(self.level, self.ci), (2, -1))
        with np.errstate(all="ignore"):
            stretch = np.where(self.se > 0, se / self.se, 1.0)
            positive = self._origin.open_ended & (own > 0)
            by_ratio = self.estimate * (own / self.estimate) ** stretch
            lower, upper = np.where(positive, by_ratio, self.estimate + (own - self.estimate) * stretch)
        return lower, upper

    def _evaluation(self, detail: Detail) -> "_Reevaluation":
        return _Reevaluation(self._origin.evaluator, self.n_patients, self.rate_table, detail)


def origin_of(target: Target) -> Origin:
    return target._origin


def evaluations(target: Target, draw: Draw, count: int, detail: Detail) -> Array:
    """Of shape (count, 1, rows) or, with standard errors, (count, 2, rows)."""
    evaluation = target._evaluation(detail)
    workers = target._origin.workers
    size = batch_size(evaluation.evaluator, detail) if count >= _FEWEST_IN_BATCH else 1
    if size == 1:
        return np.array(workers.map(partial(evaluation.of_draw, draw), count, cost=target.n_patients))
    task = partial(evaluation.of_batch, draw, count, size)
    return np.concatenate(workers.map(task, -(-count // size), cost=size * target.n_patients, units=count))


def remembered(target: Target, name: Hashable, compute: Callable[[], Array]) -> Array:
    """``compute()``, whose last axis is the target's rows, unless this fit has computed ``name`` for them before."""
    return target._origin.memory.recall(target._origin.asked, name, compute)


def require_se(target: Target, strategy: str) -> None:
    if np.isnan(target.se).all() and not np.isnan(target.estimate).all():
        raise ValueError(f"{strategy} adds to the estimator's own se, and this one gives none. Use JointBootstrap.")


@dataclass(frozen=True)
class _Reevaluation:
    """The part of a target that goes to the workers."""

    evaluator: Evaluator
    n_patients: int
    own: RateTable | None
    detail: Detail

    def of_draw(self, draw: Draw, index: int) -> Array:
        return self(*draw(index))

    def of_batch(self, draw: Draw, count: int, size: int, number: int) -> Array:
        """Batches are cut by the resamples' numbers alone, so the results do not depend on who makes them."""
        drawn = [self._checked(*draw(index)) for index in range(number * size, min((number + 1) * size, count))]
        counts, rates = zip(*drawn, *drawn[-1:] * (size - len(drawn)), strict=True)
        with np.errstate(all="ignore"):
            own = None if self.own is None else mortality_of(self.own).rates
            values = batch(self.evaluator, _stacked(counts, np.ones(self.n_patients, np.uint8)), _stacked(rates, own))
        values = values[: len(drawn)].reshape(len(drawn), 1, -1)
        for left in np.flatnonzero(np.isnan(values).any(axis=(1, 2))).tolist():
            values[left] = self._answer(*drawn[left])
        return values

    def __call__(self, counts: Array | None, table: RateTable | None) -> Array:
        """A row of estimates and, if they are wanted, one of standard errors."""
        return self._answer(*self._checked(counts, table))

    def _checked(self, counts: Array | None, table: RateTable | None) -> tuple[Array | None, Array | None]:
        """The counts, in as few bytes as hold them, and the rates."""
        if counts is not None:
            counts = np.asarray(counts)
            whole = (
                counts.dtype.kind in "biu" or (np.isfinite(counts := counts.astype(float)) & (counts % 1 == 0)).all()
            )
            if counts.shape != (self.n_patients,) or not whole or counts.min() < 0:
                raise ValueError(
                    f"counts must be {self.n_patients:,} whole numbers, 0 or more: how often each patient is taken."
                )
            counts = counts.astype(np.min_scalar_type(int(counts.max())))
        if table is not None and (self.own is None or not _same_cells(table, self.own)):
            raise ValueError(
                "The table must have the cells of the estimator's own: make it with its .sample() or .scaled()."
            )
        return counts, None if table is None else mortality_of(table).rates

    def _answer(self, counts: Array | None, rates: Array | None) -> Array:
        with np.errstate(all="ignore"):
            answer = self.evaluator(None if counts is None else counts.astype(float), rates, self.detail)
        return np.array([answer.value.ravel(), answer.se.ravel()][: 1 + (Detail.SE in self.detail)])


def _same_cells(table: RateTable, other: RateTable) -> bool:
    axes, others = mortality_of(table).axes, mortality_of(other).axes
    return axes is others or axes.same_cells(others)


def _stacked(arrays: Sequence[Array | None], as_fitted: Array | None) -> Array | None:
    if all(array is None for array in arrays):
        return None
    return np.array([as_fitted if array is None else array for array in arrays])
