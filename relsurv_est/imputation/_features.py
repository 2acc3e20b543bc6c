"""The columns of an imputation model (White and Royston 2009), with splines and products."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..cohort._outcome import FollowUp
from ..core._types import TIE, Array
from ..design._splines import spline_basis
from ._columns import as_labels, as_numbers

#: A predictor's less common levels beyond this many are taken as one.
_MOST_LEVELS = 40
#: Products are left out, the least important first, to keep a model within this many coefficients.
_MOST_COEFFICIENTS = 600
#: A measurement has the spread of an even split in two, so that one prior suits both.
_SPREAD = 0.5


@dataclass(frozen=True)
class Feature:
    """A predictor as centred columns: those that are always fitted freely, and those that bend a straight line."""

    main: Array
    bends: Array

    def take(self, rows: Array) -> "Feature":
        return Feature(self.main[rows], self.bends[rows])


def _centred(columns: Array) -> Array:
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return columns - columns.mean(axis=0)


def of_codes(codes: Array) -> Feature:
    """Indicators of the levels, of which "missing" (−1) is one."""
    levels, sizes = np.unique(codes, return_counts=True)
    common = levels[np.argsort(-sizes, kind="stable")[: 1 if len(levels) == 2 else _MOST_LEVELS]]
    indicators = _centred((codes[:, None] == common).astype(float))
    return Feature(indicators, indicators[:, :0]) if len(levels) <= 12 else Feature(indicators[:, :0], indicators)


def of_numbers(x: Array, df: int = 3, knots_from: Array | None = None) -> Feature:
    """An orthogonal spline, whose first column is a straight line, and an indicator of any gaps."""
    known = np.isfinite(x)
    basis = np.zeros((len(x), 0))
    if known.any() and np.ptp(x[known]) > 0:
        # A wild value would otherwise be all that the straight line describes.
        low, high = np.quantile(x[known], [0.001, 0.999])
        own = np.clip(x[known], low, high) if high > low else x[known]
        source = own if knots_from is None or len(knots_from) == 0 else knots_from
        knots = np.unique(np.quantile(source, np.linspace(0.02, 0.98, df + 1)))
        raw = spline_basis(own, knots) if len(knots) > 2 else own[:, None]
        q, r = np.linalg.qr(raw - raw.mean(axis=0))
        sizes = np.abs(np.diag(r))
        basis = np.zeros((len(x), int((sizes > 1e-7 * sizes[0]).sum())))
        basis[known] = (q * np.sign(np.diag(r)))[:, sizes > 1e-7 * sizes[0]] * _SPREAD * np.sqrt(known.sum())
    return Feature(np.hstack([basis[:, :1], _centred(~known[:, None] * 1.0)]), basis[:, 1:])


def of_column(values: pd.Series, *, categories: bool) -> Feature:
    x = None if categories else as_numbers(values)
    return of_codes(as_labels(values).codes) if x is None else of_numbers(x)


def nelson_aalen(entry: Array, exit_time: Array, dead: Array, at: Array) -> Array:
    """The cumulative hazard of death from any cause."""
    times, deaths = np.unique(exit_time[dead], return_counts=True)
    entered = np.searchsorted(np.sort(np.where(entry > TIE, entry, -np.inf)), times)
    at_risk = np.maximum(entered - np.searchsorted(np.sort(exit_time), times), deaths)
    return np.append(0.0, np.cumsum(deaths / at_risk))[np.searchsorted(times, at, side="right")]


@dataclass(frozen=True)
class Outcome:
    """The event and the cumulative hazard at exit."""

    #: The event, the hazard, and their product.
    main: Array
    #: The bends of the hazard, for the dead and for the living.
    bends: Array
    #: Who entered late had survived until then.
    entry: Feature

    @classmethod
    def of(cls, follow_up: FollowUp) -> "Outcome":
        known = np.isfinite(follow_up.entry + follow_up.exit + follow_up.event)
        dead = known & (follow_up.event == 1)
        entered, hazard = (
            np.where(known, nelson_aalen(follow_up.entry[known], follow_up.exit[known], dead[known], at), np.nan)
            for at in (follow_up.entry, follow_up.exit)
        )
        curve, event = of_numbers(hazard, 6, hazard[dead]), _centred(dead[:, None] * 1.0)
        main = np.hstack([event, curve.main, 2 * _products(event, curve.main[:, :1])])
        bends = np.hstack([curve.bends * dead[:, None], curve.bends * ~dead[:, None]])
        return cls(main, bends, of_numbers(np.where(follow_up.entry > TIE, entered, 0.0)))

    def take(self, rows: Array) -> "Outcome":
        return Outcome(self.main[rows], self.bends[rows], self.entry.take(rows))


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), first.shape[1] * second.shape[1])


@dataclass(frozen=True)
class Design:
    matrix: Array
    #: The block of each column: 0 for the intercept, 1 for main effects, and others that are each shrunk as one.
    blocks: Array


def design(n_rows: int, outcome: Outcome | None, features: Mapping[Hashable, Feature], n_equations: int) -> Design:
    """The predictors, and as many of their products with the outcome and with each other as there is room for."""
    every: Sequence[Feature] = [*features.values(), *([outcome.entry] if outcome else [])]
    main = np.hstack([np.empty((n_rows, 0)), *(one.main for one in every), *([outcome.main] if outcome else [])])
    blocks = [np.ones((n_rows, 1)), main, *(one.bends for one in every)]
    pairs: list[list[tuple[Array, Array]]] = []
    if outcome is not None:
        blocks.append(outcome.bends)
        pairs += [[(one.main, outcome.main)] for one in features.values()]
        pairs.append([(one.bends, outcome.main[:, :2]) for one in features.values() if one.main.size])
    pairs.append([(first.main, second.main) for first, second in itertools.combinations(features.values(), 2)])
    room = _MOST_COEFFICIENTS // n_equations - sum(block.shape[1] for block in blocks)
    for block in pairs:
        if 0 < (width := sum(first.shape[1] * second.shape[1] for first, second in block)) <= room:
            blocks.append(np.hstack([_products(first, second) for first, second in block]) / _SPREAD)
            room -= width
    return Design(np.hstack(blocks), np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks]))
