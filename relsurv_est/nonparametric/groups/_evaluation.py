"""A request evaluated over the groups and strata of a cohort: the ``Evaluator`` of every non-parametric estimator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core._influence import Shared, Spread, Units, column_batches, spread, summing
from ...core._kernel import slices
from ...core._lanes import WIDTH
from ...core._query import Detail, Estimates
from ...core._types import Array
from ._checks import Contribution, add_checks
from ._lane_sample import fits_in_lanes
from ._partition import Partition
from ._sample import Estimate, Passes, Sample, Subcohort
from ._unseen import StratumEstimate, may_show_no_spread, unseen_margins

#: Influence values are squared and summed about this many at a time.
_AT_ONCE = 1 << 20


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
            parts.append(Contribution(subcohort, group, share, sample, estimates, sample.followed()))
        going = self._blank_unknown(value if self.blanking else value.copy(), parts)

        result = Estimates(value, np.full(value.shape, np.nan))
        if Detail.SE in detail:
            spreads = [self._spread(m, parts, counts) for m in range(len(self.measures))]
            variance, result.cross = (np.stack(arrays, axis=1) for arrays in zip(*spreads, strict=True))
            result.se = np.where(np.isnan(value), np.nan, np.sqrt(variance))
            strata = partial(self._strata, parts, counts, rates)
            result.unseen = partial(unseen_margins, strata, self.measures, value.shape)
        if Detail.CHECKED in detail:
            add_checks(result, partition, parts, going, self.measures, self.subcohorts[0].request)
        if Detail.BY_CELL in detail:
            result.by_cell = partial(self._by_cell, parts, value)
        return result

    def _strata(
        self, parts: list[Contribution], counts: Array | None, rates: Array | None
    ) -> Iterator[StratumEstimate]:
        """Each stratum's own estimates. Under Brenner's weights, only for those that may show no spread."""
        stratified = self.partition.stratified
        if stratified is self.partition:
            for part in parts:
                yield StratumEstimate(
                    part.group, part.share, part.sample, np.array([own.value for own in part.estimates])
                )
            return
        shares, sample_of = stratified.samples(stratified.subcohorts(self.subcohorts[0].request), counts, rates)
        for stratum in np.flatnonzero(shares > 0).tolist():
            sample = sample_of(stratum)
            if sample is not None and may_show_no_spread(sample):
                value = np.array([self.estimate(sample, measure).value for measure in self.measures])
                yield StratumEstimate(stratum // stratified.width, shares.flat[stratum], sample, value)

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

    def _by_cell(self, parts: list[Contribution], value: Array, rows: Array) -> Array:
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

    def _blank_unknown(self, value: Array, parts: list[Contribution]) -> Array:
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

    def _spread(self, m: int, parts: list[Contribution], counts: Array | None) -> tuple[Array, Array]:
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

    def _influence(self, m: int, parts: list[Contribution], times: slice) -> Array:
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
