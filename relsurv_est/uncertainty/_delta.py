"""The rate table's error by the delta method."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from ..core._query import Detail
from ..core._types import Array
from ..core._warnings import UncertaintyWarning, warn
from ..population._sampling import PoissonCounts
from ..population._table import RateTable, mortality_of, table_of
from ._base import Uncertainty
from ._target import Target, remembered, require_se, source_of

#: The step of the derivatives, and how far out the linearisation is checked, in standard deviations.
_STEP, _CHECK = 0.01, 2.0
#: The linearisation has failed if it misses by this share of the interval's half-width.
_TOLERATED = 0.1
_MOST_CHECKS = 4


def _along_one(table: RateTable, directions: Array, steps: Array, index: int) -> tuple[None, RateTable]:
    z = np.zeros(mortality_of(table).distribution().n_directions)
    z[directions[index]] = steps[index]
    return None, table_of(mortality_of(table).displaced(z))


def _along_many(table: RateTable, directions: Array, steps: Array, index: int) -> tuple[None, RateTable]:
    z = np.zeros(mortality_of(table).distribution().n_directions)
    z[directions] = steps[index]
    return None, table_of(mortality_of(table).displaced(z))


def _derivatives(target: Target, table: RateTable, directions: Array) -> tuple[Array, Array | float]:
    """The gradient, of shape (directions, rows), and the shift in the mean estimate that it leaves out, if known."""
    sampling, sides = mortality_of(table).distribution(), np.array([1.0, -1.0])
    if isinstance(sampling, PoissonCounts):
        sides, by_cell = sides[:1], source_of(target).evaluator(None, None, Detail.BY_CELL).by_cell
        if by_cell is not None:
            source = mortality_of(table).source.ravel() + 1  # Holes go to position 0.
            rows = by_cell.reshape(len(target.estimate), -1)
            by_source = np.array([np.bincount(source, row, sampling.n_directions + 1)[1:] for row in rows])
            return (by_source * sampling.se * mortality_of(table).factor).T[directions], 0.0
    draw = partial(_along_one, table, np.tile(directions, len(sides)), _STEP * sides.repeat(len(directions)))
    changes = target.evaluate_many(draw, len(sides) * len(directions)) - target.estimate
    changes = changes.reshape(len(sides), len(directions), -1)
    # Steps to both sides also give the curvatures, half of whose sum is that shift.
    shift = changes.sum(axis=(0, 1)) / (2 * _STEP**2) if len(sides) == 2 else 0.0
    return (changes * sides[:, None, None]).mean(axis=0) / _STEP, shift


class PopMortDelta(Uncertainty):
    """Add the rate table's variance to the conventional one, analytically: se² + gᵀΣg.

    The gradient g is taken by small steps along the independent directions of the table's error: two evaluations
    for each coefficient of a `PopMortModel`, or one for each cell of raw counts that anyone reaches (the
    excess-hazard models give those all at once). No random numbers are used. The linearisation is checked two
    standard deviations out, with a warning where it fails; use `PopMortResampling` then. The table must have a
    sampling distribution; a ``reference_table`` stays fixed.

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
        return {"se": remembered(target, "se", partial(self._se, target))}

    def _in_words(self) -> str:
        return "the life table's sampling error is added by the delta method"

    def _se(self, target: Target) -> Array:
        table = self._redrawable_table()
        sampling, sources = (
            mortality_of(table).distribution(),
            np.unique(mortality_of(table).source.ravel()[source_of(target).evaluator.reached()]),
        )
        directions = sampling.directions(sources[sources >= 0])
        if directions.size == 0:
            return target.se
        gradient, shift = _derivatives(target, table, directions)
        added = np.linalg.norm(gradient, axis=0)
        se = np.hypot(target.se, added)
        if (np.isnan(added) & np.isfinite(target.estimate)).any():
            warn(
                "The estimator failed under slightly changed rates, so some intervals are NaN. Use a simpler model.",
                UncertaintyWarning,
            )

        miss = np.abs(shift)
        checked = [
            row for row in np.argsort(-added / np.maximum(se, 1e-300))[:_MOST_CHECKS] if added[row] > 0.01 * se[row]
        ]
        if checked:
            steps = _CHECK * (gradient[:, checked] / added[checked]).T
            steps = np.vstack([steps, -steps])
            far = target.evaluate_many(partial(_along_many, table, directions, steps), len(steps))
            miss = np.maximum(
                miss, np.abs(np.nan_to_num(far - target.estimate - steps @ gradient, nan=np.inf)).max(axis=0)
            )
        if (bent := miss > np.maximum(_TOLERATED * _CHECK * se, 1e-9)).any():
            warn(
                f"The rate table's error is too large for the delta method in {bent.sum():,} of {len(se):,} rows: the "
                "estimate is not linear in the rates over their likely range. Use PopMortResampling or JointBootstrap.",
                UncertaintyWarning,
            )
        return se
