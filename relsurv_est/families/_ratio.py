"""Families in which exp(xβ) multiplies the population's hazard, or a baseline that is built on it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..cohort._cohort import Cohort
from ..core._checks import counted
from ..core._influence import summing
from ..core._kernel import slices
from ..core._measures import ALIVE, EXPECTED, Quantity
from ..core._types import Array
from ..design._factors import INTERCEPT
from ..design._saved import read_terms
from ..design._term_kinds import TermKinds, term_kinds
from ..design._terms import Covariates, Terms
from ..documents._archive import Document
from ..documents._entry import Entry
from ..fitting._family import Family, ModelDesign, Specification
from ..fitting._newton import Likelihood, Resample
from ..fitting._poisson import PoissonLikelihood, plain_block
from ..means._means import Mean, Profiles, Wanted
from ..population._people import People
from ..population._records import Records

_BATCH = 50_000


class Exposure(NamedTuple):
    #: Each person's cumulative hazard where xβ is 0.
    hazard: Array
    #: If that comes from a baseline: the matrix of differences that tells who is at risk of each of its jumps.
    differences: csc_array | None = None


class RatioFamily(Family):
    """It has all-cause survival, and no net survival."""

    @abstractmethod
    def exposure(self, people: People, entry: Array, exit_time: Array) -> Exposure: ...

    def centred(self, covariates: Array) -> Array:
        """The columns that the coefficients multiply."""
        return covariates

    def whole_gradient(self, by_beta: Array, exposure: Exposure, by_hazard: csr_array) -> Array:
        """From the gradient for a fixed baseline, and each group's derivatives in its people's exposures."""
        return by_beta

    def expected_deaths(self, beta: Array, covariates: Array, cohort: Cohort) -> float:
        hazard = self.exposure(cohort.people, cohort.entry, cohort.exit).hazard
        return float(cohort.weight @ (hazard * np.exp(self.centred(covariates) @ beta)))

    def term_kinds(self, design: ModelDesign) -> TermKinds:
        return term_kinds(design, self.terms, all_ratios=True)

    def offers(self, quantity: Quantity) -> bool:
        return quantity in (ALIVE, EXPECTED)

    def means(self, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Mean]:
        means = {quantity: wanted.zeros(profiles, self.gradient_width) for quantity in (EXPECTED, ALIVE)}
        for part in slices(len(profiles.group), _BATCH):
            people = profiles.placed.take(part)
            x = self.centred(profiles.covariates[part])
            risk = np.exp(x @ beta)
            group, weight = profiles.group[part], profiles.weight[part]
            adding = summing(group, profiles.n_groups, weight)
            for k, t in enumerate(wanted.times):
                exposure = self.exposure(people, np.zeros(len(risk)), np.full(len(risk), t))
                alive = np.exp(-risk * exposure.hazard)
                expected = np.exp(-people.hazard_at(np.array([t]))[:, 0])
                for mean, values in ((means[ALIVE], alive), (means[EXPECTED], expected)):
                    mean.value[:, k] += adding @ values
                    if wanted.each:
                        mean.each[part, k] = values
                if wanted.gradients:
                    by_hazard = summing(group, profiles.n_groups, -weight * alive * risk)
                    by_beta = by_hazard @ (x * exposure.hazard[:, None])
                    means[ALIVE].gradient[:, k] += self.whole_gradient(by_beta, exposure, by_hazard)
        if wanted.each:
            for mean in means.values():
                mean.each[:] = profiles.weight[:, None] * (mean.each - mean.value[profiles.group])
        return means


def refuse_rates_of_0(cohort: Cohort) -> None:
    if zeros := int((cohort.people.rates.ravel()[cohort.cells_at_death()] == 0).sum()):
        raise ValueError(
            f"The population's rate is 0 at {counted(zeros, 'death')}, and no multiple of 0 can explain a death. "
            "Use wider bands, or smooth the table with PopMortModel."
        )


def read_ratio_terms(entry: Entry, design: ModelDesign, *, intercept: bool) -> Terms:
    terms = read_terms(entry, design, 1)
    in_order = terms.covariate.tolist() == list(range(0 if intercept else 1, len(design.plain_names)))
    entry.require(
        in_order and isinstance(design, Covariates) and not design.centres, "be the covariates in their order"
    )
    return terms


@dataclass(frozen=True)
class ConstantRatioFamily(RatioFamily):
    """There is no baseline but the intercept."""

    terms: Terms

    description = "constant-baseline"

    @classmethod
    def specified(cls, formula: str, records: Records) -> Specification:
        design, covariates = Covariates.learn(formula, None, records)
        return Specification(design, covariates, cls(Terms.of(design, {0: INTERCEPT}, {})))

    def likelihood(self, covariates: Array, cohort: Cohort) -> Likelihood:
        refuse_rates_of_0(cohort)
        return _ConstantRatioLikelihood(covariates, cohort)

    def exposure(self, people: People, entry: Array, exit_time: Array) -> Exposure:
        return Exposure(people.hazard_until(exit_time) - people.hazard_until(entry))

    def to_state(self) -> Document:
        return {"kind": "constant_ratio", "baseline": None}

    @classmethod
    def from_state(cls, entry: Entry, terms: Entry, design: ModelDesign, *, converged: bool) -> "ConstantRatioFamily":
        return cls(read_ratio_terms(terms, design, intercept=True))


class _ConstantRatioLikelihood(PoissonLikelihood):
    """Σ d·log(ν·h*) − (ν − 1)·(Λ*(exit) − Λ*(entry)): Poisson regression of deaths on expected deaths.

    Like the excess-hazard likelihoods it leaves out the population's own cumulative hazard, so they can be compared.
    """

    def __init__(self, covariates: Array, cohort: Cohort) -> None:
        self.cohort = cohort
        block = plain_block(covariates, cohort.dead, self._risk)
        super().__init__(covariates, [block], np.arange(covariates.shape[1]) == 0)

    def _risk(self, rates: Array | None) -> tuple[Array, float]:
        return self.cohort.expected_deaths(rates), 0.0

    def value(self, theta: Array, resample: Resample) -> float:
        cohort = self.cohort
        log_rates = np.log(cohort.people.rates.ravel()[cohort.cells_at_death()])
        constant = resample.mass[cohort.dead] @ log_rates + resample.mass @ cohort.expected_deaths()
        return super().value(theta, resample) + float(constant)
