"""Models in which exp(xβ) multiplies the population's hazard, or a baseline that is built on it.

Follow-up is a set of spans on the baseline's time axis, each with its own multiplier m. They make a sparse matrix of
differences, whose running sums are the risk sets, so that nothing has the size of patients times deaths.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..core._types import TIE, Array
from ..design._terms import Terms
from ..population._people import People


@dataclass(frozen=True)
class Spans:
    """Stretches (start, stop] on the model's time axis, in order of person and then of time."""

    person: Array
    start: Array
    stop: Array
    multiplier: Array

    def differences(self, times: Array, n_people: int) -> csc_array:
        """Of shape (times + 1, people). Summed from the end, row k + 1 on is each person's m at ``times[k]``."""
        first, last = (np.searchsorted(times, bound + TIE, side="right") for bound in (self.start, self.stop))
        covers = last > first
        ends = np.append(0, 2 * np.cumsum(np.bincount(self.person[covers], minlength=n_people)))
        multiplier = self.multiplier[covers]
        entries = (
            np.column_stack([-multiplier, multiplier]).ravel(),
            np.column_stack([first[covers], last[covers]]).ravel(),
            ends,
        )
        return csc_array(entries, shape=(len(times) + 1, n_people))


def from_the_end(differences: Array) -> Array:
    return np.cumsum(differences[:0:-1], axis=0)[::-1]


@dataclass(frozen=True)
class Baseline:
    """The jumps of Cox's H₀, for covariates at ``centre``."""

    times: Array
    jumps: Array
    #: The standard error of each jump for a known β, and the jump's derivative with respect to β.
    se: Array
    slopes: Array
    centre: Array
    #: Under weights or clusters the jumps are not independent. They then fall into runs, numbered here, and the log
    #: of each run's sum has its place in the fit's covariance, after the coefficients.
    runs: Array | None
    #: The furthest that anyone was followed on the baseline's axis, and in years.
    furthest: float
    last_time: float
    #: The first time from which nobody is at risk for a while, if there is one.
    gap: float = np.inf


@dataclass(frozen=True)
class RelativeCurve:
    terms: Terms
    #: "constant": no baseline but the intercept. "time": a baseline in time, which multiplies the population's
    #: hazard. "population": a baseline on the scale of the population's cumulative hazard.
    axis: str
    baseline: Baseline | None = None

    def spans(self, people: People, entry: Array, exit_time: Array) -> Spans:
        """Follow-up on the baseline's axis. An entry of 0 includes time 0."""
        if self.axis == "population":
            # Λ* ranks patients as y does, and does not round to 1.
            start = np.where(entry > TIE, people.hazard_until(entry), -1.0)
            stop = people.hazard_until(exit_time)
            return Spans(np.arange(len(people)), np.minimum(start, stop - 3 * TIE), stop, np.ones(len(people)))
        # A moment's follow-up gives those who exit at time 0 a cell.
        batches = people.pieces(entry, np.maximum(exit_time, TIE / 2))
        person, start, stop, cell = (np.concatenate(arrays) for arrays in zip(*batches, strict=True))
        return Spans(person, np.where(start <= 0, -1.0, start), stop, people.rates.ravel()[cell])

    def centred(self, covariates: Array) -> Array:
        """The columns that the coefficients multiply."""
        return covariates if self.baseline is None else covariates[:, 1:] - self.baseline.centre

    def exposure(self, people: People, entry: Array, exit_time: Array) -> tuple[Array, csc_array | None]:
        """Each person's cumulative hazard where xβ is 0 and, if there is a baseline, their matrix of differences."""
        if self.baseline is None:
            return people.hazard_until(exit_time) - people.hazard_until(entry), None
        differences = self.spans(people, entry, exit_time).differences(self.baseline.times, len(people))
        return differences.T @ np.append(0, np.cumsum(self.baseline.jumps)), differences
