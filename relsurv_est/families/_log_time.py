"""What the families in log time share: their splines, and a place for a death at time 0."""

from dataclasses import dataclass, replace

import numpy as np

from ..cohort._cohort import Cohort
from ..core._checks import counted
from ..core._types import TIE, Array
from ..core._warnings import RoundingWarning, warn
from ..design._splines import MAX_DF, spline_basis
from ..documents._archive import Document
from ..documents._entry import Entry


@dataclass(frozen=True)
class LogTimeSplines:
    """T(t): 1, and restricted cubic splines in log t."""

    #: In log years: those of the baseline, and those of time-varying effects if there are any.
    knots: tuple[Array, ...]
    #: Whether each spline is flat from its last knot on. It is then one in −log t that lacks its line.
    cure: bool = False

    def at(self, times: Array, *, derivative: bool = False) -> Array:
        """The functions, or their derivatives with respect to log t."""
        x = np.log(times)
        rows = [np.full((1, len(times)), 0.0 if derivative else 1.0)]
        for knots in self.knots:
            if self.cure:
                mirrored = spline_basis(-x, -knots[::-1], derivative=derivative).T[:0:-1]
                rows.append(-mirrored if derivative else mirrored)
            else:
                rows.append(spline_basis(x, knots, derivative=derivative).T)
        return np.vstack(rows).T

    @property
    def widths(self) -> list[int]:
        return [len(knots) - 1 - self.cure for knots in self.knots]

    @property
    def bends(self) -> Array:
        return np.exp(np.concatenate(self.knots))

    def to_state(self) -> Document:
        return {"log_knots": [knots.tolist() for knots in self.knots], "cure": self.cure}

    @classmethod
    def from_state(cls, entry: Entry) -> "LogTimeSplines":
        cure = entry["cure"].flag()
        return cls(tuple(own.rising(2 + cure, MAX_DF + 2, -100, 100) for own in entry["log_knots"].items(1, 2)), cure)


def earliest_time(cohort: Cohort) -> float:
    """Where a death at time 0 is put on a log scale: at half the shortest positive follow-up."""
    if not (cohort.exit > TIE).any():
        raise ValueError("Every follow-up time is 0, so no model can be fitted. Check the time in the formula.")
    return float(cohort.exit.min(where=cohort.exit > TIE, initial=np.inf) / 2)


def without_deaths_at_0(cohort: Cohort, earliest: float) -> Cohort:
    """The cohort with those deaths moved to ``earliest``, unless that is 0 too."""
    at_once = cohort.dead & (cohort.exit <= TIE)
    if not (earliest and at_once.any()):
        return cohort
    warn(
        f"The model is in log time, so {counted(int(at_once.sum()), 'death')} at time 0 count as at "
        f"{earliest:.3g} years, half the shortest positive follow-up. To choose otherwise, change those "
        "times or remove the rows.",
        RoundingWarning,
    )
    return replace(cohort, exit=np.where(at_once, earliest, cohort.exit))
