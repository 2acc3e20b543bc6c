"""Regression on the individual measure of relative survival."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core._checks import check_choice
from ..core._types import TIE, Array
from ..core._warnings import PredictionWarning, warn
from ..population._people import People
from ._cox import Spans
from ._means import Patients
from ._relative_mortality import RelativeMortalityModel

if TYPE_CHECKING:
    from lifelines import CoxPHFitter


@dataclass(repr=False, eq=False, kw_only=True)
class TransformedRS(RelativeMortalityModel):
    """A proportional hazards model for y = 1 − S*(T), the population percentile that each patient reaches.

    Predictions come back on the real time scale. The measures are ``all_cause_survival``, ``all_cause_death``
    and ``expected_survival``.

    Parameters
    ----------
    model : {"cox", "power"}
        Cox's model on y, with Efron's ties, or the power law S(y) = (1 − y)^(α·exp(xβ)), whose intercept is
        log α. The power law is `MultiplicativeRS` with a constant baseline, and its likelihood is given for T.

    References
    ----------
    Stare, Henderson and Pohar (2005). An individual measure of relative survival. Applied Statistics 54, 115-126.
    """

    model: str = "cox"

    _ratio_label = "Hazard ratio on the transformed scale"

    def _is_parametric(self) -> bool:
        check_choice("model", self.model, ("cox", "power"))
        return self.model == "power"

    @staticmethod
    def _spans(people: People, entry: Array, exit_time: Array) -> Spans:
        # Λ* ranks patients as y does, and does not round to 1.
        start, stop = np.where(entry > TIE, people.hazard_until(entry), -1.0), people.hazard_until(exit_time)
        return Spans(np.arange(len(people)), np.minimum(start, stop - 3 * TIE), stop, np.ones(len(people)))

    def _warn_beyond_baseline(self, patients: Patients, times: Array) -> None:
        assert patients.people is not None
        furthest = self._cohort.people.hazard_until(self._cohort.exit).max()
        if times.size and (share := (patients.people.hazard_at(times.max(keepdims=True)) > furthest + TIE).mean()):
            warn(
                f"By time {times.max():g}, {100 * share:.2g}% of the people pass y = {-np.expm1(-furthest):.4g}, the "
                "highest that any patient was followed to. Their survival is held at its last value, which "
                "overstates it. Use earlier times, or model='power'.",
                PredictionWarning,
            )

    def to_lifelines(self) -> tuple["CoxPHFitter", pd.DataFrame]:
        """The same Cox model as a fitted ``lifelines.CoxPHFitter``, and the frame that its diagnostics ask for.

        For example, ``cox, frame = fit.to_lifelines()`` and then ``cox.check_assumptions(frame)``.
        """
        from lifelines import CoxPHFitter

        self._check_fitted()
        if self._parametric:
            raise ValueError("lifelines' diagnostics are for the Cox model. Fit with model='cox'.")
        cohort, kept = self._cohort, self._basis.kept
        frame = pd.DataFrame(self._matrix[:, 1:][:, kept], columns=np.array(self._terms.names)[kept])
        start = (self._basis.transform @ self._optimum.theta)[kept] * frame.std().to_numpy()
        own = {"y": -np.expm1(-cohort.people.hazard_until(cohort.exit)), "y_event": cohort.dead}
        own |= {"y_entry": -np.expm1(-cohort.people.hazard_until(cohort.entry))} if cohort.late_entry else {}
        own |= {"y_weight": cohort.weight} if cohort.weighted else {}
        frame = pd.concat([frame, pd.DataFrame(own)], axis=1)
        columns = {"entry_col": "y_entry", "weights_col": "y_weight"}
        options = {option: name for option, name in columns.items() if name in own}
        return CoxPHFitter().fit(frame, "y", "y_event", initial_point=start, robust=cohort.weighted, **options), frame
