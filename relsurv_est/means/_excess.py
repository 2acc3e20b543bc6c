"""The one prediction path of the excess-hazard models.

Every mean is linear in relative survival at some times, so its value and its gradient are the same weighted sum
of R and of ∂R/∂β. People are taken a batch at a time.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ..core._influence import summing
from ..core._kernel import slices, thread_map
from ..core._measures import RELATIVE, Quantity
from ..core._types import TIE, Array
from ._curve import ExcessCurve, Slope, Values, as_assumed, net_factor
from ._means import Mean, Profiles, Wanted
from ._options import Options
from ._quadrature import Panels

#: People × times in a batch.
_BATCH = 1 << 17
#: Life has not ended if survival is above this at the last panel.
_UNENDED = 1e-6

#: Combines values along their last axis into one for each time asked for.
Adding = Callable[[Array], Array]


def _up_to(counts: Array, values: Array, factor: Array | None = None) -> Array:
    """The sums of so many of the first values, each times any factor."""
    if len(counts) <= 16:
        counted = 1.0 * (np.arange(values.shape[-1])[:, None] < counts)
        return values @ (counted if factor is None else counted * factor[:, None])
    running = np.cumsum(values if factor is None else values * factor, axis=-1)
    return running[..., np.maximum(counts - 1, 0)] * (counts > 0)


def _weighted_sums(profiles: Profiles, values: Array, covariates: Array) -> Array:
    """Σ weight·covariate·value over each group's people, of shape (groups, covariates, times)."""
    weighted = covariates * profiles.weight[:, None]
    if profiles.n_groups > 8:
        return np.add.reduceat(weighted[:, :, None] * values[:, None, :], profiles.starts[:-1])
    return np.array([weighted[a:b].T @ values[a:b] for a, b in pairwise(profiles.starts)])


class _Averager:
    """The means of some of the people. What several quantities share is made once."""

    def __init__(
        self, curve: ExcessCurve, beta: Array, profiles: Profiles, wanted: Wanted, panels: Panels | None
    ) -> None:
        self.curve, self.beta, self.profiles, self.wanted, self.panels = curve, beta, profiles, wanted, panels
        # At the end of time only the cure fraction has a value, and the others are needed just at the time survived.
        self.times = np.where(np.isinf(wanted.times), 1.0, wanted.times)
        self._net_factors: dict[tuple[str | None, bytes], Values] = {}
        self._quadratures: dict[str | None, tuple[Array, Array]] = {}

    def mean(self, quantity: Quantity) -> Mean:
        """The groups' sums, with each person's own term uncentred."""
        if quantity.is_integral:
            return self._integral(quantity)
        return self._summed(self._net(quantity, self.times), self._expected_factor(quantity))

    def _net(self, quantity: Quantity, times: Array) -> Values:
        key = quantity.net, times.tobytes()
        if key not in self._net_factors:
            self._net_factors[key] = net_factor(quantity, self.curve, self.beta, self.profiles.covariates, times)
        return self._net_factors[key]

    @cached_property
    def _expected_survival(self) -> Array:
        order = np.argsort(self.times)
        survival = np.empty((len(self.profiles.weight), len(order)))
        survival[:, order] = np.exp(-self.profiles.placed.hazard_at(self.times[order]))
        return survival

    def _expected_factor(self, quantity: Quantity) -> Array | None:
        if quantity.expected is None:
            return None
        if quantity.expected == "survival":
            return self._expected_survival
        people = self.profiles.placed
        cells = np.column_stack([people.cells(t) for t in self.times])
        return self._expected_survival * people.rates.ravel()[cells]

    def _quadrature(self, panels: Panels, expected: str | None) -> tuple[Array, Array]:
        """Each person's weights, and their expected survival where those end."""
        if expected is None:
            n_people = len(self.profiles.weight)
            return np.tile(panels.plain_weights, (n_people, 1)), np.ones(n_people)
        if expected not in self._quadratures:
            self._quadratures[expected] = panels.weights(self.profiles.placed, of_death=expected == "deaths")
        return self._quadratures[expected]

    def _integral(self, quantity: Quantity) -> Mean:
        assert self.panels is not None
        wanted, times = self.wanted, self.wanted.times
        weights, remaining = self._quadrature(self.panels, quantity.expected)
        points = self.panels.points[: weights.shape[1]]
        adding = _adding(quantity, points, np.minimum(times, self.panels.edges[-1]), wanted.options)
        if quantity.net is not None:
            net = self._net(quantity, points)
            mean = self._summed(net, weights, adding)
            remaining = remaining * net.value[:, -1]
        elif wanted.conditional:
            # Those who live to that time are the younger and the less ill, and it is their peers who are compared.
            mean = self._summed(self._net(RELATIVE, np.full(len(times), times[-1])), adding(weights))
        else:
            mean = self._summed(Values(adding(weights)))
        unended = (remaining * wanted.options.worth_at(points[-1:]) > _UNENDED) & (self.profiles.weight > 0)
        if unended.any():
            mean.value[np.ix_(self.profiles.group[unended], np.isinf(times))] = np.nan
        return mean

    def _summed(self, curve: Values, factors: Array | None = None, adding: Adding = np.asarray) -> Mean:
        """The groups' sums of curve × factors."""
        profiles, wanted = self.profiles, self.wanted
        each = adding(curve.value if factors is None else curve.value * factors) * profiles.weight[:, None]
        width = self.curve.terms.size if wanted.gradients else 0
        gradient = np.zeros((profiles.n_groups, width, each.shape[1]))
        if wanted.gradients:
            for amount, basis in curve.slopes:
                self._add_slope(gradient, Slope(amount if factors is None else amount * factors, basis), adding)
        value = np.add.reduceat(each, profiles.starts[:-1])
        return Mean(value, gradient.swapaxes(1, 2), each if wanted.each else np.empty(0), profiles.group)

    def _add_slope(self, gradient: Array, slope: Slope, adding: Adding) -> None:
        profiles, terms = self.profiles, self.curve.terms
        amount, basis = slope
        used = np.flatnonzero(np.asarray(basis.any(axis=0))[terms.time])
        columns, position = np.unique(terms.covariate[used], return_inverse=True)
        sums = _weighted_sums(profiles, amount, profiles.covariates[:, columns])
        gradient[:, used] += adding(sums[:, position] * basis.T[terms.time[used]])
        if terms.levels and basis[:, 0].any():
            level = terms.level_of(profiles.covariates)
            joint = profiles.group * terms.levels + np.maximum(level, 0)
            by_level = summing(joint, profiles.n_groups * terms.levels, profiles.weight * (level >= 0))
            sums = by_level @ adding(amount * basis[:, 0])
            gradient[:, len(terms.names) :] += sums.reshape(profiles.n_groups, terms.levels, -1)


def _adding(quantity: Quantity, points: Array, times: Array, options: Options) -> Adding:
    """From weighted values at the points to a quantity's integral up to each time."""
    counts = np.searchsorted(points, times + TIE)
    if not quantity.in_years:
        return partial(_up_to, counts)
    if quantity.expected != "deaths":
        return partial(_up_to, counts, factor=options.worth_at(points))
    # A death at u adds the years from u to t.
    until_time, until_death = options.years_until(times), options.years_until(points)
    return lambda values: until_time * _up_to(counts, values) - _up_to(counts, values, until_death)


def excess_means(curve: ExcessCurve, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Mean]:
    """The means, with any gradients taken with respect to the coefficients."""
    curve = as_assumed(curve, wanted.options)
    panels, width = None, len(wanted.times)
    if any(quantity.is_integral for quantity in wanted.quantities):
        panels = Panels(wanted.times, np.append(curve.kinks, wanted.cuts))
        width = max(len(panels.points) // 2, width)

    def task(part: slice) -> dict[Quantity, Mean]:
        averager = _Averager(curve, beta, profiles.take(part), wanted, panels)
        return {quantity: averager.mean(quantity) for quantity in wanted.quantities}

    totals = {quantity: wanted.zeros(profiles, len(beta)) for quantity in wanted.quantities}
    parts = slices(len(profiles.group), max(_BATCH // max(width, curve.nodes), 16))
    for run in slices(len(parts), 64):
        for part, means in zip(parts[run], thread_map(task, parts[run]), strict=True):
            first = profiles.group[part.start]
            for quantity, mean in means.items():
                own = slice(first, first + len(mean.value))
                totals[quantity].value[own] += mean.value
                totals[quantity].gradient[own] += mean.gradient
                if wanted.each:
                    totals[quantity].each[part] = mean.each
    if wanted.each:
        for total in totals.values():
            total.each[:] -= profiles.weight[:, None] * total.value[profiles.group]
    return totals
