"""Rubin's rules, and the scales on which they are applied."""

from typing import NamedTuple

import numpy as np

from ..core import _rules as rules
from ..core._intervals import SCALES
from ..core._types import Array


class Pooled(NamedTuple):
    """For each row, the mean of some repeated estimates and the two parts of its variance."""

    mean: Array
    within: Array
    #: The variance of the estimates, times 1 + 1/M.
    between: Array
    size: Array

    @property
    def se(self) -> Array:
        return np.sqrt(self.within + self.between)

    @property
    def _share(self) -> Array:
        return np.divide(self.between, self.within + self.between, np.zeros(len(self.mean)), where=self.between != 0)

    def df(self, complete_df: float) -> Array:
        """Barnard and Rubin's (1999) degrees of freedom. Estimates that agree keep their normal interval."""
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - self._share)
            # With no variance within, the mean of the estimates is all that is uncertain.
            df = 1 / (self._share**2 / (self.size - 1) + np.where(self.within > 0, 1 / observed, 0.0))
        return np.where(self.between == 0, np.inf, np.maximum(df, 1))

    def missing_information(self, df: Array) -> Array:
        return self._share + (1 - self._share) * 2 / (df + 3)


def rubins_rules(estimates: Array, se: Array) -> Pooled:
    """Pool arrays of shape (repetitions, rows), leaving out the estimates that are NaN."""
    values = np.ma.masked_invalid(estimates)
    count = values.count(axis=0)
    within = np.where(values.mask, 0.0, se**2).sum(axis=0) / np.where(count, count, np.nan)
    between = (1 + 1 / np.maximum(count, 1)) * values.var(axis=0, ddof=1).filled(np.nan)
    mean = values.mean(axis=0).filled(np.nan)
    return Pooled(mean, within, np.where(between <= (1e-12 * mean) ** 2, 0.0, between), count)


class Scale(NamedTuple):
    """For each row, the transformation under which its estimates are nearest to normal."""

    log: Array
    log_log: Array
    #: Whether the log-log is that of 1 − estimate.
    complement: Array

    @classmethod
    def of(cls, kinds: Array, estimates: Array, se: Array) -> "Scale":
        """The scale of each row's interval, unless some estimate is at or near a bound that it has no room for."""
        default = np.array([next(scale for scale in SCALES[kind] if scale != "offset-log") for kind in kinds])
        wanted = cls(default == "log", default == "log-log", np.array(["death" in kind for kind in kinds]))
        values = wanted.forward(estimates)
        # Net survival can lie within an error of 1, where one imputation's log-log would swamp all the others.
        near = (se > rules.POOLING_NEAR_BOUND * wanted.slope(values)) & ~np.isin(kinds, ["ratio", "duration"])
        fits = ((np.isfinite(values) & ~near) | np.isnan(estimates)).all(axis=0)
        return wanted._replace(log=wanted.log & fits, log_log=wanted.log_log & fits)

    def forward(self, estimates: Array) -> Array:
        with np.errstate(all="ignore"):
            log_alive = np.where(self.complement, np.log1p(-estimates), np.log(estimates))
            return np.select([self.log, self.log_log], [np.log(estimates), np.log(-log_alive)], estimates)

    def back(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            bounded = np.where(self.complement, -np.expm1(-np.exp(values)), np.exp(-np.exp(values)))
            return np.select([self.log, self.log_log], [np.exp(values), bounded], values)

    def slope(self, values: Array) -> Array:
        """The size of the derivative of `back`."""
        with np.errstate(all="ignore"):
            return np.select([self.log, self.log_log], [np.exp(values), np.exp(values - np.exp(values))], 1.0)
