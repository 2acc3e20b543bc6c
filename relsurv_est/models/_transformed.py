"""Regression on the individual measure of relative survival."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..cohort._cohort import Reading
from ..cohort._formula import sides
from ..core._checks import listed
from ..core._query import refuse_clash
from ..core._warnings import CensoringWarning, warn
from ..families._cox import CoxFamily
from ..families._ratio import ConstantRatioFamily
from ..fitting._estimation import Estimation
from ..fitting._family import Specification
from ..nonparametric.individual._scale import depends_on_age
from ._regression import RegressionModel, SavedAs

if TYPE_CHECKING:
    from lifelines import CoxPHFitter

#: A covariate goes with the length of follow-up at this correlation, and so many of its standard errors, among at least
#: so many censored patients.
_UNEVEN, _UNEVEN_ERRORS, _FEWEST_CENSORED = 0.3, 4, 30


@dataclass(repr=False, eq=False, kw_only=True)
class TransformedRS(RegressionModel):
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

    model: Literal["cox", "power"] = "cox"

    _saved_as = SavedAs("transformed_model", {"cox_transformed": CoxFamily, "constant_ratio": ConstantRatioFamily})
    _default_measures = ("all_cause_survival",)

    def _specify(self, reading: Reading) -> Specification:
        terms = sides(self.formula)[1]
        if self.model == "cox":
            return CoxFamily.specified(terms, reading.records, "population")
        return ConstantRatioFamily.specified(terms, reading.records)

    def _ratio_label(self) -> str:
        return "Hazard ratio on the transformed scale"

    def _record(self, estimation: Estimation) -> None:
        """Warn of covariates that go with the length of follow-up, as the period of diagnosis does."""
        cohort, names = estimation.cohort, estimation.family.terms.names
        rows = np.flatnonzero(
            ~cohort.dead if cohort.resumes is None or cohort.goes_on is None else ~cohort.dead & ~cohort.goes_on
        )
        if len(rows) < _FEWEST_CENSORED or not np.ptp(cohort.exit[rows]) or not names:
            return
        columns = estimation.covariates[rows, -len(names) :]
        time = cohort.exit[rows] - cohort.exit[rows].mean()
        link = np.abs(time @ columns) / np.maximum(len(rows) * time.std() * columns.std(axis=0), 1e-300)
        uneven = (link > max(_UNEVEN, _UNEVEN_ERRORS / len(rows) ** 0.5)) & (np.ptp(columns, axis=0) > 0)
        if uneven.any() and depends_on_age(cohort):
            warn(
                f"Patients are followed for longer or shorter according to {listed(np.array(names)[uneven], 3)}. "
                "Censoring on the y scale depends on age, and so here does the hazard on it, so that alone can show as "
                "an effect. Set max_time= to a time that all could be followed for, or use FlexibleParametricRS.",
                CensoringWarning,
            )

    def to_lifelines(self) -> tuple["CoxPHFitter", pd.DataFrame]:
        """The same Cox model as a fitted ``lifelines.CoxPHFitter``, and the frame that its diagnostics ask for.

        For example, ``cox, frame = fit.to_lifelines()`` and then ``cox.check_assumptions(frame)``.
        """
        from lifelines import CoxPHFitter

        self._check_fitted()
        fit = self._predictor.fit
        estimation = self._predictor.fitted("lifelines' model", "Fit the model again.")
        if not isinstance(fit.family, CoxFamily):
            raise ValueError("lifelines' diagnostics are for the Cox model. Fit with model='cox'.")
        cohort, kept = estimation.cohort, fit.shown
        frame = pd.DataFrame(estimation.covariates[:, 1:][:, kept], columns=np.array(fit.family.terms.names)[kept])
        start = fit.beta[kept] * frame.std().to_numpy()
        own = {"y": -np.expm1(-cohort.people.hazard_until(cohort.exit)), "y_event": cohort.dead}
        if cohort.late_entry:
            # lifelines needs every exit to come after its entry, also one on the day of diagnosis.
            own["y_entry"] = -np.expm1(-cohort.people.hazard_until(cohort.entry))
            own["y"] = np.maximum(own["y"], own["y_entry"] + 1e-12)
        own |= {"y_weight": cohort.weight} if cohort.weighted else {}
        own |= {} if cohort.clusters is None else {"y_cluster": cohort.clusters}
        refuse_clash(frame.columns, own)
        frame = pd.concat([frame, pd.DataFrame(own)], axis=1)
        columns = {"entry_col": "y_entry", "weights_col": "y_weight", "cluster_col": "y_cluster"}
        options = {option: name for option, name in columns.items() if name in own}
        return CoxPHFitter().fit(
            frame, "y", "y_event", initial_point=start, robust=estimation.sandwich, **options
        ), frame
