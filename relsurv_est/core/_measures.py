"""The one vocabulary of measures that every estimator draws on. All that is known of a measure is in its record."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from ._checks import as_list, check_choice
from ._intervals import Kind
from ._types import Measures


@dataclass(frozen=True)
class Quantity:
    """What a model averages over people: a factor from their net survival R, times one from their expected S*.

    Its value, its gradient and its change with the life table all follow from these three fields.
    """

    #: R(t), its density −R′(t), or its limit R(∞).
    net: Literal["survival", "density", "limit"] | None = None
    #: S*(t) or its density −S*′(t). With "deaths", the product with that density is integrated from 0 to t.
    expected: Literal["survival", "density", "deaths"] | None = None
    #: Whether it is the area under all that, from 0 to t. A density has none.
    in_years: bool = False

    @property
    def is_integral(self) -> bool:
        return self.in_years or self.expected == "deaths"

    def area(self) -> "Quantity":
        return replace(self, in_years=True)

    def height(self) -> "Quantity":
        return replace(self, in_years=False)


RELATIVE = Quantity(net="survival")
NET_DEATHS = Quantity(net="density")
CURED = Quantity(net="limit")
EXPECTED = Quantity(expected="survival")
ALIVE = Quantity(net="survival", expected="survival")
DYING_OF_DISEASE = Quantity(net="density", expected="survival")
DYING_OF_OTHERS = Quantity(net="survival", expected="density")
DEAD_OF_OTHERS = Quantity(net="survival", expected="deaths")


@dataclass(frozen=True)
class Measure:
    label: str
    #: It decides the scale of the interval.
    kind: Kind
    #: A model has the measure if it has these.
    quantities: tuple[Quantity, ...] = ()
    #: The measure, from the years that have passed and the means of the quantities.
    from_means: Callable[..., Any] = lambda years, mean: mean
    _: KW_ONLY
    #: If it is over a lifetime, the measure whose share beyond the follow-up is reported with it.
    lifetime: str | None = None
    #: Whether it is one mean over another, so that it has no sum over people.
    is_quotient: bool = False
    #: Whether it has a value at the start of follow-up.
    defined_at_start: bool = True

    @property
    def falls(self) -> bool:
        """Whether it is a curve that falls from 1, and so has centiles."""
        return self.kind in ("survival", "net") and not self.is_limit

    @property
    def is_limit(self) -> bool:
        return self.quantities == (CURED,)

    @property
    def is_endless(self) -> bool:
        """Whether it is for the whole of life, unless times are given."""
        return self.lifetime is not None or self.is_limit

    @property
    def is_hazard(self) -> bool:
        return self.kind in ("rate", "net_rate")

    @property
    def is_integral(self) -> bool:
        return any(quantity.is_integral for quantity in self.quantities)

    @property
    def in_years(self) -> bool:
        return any(quantity.in_years for quantity in self.quantities)

    @property
    def by_cause(self) -> bool:
        return any(quantity.expected == "deaths" for quantity in self.quantities)

    @property
    def of_population(self) -> bool:
        """Whether it is the population's, whatever becomes of the patients."""
        return bool(self.quantities) and all(quantity.net is None for quantity in self.quantities)


MEASURES = {
    "relative_survival": Measure("Relative survival", "net", (RELATIVE,)),
    "all_cause_survival": Measure("All-cause survival", "survival", (ALIVE,)),
    "expected_survival": Measure("Expected survival", "survival", (EXPECTED,)),
    "transformed_survival": Measure("Share who outlive y", "survival"),
    "excess_hazard": Measure(
        "Excess hazard (deaths per person-year)",
        "net_rate",
        (NET_DEATHS, RELATIVE),
        lambda years, dying, relative: dying / relative,
        is_quotient=True,
        defined_at_start=False,
    ),
    "all_cause_hazard": Measure(
        "All-cause hazard (deaths per person-year)",
        "rate",
        (DYING_OF_DISEASE, DYING_OF_OTHERS, ALIVE),
        lambda years, disease, others, alive: (disease + others) / alive,
        is_quotient=True,
        defined_at_start=False,
    ),
    "all_cause_death": Measure("Probability of death, all causes", "death", (ALIVE,), lambda years, alive: 1 - alive),
    "crude_disease": Measure(
        "Probability of death from the disease",
        "net_death",
        (ALIVE, DEAD_OF_OTHERS),
        lambda years, alive, others: 1 - alive - others,
    ),
    "crude_other": Measure("Probability of death from other causes", "death", (DEAD_OF_OTHERS,)),
    "life_expectancy": Measure("Life expectancy (years)", "amount", (ALIVE.area(),), lifetime="life_expectancy"),
    "expected_life_expectancy": Measure(
        "Population life expectancy (years)", "amount", (EXPECTED.area(),), lifetime="expected_life_expectancy"
    ),
    "loss_in_life_expectancy": Measure(
        "Loss in life expectancy (years)",
        "amount",
        (ALIVE.area(), EXPECTED.area()),
        lambda years, life, expected: expected - life,
        lifetime="loss_in_life_expectancy",
    ),
    "proportion_of_life_lost": Measure(
        "Proportion of life lost",
        "amount",
        (ALIVE.area(), EXPECTED.area()),
        lambda years, life, expected: 1 - life / expected,
        lifetime="loss_in_life_expectancy",
        is_quotient=True,
        defined_at_start=False,
    ),
    "years_lost_disease": Measure(
        "Years lost to the disease",
        "amount",
        (ALIVE.area(), DEAD_OF_OTHERS.area()),
        lambda years, life, others: years - life - others,
    ),
    "years_lost_other": Measure("Years lost to other causes", "amount", (DEAD_OF_OTHERS.area(),)),
    "cure_fraction": Measure("Cure fraction", "net", (CURED,)),
    "uncured_survival": Measure(
        "Net survival of the uncured",
        "survival",
        (RELATIVE, CURED),
        lambda years, relative, cured: (relative - cured) / (1 - cured),
        is_quotient=True,
    ),
}


def choose_measures(measure: Measures, default: Sequence[str], available: Sequence[str]) -> list[str]:
    """The measures that were asked for, checked against those that the estimator has."""
    measures = as_list(measure) or list(default)
    for name in measures:
        check_choice("measure", name, available)
    return measures


def measure_named(name: str) -> Measure:
    """What is not in the vocabulary, such as a coefficient, is a plain amount."""
    return MEASURES.get(name) or Measure(name, "amount")


def kind_of(measure: str) -> Kind:
    return measure_named(measure).kind
