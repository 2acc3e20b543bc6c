"""How an excess-hazard model's means move with the rate of each cell of the life table.

A table of raw counts has thousands of cells, too many to nudge one by one. A rate acts through the coefficients, by
way of the deaths in its cell, and directly, on the expected survival of everyone who passes through it.
"""

import numpy as np

from ..core._kernel import slices
from ..core._types import Array
from ..curves._curve import ExcessCurve
from ..population import _walk
from ._means import NET, Profiles, Wanted

#: The direct effect is integrated on a grid whose steps grow by this factor, which holds its error under 0.1%.
_GROWTH = 1.02
_BATCH = 1000


def direct_by_cell(curve: ExcessCurve, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[str, Array]:
    """For fixed coefficients, the derivatives of those means that hold S*, of shape (groups, times, cells)."""
    everyone, weight, times = profiles.people, profiles.weight, wanted.times
    names = [name for name in wanted.names if name not in NET]
    if everyone is None or not names:
        return {}
    n_cells = everyone.rates.size
    result = {name: np.zeros((len(times), profiles.n_groups * n_cells)) for name in names}
    lifetime = (
        np.nanmax(_walk.time_of_hazard(*everyone.arrays, np.full(len(everyone), 18.0))) if np.isinf(times).any() else 0
    )
    times = np.where(np.isinf(times), min(lifetime, 1e5), times)
    grid = 0.1 * (_GROWTH ** np.arange(np.log(10 * times.max() + 1) / np.log(_GROWTH)) - 1)
    grid = np.union1d(grid, [0, 1e-9, *times])
    for part in slices(len(weight), _BATCH):
        people = everyone.take(part)
        covariates = profiles.covariates[part]
        paths = _Paths(grid, curve.survival(beta, covariates, grid).value, np.exp(-people.hazard_at(grid)))
        if wanted.conditional:
            paths.values["expected_life"] *= curve.survival(beta, covariates, times[-1:]).value
        ((person, start, stop, cell),) = people.pieces(0.0, times.max())
        target = profiles.group[part][person] * n_cells + cell
        mass = weight[part][person]
        for k, t in enumerate(times):
            if "dying" in names:
                at = np.searchsorted(grid, t)
                alive, expected = paths.values["alive"][:, at], paths.values["expected"][:, at]
                dying = curve.density(beta, covariates, grid[at : at + 1]).value[:, 0] * expected
                paths.values["dying"] = np.tile(dying + alive * people.rates.ravel()[people.cells(t)], (len(grid), 1)).T
                np.add.at(result["dying"][k], profiles.group[part] * n_cells + people.cells(t), weight[part] * alive)
            for name in names:
                total = _running(paths.effect(name, t), np.diff(grid))
                before, after = (_read(total, grid, person, np.minimum(bound, t)) for bound in (start, stop))
                np.add.at(result[name][k], target, mass * (after - before))
    return {name: sums.reshape(len(times), -1, n_cells).swapaxes(0, 1) for name, sums in result.items()}


class _Paths:
    """Each person's value of every mean, along a grid of times."""

    def __init__(self, grid: Array, relative: Array, expected: Array) -> None:
        alive = relative * expected
        other = _running(relative, -np.diff(expected))
        areas = {"life": alive, "expected_life": expected, "other_years": other}
        self.grid = grid
        self.values = {"expected": expected, "alive": alive, "other": other}
        self.values |= {name: _running(values, np.diff(grid)) for name, values in areas.items()}

    def effect(self, name: str, t: float) -> Array:
        """What a unit of population hazard at each time u of the grid does to a value at t.

        It removes all that would have accrued after u, and itself adds S(u) to the deaths of other causes.
        """
        path = self.values[name]
        final = path[:, [np.searchsorted(self.grid, t)]]
        if name in ("expected", "alive", "dying"):
            return np.broadcast_to(-final, path.shape)
        if name == "other":
            return path - final + self.values["alive"]
        if name == "other_years":
            return path - final + (t - self.grid) * (self.values["alive"] + self.values["other"])
        return path - final


def _running(values: Array, steps: Array) -> Array:
    """The running integral along each row, by the trapezium rule."""
    return np.pad(np.cumsum((values[:, 1:] + values[:, :-1]) / 2 * steps, axis=1), ((0, 0), (1, 0)))


def _read(values: Array, grid: Array, row: Array, t: Array) -> Array:
    right = np.clip(np.searchsorted(grid, t), 1, len(grid) - 1)
    share = (grid[right] - t) / (grid[right] - grid[right - 1])
    return share * values[row, right - 1] + (1 - share) * values[row, right]
