"""The flags of a model's results."""

from dataclasses import dataclass

import numpy as np

from ..core._flags import Reason, RowDoubt
from ..core._measures import MEASURES
from ..core._query import Detail, Estimates, Evaluator
from ..core._types import TIE, Array
from ._questions import AtTimes, Question

#: A measure of life expectancy is extrapolated if more than this share of it accrues after the last follow-up.
_LEAST_SHARE_BEYOND = 0.001


@dataclass(frozen=True)
class Doubted:
    """An ``Evaluator`` that gives the answers of another, with the doubts about them."""

    inner: Evaluator
    question: Question
    last_follow_up: float
    poor_fit: bool
    #: False for a model of all causes, which has no life table.
    knows_of_ageing: bool

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        answer = self.inner(counts, rates, detail)
        if Detail.CHECKED in detail:
            modelled = np.array([not MEASURES[name].of_population for name in self.question.measures])[:, None]
            if isinstance(self.question, AtTimes):
                answer.doubts += self._of_late_times(answer, self.question.times, modelled)
            else:
                answer.doubts.append(self._of_late_centiles(answer, modelled))
            # The fit has given its own warning.
            answer.doubts.append(RowDoubt(Reason.POOR_FIT, modelled & self.poor_fit))
        return answer

    def reached(self) -> Array:
        return self.inner.reached()

    def _of_late_times(self, answer: Estimates, times: Array, modelled: Array) -> list[RowDoubt]:
        """The caller chose these times, and so needs no warning that they are late."""
        measures = [MEASURES[name] for name in self.question.measures]
        of_time = np.array([not measure.is_limit for measure in measures])[:, None]
        late = modelled & of_time & (times > self.last_follow_up + TIE)
        negligible = np.abs(answer.extras.get("share_beyond_follow_up", np.nan)) <= _LEAST_SHARE_BEYOND
        known = ~np.isnan(answer.value)
        beyond = late & known & ~negligible
        doubts = [RowDoubt(Reason.EXTRAPOLATED, beyond), RowDoubt(Reason.FEW_AT_RISK, late & ~known)]
        if not self.knows_of_ageing:
            in_years = np.array([measure.in_years for measure in measures])[:, None]
            words = (
                f"Follow-up ends at {self.last_follow_up:.3g} years. A model of all causes does not know that "
                "mortality rises with age after that, so the years of life may be far too many. Fit with a rate_table, "
                "or give an earlier horizon in times=."
            )
            doubts.append(RowDoubt(Reason.EXTRAPOLATED, beyond & in_years, words))
        return doubts

    def _of_late_centiles(self, answer: Estimates, modelled: Array) -> RowDoubt:
        words = (
            f"Follow-up ends at {self.last_follow_up:.3g} years, before survival has fallen that far. It may never do "
            "so: only the model's form says when. Ask for a smaller probability, or report survival at a fixed time."
        )
        return RowDoubt(Reason.EXTRAPOLATED, modelled & (answer.value > self.last_follow_up + TIE), words)
