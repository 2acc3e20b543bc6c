"""What a strategy works on: some estimates, and the means to compute them again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core._intervals import intervals
from ..core._query import Detail, Evaluator
from ..core._types import Array
from ..population._table import RateTable, mortality_of
from ._parallel import run

#: Gives the case counts and the rate table of resample i; None leaves either as it was fitted.
Draw = Callable[[int], tuple[Array | None, RateTable | None]]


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
    """

    estimate: Array
    se: Array
    n_patients: int
    rate_table: RateTable | None
    level: float
    _ci: str | None
    _kinds: Array
    _evaluator: Evaluator
    _n_jobs: int | None
    _progress: bool

    def evaluate(self, counts: Array | None = None, rate_table: RateTable | None = None) -> Array:
        """The estimates with each patient taken ``counts`` times, under a redrawn or rescaled table.

        An estimate that cannot be made is NaN.
        """
        return _evaluate(self._evaluator, self.n_patients, self.rate_table, Detail.VALUE, counts, rate_table)[0]

    def evaluate_many(self, draw: Draw, count: int, *, with_se: bool = False) -> Array:
        """`evaluate` for ``draw(0)`` to ``draw(count − 1)``, each a pair of counts and table, in parallel.

        The result has shape (count, rows) or, ``with_se``, (2, count, rows): estimates, then standard errors.
        """
        evaluate = partial(
            _evaluate, self._evaluator, self.n_patients, self.rate_table, Detail.SE if with_se else Detail.VALUE
        )
        results = run(partial(_evaluate_draw, evaluate, draw), count, self.n_patients, self._n_jobs, self._progress)
        return results.swapaxes(0, 1) if with_se else results[:, 0]

    def _require_se(self, strategy: str) -> None:
        if np.isnan(self.se).all() and not np.isnan(self.estimate).all():
            raise ValueError(f"{strategy} adds to the estimator's own se, and this one gives none. Use JointBootstrap.")

    def interval(self, se: Array) -> tuple[Array, Array]:
        """Limits around the estimates for these standard errors, on the estimator's own scale."""
        return intervals(self.estimate, se, self._kinds, self.level, self._ci)


def _evaluate_draw(evaluate: Callable[..., Array], draw: Draw, index: int) -> Array:
    return evaluate(*draw(index))


def _evaluate(
    evaluator: Evaluator,
    n_patients: int,
    own: RateTable | None,
    detail: Detail,
    counts: Array | None,
    table: RateTable | None,
) -> Array:
    if counts is not None:
        counts = np.array(counts, float)
        if counts.shape != (n_patients,) or counts.min() < 0 or (counts != np.rint(counts)).any():
            raise ValueError(
                f"counts must be {n_patients:,} whole numbers, 0 or more: how often each patient is taken."
            )
    if table is not None and (own is None or not mortality_of(table).axes.same_cells(mortality_of(own).axes)):
        raise ValueError(
            "The table must have the cells of the estimator's own: make it with its .sample() or .scaled()."
        )
    with np.errstate(all="ignore"):
        answer = evaluator(counts, None if table is None else mortality_of(table).rates, detail)
    return np.array([answer.value.ravel(), answer.se.ravel()][: 1 + (Detail.SE in detail)])
