"""How far the truth could lie from an estimate whose patients all lived, or all died, and so show no spread."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core import _rules as rules
from ...core._intervals import unseen_share
from ...core._types import TIE, Array
from ..risk_sets._kaplan_meier import Spells, survival_before_end
from ._sample import Sample

#: Each measure's change if every patient who lived had died, from its value and the years at risk; and if every one
#: who died had lived, from the population's survival.
_IF_ALL_DIED = {
    "relative_survival": lambda value, years: -value,
    "all_cause_survival": lambda value, years: -value,
    "all_cause_death": lambda value, years: 1 - value,
    "crude_disease": lambda value, years: 1.0,
    "years_lost_disease": lambda value, years: years,
}
_IF_ALL_LIVED = {
    "relative_survival": lambda expected: 1 / expected,
    "all_cause_survival": lambda expected: 1.0,
    "all_cause_death": lambda expected: -1.0,
}


@dataclass(frozen=True)
class Unseen:
    """Of shape (groups, measures, times): the signed change if all had gone the other way, and how many they are."""

    change: Array
    size: Array

    def __call__(self, level: float) -> Array:
        move = self.change * unseen_share(self.size, level)
        return np.array([np.maximum(-move, 0), np.maximum(move, 0)])

    @classmethod
    def of(cls, subcohorts: Sequence[tuple[int, float, Sample]], measures: list[str], value: Array) -> "Unseen | None":
        """From each subcohort's group, share and sample. None if every group has both deaths and survivors."""
        if not subcohorts:
            return None
        request = subcohorts[0][2].subcohort.request
        times = request.times
        start = request.given or 0.0
        all_lived = np.tile(times > start + TIE, (len(value), 1))
        all_died = np.ones(all_lived.shape, bool)
        for group, _, sample in subcohorts:
            if all_lived[group].any():
                all_lived[group] &= times < _first_death(sample) - TIE
            all_died[group] &= (
                (times >= sample.ending.last - TIE) & sample.ending.extinct if _may_end(sample) else False
            )
        if not (all_lived | all_died).any():
            return None
        dispersion, expected = np.zeros((2, *all_lived.shape))
        for group, share, sample in subcohorts:
            if all_lived[group].any():
                support = sample.support()
                size = np.where(np.isnan(support.n_effective), support.n_risk, support.n_effective)
                dispersion[group] += share**2 / np.maximum(size, 1)
            elif all_died[group].any():
                dispersion[group] += share**2 * last_drop(sample) / _last_deaths(sample)
                expected[group] += share * _expected_survival(sample, times, start)
        change = np.zeros(value.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            for m, measure in enumerate(measures):
                if measure in _IF_ALL_DIED:
                    change[:, m] = np.where(all_lived, _IF_ALL_DIED[measure](value[:, m], times - start), 0.0)
                if measure in _IF_ALL_LIVED:
                    change[:, m] += np.where(all_died & (expected > 0), _IF_ALL_LIVED[measure](expected), 0.0)
            return cls(np.nan_to_num(change), (1 / dispersion)[:, None])


def _may_end(sample: Sample) -> bool:
    return not sample.outlasts() or next(iter(sample.made.values())).steps.jump[-1] == 0


def _first_death(sample: Sample) -> float:
    """When the estimate first shows a death: in a life table, as that death's interval opens."""
    cohort, request = sample.subcohort.cohort, sample.subcohort.request
    counted = sample.present & cohort.dead
    if request.given is not None:
        counted &= cohort.exit > request.given + TIE
    first = float(cohort.exit.min(where=counted, initial=np.inf))
    if request.breaks is None or np.isinf(first):
        return first
    return float(request.breaks[max(int(np.searchsorted(request.breaks, first - TIE)) - 1, 0)]) + 2 * TIE


def _last_deaths(sample: Sample) -> float:
    """How many were at risk when a sample died out."""
    return float(sample.count[sample.present & (sample.subcohort.cohort.exit >= sample.ending.last - TIE)].sum())


def last_drop(sample: Sample) -> float:
    """The all-cause survival just before a sample died out."""
    cohort, given = sample.subcohort.cohort, sample.subcohort.request.given
    dying = cohort.dead if given is None else cohort.dead & (cohort.exit > given + TIE)
    spells = Spells(cohort.entry, cohort.exit, dying, sample.count * sample.weight * sample.present)
    return survival_before_end(spells, sample.ending.last)


def _expected_survival(sample: Sample, times: Array, start: float) -> Array:
    """The population's mean survival, but not too low: an allowance is no place for a vast weight."""
    people = sample.subcohort.cohort.people.thinned(500).with_rates(sample.population)
    grid = np.linspace(start, max(times.max(), start), 21)
    hazard = np.nan_to_num(people.hazard_at(grid))
    return np.maximum(
        np.interp(times, grid, np.exp(hazard[:, :1] - hazard).mean(axis=0)), rules.LEAST_EXPECTED_SURVIVAL
    )
