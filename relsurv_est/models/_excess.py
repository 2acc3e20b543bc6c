"""The one prediction path of the excess-hazard models.

Every mean is linear in relative survival at some times, so its value and its gradient are the same weighted sum
of R and of ∂R/∂β. People are taken a batch at a time, and only their groups' sums are kept.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable

import numpy as np

from ..core._kernel import kernel, slices, thread_map
from ..core._types import TIE, Array
from ..design._terms import Terms
from ._means import Mean, Patients, Wanted
from ._quadrature import Panels

#: People × times in a batch.
_BATCH = 1 << 16
_INTEGRALS = ("life", "expected_life", "other", "other_years")

Values = tuple[Array, Iterable[tuple[Array, Array]]]


class Curve(ABC):
    """Relative survival as a function of the coefficients.

    Each method gives values of shape (people, times) and some pairs (A, T), of shapes (people, times) and
    (times, columns), such that ∂value[i, k]/∂βₘ = Σ A[i, k]·x[i, covariate[m]]·T[k, time[m]] over the pairs.
    """

    terms: Terms

    @property
    def kinks(self) -> Array:
        """Times at which the excess hazard jumps."""
        return np.empty(0)

    @abstractmethod
    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        """R(t)."""

    @abstractmethod
    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        """−R′(t)."""


@kernel
def _group_sums(values: Array, factors: Array, covariates: Array, weight: Array, group: Array, size: int) -> Array:
    """Σ weight·covariate·value·factor over each group's people, of shape (groups, covariates, times)."""
    sums, row = np.zeros((size, covariates.shape[1], values.shape[1])), np.empty(values.shape[1])
    for i in range(len(values)):
        if weight[i] != 0:
            for k in range(len(row)):
                row[k] = values[i, k] * factors[i, k] if len(factors) else values[i, k]
            for a in range(covariates.shape[1]):
                scale, target = weight[i] * covariates[i, a], sums[group[i], a]
                for k in range(len(row)):
                    target[k] += scale * row[k]
    return sums


_NO_FACTORS = np.empty((0, 0))


class _Batch:
    def __init__(self, curve: Curve, beta: Array, patients: Patients, weight: Array, gradients: bool) -> None:
        self.curve, self.beta, self.patients, self.weight, self.gradients = curve, beta, patients, weight, gradients

    def mean(self, curve: Values, factors: Array = _NO_FACTORS, adding: Array | None = None) -> Mean:
        """The groups' sums of curve × factors, with the times then combined by the matrix ``adding``."""
        patients, terms = self.patients, self.curve.terms

        def sums(values: Array, covariates: Array) -> Array:
            return _group_sums(
                np.ascontiguousarray(values), factors, covariates, self.weight, patients.group, patients.n_groups
            )

        value = sums(curve[0], np.ones((len(self.weight), 1)))[:, 0]
        gradient = np.zeros((patients.n_groups, len(self.beta) * self.gradients, value.shape[1]))
        for amount, basis in curve[1] if self.gradients else []:
            gradient += sums(amount, patients.covariates)[:, terms.covariate] * basis.T[terms.time]
        if adding is not None:
            value, gradient = value @ adding, gradient @ adding
        return Mean(value, gradient.swapaxes(1, 2))

    def at_times(self, names: Collection[str], times: Array) -> dict[str, Mean]:
        covariates, people, means = self.patients.covariates, self.patients.people, {}
        if "relative" in names or "alive" in names:
            relative = self.curve.survival(self.beta, covariates, times)
            means["relative"] = self.mean(relative)
        if "density" in names:
            means["density"] = self.mean(self.curve.density(self.beta, covariates, times))
        if people is not None and ("expected" in names or "alive" in names):
            order = np.argsort(times)
            expected = np.empty((len(people), len(times)))
            expected[:, order] = np.exp(-people.hazard_at(times[order]))
            means["expected"] = self.mean((expected, []))
            if "alive" in names:
                means["alive"] = self.mean(relative, expected)
        return means

    def integrals(self, names: Collection[str], times: Array, panels: Panels, *, of_death: bool) -> dict[str, Mean]:
        assert self.patients.people is not None
        weights, immortal = panels.weights(self.patients.people, of_death=of_death)
        points = panels.points[: weights.shape[1]]
        relative, within = (
            self.curve.survival(self.beta, self.patients.covariates, points),
            1.0 * (points[:, None] < times + TIE),
        )
        if of_death:
            adding = {"other": within, "other_years": within * (np.minimum(times, panels.edges[-1]) - points[:, None])}
            return {name: self.mean(relative, weights, adding[name]) for name in adding if name in names}
        means = {"life": self.mean(relative, weights, within), "expected_life": self.mean((weights, []), adding=within)}
        for mean in means.values():
            mean.value[np.ix_(self.patients.group[immortal & (self.weight > 0)], np.isinf(times))] = np.nan
        return means


def excess_means(curve: Curve, beta: Array, wanted: Wanted, gradients: bool) -> dict[str, Mean]:
    """The means, with any gradients taken with respect to the coefficients."""
    patients, weight, names, times = wanted
    panels = Panels(times, curve.kinks) if set(names) & set(_INTEGRALS) else None

    def task(part: slice) -> dict[str, Mean]:
        batch = _Batch(curve, beta, patients.take(part), weight[part], gradients)
        means = batch.at_times(names, times)
        for of_death in (False, True):
            if panels is not None and set(names) & set(_INTEGRALS[2:] if of_death else _INTEGRALS[:2]):
                means |= batch.integrals(names, times, panels, of_death=of_death)
        return means

    shape = patients.n_groups, len(times)
    totals = {name: Mean(np.zeros(shape), np.zeros((*shape, len(beta) * gradients))) for name in names}
    parts = slices(len(weight), max(_BATCH // (len(times) if panels is None else len(panels.points) // 2), 16))
    for run in slices(len(parts), 64):
        for part, means in zip(parts[run], thread_map(task, parts[run]), strict=True):
            first = patients.group[part.start]
            for name, total in totals.items():
                total.value[first : first + len(means[name].value)] += means[name].value
                total.gradient[first : first + len(means[name].value)] += means[name].gradient
    return totals
