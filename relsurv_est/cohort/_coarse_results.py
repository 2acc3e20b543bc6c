"""An estimate that needs the times of the deaths within coarse intervals, checked against a finer reading of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..columns._labels import Groups
from ..core._flags import Reason, RowDoubt
from ..core._query import Detail, Estimates, Evaluator, batch, batch_size
from ..core._types import Array
from ._coarseness import Coarseness
from ._sensitivity import LEAST_SHIFT, seriousness


@dataclass(frozen=True)
class CheckedForCoarseness:
    """An ``Evaluator`` that gives the answers of another."""

    inner: Evaluator
    #: From those answers to the ones under another reading.
    other: Callable[[Array], Array]
    coarseness: Coarseness
    groups: Groups
    #: A result in words, by its measure and its time.
    describe: Callable[[int, int], str]

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        answer = self.inner(counts, rates, detail)
        if Detail.CHECKED in detail:
            shift = self.other(answer.value) - answer.value
            if (np.abs(shift) > LEAST_SHIFT).any():
                se = answer.se if Detail.SE in detail else self.inner(counts, rates, Detail.SE).se
                answer.doubts += coarse_doubts(self.coarseness, shift, se, self.groups, self.describe)
        return answer

    def reached(self) -> Array:
        return self.inner.reached()

    def batch_size(self, detail: Detail) -> int:
        return batch_size(self.inner, detail)

    def batch(self, counts: Array | None, rates: Array | None) -> Array:
        return batch(self.inner, counts, rates)

    def __reduce__(self) -> tuple[Callable[[Evaluator], Evaluator], tuple[Evaluator]]:
        """A worker is never asked to check, and need not be sent the means."""
        return _unchecked, (self.inner,)


def _unchecked(evaluator: Evaluator) -> Evaluator:
    return evaluator


def coarse_doubts(
    coarseness: Coarseness, shift: Array, se: Array, groups: Groups, describe: Callable[[int, int], str]
) -> list[RowDoubt]:
    """The arrays are of shape (groups, measures, times)."""
    weight = seriousness(shift, se)
    if not (weight > 1).any():
        return []
    group, measure, time = (int(index) for index in np.unravel_index(weight.argmax(), weight.shape))
    worst = describe(measure, time) + (f" for {groups.name(group)}" if groups.labels else "")
    return [RowDoubt(Reason.COARSE_TIME, weight > 1, coarseness.in_words(worst, shift[group, measure, time]))]
