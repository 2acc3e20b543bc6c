"""How each measure moves with the steps that it is made from."""

from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ._steps import Steps


class Weighting(NamedTuple):
    """What a set of steps was made with, and how that moves with the population's rates."""

    #: Each patient's weight at diagnosis, times their case count.
    mass: Array
    #: ρ and r**, and their derivatives with respect to the population's rate in the same cell.
    growth: Array
    reference: Array | None
    by_growth: float
    by_reference: float
    form: str


class Slopes(NamedTuple):
    """By slot, the derivatives of some sum with respect to log(jump) and the like-named fields of `Steps`."""

    jump: Array | float = 0.0
    drift: Array | float = 0.0
    reference: Array | float = 0.0
    other: Array | float = 0.0


class Term(NamedTuple):
    """A part of a measure's change at the close of slot t: ``factor[t]`` times the changes in the slots up to t."""

    #: Terms of one name have the same slopes, whatever the measure.
    name: str
    factor: Array
    slopes: Slopes


def terms_of(steps: Steps, measure: str) -> list[Term]:
    if measure == "expected_survival":
        return [Term(measure, -steps.value(measure), Slopes(reference=1.0))]
    if measure == "relative_survival":
        return [Term(measure, steps.survival(net=True), Slopes(1.0, 1.0, 1.0))]
    survival = steps.survival()
    on_log = Slopes(1.0, 1.0)
    if measure in ("all_cause_survival", "all_cause_death"):
        return [Term("log", survival if measure == "all_cause_survival" else -survival, on_log)]

    # F(t) = ΣS·other moves by ΣS·δother, and by (F(t) − F(k)) times the change in slot k's log survival.
    other = steps.crude_other()
    before = np.append(1.0, survival[:-1])
    one = np.ones(len(survival))
    on_other = Slopes(-other, -other, other=before)
    if measure == "crude_other":
        return [Term("log", other, on_log), Term("other", one, on_other)]
    if measure == "crude_disease":
        return [Term("log", -survival - other, on_log), Term("other", -one, on_other)]

    # Years lost are the area under F, or t less that under S + F. A slot's own part of the area moves differently.
    lost = measure == "years_lost_other"
    alive = 0.0 if lost else survival if steps.spread else before * np.exp(steps.drift)
    after = other if lost else survival + other
    width = np.diff(steps.time, prepend=0.0)
    area = steps.area(after, alive + other)
    own = width * steps.along()
    remaining = own - steps.time
    on_jump = own * (other + alive * steps.spread) - area - remaining * other
    on_drift = on_jump
    if not steps.spread:
        bend = width * (alive + other - np.append(0.0, after[:-1])) * (np.abs(steps.drift) < 3) / 12
        on_drift = on_jump + own * alive - bend
    sign = 1.0 if lost else -1.0
    return [
        Term("log", sign * area, on_log),
        Term("other", sign * steps.time, on_other),
        Term(measure, sign * one, Slopes(on_jump, on_drift, other=remaining * before)),
    ]
