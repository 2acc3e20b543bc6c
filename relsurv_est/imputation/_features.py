"""The predictors of an imputation model (White and Royston 2009): categories, splines and the outcome."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..cohort._outcome import FollowUp
from ..core._types import TIE, Array
from ..design._splines import spline_basis
from ..nonparametric.risk_sets._kaplan_meier import Spells, kaplan_meier
from ._columns import FEW_VALUES, as_labels, as_numbers

#: A measurement has the spread of an even split in two, so that one prior suits both.
SPREAD = 0.5


@dataclass(frozen=True)
class Measurement:
    """A number as centred columns: those that are always fitted freely, and those that bend a straight line."""

    main: Array
    bends: Array

    def take(self, rows: Array) -> "Measurement":
        return Measurement(self.main[rows], self.bends[rows])


@dataclass(frozen=True)
class Categories:
    """Each row's level, of which "missing" may be one."""

    codes: Array
    size: int
    #: How high the mortality of each level is, in all its patients. It tells of a hospital's mix of stages, also
    #: through those whose own stage is missing.
    mortality: Array | None = None

    def take(self, rows: Array) -> "Categories":
        return replace(self, codes=self.codes[rows])


Feature = Measurement | Categories


def _centred(columns: Array) -> Array:
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return columns - columns.mean(axis=0)


def of_codes(codes: Array) -> Categories:
    levels, codes = np.unique(codes, return_inverse=True)
    return Categories(codes, len(levels))


def of_numbers(x: Array, df: int = 3, knots_from: Array | None = None) -> Measurement:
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
        basis[known] = (q * np.sign(np.diag(r)))[:, sizes > 1e-7 * sizes[0]] * SPREAD * np.sqrt(known.sum())
    return Measurement(np.hstack([basis[:, :1], _centred(~known[:, None] * 1.0)]), basis[:, 1:])


def of_column(values: pd.Series, outcome: "OutcomeFeatures | None", *, categories: bool) -> Feature:
    labels = as_labels(values)
    x = None if categories or len(labels.levels) <= FEW_VALUES else as_numbers(values)
    if x is not None:
        return of_numbers(x)
    factor = of_codes(labels.codes)
    if outcome is None:
        return factor
    # One death is added to each side, so that a small level does not stand out by chance.
    observed, expected = (np.bincount(factor.codes, own) + 1 for own in (outcome.dead, outcome.expected))
    return replace(factor, mortality=np.log(observed / expected))


@dataclass(frozen=True)
class OutcomeFeatures:
    """The event and the cumulative hazard at exit."""

    #: The event, the hazard, and their product.
    main: Array
    #: The bends of the hazard, the simplest first.
    bends: Array
    dead: Array
    #: The cumulative hazard from entry to exit.
    expected: Array
    #: Who entered late had survived until then.
    entry: Measurement

    @classmethod
    def of(cls, follow_up: FollowUp) -> "OutcomeFeatures":
        known = np.isfinite(follow_up.entry + follow_up.exit + follow_up.event)
        dead = known & (follow_up.event == 1)
        spells = Spells(follow_up.entry[known], follow_up.exit[known], dead[known], np.ones(known.sum()))
        at_both_ends = kaplan_meier(spells, np.array([follow_up.entry, follow_up.exit])).nelson_aalen
        entered, hazard = np.where(known, at_both_ends, np.nan)
        curve = of_numbers(hazard, 6, hazard[dead])
        event = _centred(dead[:, None] * 1.0)
        main = np.hstack([event, curve.main, 2 * products(event, curve.main[:, :1])])
        return cls(
            main,
            curve.bends,
            dead,
            np.nan_to_num(hazard - entered * (follow_up.entry > TIE)),
            of_numbers(np.where(follow_up.entry > TIE, entered, 0.0)),
        )

    def take(self, rows: Array) -> "OutcomeFeatures":
        return OutcomeFeatures(
            self.main[rows], self.bends[rows], self.dead[rows], self.expected[rows], self.entry.take(rows)
        )


def products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), first.shape[1] * second.shape[1])
