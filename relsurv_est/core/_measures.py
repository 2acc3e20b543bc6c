"""The one vocabulary of measures that every estimator draws on."""

from collections.abc import Sequence
from typing import NamedTuple

from ._checks import as_list, check_choice
from ._types import Measures


class Measure(NamedTuple):
    label: str
    #: "survival", "death" (a probability of it), "rate" or "amount"; or "net", "net_death" or "net_rate" for one of
    #: the first three that is net of the population's mortality. It decides the scale of the interval.
    kind: str


MEASURES = {
    "relative_survival": Measure("Relative survival", "net"),
    "all_cause_survival": Measure("All-cause survival", "survival"),
    "expected_survival": Measure("Expected survival", "survival"),
    "transformed_survival": Measure("Share who outlive y", "survival"),
    "all_cause_death": Measure("Probability of death, all causes", "death"),
    "crude_disease": Measure("Probability of death from the disease", "net_death"),
    "crude_other": Measure("Probability of death from other causes", "death"),
    "excess_hazard": Measure("Excess hazard (deaths per person-year)", "net_rate"),
    "all_cause_hazard": Measure("All-cause hazard (deaths per person-year)", "rate"),
    "cure_fraction": Measure("Cure fraction", "net"),
    "uncured_survival": Measure("Net survival of the uncured", "survival"),
    "life_expectancy": Measure("Life expectancy (years)", "amount"),
    "expected_life_expectancy": Measure("Population life expectancy (years)", "amount"),
    "loss_in_life_expectancy": Measure("Loss in life expectancy (years)", "amount"),
    "proportion_of_life_lost": Measure("Proportion of life lost", "amount"),
    "years_lost_disease": Measure("Years lost to the disease", "amount"),
    "years_lost_other": Measure("Years lost to other causes", "amount"),
}

SURVIVAL = ("relative_survival", "all_cause_survival", "expected_survival")
CRUDE = ("all_cause_death", "crude_disease", "crude_other")
YEARS_LOST = ("years_lost_disease", "years_lost_other")
LIFETIME = ("life_expectancy", "expected_life_expectancy", "loss_in_life_expectancy", "proportion_of_life_lost")


def choose_measures(measure: Measures, default: Sequence[str], available: Sequence[str]) -> list[str]:
    """The measures that were asked for, checked against those that the estimator has."""
    measures = as_list(measure) or list(default)
    for name in measures:
        check_choice("measure", name, available)
    return measures


def kind_of(measure: str) -> str:
    """What is not in the vocabulary, such as a coefficient, is a plain amount."""
    return MEASURES[measure].kind if measure in MEASURES else "amount"
