"""Rubin's rules over redrawn rate tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..core._types import Array
from ..population._table import RateTable
from ._pooling import rubins_rules
from ._resampling import Resampling
from ._seeds import RATES, Seed, stream
from ._target import Draw, Target, require_se


def _redraw(table: RateTable, entropy: int, index: int) -> tuple[None, RateTable]:
    return None, table.sample(stream(entropy, RATES, index))


@dataclass(repr=False, eq=False)
class PopMortResampling(Resampling):
    """Estimate again under M redrawn rate tables, and combine by Rubin's rules (Leontyeva et al. 2022).

    The variance is W + (1 + 1/M)·B, where W is the mean of the conventional variances and B the variance of the
    estimates. The interval is formed around the original estimate, on the estimator's own scale. The results gain
    ``pooled``, the mean of the estimates, and ``n_failed``. The table must have a sampling distribution; a
    ``reference_table`` stays fixed.

    Parameters
    ----------
    estimator : estimator
    n_resamples : int
        M.
    random_state : int or Generator, optional
        One value gives one answer, whatever ``n_jobs`` is. Without one, a seed is drawn at ``fit``.
    n_jobs, progress
        See `Uncertainty`.
    """

    n_resamples: int = 1000
    random_state: Seed = None

    _needs_se = True

    def _prepare(self, frame: pd.DataFrame, rows: Array | None) -> None:
        self._redrawable_table()
        self._seed(self.random_state)

    def _draw(self) -> Draw:
        return partial(_redraw, self._redrawable_table(), self._entropy)

    def _in_words(self) -> str:
        return f"the life table's sampling error is added by Rubin's rules over {self.n_resamples:,} redrawn tables"

    def quantify(self, target: Target) -> Mapping[str, Array]:
        require_se(target, type(self).__name__)
        values, se, n_failed, flag = self._successes(target)
        assert se is not None
        pooled = rubins_rules(values.filled(np.nan), se.filled(np.nan))
        return {"se": pooled.se, "pooled": pooled.mean, "n_failed": n_failed, "flag": flag}
