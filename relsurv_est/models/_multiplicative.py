"""The multiplicative model of relative mortality."""

from dataclasses import dataclass
from typing import Literal

from ..cohort._cohort import Reading
from ..cohort._formula import sides
from ..families._cox import CoxFamily
from ..families._ratio import ConstantRatioFamily
from ..fitting._family import Specification
from ._regression import RegressionModel, SavedAs


@dataclass(repr=False, eq=False, kw_only=True)
class MultiplicativeRS(RegressionModel):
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

    baseline: Literal["cox", "constant"] = "cox"

    _saved_as = SavedAs("multiplicative_model", {"cox_ratio": CoxFamily, "constant_ratio": ConstantRatioFamily})
    _default_measures = ("all_cause_survival",)

    def _specify(self, reading: Reading) -> Specification:
        terms = sides(self.formula)[1]
        if self.baseline == "cox":
            return CoxFamily.specified(terms, reading.records, "time")
        return ConstantRatioFamily.specified(terms, reading.records)

    def _ratio_label(self) -> str:
        return "Relative mortality ratio"
