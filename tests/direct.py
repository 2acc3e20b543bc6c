"""The definitions, evaluated slowly for every patient at every time. Nothing here comes from the library."""

from itertools import pairwise

import numpy as np
import pandas as pd

import relsurv_est as rs

EVERYONE = "Surv(time, dead) ~ 1"
LATE = "Surv(time, dead, entry=entry) ~ 1"


def constant_table(rate):
    return rs.RateTable.from_frame(pd.DataFrame({"age": [0], "rate": [rate]}), year=None, rate="rate")


class Hazards:
    """Each patient's population hazard as a step function of the time since diagnosis."""

    def __init__(self, table, patients, horizon):
        cells = table.to_frame()
        ages = np.unique(cells.age)
        years = np.unique(cells.year) if "year" in cells else None
        date = patients["date"] if years is not None else None
        if date is not None and date.dtype.kind == "M":
            date = date.dt.year + (date.dt.day_of_year - 1) / (365 + date.dt.is_leap_year)
        grids = {}
        self.edges, self.rates = [], []
        for i in range(len(patients)):
            key = tuple(patients[name].iloc[i] for name in table.strata)
            if key not in grids:
                own = (
                    cells[np.all([cells[name] == level for name, level in zip(table.strata, key, strict=True)], axis=0)]
                    if key
                    else cells
                )
                grids[key] = (
                    own.sort_values([c for c in ("year", "age") if c in own]).rate.to_numpy().reshape(-1, len(ages))
                )
            age = patients["age"].iloc[i]
            edges = np.concatenate([[0, horizon], ages - age, [] if years is None else years - date.iloc[i]])
            edges = np.unique(edges[(edges >= 0) & (edges <= horizon)])
            middle = (edges[1:] + edges[:-1]) / 2
            a = np.maximum(np.searchsorted(ages, age + middle) - 1, 0)
            y = 0 if years is None else np.maximum(np.searchsorted(years, date.iloc[i] + middle) - 1, 0)
            self.edges.append(edges)
            self.rates.append(grids[key][y, a])

    def cumulative(self, t):
        pairs = zip(self.edges, self.rates, strict=True)
        return np.array(
            [np.interp(t, edges, np.append(0, np.cumsum(rates * np.diff(edges)))) for edges, rates in pairs]
        )

    def rate(self, t):
        pairs = zip(self.edges, self.rates, strict=True)
        return np.array([rates[np.searchsorted(edges, t, side="right") - 1] for edges, rates in pairs])

    def own(self, method, times):
        return np.diagonal(getattr(self, method)(np.asarray(times)))


def weighted_estimate(patients, table, reference, times, weight=None, form="product-limit"):
    """Sasieni and Brentnall's (2) and (5), and Rutherford's split of the all-cause probability."""
    exit_, dead = patients.time.to_numpy(), patients.dead.to_numpy(bool)
    entry = patients.entry.to_numpy() if "entry" in patients else np.zeros(len(patients))
    c = np.ones(len(patients)) if weight is None else np.asarray(weight, float)
    horizon = max(*times, exit_.max()) + 1
    own, other = Hazards(table, patients, horizon), Hazards(reference, patients, horizon)
    grid = np.unique(np.concatenate([*own.edges, *other.edges, entry, exit_, times, np.arange(0, horizon, 0.125)]))
    nodes, node_weights = np.polynomial.legendre.leggauss(8)
    state = dict.fromkeys(["relative_survival", "all_cause_survival"], 1.0) | dict.fromkeys(
        ["crude_other", "log_variance", "years_lost_other", "years_alive"], 0.0
    )
    results = {}
    for a, b in pairwise([-1.0, *grid[grid <= max(times)]]):
        at_risk = ((entry < b) | (entry == 0)) & (exit_ >= b) & (c > 0)
        if a >= 0:
            u, du = (a + b) / 2 + (b - a) / 2 * nodes, (b - a) / 2 * node_weights
            alive, dying = np.full(8, state["all_cause_survival"]), np.zeros(8)
            if at_risk.any():
                points = np.concatenate([u, [a, b]])
                w = (c * at_risk)[:, None] * np.exp(own.cumulative(points) - other.cumulative(points))
                total = w.sum(axis=0)
                state["relative_survival"] *= np.exp(du @ ((w[:, :8] * own.rate(u)).sum(axis=0) / total[:8]))
                alive = alive * total[:8] / total[8]
                dying = alive * (w[:, :8] * other.rate(u)).sum(axis=0) / total[:8]
                state["all_cause_survival"] *= total[9] / total[8]
            state["years_alive"] += du @ alive
            state["years_lost_other"] += state["crude_other"] * (b - a) + du @ (dying * (b - u))
            state["crude_other"] += du @ dying
        w = c * at_risk * np.exp(own.cumulative(b) - other.cumulative(b))
        if (dies := at_risk & dead & (exit_ == b)).any():
            jump = w[~dies].sum() / w.sum() if form == "product-limit" else np.exp(-w[dies].sum() / w.sum())
            state["relative_survival"] *= jump
            state["all_cause_survival"] *= jump
            state["log_variance"] += ((w[dies] / w.sum()) ** 2).sum()
        results[b] = {**state, "n_risk": at_risk.sum(), "n_effective": w.sum() ** 2 / (w**2).sum() if w.any() else 0.0}
    table = pd.DataFrame([results[t] for t in times])
    last = exit_[(c > 0) & ((exit_ > entry) | (entry == 0))].max()
    table.loc[np.array(times) > last, list(state)] = np.nan
    return table
