"""A fitted cohort cut into groups and strata."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...cohort._cohort import Cohort
from ...cohort._standardization import Standardization
from ...columns._labels import Groups, members
from ...core._types import Array
from ...population._overlay import Overlay
from ._census import Census
from ._lane_sample import MOST_KEPT, LaneSample
from ._sample import MOST_MARKS, Request, Sample, Subcohort


class Partition:
    """Subcohorts are the groups or, when the estimates of strata are to be averaged, the strata of each group."""

    def __init__(
        self,
        cohort: Cohort,
        groups: Groups,
        *,
        standardization: Standardization | None = None,
        by_strata: bool = False,
        overlay: Overlay | None = None,
        potential: Array | None = None,
    ) -> None:
        self.cohort, self.groups, self.standardization = cohort, groups, standardization
        self.overlay, self.potential = overlay, potential
        self.by_strata = by_strata and standardization is not None
        codes = groups.codes
        self.width = 1
        if standardization is not None and self.by_strata:
            codes, self.width = standardization.joint, standardization.strata.size
        size = groups.size * self.width
        self.rows: Sequence[Array | slice] = [slice(None)] if size == 1 else members(codes, size)
        walked = cohort if overlay is None else replace(cohort, people=overlay.people)
        self.cohorts = [walked.take(rows) for rows in self.rows]

    @cached_property
    def census(self) -> Census:
        return Census(self.cohort, self.groups.codes, self.groups.size)

    @cached_property
    def stratum_census(self) -> Census:
        """Of each stratum of each group, under a standard."""
        applied = self.standardization
        assert applied is not None
        return Census(self.cohort, applied.joint, self.groups.size * applied.strata.size)

    @cached_property
    def effective_sizes(self) -> Array:
        """For each group, how many patients of equal weight would be as informative."""
        if (applied := self.standardization) is None:
            return self.census.effective
        shares = applied.shares(self.cohort.weight)[0]
        sizes = self.stratum_census.effective.reshape(shares.shape)
        return 1 / (shares**2 / np.maximum(sizes, 1)).sum(axis=1)

    @cached_property
    def stratified(self) -> "Partition":
        """With the strata of a standard as its subcohorts, also if that is applied by weights."""
        if self.standardization is None or self.by_strata:
            return self
        return Partition(
            self.cohort,
            self.groups,
            standardization=self.standardization,
            by_strata=True,
            overlay=self.overlay,
            potential=self.potential,
        )

    def subcohorts(self, request: Request) -> list[Subcohort]:
        potential = self.potential
        return [
            Subcohort(request, cohort, None if potential is None else potential[rows])
            for cohort, rows in zip(self.cohorts, self.rows, strict=True)
        ]

    def with_cohort(self, cohort: Cohort) -> "Partition":
        """The same patients in the same subcohorts, with other times."""
        return Partition(
            cohort,
            self.groups,
            standardization=self.standardization,
            by_strata=self.by_strata,
            overlay=self.overlay,
            potential=None if self.potential is None else np.maximum(self.potential, cohort.exit),
        )

    def strata_as_groups(self) -> "Partition":
        """The same subcohorts, not averaged."""
        applied = self.standardization
        if applied is None or not self.by_strata:
            return self
        group, stratum = np.divmod(np.arange(len(self.rows)), self.width)
        labels = {name: levels[group] for name, levels in self.groups.labels.items()}
        labels |= {name: levels[stratum] for name, levels in applied.strata.labels.items()}
        groups = Groups(applied.joint, labels, len(self.rows))
        return Partition(self.cohort, groups, overlay=self.overlay, potential=self.potential)

    def samples(
        self, subcohorts: Sequence[Subcohort], counts: Array | None, rates: Array | None
    ) -> tuple[Array, Callable[[int], Sample | None]]:
        """Each subcohort's share in its group, of shape (groups, subcohorts of a group), and a maker of its sample.

        A group that cannot be standardised has NaN shares, and a subcohort with nobody in it has no sample.
        """
        population, reference = self._rates(rates)
        weight, shares = self._weights(counts)

        def sample(subcohort: int) -> Sample | None:
            own = weight[self.rows[subcohort]]
            count = np.ones(len(own)) if counts is None else counts[self.rows[subcohort]]
            if not (own * count if self.cohort.weighted else count).any():
                return None
            return Sample(subcohorts[subcohort], own, count, population, reference)

        return shares, sample

    def batches(
        self, subcohorts: Sequence[Subcohort], counts: Array | None, rates: Array | None
    ) -> tuple[Array, Callable[[int], LaneSample]]:
        """As `samples`, for counts and rates with a first axis of resamples. The shares are (resamples, subcohorts)."""
        population, reference = self._rates(rates)
        times = subcohorts[0].request.times
        keeping = (
            len(self.cohort) * (times.max() + np.count_nonzero(times % 1) * (len(times) <= MOST_MARKS)) <= MOST_KEPT
        )
        if counts is None or self.standardization is None:
            weight, shares = self._weights(None)
        elif self.by_strata:
            weight = self.cohort.weight
            shares = np.array([self._weights(own)[1] for own in counts])
        else:
            weight, shares = (np.array(each) for each in zip(*map(self._weights, counts), strict=True))

        def batch(subcohort: int) -> LaneSample:
            own = weight[..., self.rows[subcohort]]
            count = np.ones(own.shape[-1]) if counts is None else counts[:, self.rows[subcohort]]
            return LaneSample(subcohorts[subcohort], own, count, population, reference, keeping=keeping)

        return shares.reshape(-1, len(self.rows)), batch

    def _rates(self, rates: Array | None) -> tuple[Array, Array | None]:
        """The population's and the reference's, on the axes that the subcohorts' patients are placed in."""
        population = self.cohort.people.rates if rates is None else rates
        if self.overlay is None:
            return population, None
        return population.reshape(*population.shape[:-3], -1)[..., self.overlay.cells], self.overlay.reference

    def _weights(self, counts: Array | None) -> tuple[Array, Array]:
        """Each patient's weight, and each subcohort's share."""
        if self.standardization is None:
            return self.cohort.weight, np.ones((self.groups.size, 1))
        mass = self.cohort.mass(counts)
        if self.by_strata:
            return self.cohort.weight, self.standardization.shares(mass)[0]
        multipliers, complete = self.standardization.multipliers(mass)
        return self.cohort.weight * multipliers, np.where(complete, 1.0, np.nan)[:, None]
