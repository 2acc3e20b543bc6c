"""A request evaluated over the groups and strata of a cohort: the ``Evaluator`` of every non-parametric estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...cohort._sensitivity import SHARE_OF_SE
from ...core._checks import listed
from ...core._influence import Shared, Spread, Units, column_batches, spread, summing
from ...core._kernel import slices
from ...core._lanes import WIDTH
from ...core._measures import MEASURES
from ...core._query import Detail, Estimates
from ...core._types import Array
from ...core._warnings import SparseDataWarning, warn
from ._lane_sample import fits_in_lanes
from ._partition import Partition
from ._sample import Estimate, Passes, Sample, Subcohort
from ._support import warn_of_early_extinction, warn_of_longevity, warn_of_weak_support
from ._unseen import Unseen, last_drop

#: Influence values are squared and summed about this many at a time.
_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class _Contribution:
    """One subcohort's contribution to its group."""

    subcohort: int
    group: int
    share: float
    sample: Sample
    estimates: list[Estimate]
    followed: Array


@dataclass(frozen=True)
class Evaluation:
    partition: Partition
    subcohorts: list[Subcohort]
    measures: list[str]
    estimate: Callable[[Sample, str], Estimate]
    #: How long after diagnosis each patient's rates matter.
    reach: Array | float
    #: Whether estimates past the follow-up are NaN. A printed life table shows its last interval however short.
    blanking: bool = True
    #: Whether ``estimate`` works from a sample's curves alone, and so can take a batch of resamples.
    from_curves: bool = True

    @property
    def times(self) -> Array:
        return self.subcohorts[0].request.times

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        partition = self.partition
        shares, sample_of = partition.samples(self.subcohorts, counts, rates)
        value = np.zeros((partition.groups.size, len(self.measures), len(self.times)))
        value[np.isnan(shares).any(axis=1)] = np.nan
        parts = []
        for subcohort in np.flatnonzero(shares > 0).tolist():
            group = subcohort // partition.width
            share = shares.flat[subcohort]
            sample = sample_of(subcohort)
            if sample is None:
                value[group] = np.nan
                continue
            estimates = [self.estimate(sample, measure) for measure in self.measures]
            value[group] += share * np.array([estimate.value for estimate in estimates])
            parts.append(_Contribution(subcohort, group, share, sample, estimates, sample.followed()))
        going = self._blank_unknown(value if self.blanking else value.copy(), parts)

        result = Estimates(value, np.full(value.shape, np.nan))
        if Detail.SE in detail:
            spreads = [self._spread(m, parts, counts) for m in range(len(self.measures))]
            variance, result.cross = (np.stack(arrays, axis=1) for arrays in zip(*spreads, strict=True))
            result.se = np.where(np.isnan(value), np.nan, np.sqrt(variance))
            samples = [(part.group, part.share, part.sample) for part in parts]
            result.unseen = Unseen.of(samples, self.measures, value)
        if Detail.CHECKED in detail:
            self._check(result, parts, going)
        if Detail.BY_CELL in detail:
            result.by_cell = partial(self._by_cell, parts, value)
        return result

    def batch_size(self, detail: Detail) -> int:
        suits = self.from_curves and not detail & ~Detail.SMOOTH
        return (
            WIDTH
            if suits and all(fits_in_lanes(subcohort) for subcohort in self.subcohorts if len(subcohort.cohort))
            else 1
        )

    def batch(self, counts: Array | None, rates: Array | None) -> Array:
        partition = self.partition
        shares, batch_of = partition.batches(self.subcohorts, counts, rates)
        value = np.zeros((WIDTH, partition.groups.size, len(self.measures), len(self.times)))
        value[np.broadcast_to(np.isnan(shares).any(axis=1), WIDTH)] = np.nan
        for subcohort in np.flatnonzero((shares > 0).any(axis=0)).tolist():
            batch = batch_of(subcohort)
            for m, measure in enumerate(self.measures):
                value[:, subcohort // partition.width, m] += (
                    shares[:, subcohort, None] * self.estimate(batch, measure).value
                )
            value[batch.irregular] = np.nan
        return value

    def _by_cell(self, parts: list[_Contribution], value: Array, rows: Array) -> Array:
        overlay, size = self.partition.overlay, self.partition.cohort.people.rates.size
        result = np.zeros((len(rows), size if overlay is None else overlay.cells.size))
        group, measure, time = np.unravel_index(rows, value.shape)
        known = ~np.isnan(value.flat[rows])
        asked = set(group.tolist())
        for part in (part for part in parts if part.group in asked):
            done: Passes = {}
            for m, estimate in enumerate(part.estimates):
                if (own := np.flatnonzero(known & (group == part.group) & (measure == m))).size:
                    result[own] += part.share * estimate.by_cell(time[own], done)
        return result if overlay is None else (summing(overlay.cells.ravel(), size) @ result.T).T

    def reached(self) -> Array:
        return self.partition.cohort.people.reached(self.reach)

    def _blank_unknown(self, value: Array, parts: list[_Contribution]) -> Array:
        """Set to NaN what lies past the follow-up, and say at which times each group has anyone still followed.

        Survival in a subcohort whose last patients died is 0 from then on. A whole group is taken to be known past its
        follow-up only if none of it was censored.
        """
        going = np.zeros((len(value), len(self.times)), bool)
        for part in parts:
            going[part.group] |= part.followed
        for part in parts:
            if part.followed.all():
                continue
            ending = part.sample.ending
            known = part.followed | (ending.extinct & (going[part.group] | (not ending.censored)))
            value[part.group, :, ~known] = np.nan
            if "expected_survival" in self.measures:
                value[part.group, self.measures.index("expected_survival"), ~part.followed] = np.nan
        return going

    def _spread(self, m: int, parts: list[_Contribution], counts: Array | None) -> tuple[Array, Array]:
        """The variance of measure m in each group, and its covariance with the first group's."""
        partition, cohort, applied = self.partition, self.partition.cohort, self.partition.standardization
        weighting = applied is not None and not partition.by_strata
        # Relative survival under Brenner's weights keeps the variance that other software gives, where that is safe.
        by_influence = (
            cohort.robust
            or any(part.estimates[m].variance is None for part in parts)
            or (weighting and (cohort.late_entry or self.measures[m] != "relative_survival"))
        )
        variance, with_first = np.zeros((2, partition.groups.size, len(self.times)))
        if not by_influence:
            for part in parts:
                if (of_part := part.estimates[m].variance) is not None:
                    variance[part.group] += part.share**2 * of_part()
            if applied is None or weighting or applied.mix.weights is not None:
                return variance, with_first

        for times in column_batches(len(cohort), len(self.times)):
            own = self._influence(m, parts if by_influence else [], times)
            by_stratum = np.zeros((partition.groups.size, partition.width, own.shape[1]))
            for part in parts:
                by_stratum[divmod(part.subcohort, partition.width)] = part.share * np.nan_to_num(
                    part.estimates[m].value[times]
                )
            # The sums copy what they are given, so they get it in small parts.
            whole = not weighting and cohort.clusters is None
            for some in slices(own.shape[1], own.shape[1] if whole else _AT_ONCE // len(cohort)):
                found = self._summed(own[:, some], by_stratum[..., some], counts)
                variance[:, times][:, some] += found.variance
                with_first[:, times][:, some] = found.with_first
            del own
        return variance, with_first

    def _influence(self, m: int, parts: list[_Contribution], times: slice) -> Array:
        """Each patient's on their group's measure m, for a fixed standard."""
        partition = self.partition
        if parts and len(partition.rows) == 1:
            own = parts[0].estimates[m].influence(times)
        else:
            own = np.zeros((len(partition.cohort), times.stop - times.start))
            for part in parts:
                own[partition.rows[part.subcohort]] = part.share * part.estimates[m].influence(times)
        if not np.isfinite(own.sum()):
            own[~np.isfinite(own)] = 0
        return own

    def _summed(self, own: Array, by_stratum: Array, counts: Array | None) -> Spread:
        """From the influence values for a fixed standard, and each stratum's part in the estimates."""
        partition, cohort, applied = self.partition, self.partition.cohort, self.partition.standardization
        groups = partition.groups
        copies = 1.0 if counts is None else counts
        shared: list[Shared] = []
        if applied is not None and partition.by_strata:
            own, shared = applied.share_influence(own, by_stratum, cohort.weight, copies)
        elif applied is not None:
            own, shared = applied.weighting_influence(own, cohort.weight, copies)
        if shared or cohort.clusters is not None:
            return spread(own, groups.codes, groups.size, Units(cohort.clusters, counts), shared)
        each = [
            spread(own[rows], groups.codes[rows], groups.size, Units(None, None if counts is None else counts[rows]))
            for rows in slices(len(own), max(_AT_ONCE // 8 // own.shape[1], 8 * groups.size))
        ]
        return Spread(*np.sum(each, axis=0))

    def _check(self, result: Estimates, parts: list[_Contribution], going: Array) -> None:
        """Add the numbers at risk, and warn of estimates that rest on too few."""
        n_risk, dispersion = np.zeros((2, *result.value.shape))
        supports = []
        for part in parts:
            support = part.sample.support()
            n_risk[part.group] += support.n_risk
            dispersion[part.group] += np.where(part.followed, part.share**2 / support.n_effective, 0.0)
            if support.concentrated or support.empty:
                supports.append((self.partition.name(part.subcohort), support, part.followed))
        n_effective = np.divide(1, dispersion, out=np.full(dispersion.shape, np.nan), where=dispersion > 0)
        result.extras = {"n_risk": n_risk.astype(int), "n_effective": np.where(n_risk > 0, n_effective, 0.0)}
        warn_of_weak_support(self.times, supports)
        if "relative_survival" in self.measures and not any(support.concentrated for _, support, _ in supports):
            row = self.measures.index("relative_survival")
            warn_of_longevity(self.times, result.value[:, row], result.se[:, row])
        if self.partition.cohort.truncated and MEASURES[self.measures[0]].falls:
            warn_of_early_extinction(self.times, result.value[:, 0], n_risk[:, 0])
        if self.partition.by_strata:
            self._warn_of_ended_strata(parts, going, result)

    def _warn_of_ended_strata(self, parts: list[_Contribution], going: Array, result: Estimates) -> None:
        ended, emptied = [], []
        for part in parts:
            if not (lost := ~part.followed & going[part.group]).any():
                continue
            where = f"{self.partition.name(part.subcohort)} before time {self.times[lost].min():.3g}"
            ending = part.sample.ending
            if not ending.extinct:
                ended.append(where)
            elif (
                ending.censored
                and (part.share * last_drop(part.sample) > SHARE_OF_SE * result.se[part.group, 0, lost]).any()
            ):
                emptied.append(where)
        remedy = "Use standardize='weights', wider strata, or earlier times."
        if ended:
            warn(
                "The standardised estimate is NaN where a stratum has run out of follow-up: "
                f"{listed(ended, 4, quote=False, separator='; ')}. {remedy}",
                SparseDataWarning,
            )
        if emptied:
            warn(
                f"The last patients followed died in {listed(emptied, 4, quote=False, separator='; ')}, so that "
                f"stratum counts as 0, though some in it were censored and may be alive. {remedy}",
                SparseDataWarning,
            )
