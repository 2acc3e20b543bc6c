"""Quadrature from 0 to each person's own time, at nodes that everyone shares.

Time is cut into panels, each with Gauss points in v = log(t + offset). Within the panel where a person's time
ends, the polynomial through those points is integrated as far as that time, which gives them weights of their own.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from ..core._types import Array

ORDER = 8
_POINTS, _WEIGHTS = legendre.leggauss(ORDER)
#: From values at the points to the coefficients of Legendre's series, and to those of its integral from −1.
_SERIES = np.linalg.inv(legendre.legvander(_POINTS, ORDER - 1))
_INTEGRAL = legendre.legint(_SERIES, lbnd=-1)
#: The widest panel in v; and, for a hazard that is infinite at 0, how far below the first time the edges lie.
_WIDEST = 1.2
_TAIL = np.array([50.0, 36.0, 25.0, 16.5, 10.0, 5.5, 2.5])


@dataclass(frozen=True)
class TimeGrid:
    #: The panels' edges, in v.
    edges: Array
    #: 0 if the hazard may be infinite at time 0.
    offset: float

    @classmethod
    def between(cls, first: float, last: float, bends: Array, offset: float) -> "TimeGrid":
        """Panels up to ``last`` with an edge at each bend. ``first`` is the earliest time of any interest."""
        start = 0.0 if offset else min(first, last / 2)
        fixed = np.log(np.unique(np.concatenate([[start, last], bends[(bends > start) & (bends < last)]])) + offset)
        fixed = np.append(fixed[:-1][np.diff(fixed) > 1e-9], fixed[-1])
        edges = [np.linspace(a, b, int(np.ceil((b - a) / _WIDEST)) + 1)[1:] for a, b in pairwise(fixed)]
        return cls(np.concatenate([[] if offset else fixed[0] - _TAIL, fixed[:1], *edges]), offset)

    @property
    def end(self) -> float:
        return float(np.exp(self.edges[-1]) - self.offset)

    def reaching(self, time: float) -> "TimeGrid":
        """The same panels, and as many more as it takes."""
        count = int(np.ceil((np.log(max(time, 1e-300) + self.offset) - self.edges[-1] - 1e-12) / 0.35))
        return (
            self
            if count <= 0
            else TimeGrid(np.append(self.edges, self.edges[-1] + 0.35 * np.arange(1, count + 1)), self.offset)
        )

    def halved(self, panels: Array) -> "TimeGrid":
        return TimeGrid(np.union1d(self.edges, (self.edges[:-1] + self.edges[1:])[panels] / 2), self.offset)

    @cached_property
    def _stretch(self) -> Array:
        """t + offset at each node, of shape (panels, ORDER)."""
        return np.exp(self.edges[:-1, None] + np.diff(self.edges)[:, None] * (_POINTS + 1) / 2)

    @property
    def nodes(self) -> Array:
        return self._stretch.ravel() - self.offset

    @cached_property
    def _scale(self) -> Array:
        return self._stretch * np.diff(self.edges)[:, None] / 2

    @property
    def weights(self) -> Array:
        """Those of whole panels."""
        return (self._scale * _WEIGHTS).ravel()

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The panel in which each time falls, and the weights of its nodes up to that time."""
        with np.errstate(divide="ignore"):
            v = np.clip(np.log(times + self.offset), self.edges[0], self.edges[-1])
        panel = np.clip(np.searchsorted(self.edges, v) - 1, 0, len(self.edges) - 2)
        x = 2 * (v - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return panel, legendre.legvander(x, ORDER) @ _INTEGRAL * (x > -1)[:, None] * self._scale[panel]

    def errors(self, hazards: Array) -> Array:
        """For hazards of shape (people, nodes), about how far an integral that ends in each panel can be off.

        That is the first term that the series lacks, judged by its last two, and integrated.
        """
        series = (hazards.reshape(len(hazards), -1, ORDER) * self._scale) @ _SERIES[-2:].T
        return np.abs(series).sum(axis=-1) / (8 * ORDER)
