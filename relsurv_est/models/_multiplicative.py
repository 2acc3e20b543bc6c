"""The multiplicative model of relative mortality."""

from dataclasses import dataclass

import numpy as np

from ..core._checks import check_choice
from ..core._types import TIE, Array
from ..population._people import People
from ._cox import Spans
from ._relative_mortality import RelativeMortalityModel


@dataclass(repr=False, eq=False, kw_only=True)
class MultiplicativeRS(RelativeMortalityModel):
    """The relative mortality model of Andersen et al.: h(t | x) = ν₀(t)·h*(t)·exp(xβ).

    The measures are ``all_cause_survival``, ``all_cause_death`` and ``expected_survival``.

    Parameters
    ----------
    baseline : {"cox", "constant"}
        Leave ν₀ unspecified, which is a Cox model (with Efron's ties) in which log h* is a time-varying offset;
        its likelihood is partial, and it predicts only within follow-up. Or take ν₀ constant: with no
        covariates, the ``ratio`` of the intercept is then the standardised mortality ratio.

    References
    ----------
    Andersen et al. (1985). A Cox regression model for the relative mortality and its application to diabetes
    mellitus survival data. Biometrics 41, 921-932.
    """

    baseline: str = "cox"

    def _is_parametric(self) -> bool:
        check_choice("baseline", self.baseline, ("cox", "constant"))
        return self.baseline == "constant"

    @staticmethod
    def _spans(people: People, entry: Array, exit_time: Array) -> Spans:
        # A moment's follow-up gives those who exit at time 0 a cell.
        batches = people.pieces(entry, np.maximum(exit_time, TIE / 2))
        person, start, stop, cell = (np.concatenate(arrays) for arrays in zip(*batches, strict=True))
        return Spans(person, np.where(start <= 0, -1.0, start), stop, people.rates.ravel()[cell])
