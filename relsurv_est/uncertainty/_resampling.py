"""What the strategies that draw random resamples share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core._checks import check_count
from ..core._flags import unstable
from ..core._query import MOST_RESULTS
from ..core._types import Array
from ..core._warnings import UncertaintyWarning, held_warnings, warn
from ..reporting._comparison import plot_densities
from ._base import Uncertainty
from ._refit import Call, label_columns
from ._seeds import Seed, entropy_of
from ._target import Draw, Target, origin_of, remembered

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_CAUSES = (
    "In those that failed a group or stratum was empty or ran out of follow-up, the fit did not converge, or a redrawn "
    "rate at the oldest age was so low that life never ended. Use earlier times, wider strata, stratify= or a simpler "
    "model."
)
_NOT_REACHED = (
    "In those that failed survival never fell that far, or no estimate could be made. Percentile and BCa limits take "
    "them as later than all others. Ask for a smaller probability."
)


class Successes(NamedTuple):
    """Resampled values of shape (resamples, rows), with the failures masked."""

    estimate: np.ma.MaskedArray
    #: Only if it was asked for.
    se: np.ma.MaskedArray | None
    n_failed: Array
    flag: Array


@dataclass(repr=False, eq=False)
class Resampling(Uncertainty):
    n_resamples: int = 2000

    #: Whether each resample's standard errors are used too.
    _needs_se = False

    def _seed(self, random_state: Seed) -> None:
        check_count("n_resamples", self.n_resamples, 2, 10_000_000)
        self._entropy = entropy_of(random_state)

    def _resampled(self, target: Target, *, with_se: bool) -> Array:
        """Of shape (1, resamples, rows) or, with standard errors, (2, resamples, rows)."""
        compute = partial(target.evaluate_many, self._draw(), self.n_resamples, with_se=with_se)
        values = remembered(target, ("resamples", self.n_resamples, with_se), compute)
        return values if with_se else values[None]

    def _successes(self, target: Target) -> Successes:
        """The resamples that gave an estimate. The user is told of the others."""
        with held_warnings() as errors:
            values = self._resampled(target, with_se=self._needs_se)
        failed = ~np.isfinite(values).all(axis=0)
        n_failed = failed.sum(axis=0)
        if (affected := (n_failed > 0) & np.isfinite(target.estimate)).any():
            warn(
                f"Up to {n_failed[affected].max():,} of {values.shape[1]:,} resamples failed, in {affected.sum():,} of "
                f"{len(affected):,} rows; see n_failed and flag. Intervals come from the rest, and may be too narrow. "
                + (errors[0].message if errors else _NOT_REACHED if origin_of(target).open_ended else _USUAL_CAUSES),
                UncertaintyWarning,
            )
        mask = failed | (values.shape[1] - n_failed < 2)
        masked = [np.ma.masked_array(np.where(failed, 0.0, one), mask) for one in values]
        return Successes(masked[0], masked[1] if self._needs_se else None, n_failed, unstable(affected))

    def _draw(self) -> Draw:
        raise NotImplementedError

    def resamples(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The resampled values behind `summary` or, given ``kind=``, behind `contrast`.

        Given ``probabilities=``, they are those behind `quantile`.

        Returns
        -------
        DataFrame
            The groups, ``measure``, ``time``, the number of the ``resample``, and its ``estimate``, which is NaN
            if it failed. With one ``random_state``, resamples of one number are paired across strategies.
        """
        method = "quantile" if "probabilities" in options else "contrast" if "kind" in options else "summary"
        return self._report(Call(method, arguments, options), self._long)

    def _long(self, target: Target, labels: pd.DataFrame, extras: Mapping[str, Array]) -> pd.DataFrame:
        if (size := len(labels) * self.n_resamples) > MOST_RESULTS:
            raise ValueError(
                f"{self.n_resamples:,} resamples of {len(labels):,} results make {size:,} rows, and at most "
                f"{MOST_RESULTS:,} are allowed. Ask for fewer times, groups or measures at once."
            )
        values = self._resampled(target, with_se=self._needs_se)[0]
        long = labels.iloc[np.repeat(np.arange(len(labels)), self.n_resamples)].reset_index(drop=True)
        return long.assign(resample=np.tile(np.arange(self.n_resamples), len(labels)), estimate=values.T.ravel())

    def plot_resamples(self, *arguments: Any, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the density of the resampled values of each row. The arguments are those of `resamples`."""
        table = self.resamples(*arguments, **options)
        return plot_densities(table, label_columns(table)[:-1], options.get("kind"), ax)
