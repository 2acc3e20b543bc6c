"""The Poisson likelihood Σ d·log(h* + e^η) − y·e^η, for counts and for follow-up cut into bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core._types import Array
from ._basis import triangle
from ._newton import Likelihood, Objective, Point, Resample, total_of


@dataclass
class RowBlock:
    """Some rows of the covariates, in which coefficient m multiplies column ``columns[m]`` by ``factors[m]``."""

    rows: Array | slice
    columns: Array
    factors: Array
    deaths: Array
    #: The exposure y and the background hazard h* of each row, under some cell rates or (None) those of the fit.
    risk: Callable[[Array | None], tuple[Array, Array | float]]


class PoissonLikelihood(Likelihood):
    """No row of the design is ever written out, so many bands cost time but little memory."""

    def __init__(self, covariates: Array, blocks: Sequence[RowBlock], intercepts: Array) -> None:
        """``intercepts`` marks the coefficients that add up to a constant."""
        self.orthogonal, factor = np.linalg.qr(covariates)
        self.blocks = blocks
        self.maps = [factor[:, block.columns] * block.factors for block in blocks]
        deaths, exposure = np.sum([(block.deaths.sum(), block.risk(None)[0].sum()) for block in blocks], axis=0)
        self.guess = intercepts * np.log(max(deaths, 0.5) / max(exposure, 1e-12))

    def gram(self) -> tuple[Array, int]:
        parts = [
            triangle(self.orthogonal[block.rows]) @ mapping
            for block, mapping in zip(self.blocks, self.maps, strict=True)
        ]
        return np.vstack(parts), sum(len(block.deaths) for block in self.blocks)

    def rebase(self, transform: Array) -> None:
        self.maps = [mapping @ transform for mapping in self.maps]

    def largest_change(self, step: Array) -> float:
        pairs = zip(self.blocks, self.maps, strict=True)
        return max(float(np.abs((self.orthogonal @ (mapping @ step))[block.rows]).max()) for block, mapping in pairs)

    def objective(self, resample: Resample) -> Objective:
        mass = resample.mass
        risks = [block.risk(resample.rates) for block in self.blocks]

        def evaluate(theta: Array) -> Point | None:
            parts = []
            for block, mapping, risk in zip(self.blocks, self.maps, risks, strict=True):
                q, m = self.orthogonal[block.rows], mass[block.rows]
                value, first, second = derivatives(q @ (mapping @ theta), block.deaths, *risk)
                parts.append(
                    Point(float(m @ value), (m * first) @ q @ mapping, mapping.T @ ((q.T * (m * second)) @ q) @ mapping)
                )
            return total_of(parts)

        return evaluate

    def scores(self, theta: Array, resample: Resample) -> Array:
        scores = np.zeros((len(self.orthogonal), len(theta)))
        for block, mapping in zip(self.blocks, self.maps, strict=True):
            q = self.orthogonal[block.rows]
            first = derivatives(q @ (mapping @ theta), block.deaths, *block.risk(resample.rates))[1]
            scores[block.rows] += (q * first[:, None]) @ mapping
        return scores


def derivatives(
    eta: Array, deaths: Array, exposure: Array | float, background: Array | float
) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, its derivative in η, and minus its second derivative."""
    hazard = np.exp(np.clip(eta, -600, 300))
    total, expected = background + hazard, exposure * hazard
    share = hazard / total
    return deaths * np.log(total) - expected, deaths * share - expected, expected - deaths * share * (1 - share)


def plain_block(
    covariates: Array, deaths: Array, risk: Callable[[Array | None], tuple[Array, Array | float]]
) -> RowBlock:
    """All rows, with one coefficient for each column."""
    return RowBlock(slice(None), np.arange(covariates.shape[1]), np.ones(covariates.shape[1]), deaths, risk)
