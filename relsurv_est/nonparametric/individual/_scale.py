"""Follow-up on the scale Λ*, and the censoring that comes with it.

The young move slowly along that scale, so the same years of follow-up censor them earlier on it than the old. If the
chance of dying by a given y also depends on age, as it does for most diseases, that censoring is informative. Weighting
by the inverse chance of still being followed mends it, but only up to the y that everyone can reach.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...cohort._clusters import episodes
from ...cohort._cohort import Cohort
from ...columns._labels import Groups, members
from ...core import _rules as rules
from ...core._significance import chi_squared_test
from ...core._types import TIE, Array
from ...core._warnings import held_warnings
from ..groups._logrank import MOST_SUMS, logrank
from ..risk_sets._kaplan_meier import Spells, kaplan_meier

#: The most rows that the cohort is cut into, and the most stretches of each.
_MOST_ROWS, _MOST_STRETCHES = 3_000_000, 24
#: Up to this many groups, the test of age is made within them.
_MOST_STRATA = 20
#: Groups differ in age only if that explains this share too: the chi-squared statistic for each patient.
_AGE_ASSOCIATION = 0.01


def transformed(cohort: Cohort, rates: Array | None = None) -> Cohort:
    """The cohort on the time scale Λ*, with no population mortality left."""
    people = cohort.people.with_rates(rates)
    entry, exit_time = people.hazard_until(cohort.entry), people.hazard_until(cohort.exit)
    return replace(cohort, people=people.with_rates(np.zeros_like(people.rates)), entry=entry, exit=exit_time, unit=0.0)


def _coded(codes: Array) -> Groups:
    levels, codes = np.unique(codes, return_inverse=True)
    return Groups(codes, {}, len(levels))


def _differs(cohort: Cohort, between: Array, within: Array) -> bool:
    rows = cohort.thinned_rows(MOST_SUMS // (2 * (int(between.max()) + 1)), between, within)
    tested = cohort.take(rows)
    try:
        with held_warnings():
            return (
                logrank(tested, tested.weight, _coded(between[rows]), _coded(within[rows])).p_value
                < rules.INFORMATIVE_CENSORING_LEVEL
            )
    except ValueError:  # There is nothing to compare.
        return False


def _pace(cohort: Cohort) -> Array:
    """Each patient's third of the cohort by how fast they move along the scale."""
    rate = cohort.people.rates.ravel()[cohort.people.cells(0.0)]
    return np.searchsorted(np.nanquantile(rate, [1 / 3, 2 / 3]), rate)


def depends_on_age(cohort: Cohort, within: Array | None = None) -> bool:
    """Whether those who move fast along the scale die at another rate on it than those who move slowly."""
    if within is None or within.max() >= _MOST_STRATA:
        within = np.zeros(len(cohort), int)
    return _differs(transformed(cohort), _pace(cohort), within)


def _censorings(cohort: Cohort) -> Array:
    return ~cohort.dead if cohort.resumes is None or cohort.goes_on is None else ~cohort.dead & ~_is_resumed(cohort)


def _is_resumed(cohort: Cohort) -> Array:
    assert cohort.clusters is not None
    found = episodes(cohort.entry, cohort.exit, cohort.dead, [cohort.clusters, cohort.people.age])
    return np.zeros(len(cohort), bool) if found is None else found.goes_on


def follow_up_differs(cohort: Cohort, between: Array) -> bool:
    """Whether some of these kinds of patient are censored earlier than others, or enter later."""
    immortal = cohort.people.with_rates(np.zeros_like(cohort.people.rates))
    return _differs(replace(cohort, people=immortal, dead=_censorings(cohort)), between, np.zeros(len(cohort), int))


def ages_differ(cohort: Cohort, between: Array) -> bool:
    table = pd.crosstab(between, _pace(cohort)).to_numpy()
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    df = (table.shape[0] - 1) * (table.shape[1] - 1)
    statistic = ((table - expected) ** 2 / expected).sum()
    return (
        df > 0
        and statistic > _AGE_ASSOCIATION * table.sum()
        and chi_squared_test(statistic, df).p_value < rules.INFORMATIVE_CENSORING_LEVEL
    )


class Following:
    """The chance G(t) of not having been censored, in stretches of real time."""

    def __init__(self, cohort: Cohort, mass: Array) -> None:
        spells = Spells(cohort.entry, cohort.exit, _censorings(cohort), mass)
        self.time = np.unique(cohort.exit[spells.dead & (mass > 0)])
        self.chance = kaplan_meier(spells, self.time).survival

    def until(self, least: float) -> float:
        """When the chance falls below ``least``."""
        return float(np.append(self.time, np.inf)[np.searchsorted(-self.chance, -least, side="right")])

    def cuts(self, count: int) -> Array:
        """Times between which the chance falls by equal factors."""
        return np.array([self.until(least) for least in np.geomspace(0.999, rules.LEAST_FOLLOWED, count)])

    def mean(self, edges: Array) -> Array:
        """The chance in each stretch between some finite edges."""
        points = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(8) + 0.5) / 8
        return np.append(1.0, self.chance)[np.searchsorted(self.time, points)].mean(axis=1)


def _stretches(cohort: Cohort, edges: Array) -> tuple[Array, Array, Cohort]:
    """The rows cut at some edges, and censored at the last: each piece's row and stretch, and the pieces."""
    first = np.searchsorted(edges, cohort.entry + TIE, side="right") - 1
    last = np.clip(np.searchsorted(edges, cohort.exit - TIE) - 1, 0, len(edges) - 2)
    count = np.maximum(last - first + 1, 0)
    row = np.repeat(np.arange(len(cohort)), count)
    stretch = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(count) - count, count)
    pieces = cohort.take(row).censored(edges[stretch + 1])
    return row, stretch, replace(pieces, entry=np.maximum(pieces.entry, edges[stretch]))


def _edges(cohort: Cohort, cuts: Array, end: float) -> Array:
    end = min(end, cohort.exit.max() + 1)
    return np.unique(np.concatenate([[0.0], cuts[cuts < end], [end]]))


def _count(n_rows: int) -> int:
    return int(np.clip(_MOST_ROWS // n_rows, 4, _MOST_STRETCHES))


def reach(cohort: Cohort) -> float:
    """The Λ* that all but a few of these patients could be followed to. Under late entry no weights are made."""
    end = 0.0 if cohort.truncated else Following(cohort, cohort.weight).until(rules.LEAST_FOLLOWED)
    if np.isinf(end):
        return np.inf
    hazard = np.nan_to_num(cohort.people.hazard_at(np.array([end]))[:, 0], nan=np.inf)
    return float(np.quantile(hazard, rules.MOST_LEFT_OUT, method="lower"))


def as_if_uncensored(cohort: Cohort, mass: Array, limit: float) -> tuple[Array, Spells]:
    """Spells on the scale Λ* whose mass is a weight of 1/G up to ``limit`` and of 1 beyond, and the row of each."""
    following = Following(cohort, mass)
    edges = _edges(cohort, following.cuts(_count(len(cohort))), np.inf)
    row, stretch, pieces = _stretches(cohort, edges)
    early, late = transformed(pieces), transformed(cohort)
    weight = 1 / np.maximum(following.mean(edges), rules.LEAST_FOLLOWED)[stretch]
    below, above = np.flatnonzero(early.entry < limit), np.flatnonzero(late.exit > limit + TIE)
    early = early.take(below).censored(limit)
    spells = Spells(
        np.append(early.entry, np.maximum(late.entry[above], limit)),
        np.append(early.exit, late.exit[above]),
        np.append(early.dead, late.dead[above]),
        np.append(weight[below], np.ones(len(above))),
    )
    return np.append(row[below], above), spells


def equally_followed(cohort: Cohort, groups: Groups) -> tuple[Array, Cohort]:
    """The cohort in pieces, weighted so that every group is censored as the most censored is; and each piece's row."""
    each = [Following(cohort.take(rows), cohort.weight[rows]) for rows in members(groups.codes, groups.size)]
    cuts = np.concatenate([following.cuts(_count(len(cohort))) for following in each])
    end = min(following.until(rules.LEAST_FOLLOWED / 5) for following in each)
    cuts = np.unique(cuts[cuts < end])
    edges = _edges(cohort, cuts[:: max(len(cuts) // _count(len(cohort)), 1)], end)
    chances = np.array([following.mean(edges) for following in each])
    row, stretch, pieces = _stretches(cohort, edges)
    ratio = (chances.min(axis=0) / np.maximum(chances, 1e-12))[groups.codes[row], stretch]
    clusters = row if cohort.clusters is None else pieces.clusters
    return row, replace(pieces, weight=pieces.weight * ratio, weighted=True, clusters=clusters)
