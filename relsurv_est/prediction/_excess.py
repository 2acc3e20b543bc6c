"""The one prediction path of the excess-hazard models.

Every mean is linear in relative survival at some times, so its value and its gradient are the same weighted sum
of R and of ∂R/∂β. People are taken a batch at a time.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ..core._influence import summing
from ..core._kernel import slices, thread_map
from ..core._types import TIE, Array
from ..curves._curve import ExcessCurve, Slope, Values
from ._means import Mean, Profiles, Wanted
from ._quadrature import Panels

#: People × times in a batch.
_BATCH = 1 << 16
_OF_LIFE, _OF_DEATH = {"life", "expected_life"}, {"other", "other_years"}
#: Life has not ended if survival is above this at the last panel.
_UNENDED = 1e-6

#: Combines values along their last axis into one for each time asked for.
Adding = Callable[[Array], Array]


def _up_to(counts: Array, values: Array) -> Array:
    """The sums of so many of the first values."""
    if len(counts) <= 16:
        return values @ (1.0 * (np.arange(values.shape[-1])[:, None] < counts))
    return np.cumsum(values, axis=-1)[..., np.maximum(counts - 1, 0)] * (counts > 0)


def _area_up_to(counts: Array, points: Array, times: Array, values: Array) -> Array:
    """The area under ``_up_to``, up to each time."""
    return times * _up_to(counts, values) - _up_to(counts, values * points)


class _Batch:
    def __init__(self, curve: ExcessCurve, beta: Array, profiles: Profiles, wanted: Wanted) -> None:
        self.curve, self.beta, self.profiles, self.wanted = curve, beta, profiles, wanted
        self.starts = np.searchsorted(profiles.group, np.arange(profiles.n_groups + 1))

    def _sums(self, values: Array, covariates: Array) -> Array:
        """Σ weight·covariate·value over each group's people, of shape (groups, covariates, times)."""
        weighted = covariates * self.profiles.weight[:, None]
        if self.profiles.n_groups > 8:
            return np.add.reduceat(weighted[:, :, None] * values[:, None, :], self.starts[:-1])
        return np.array([weighted[a:b].T @ values[a:b] for a, b in pairwise(self.starts)])

    def mean(self, curve: Values, factors: Array | None = None, adding: Adding = np.asarray) -> Mean:
        """The groups' sums of curve × factors, with each person's own term uncentred."""
        profiles, wanted, terms = self.profiles, self.wanted, self.curve.terms
        each = adding(curve.value if factors is None else curve.value * factors) * profiles.weight[:, None]
        gradient = np.zeros((profiles.n_groups, terms.size * wanted.gradients, each.shape[1]))
        for amount, basis in curve.slopes if wanted.gradients else []:
            amount = amount if factors is None else amount * factors
            used = np.flatnonzero(np.asarray(basis.any(axis=0))[terms.time])
            columns, position = np.unique(terms.covariate[used], return_inverse=True)
            sums = self._sums(amount, profiles.covariates[:, columns])
            gradient[:, used] += adding(sums[:, position] * basis.T[terms.time[used]])
            if terms.levels and basis[:, 0].any():
                level = terms.level_of(profiles.covariates)
                cell = profiles.group * terms.levels + np.maximum(level, 0)
                size = profiles.n_groups * terms.levels
                by_level = summing(cell, size, profiles.weight * (level >= 0)) @ adding(amount * basis[:, 0])
                gradient[:, len(terms.names) :] += by_level.reshape(profiles.n_groups, terms.levels, -1)
        value = np.add.reduceat(each, self.starts[:-1])
        return Mean(value, gradient.swapaxes(1, 2), each if wanted.each else np.empty(0), profiles.group)

    def _survival(self, times: Array) -> Values:
        return self.curve.survival(self.beta, self.profiles.covariates, times)

    def at_times(self) -> dict[str, Mean]:
        names = self.wanted.names
        people = self.profiles.people
        means = {}
        # At the end of time only the cure fraction has a value, and the others are needed just at the time survived.
        times = np.where(np.isinf(self.wanted.times), 1.0, self.wanted.times)
        if "cured" in names:
            means["cured"] = self.mean(self._survival(np.full(len(times), self.curve.cured_at)))
        if {"relative", "alive", "dying"} & set(names):
            relative = self._survival(times)
        if {"density", "dying"} & set(names):
            density = self.curve.density(self.beta, self.profiles.covariates, times)
        if "relative" in names:
            means["relative"] = self.mean(relative)
        if "density" in names:
            means["density"] = self.mean(density)
        if people is None or not {"expected", "alive", "dying"} & set(names):
            return means
        order = np.argsort(times)
        expected = np.empty((len(people), len(times)))
        expected[:, order] = np.exp(-people.hazard_at(times[order]))
        if "expected" in names:
            means["expected"] = self.mean(Values(expected))
        if "alive" in names:
            means["alive"] = self.mean(relative, expected)
        if "dying" in names:
            rates = people.rates.ravel()[np.column_stack([people.cells(t) for t in times])]
            slopes = (
                [*density.slopes, *(Slope(amount * rates, basis) for amount, basis in relative.slopes)]
                if self.wanted.gradients
                else []
            )
            means["dying"] = self.mean(Values(density.value + relative.value * rates, slopes), expected)
        return means

    def integrals(self, panels: Panels, *, of_death: bool) -> dict[str, Mean]:
        assert self.profiles.people is not None
        names, times = self.wanted.names, self.wanted.times
        weights, remaining = panels.weights(self.profiles.people, of_death=of_death)
        points = panels.points[: weights.shape[1]]
        relative = self._survival(points)
        counts = np.searchsorted(points, times + TIE)
        if of_death:
            area = partial(_area_up_to, counts, points, np.minimum(times, panels.edges[-1]))
            adding: dict[str, Adding] = {"other": partial(_up_to, counts), "other_years": area}
            return {name: self.mean(relative, weights, adding[name]) for name in adding if name in names}
        means = {"life": self.mean(relative, weights, partial(_up_to, counts))}
        expected = _up_to(counts, weights)
        if self.wanted.conditional:
            # Those who live to that time are the younger and the less ill, and it is their peers who are compared.
            means["expected_life"] = self.mean(self._survival(np.full(len(times), times[-1])), expected)
        else:
            means["expected_life"] = self.mean(Values(expected))
        for name, last in (("life", remaining * relative.value[:, -1]), ("expected_life", remaining)):
            unended = (last > _UNENDED) & (self.profiles.weight > 0)
            means[name].value[np.ix_(self.profiles.group[unended], np.isinf(times))] = np.nan
        return means


def excess_means(curve: ExcessCurve, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[str, Mean]:
    """The means, with any gradients taken with respect to the coefficients."""
    names = set(wanted.names)
    times = wanted.times
    panels = Panels(times, np.append(curve.kinks, wanted.cuts)) if names & (_OF_LIFE | _OF_DEATH) else None

    def task(part: slice) -> dict[str, Mean]:
        batch = _Batch(curve, beta, profiles.take(part), wanted)
        means = batch.at_times()
        for of_death, kind in ((False, _OF_LIFE), (True, _OF_DEATH)):
            if panels is not None and names & kind:
                means |= batch.integrals(panels, of_death=of_death)
        return means

    shape = (profiles.n_groups, len(times))
    group = profiles.group[: len(profiles.group) * wanted.each]
    totals = {
        name: Mean(
            np.zeros(shape), np.zeros((*shape, len(beta) * wanted.gradients)), np.zeros((len(group), len(times))), group
        )
        for name in names
    }
    width = len(times) if panels is None else max(len(panels.points) // 2, len(times))
    parts = slices(len(profiles.group), max(_BATCH // max(width, curve.nodes), 16))
    for run in slices(len(parts), 64):
        for part, means in zip(parts[run], thread_map(task, parts[run]), strict=True):
            first = profiles.group[part.start]
            for name, total in totals.items():
                own = slice(first, first + len(means[name].value))
                total.value[own] += means[name].value
                total.gradient[own] += means[name].gradient
                if wanted.each:
                    total.each[part] = means[name].each
    for total in totals.values() if wanted.each else []:
        total.each[:] -= profiles.weight[:, None] * total.value[group]
    return totals
