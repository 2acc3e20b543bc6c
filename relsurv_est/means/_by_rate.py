"""How an excess-hazard model's means move with the rate of each cell of the life table.

A table of raw counts has thousands of cells, too many to nudge one by one. A rate acts through the coefficients, by
way of the deaths in its cell, and directly, on the expected survival of everyone who passes through it.
"""

from functools import partial

import numpy as np

from ..core._kernel import slices
from ..core._measures import RELATIVE, Quantity
from ..core._types import Array
from ..population import _walk
from ..population._people import People
from ._curve import ExcessCurve, as_assumed, net_factor
from ._means import Profiles, Wanted
from ._options import Options

#: The direct effect is integrated on a grid whose steps grow by this factor, which holds its error under 0.1%.
_GROWTH = 1.02
_BATCH = 1000
#: The population's cumulative hazard by which every life has ended.
_LAST_HAZARD = 18.0


def direct_by_cell(curve: ExcessCurve, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Array]:
    """For fixed coefficients, the derivatives of those means that hold S*, of shape (groups, times, cells)."""
    quantities = [quantity for quantity in wanted.quantities if quantity.expected is not None]
    if profiles.people is None or not quantities:
        return {}
    curve = as_assumed(curve, wanted.options)
    times, n_cells = _finite(wanted.times, profiles.people), profiles.people.rates.size
    grid = 0.1 * (_GROWTH ** np.arange(np.log(10 * times.max() + 1) / np.log(_GROWTH)) - 1)
    grid = np.union1d(grid, [0, 1e-9, *times])
    result = {quantity: np.zeros((len(times), profiles.n_groups * n_cells)) for quantity in quantities}
    for part in slices(len(profiles.weight), _BATCH):
        people = profiles.people.take(part)
        weight, first_cell = profiles.weight[part], profiles.group[part] * n_cells
        courses = _Courses(curve, beta, profiles.covariates[part], people, grid, wanted.options)
        ((person, start, stop, cell),) = people.pieces(0.0, times.max())
        for quantity, sums in result.items():
            for k, t in enumerate(times):
                total = _running(courses.effect(quantity, t), np.diff(grid))
                before, after = (_read(total, grid, person, np.minimum(bound, t)) for bound in (start, stop))
                np.add.at(sums[k], first_cell[person] + cell, weight[person] * (after - before))
                if quantity.expected == "density":  # The rate at that very time is a factor too.
                    np.add.at(sums[k], first_cell + people.cells(t), weight * courses.product_at(quantity, t))
    return {quantity: sums.reshape(len(times), -1, n_cells).swapaxes(0, 1) for quantity, sums in result.items()}


def _finite(times: Array, people: People) -> Array:
    if np.isfinite(times).all():
        return times
    lifetime = np.nanmax(_walk.time_of_hazard(*people.arrays, np.full(len(people), _LAST_HAZARD)))
    return np.where(np.isinf(times), min(lifetime, 1e5), times)


class _Courses:
    """Each person's value of any quantity, along a grid of times."""

    def __init__(
        self, curve: ExcessCurve, beta: Array, covariates: Array, people: People, grid: Array, options: Options
    ) -> None:
        self._net = partial(net_factor, curve=curve, beta=beta, covariates=covariates)
        self._people, self._grid, self._options = people, grid, options
        self._expected = np.exp(-people.hazard_at(grid))
        self._made: dict[Quantity, Array] = {}

    def product_at(self, quantity: Quantity, t: float) -> Array:
        """The net factor times S*."""
        at = np.searchsorted(self._grid, t)
        return self._net(quantity, t=self._grid[at : at + 1]).value[:, 0] * self._expected[:, at]

    def _course(self, quantity: Quantity) -> Array:
        if quantity not in self._made:
            self._made[quantity] = self._new_course(quantity)
        return self._made[quantity]

    def _new_course(self, quantity: Quantity) -> Array:
        if quantity.in_years:
            return _running(self._course(quantity.height()), np.diff(self._options.years_until(self._grid)))
        if quantity.expected is not None:
            net = self._course(Quantity(net=quantity.net))
            return _running(net, -np.diff(self._expected)) if quantity.expected == "deaths" else net * self._expected
        if quantity.net is None and self._options.given is not None:  # The peers of those who live that long.
            return self._net(RELATIVE, t=np.full(len(self._grid), self._options.given)).value
        return self._net(quantity, t=self._grid).value

    def effect(self, quantity: Quantity, t: float) -> Array:
        """What a unit of population hazard at each time u of the grid does to a value at t.

        It removes all that would have accrued after u, and itself adds those alive at u to the deaths of other causes.
        """
        if not quantity.is_integral:
            final = self.product_at(quantity, t)
            if quantity.expected == "density":
                final = final * self._people.rates.ravel()[self._people.cells(t)]
            return np.broadcast_to(-final[:, None], self._expected.shape)
        course = self._course(quantity)
        removed = course - course[:, [np.searchsorted(self._grid, t)]]
        if quantity.expected != "deaths":
            return removed
        alive = self._course(Quantity(net=quantity.net, expected="survival"))
        if not quantity.in_years:
            return removed + alive
        years_left = self._options.years_until(np.array(t)) - self._options.years_until(self._grid)
        return removed + years_left * (alive + self._course(quantity.height()))


def _running(values: Array, steps: Array) -> Array:
    """The running integral along each row, by the trapezium rule."""
    return np.pad(np.cumsum((values[:, 1:] + values[:, :-1]) / 2 * steps, axis=1), ((0, 0), (1, 0)))


def _read(values: Array, grid: Array, row: Array, t: Array) -> Array:
    right = np.clip(np.searchsorted(grid, t), 1, len(grid) - 1)
    share = (grid[right] - t) / (grid[right] - grid[right - 1])
    return share * values[row, right - 1] + (1 - share) * values[row, right]
