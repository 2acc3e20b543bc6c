"""Plain counts of patients, deaths and those at risk, whatever their weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...cohort._cohort import Cohort
from ...core._types import TIE, Array


@dataclass(frozen=True)
class Census:
    """Of the rows under each of ``size`` codes. What depends on time is of shape (codes, times)."""

    cohort: Cohort
    codes: Array
    size: int

    @cached_property
    def patients(self) -> Array:
        return np.bincount(self.codes[self._counted], minlength=self.size)

    def deaths(self, times: Array) -> Array:
        return self._count_until(*self._deaths, times + TIE)

    def deaths_before(self, given: float | None) -> Array | int:
        """Those that a conditional estimate leaves out."""
        return 0 if given is None else self.deaths(np.array([given]))

    @cached_property
    def effective(self) -> Array:
        """(Σw)²/Σw² of the patients' sampling weights."""
        if not self.cohort.weighted:
            return self.patients
        weight = self.cohort.weight * self._counted
        total, squares = (np.bincount(self.codes, own, self.size) for own in (weight, weight**2))
        return total**2 / np.where(squares > 0, squares, 1)

    def at_risk(self, times: Array) -> Array:
        cohort = self.cohort
        codes, entry, exit_time = (own[self._present] for own in (self.codes, cohort.entry, cohort.exit))
        entered = self._count_until(codes, np.where(entry > TIE, entry, -1.0), times - TIE)
        return entered - self._count_until(codes, exit_time, times - TIE)

    def columns(self, times: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        """Those of a summary of this shape, if the codes are its groups."""
        return {
            "n_patients": np.broadcast_to(self.patients[:, None, None], shape).copy(),
            "n_deaths": np.broadcast_to(self.deaths(times)[:, None], shape).copy(),
        }

    @cached_property
    def _present(self) -> Array:
        return self.cohort.observed & (self.cohort.weight > 0)

    @cached_property
    def _counted(self) -> Array:
        return self._present & self.cohort.first_rows_in(self.codes)

    @cached_property
    def _deaths(self) -> tuple[Array, Array]:
        rows = np.flatnonzero(self.cohort.dead & self._present)
        return self.codes[rows], self.cohort.exit[rows]

    def _count_until(self, codes: Array, moments: Array, times: Array) -> Array:
        distinct, position = np.unique(times, return_inverse=True)
        width = len(distinct) + 1
        counts = np.bincount(codes * width + np.searchsorted(distinct, moments), minlength=self.size * width)
        return counts.reshape(self.size, width).cumsum(axis=1)[:, position]
