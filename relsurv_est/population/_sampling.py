"""Sampling distributions of a table's rates.

Each describes a vector of *source* rates; a table holds the position of each of its cells in that vector.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core._types import Array


class Sampling(ABC):
    """A distribution of rates, which can be drawn from or stepped through along independent directions."""

    @property
    @abstractmethod
    def n_directions(self) -> int: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """One random vector of rates."""

    @abstractmethod
    def displaced(self, z: Array) -> Array:
        """The rates ``z[j]`` standard deviations from the estimate along each direction ``j``."""

    @abstractmethod
    def directions(self, sources: Array) -> Array:
        """The directions that move any of these source rates."""

    @abstractmethod
    def along_directions(self, slopes: Array) -> Array:
        """Rows of derivatives with respect to the source rates, as changes for a standard deviation along each."""


@dataclass(frozen=True)
class PoissonCounts(Sampling):
    """Each source is deaths over person-years, and the deaths are independent Poisson counts."""

    deaths: Array
    person_years: Array

    @property
    def n_directions(self) -> int:
        return len(self.deaths)

    @property
    def se(self) -> Array:
        return np.sqrt(self.deaths) / self.person_years

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.poisson(self.deaths) / self.person_years

    def displaced(self, z: Array) -> Array:
        return np.maximum(self.deaths + z * np.sqrt(self.deaths), 0) / self.person_years

    def directions(self, sources: Array) -> Array:
        return sources[self.deaths[sources] > 0]

    def along_directions(self, slopes: Array) -> Array:
        return slopes * np.where(self.deaths > 0, self.se, 0.0)


@dataclass(frozen=True)
class LogNormal(Sampling):
    """Log rates that are linear in normal coefficients, in independent blocks of consecutive sources.

    Each block is its log rates and their change, of shape (rates, directions), for one standard deviation.
    """

    blocks: Sequence[tuple[Array, Array]]

    @property
    def n_directions(self) -> int:
        return sum(loadings.shape[1] for _, loadings in self.blocks)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.displaced(rng.standard_normal(self.n_directions))

    def displaced(self, z: Array) -> Array:
        parts = []
        start = 0
        for log_rates, loadings in self.blocks:
            parts.append(log_rates + loadings @ z[start : start + loadings.shape[1]])
            start += loadings.shape[1]
        return np.exp(np.concatenate(parts))

    def directions(self, sources: Array) -> Array:
        sizes, widths = np.array([loadings.shape for _, loadings in self.blocks]).T
        block = np.searchsorted(np.cumsum(sizes), sources, side="right")
        return np.flatnonzero(np.isin(np.repeat(np.arange(len(widths)), widths), block))

    def along_directions(self, slopes: Array) -> Array:
        parts = []
        start = 0
        for log_rates, loadings in self.blocks:
            own = slopes[:, start : start + len(log_rates)]
            used = np.flatnonzero(own.any(axis=0))
            parts.append((own[:, used] * np.exp(log_rates[used])) @ loadings[used])
            start += len(log_rates)
        return np.hstack(parts)
