"""What the strategies that draw random resamples share."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core._checks import check_count
from ..core._types import Array
from ..core._warnings import UncertaintyWarning, warn
from ..reporting._comparison import plot_densities
from ._base import Uncertainty
from ._refit import label_columns
from ._target import Draw, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Each use of random numbers has its own stream, so that resample i has the same patients with and without
#: redrawn rates, and the same rates with and without resampled patients.
COHORT, RATES, JACKKNIFE = range(3)


def stream(entropy: int, use: int, index: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(use, index)))


@dataclass(repr=False, eq=False)
class Resampling(Uncertainty):
    n_resamples: int = 2000

    def _seed(self, random_state: Any) -> None:
        check_count("n_resamples", self.n_resamples, 2, 10_000_000)
        if isinstance(random_state, np.random.Generator | np.random.RandomState):
            random_state = int.from_bytes(random_state.bytes(16))
        if random_state is not None and not (isinstance(random_state, numbers.Integral) and int(random_state) >= 0):
            raise ValueError(
                f"random_state must be None, a whole number of 0 or more, or a NumPy generator, not {random_state!r}."
            )
        self._entropy: Any = np.random.SeedSequence(None if random_state is None else int(random_state)).entropy

    def _draw(self) -> Draw:
        raise NotImplementedError

    def resamples(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The resampled values behind `summary` or, given ``kind=``, behind `contrast`.

        Returns
        -------
        DataFrame
            The groups, ``measure``, ``time``, the number of the ``resample``, and its ``estimate``, which is NaN
            if it failed. With one ``random_state``, resamples of one number are paired across strategies.
        """
        return self._report("contrast" if "kind" in options else "summary", self._long, arguments, options)

    def _long(self, target: Target, labels: pd.DataFrame, extras: Mapping[str, Array]) -> pd.DataFrame:
        values = target.evaluate_many(self._draw(), self.n_resamples)
        long = labels.iloc[np.repeat(np.arange(len(labels)), self.n_resamples)].reset_index(drop=True)
        return long.assign(resample=np.tile(np.arange(self.n_resamples), len(labels)), estimate=values.T.ravel())

    def plot_resamples(self, *arguments: Any, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the density of the resampled values of each row. The arguments are those of `resamples`."""
        table = self.resamples(*arguments, **options)
        return plot_densities(table, label_columns(table)[:-1], options.get("kind"), ax)


def successes(target: Target, values: Array) -> tuple[np.ma.MaskedArray, Array]:
    """Resampled values with the failures masked, and their number in each row, of which the user is told."""
    failed = ~np.isfinite(values)
    n_failed = failed.sum(axis=0)
    if (affected := (n_failed > 0) & np.isfinite(target.estimate)).any():
        warn(
            f"Up to {n_failed[affected].max():,} of {len(values):,} resamples failed, in {affected.sum():,} of "
            f"{len(affected):,} rows; see n_failed. In them a group or stratum was empty or ran out of follow-up, the "
            "fit did not converge, or a redrawn rate at the oldest age was so low that life never ended. Intervals "
            "come from the rest, and may be too narrow. Use earlier times, wider strata, stratify= or a simpler model.",
            UncertaintyWarning,
        )
    return np.ma.masked_array(np.where(failed, 0.0, values), failed | (len(values) - n_failed < 2)), n_failed
