"""How far the truth could lie where a stratum's patients all lived or all died, and show no spread."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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


class StratumEstimate(NamedTuple):
    """A group, or one stratum of a standardised group."""

    group: int
    share: float
    sample: Sample
    #: Of shape (measures, times).
    value: Array


class _Alike:
    """The parts of each group whose patients all went one way. They count as one sample, of their effective size."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.change = np.zeros(shape)
        self.share = np.zeros((shape[0], 1, shape[2]))
        self.dispersion = np.zeros(self.share.shape)

    def add(self, part: StratumEstimate, when: Array, changes: Sequence[Array | float], size: Array | float) -> None:
        for row, change in zip(self.change[part.group], changes, strict=True):
            row += np.where(when, part.share * np.nan_to_num(change), 0.0)
        self.share[part.group] += part.share * when
        self.dispersion[part.group] += part.share**2 / size * when

    def margins(self, level: float) -> Array:
        size = np.divide(self.share**2, self.dispersion, np.ones(self.share.shape), where=self.dispersion > 0)
        return Unseen(self.change, size)(level)


def unseen_margins(
    parts: Callable[[], Iterable[StratumEstimate]], measures: list[str], shape: tuple[int, ...], level: float
) -> Array:
    """How far below and above each group's estimates the truth could lie, beyond what their errors show."""
    lived, died = _Alike(shape), _Alike(shape)
    for part in parts():
        sample = part.sample
        times = sample.subcohort.request.times
        start = sample.subcohort.request.given or 0.0
        if (all_lived := (times > start + TIE) & (times < _first_death(sample) - TIE)).any():
            support = sample.support()
            size = np.where(np.isnan(support.n_effective), support.n_risk, support.n_effective)
            changes = [
                _IF_ALL_DIED[name](value, times - start) if name in _IF_ALL_DIED else 0.0
                for name, value in zip(measures, part.value, strict=True)
            ]
            lived.add(part, all_lived, changes, np.maximum(size, 1))
        if _may_end(sample) and sample.ending.extinct:
            expected = _expected_survival(sample, times, start)
            changes = [_IF_ALL_LIVED[name](expected) if name in _IF_ALL_LIVED else 0.0 for name in measures]
            effective = _last_deaths(sample) / max(last_drop(sample), 1e-300)
            died.add(part, times >= sample.ending.last - TIE, changes, effective)
    return lived.margins(level) + died.margins(level)


def may_show_no_spread(sample: Sample) -> bool:
    times = sample.subcohort.request.times
    return _first_death(sample) > times.min() or (sample.ending.extinct and sample.ending.last <= times.max() + TIE)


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
