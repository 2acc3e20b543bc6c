"""The rate table's error by the delta method."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..core._flags import unstable
from ..core._influence import column_batches, summing
from ..core._kernel import one_blas_thread
from ..core._query import Detail, Estimates
from ..core._types import Array
from ..core._warnings import UncertaintyWarning, warn
from ..nonparametric.estimators._base import NonParametricEstimator
from ..nonparametric.estimators._individual import IndividualRS
from ..population._mortality import Mortality
from ..population._sampling import PoissonCounts
from ..population._table import RateTable, mortality_of, table_of
from ._base import Uncertainty
from ._refit import final_step
from ._target import Target, evaluations, origin_of, remembered, require_se

#: In standard deviations: the step of a finite difference, that of a probe of the curvature, and how far out the
#: linearisation is checked.
_STEP, _PROBE, _CHECK = 0.01, 0.25, 2.0
#: The linearisation has failed if it misses by this share of the interval's half-width.
_TOLERATED = 0.1
_MOST_CHECKS, _PROBES = 4, 2
#: So many batches of the gradient are kept for the check. If there are more, they are made again.
_BATCHES_KEPT = 4

#: Gives some rows' changes for a standard deviation along each direction of the table's error.
Gradient = Callable[[Array], Array]


def _along_one(table: Mortality, directions: Array, steps: Array, index: int) -> tuple[None, RateTable]:
    z = np.zeros(table.distribution().n_directions)
    z[directions[index]] = steps[index]
    return None, table_of(table.displaced(z))


def _along_all(table: Mortality, steps: Array, index: int) -> tuple[None, RateTable]:
    return None, table_of(table.displaced(steps[index]))


def _is_linear(table: Mortality) -> bool:
    """Whether the rates themselves are linear along the directions of their error."""
    return isinstance(table.distribution(), PoissonCounts)


def _by_chain_rule(answer: Estimates, table: Mortality) -> Gradient:
    sampling, source = table.distribution(), table.source.ravel()
    # Holes go to position 0.
    size = len(sampling.displaced(np.zeros(sampling.n_directions))) + 1
    to_sources = summing(source + 1, size, np.full(len(source), table.factor))
    return lambda rows: sampling.along_directions((to_sources @ answer.slopes(rows).T)[1:].T)


def _by_small_steps(target: Target, table: Mortality) -> Gradient:
    sampling = table.distribution()
    sources = np.unique(table.source.ravel()[origin_of(target).evaluator.reached()])
    directions = sampling.directions(sources[sources >= 0])
    sides = np.array([1.0] if _is_linear(table) else [1.0, -1.0])
    slopes = np.zeros((0, len(target.estimate)))
    if directions.size:
        draw = partial(_along_one, table, np.tile(directions, len(sides)), _STEP * sides.repeat(len(directions)))
        changes = target.evaluate_many(draw, len(sides) * len(directions)) - target.estimate
        slopes = (changes.reshape(len(sides), len(directions), -1) * sides[:, None, None]).mean(axis=0) / _STEP

    def gradient(rows: Array) -> Array:
        result = np.zeros((len(rows), sampling.n_directions))
        result[:, directions] = slopes[:, rows].T
        return result

    return gradient


class _Linearisation:
    """A target's gradient, in batches of rows."""

    def __init__(self, target: Target, table: Mortality) -> None:
        self.target, self.table = target, table
        answer = origin_of(target).evaluator(None, None, Detail.BY_CELL)
        self.gradient = _by_small_steps(target, table) if answer.by_cell is None else _by_chain_rule(answer, table)
        rows = np.arange(len(target.estimate))
        width = max(table.rates.size, table.distribution().n_directions)
        self.batches = [rows[part] for part in column_batches(2 * width, len(rows))]
        self.batch = lru_cache(_BATCHES_KEPT)(lambda index: self.gradient(self.batches[index]))

    def each(self, function: Callable[[Array], Array]) -> Array:
        return np.concatenate([function(self.batch(index)) for index in range(len(self.batches))])

    def miss(self, checked: Array) -> Array:
        """How far each row strays from its line, where the ``checked`` rows move most or in the mean over all tables.

        That mean shift is half the trace of the Hessian, which is the mean second difference along random signs.
        """
        steps = np.zeros((0, self.table.distribution().n_directions))
        if checked.size:
            steps = self.batch(0)[checked] if len(self.batches) == 1 else self.gradient(checked)
            steps = _CHECK * steps / np.linalg.norm(steps, axis=1, keepdims=True)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (0 if _is_linear(self.table) else _PROBES, steps.shape[1]))
        both = np.vstack([steps, _PROBE * signs])
        miss = np.zeros(len(self.target.estimate))
        if len(both):
            draw = partial(_along_all, self.table, np.vstack([both, -both]))
            values = evaluations(self.target, draw, 2 * len(both), Detail.SMOOTH).reshape(2, len(both), -1)
            far, near = np.split(values - self.target.estimate, [len(steps)], axis=1)
            if len(signs):
                miss = np.abs(near.mean(axis=(0, 1))) / _PROBE**2
            if len(steps):
                line = self.each(lambda gradient: gradient @ steps.T).T
                miss = np.fmax(miss, np.abs(np.nan_to_num(far - [line, -line], nan=np.inf)).max(axis=(0, 1)))
        return miss


class PopMortDelta(Uncertainty):
    """Add the rate table's variance to the conventional one, analytically: se² + gᵀΣg.

    The non-parametric estimators and the excess-hazard models give the gradient g for all of the table's cells in
    one pass. For any other estimator it is taken by small steps: two evaluations for each coefficient of a
    `PopMortModel`, or one for each cell of raw counts that anyone reaches. The result is the same in every run. The
    linearisation is checked two standard deviations out, with a warning where it fails; use `PopMortResampling` then.
    The table must have a sampling distribution; a ``reference_table`` stays fixed.

    Parameters
    ----------
    estimator : estimator
    n_jobs, progress
        See `Uncertainty`.
    """

    def _prepare(self, frame: pd.DataFrame, rows: Array | None) -> None:
        self._redrawable_table()

    def quantify(self, target: Target) -> Mapping[str, Array]:
        require_se(target, type(self).__name__)
        if self._recipe is not None and isinstance(final_step(self.estimator_), IndividualRS):
            self._refuse_steps("The curve of y")
        with one_blas_thread():
            se, bent = remembered(target, "se", partial(self._se, target))
        return {"se": se, "flag": unstable((bent > 0) | (np.isnan(se) & np.isfinite(target.se)))}

    def quantile(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The wrapped estimator's ``quantile``, with the columns of `summary`."""
        self._check_fitted()
        final = final_step(self.estimator_)
        if self._recipe is not None and isinstance(final, NonParametricEstimator) and final.intervals is None:
            self._refuse_steps("A centile of a non-parametric curve")
        return super().quantile(*arguments, **options)

    def _refuse_steps(self, what: str) -> None:
        raise ValueError(
            f"{what} moves in steps as the rates change, so refitting the estimator, as a Pipeline needs, gives no "
            "derivative. Wrap the last step alone, or use PopMortResampling."
        )

    def _in_words(self) -> str:
        return "the life table's sampling error is added by the delta method"

    def _se(self, target: Target) -> Array:
        """The standard errors, and under them whether the linearisation failed."""
        linear = _Linearisation(target, mortality_of(self._redrawable_table()))
        added = linear.each(lambda gradient: np.sqrt(np.einsum("ij,ij->i", gradient, gradient)))
        se = np.hypot(target.se, added)
        if (np.isnan(added) & np.isfinite(target.estimate)).any():
            warn(
                "The estimator failed under slightly changed rates, so some intervals are NaN. Use a simpler model.",
                UncertaintyWarning,
            )
        most = np.argsort(-added / np.maximum(se, 1e-300))[:_MOST_CHECKS]
        miss = linear.miss(most[added[most] > 0.01 * se[most]])
        if (bent := miss > np.maximum(_TOLERATED * _CHECK * se, 1e-9)).any():
            warn(
                f"The rate table's error is too large for the delta method in {bent.sum():,} of {len(se):,} rows: the "
                "estimate is not linear in the rates over their likely range. Use PopMortResampling or JointBootstrap.",
                UncertaintyWarning,
            )
        return np.array([se, bent])
