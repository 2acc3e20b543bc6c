"""The bootstrap of the cohort, alone or with the rate table."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..cohort._estimator import fitted_rows
from ..columns._labels import Groups, Labels
from ..core._checks import as_list, check_choice
from ..core._intervals import normal_quantile
from ..core._types import Array
from ..population._records import Records
from ..population._table import RateTable
from ._base import cluster_of
from ._resampling import Resampling
from ._seeds import COHORT, JACKKNIFE, RATES, Seed, stream
from ._target import Draw, Target, origin_of, remembered

#: The jackknife leaves out each of this many random groups of patients in turn.
JACKKNIFE_GROUPS = 200
BootstrapInterval = Literal["percentile", "bca", "normal"]


class _Resampler:
    """What is drawn with replacement: patients or clusters of rows, within strata."""

    def __init__(self, strata: Groups, clusters: Array | None) -> None:
        self.cluster = None if clusters is None else np.unique(clusters, return_inverse=True)[1]
        stratum = strata.codes
        if self.cluster is not None:
            stratum = np.zeros(self.cluster.max() + 1, np.intp)
            stratum[self.cluster] = strata.codes
            if (stratum[self.cluster] != strata.codes).any():
                raise ValueError(
                    "The rows of a cluster must lie in one stratum. Stratify by columns that do not vary in it."
                )
        self.size = len(stratum)
        self.order = None
        if strata.size > 1:
            self.order = np.argsort(stratum, kind="stable")
            sizes = np.bincount(stratum)
            self.first, self.among = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)

    def by_row(self, by_unit: Array) -> Array:
        return by_unit if self.cluster is None else by_unit[self.cluster]

    def counts(self, rng: np.random.Generator) -> Array:
        drawn = (
            rng.integers(self.size, size=self.size)
            if self.order is None
            else self.order[self.first + rng.integers(self.among)]
        )
        return self.by_row(np.bincount(drawn, minlength=self.size))


def _resample(
    resampler: _Resampler, table: RateTable | None, entropy: int, index: int
) -> tuple[Array, RateTable | None]:
    return resampler.counts(stream(entropy, COHORT, index)), table and table.sample(stream(entropy, RATES, index))


def _leave_out(group: Array, index: int) -> tuple[Array, None]:
    return group != index, None


def _percentiles(values: np.ma.MaskedArray, shares: Array) -> Array:
    """The values of rank (B + 1) × share among B. NumPy's default rule would cover only 94% with 200 of them."""
    if not (values.count() and np.isfinite(shares).all()):
        return np.full(len(shares), np.nan)
    with np.errstate(invalid="ignore"):
        limits = np.quantile(values.compressed(), shares, method="weibull")
    return np.where(np.isfinite(limits), limits, np.nan)


@dataclass(repr=False, eq=False)
class CohortBootstrap(Resampling):
    """Resample the patients with replacement, taking the rate table as known.

    Everything that is estimated from the cohort is estimated again in each resample: standardisation weights,
    the censoring distribution, and the mix of people in a marginal prediction. A model keeps its knots. The
    results gain ``n_failed``, the resamples that gave no estimate.

    Parameters
    ----------
    estimator : estimator
    n_resamples : int
    interval : {"percentile", "bca", "normal"}
        BCa's acceleration comes from a jackknife over 200 random groups of patients, and so reflects the cohort
        alone. A normal interval is estimate ± z·se, or is formed on the scale that ``ci=`` names.
    random_state : int or Generator, optional
        One value gives one answer, whatever ``n_jobs`` is. Without one, a seed is drawn at ``fit``.
    stratify : str or list of str, optional
        Resample within each combination of these columns, such as the formula's groups.
    cluster : str, optional
        Resample together the rows that share this column, such as the rows of one patient. The default is
        the estimator's own ``cluster``.
    n_jobs, progress
        See `Uncertainty`.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> table = rs.datasets.load_us_rates()
    >>> patients = rs.datasets.simulate_cohort(500, table, random_state=0)
    >>> net = rs.PoharPerme("Surv(time, dead) ~ 1", table)
    >>> list(rs.CohortBootstrap(net, 200, random_state=0).fit(patients).summary([5]).columns[2:9])
    ['estimate', 'se', 'lower', 'upper', 'se_conventional', 'relative_precision', 'n_failed']
    """

    interval: BootstrapInterval = "percentile"
    random_state: Seed = None
    _: KW_ONLY
    stratify: str | Sequence[str] | None = None
    cluster: str | None = None

    def _prepare(self, frame: pd.DataFrame, rows: Array | None) -> None:
        check_choice("interval", self.interval, get_args(BootstrapInterval))
        self._seed(self.random_state)
        patients = Records(frame if rows is None else frame.iloc[rows], "age", "date", None)
        # A missing label is one more stratum: the estimator may be about to drop those rows.
        labels = {name: patients.tidy_labels(name, "stratify=") for name in as_list(self.stratify)}
        strata = {name: Labels(own.codes + 1, pd.RangeIndex(len(own.levels) + 1)) for name, own in labels.items()}
        self._resampler = _Resampler(Groups.of(strata, len(patients.frame)), self._clusters(patients))

    def _clusters(self, patients: Records) -> Array | None:
        """The code of each row's cluster: by this strategy's own column, or else by the estimator's."""
        if self._recipe is None:
            if self.cluster is None:
                return fitted_rows(self.estimator_).clusters
        elif self._recipe.cluster is None and (named := cluster_of(self.estimator_)):
            if self.cluster not in patients.frame.columns:
                raise ValueError(
                    f"The estimator has cluster={named!r}, which is no column of X, so its clusters cannot be "
                    f"resampled. Pass {type(self).__name__}(..., cluster=) with the column that they come from."
                )
            self._recipe = replace(self._recipe, cluster=self.cluster)
        column = self._recipe.cluster if self._recipe and self.cluster is None else self.cluster
        return None if column is None else patients.groups([column], "cluster=").codes

    def _in_words(self) -> str:
        interval = "BCa" if self.interval == "bca" else self.interval
        units = "patients" if self._resampler.cluster is None else "clusters"
        return f"{interval} intervals from {self.n_resamples:,} bootstrap resamples of the {units}"

    def _draw(self) -> Draw:
        return partial(_resample, self._resampler, None, self._entropy)

    def _name(self) -> str:
        return f"{type(self).__name__} ({self.interval})"

    def quantify(self, target: Target) -> Mapping[str, Array]:
        if target.ci is not None and self.interval != "normal":
            raise ValueError(
                f"A {self.interval} interval is the same on every scale. Leave ci= out, or use interval='normal'."
            )
        values, _, n_failed, flag = self._successes(target)
        se = values.std(axis=0, ddof=1).filled(np.nan)
        z = normal_quantile(target.level) * np.array([[-1.0], [1.0]])
        if self.interval == "normal":
            lower, upper = target.estimate + z * se if target.ci is None else target.interval(se)
        else:
            if origin_of(target).open_ended:
                values = np.ma.masked_array(values.filled(np.inf))
            shares = ndtr(self._adjusted(target, values, z) if self.interval == "bca" else z.repeat(len(se), axis=1))
            lower, upper = np.transpose([_percentiles(*pair) for pair in zip(values.T, shares.T, strict=True)])
        return {"se": se, "lower": lower, "upper": upper, "n_failed": n_failed, "flag": flag}

    def _adjusted(self, target: Target, values: np.ma.MaskedArray, z: Array) -> Array:
        """Efron's bias-corrected and accelerated normal quantiles."""
        below = ((values < target.estimate).mean(axis=0) + (values <= target.estimate).mean(axis=0)).filled(np.nan) / 2
        bias = ndtri(np.clip(below, 0.5 / self.n_resamples, 1 - 0.5 / self.n_resamples))
        count = min(JACKKNIFE_GROUPS, self._resampler.size)
        group = self._resampler.by_row(stream(self._entropy, JACKKNIFE).permutation(self._resampler.size) % count)
        jackknife = partial(target.evaluate_many, partial(_leave_out, group), count)
        left_out = np.ma.masked_invalid(remembered(target, "jackknife", jackknife))
        influence = (left_out.mean(axis=0) - left_out).filled(0.0)
        squares = (influence**2).sum(axis=0)
        acceleration = np.divide(
            (influence**3).sum(axis=0), 6 * squares**1.5, np.zeros(len(squares)), where=squares > 1e-26
        )
        return bias + (bias + z) / np.maximum(1 - acceleration * (bias + z), 1e-6)


class JointBootstrap(CohortBootstrap):
    """Resample the patients and, independently, redraw the rate table (Gauffin 2017, section 4.5).

    With the same ``random_state`` the resampled cohorts are those of `CohortBootstrap`. The table must have a
    sampling distribution; a ``reference_table`` stays fixed. BCa's acceleration still reflects the cohort alone.

    Parameters
    ----------
    estimator, n_resamples, interval, random_state, stratify, cluster, n_jobs, progress
        See `CohortBootstrap`.
    """

    def _prepare(self, frame: pd.DataFrame, rows: Array | None) -> None:
        self._redrawable_table()
        super()._prepare(frame, rows)

    def _in_words(self) -> str:
        return f"{super()._in_words()}, each with a redrawn life table"

    def _draw(self) -> Draw:
        return partial(_resample, self._resampler, self._table, self._entropy)
