"""Integrals of relative survival against each person's expected survival.

Relative survival R is smooth, but S* has a kink at every birthday and new year. So R is interpolated by a cubic
through four Gauss points in each of some panels, and S* is integrated against those cubics cell by cell. That
gives every person their own weights W, with ∫R·S*du = Σₖ Wₖ·R(uₖ) at points uₖ that everyone shares.
"""

import math

import numpy as np

from ..core._kernel import kernel
from ..core._series import REACH, exponential
from ..core._types import TIE, Array
from ..population._people import People
from ..population._walk import band, cross

ORDER = 4
#: Life has ended when expected survival is below this.
_EXTINCT = 1e-8
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_MOMENTS_TO_WEIGHTS = np.linalg.inv(np.vander(_POINTS, increasing=True))
# R is smooth in log t, so panels grow geometrically: fast while they are short, then by √2.
_EDGES = np.concatenate([[0.0], 2.0 ** np.array([-13, -10, -7, -5, -3, -2]), 2.0 ** np.arange(-1, 15.1, 0.5)])


class Panels:
    """Panels from 0 to the last of ``times``, which may be infinite, with an edge at each time and kink."""

    def __init__(self, times: Array, kinks: Array) -> None:
        edges = np.unique(np.concatenate([_EDGES, times[np.isfinite(times)], kinks]))
        edges = edges[np.diff(edges, prepend=-1.0) > TIE]
        self.edges = edges[edges <= max(times.max(), _EDGES[1]) + TIE]
        middle = (self.edges[1:] + self.edges[:-1]) / 2
        half = np.diff(self.edges) / 2
        self.points = (middle[:, None] + half[:, None] * _POINTS).ravel()
        #: The weights for ∫R·du.
        self.plain_weights = (half[:, None] * _WEIGHTS).ravel()

    def weights(self, people: People, *, of_death: bool) -> tuple[Array, Array]:
        """Weights for ∫R·S*du or, ``of_death``, for ∫R·S*·r*du; and S* where the panels end.

        Points after everyone's life has ended are left off.
        """
        moments, used, alive = _moments(*people.arrays, self.edges, of_death)
        weights = moments[:, :used].reshape(-1, ORDER) @ _MOMENTS_TO_WEIGHTS
        return weights.reshape(len(people), -1), alive


@kernel
def _moments(
    age: Array,
    year: Array,
    stratum: Array,
    age_ends: Array,
    year_ends: Array,
    rates: Array,
    edges: Array,
    of_death: bool,
) -> tuple[Array, int, Array]:
    """∫xʲS*du over each panel, in which x runs from −1 to 1, by Simpson's rule on stretches of little mortality."""
    moments = np.zeros((len(age), len(edges) - 1, ORDER))
    last_alive = np.empty(len(age))
    used = 1
    for i in range(len(age)):
        own_age, own_year, own_rates = age[i], year[i], rates[stratum[i]]
        a = band(age_ends, own_age)
        y = band(year_ends, own_year)
        t = 0.0
        alive = 1.0
        for panel in range(len(edges) - 1):
            end = edges[panel + 1]
            stretch = 2 / (edges[panel + 1] - edges[panel])
            m0 = m1 = m2 = m3 = 0.0
            while t < end and alive > _EXTINCT:
                rate = own_rates[np.uint64(y), np.uint64(a)]
                most = 0.1 if alive > 1e-2 else 0.4 if alive > 1e-4 else 2.0
                limit = t + most / rate if rate * (end - t) > most else end
                stop, a, y = cross(age_ends[np.uint64(a)] - own_age, year_ends[np.uint64(y)] - own_year, limit, a, y)
                if stop > t:
                    z = -rate * (stop - t) / 2
                    decay = exponential(z) if z > -REACH else math.exp(z)
                    first = alive * (stop - t) * (rate / 6 if of_death else 1 / 6)
                    middle = 4 * first * decay
                    last = first * decay * decay
                    x0, x2 = 1 - (end - t) * stretch, 1 - (end - stop) * stretch
                    x1 = (x0 + x2) / 2
                    m0 += first + middle + last
                    first, middle, last = first * x0, middle * x1, last * x2
                    m1 += first + middle + last
                    first, middle, last = first * x0, middle * x1, last * x2
                    m2 += first + middle + last
                    m3 += first * x0 + middle * x1 + last * x2
                    alive = alive * decay * decay
                    t = stop
            moments[i, panel, 0], moments[i, panel, 1], moments[i, panel, 2], moments[i, panel, 3] = (m0, m1, m2, m3)
            used = max(used, panel + 1)
            if not alive > _EXTINCT:
                break
        last_alive[i] = alive
    return moments, used, last_alive
