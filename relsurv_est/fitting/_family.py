"""What a family of regression models must say of itself. No code outside its own file knows one from another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..cohort._cohort import Cohort
from ..core._measures import Quantity
from ..core._types import Array
from ..design._additive import AdditiveDesign
from ..design._saved import read_linear
from ..design._term_kinds import TermKinds, term_kinds
from ..design._terms import Covariates, Terms
from ..documents._archive import Document
from ..documents._entry import Entry
from ..means._by_rate import direct_by_cell
from ..means._curve import ExcessCurve
from ..means._excess import excess_means
from ..means._means import Mean, Profiles, Wanted
from ..population._people import People
from ._newton import Likelihood, Resample

#: What turns people into a model's covariates.
ModelDesign = Covariates | AdditiveDesign


class Family(ABC):
    """A kind of model, with all that it has learnt from a cohort except the coefficients."""

    terms: Terms
    #: Whether its hazard is added to the population's, whose rates then enter the likelihood only at the deaths.
    has_excess: ClassVar[bool] = False
    #: Whether that excess hazard is above 0 whatever the coefficients are.
    always_positive: ClassVar[bool] = False
    #: Whether a death in a completed unit counts as the chance of dying within it, and not as one at its middle.
    allows_for_units: ClassVar[bool] = False

    @abstractmethod
    def likelihood(self, covariates: Array, cohort: Cohort) -> Likelihood: ...

    def refined(self, beta: Array, covariates: Array, cohort: Cohort) -> "Family":
        """The family with its quadrature fine enough for a first fit. If that is another, it is fitted again."""
        return self

    def with_baseline(
        self, likelihood: Likelihood, theta: Array, resample: Resample, inverse: Array, *, robust: bool
    ) -> tuple["Family", Array | None]:
        """The family with what is estimated after the coefficients and, if ``robust``, each row's influence on that.

        ``inverse`` takes the coefficients to θ.
        """
        return self, None

    @abstractmethod
    def expected_deaths(self, beta: Array, covariates: Array, cohort: Cohort) -> float:
        """Of all causes, in the follow-up of a cohort."""

    @property
    @abstractmethod
    def description(self) -> str:
        """As in "a hazard-scale model". One fit can be nested in another only if they share it."""

    @property
    def time_knots(self) -> tuple[Array, ...]:
        """Those of each unpenalised spline in log time."""
        return ()

    def term_kinds(self, design: ModelDesign) -> TermKinds:
        return term_kinds(design, self.terms, all_ratios=False)

    @abstractmethod
    def offers(self, quantity: Quantity) -> bool: ...

    @abstractmethod
    def means(self, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Mean]:
        """Any gradients are along the rows of the fit's ``root``, and then along any further independent errors."""

    def means_by_cell(self, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Array]:
        """Their derivatives in the rates of the life table, for fixed coefficients. Only with an excess hazard."""
        raise NotImplementedError

    @property
    def n_correlated(self) -> int:
        """The rows of the fit's ``root``."""
        return self.terms.size

    @property
    def gradient_width(self) -> int:
        return self.n_correlated

    @property
    def is_stepwise(self) -> bool:
        """Whether survival falls in steps at the fitted deaths, and so is known only within follow-up."""
        return False

    @property
    def cures(self) -> bool:
        """Whether net survival has a limit above 0, which is the cure fraction."""
        return False

    def can_rise(self, beta: Array, times: Array, covariates: Array | None = None) -> bool:
        """Whether the excess hazard is negative at any of these times: for some covariates or, if given, for these."""
        return False

    def warn_of_prediction(self, people: People, horizon: float) -> None:  # noqa: B027
        """Warn if the fit does not speak of these people up to that time."""

    @abstractmethod
    def to_state(self) -> Document:
        """Its saved form, without the terms. The model's ``SavedAs`` lists the ``kind`` in it."""

    @classmethod
    @abstractmethod
    def from_state(cls, entry: Entry, terms: Entry, design: ModelDesign, *, converged: bool) -> "Family":
        """From what `to_state` gave, and the saved terms. A file is not trusted, so every value must be checked."""

    @classmethod
    def read_design(cls, entry: Entry) -> ModelDesign:
        return read_linear(entry)


class ExcessFamily(ExcessCurve, Family):
    """A family that gives each person a curve of net survival. Every measure and option follows from that."""

    has_excess = True

    def expected_deaths(self, beta: Array, covariates: Array, cohort: Cohort) -> float:
        # With no deaths in it, the log-likelihood is minus the cumulative excess hazard.
        likelihood = self.likelihood(covariates, replace(cohort, dead=np.zeros(len(cohort), bool)))
        excess = -likelihood.value(beta, Resample(np.ones(len(cohort)), cohort.weight))
        return float(excess + cohort.weight @ cohort.expected_deaths())

    def offers(self, quantity: Quantity) -> bool:
        return self.cures or quantity.net != "limit"

    def means(self, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Mean]:
        return excess_means(self, beta, profiles, wanted)

    def means_by_cell(self, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Array]:
        return direct_by_cell(self, beta, profiles, wanted)


@dataclass(frozen=True)
class Specification:
    """What a model class makes of a cohort."""

    design: ModelDesign
    covariates: Array
    family: Family
