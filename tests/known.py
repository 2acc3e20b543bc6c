"""Cohorts whose true net survival is known, simulated apart from the library."""

from itertools import pairwise

import numpy as np
import pandas as pd

import relsurv_est as rs

EVERYONE = "Surv(time, dead) ~ 1"
AGES = np.arange(111)
RATES = np.minimum(np.exp(-10 + 0.09 * (AGES + 0.5)), 0.9)
CELLS = pd.DataFrame({"age": AGES, "rate": RATES})
TABLE = rs.RateTable.from_frame(CELLS, year=None, rate="rate")
_EDGES = np.append(AGES, 400)
_HAZARD = np.append(0, np.cumsum(RATES * np.diff(_EDGES)))


def simulate(n, seed=0, *, ages=(45, 88), level=0.15, slope=0.03, shape=0.7, censor=(3, 15), cured=0.0, ratio=1.0):
    """``death`` is the time of death, seen or not. ``ratio`` multiplies the population's mortality."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(*ages, n)
    other = np.interp(np.interp(age, _EDGES, _HAZARD) + rng.exponential(size=n) / ratio, _HAZARD, _EDGES) - age
    disease = (rng.exponential(size=n) / (level * np.exp(slope * (age - 68)))) ** (1 / shape)
    death, end = np.minimum(other, np.where(rng.random(n) < cured, np.inf, disease)), rng.uniform(*censor, n)
    arm = rng.choice(["a", "b"], n)
    return pd.DataFrame({"age": age, "arm": arm, "death": death, "time": np.minimum(death, end), "dead": death <= end})


def net(age, t, *, level=0.15, slope=0.03, shape=0.7):
    return np.exp(-level * np.exp(slope * (np.asarray(age) - 68)) * t**shape)


def in_episodes(patients, cuts):
    """The same follow-up in several rows a patient, with ``id`` and ``start``."""
    whole, bounds = patients.assign(id=np.arange(len(patients))), [0, *cuts, np.inf]
    rows = [
        whole.assign(start=float(a), dead=whole.dead & (whole.time <= b), time=np.minimum(whole.time, b))[
            whole.time > a
        ]
        for a, b in pairwise(bounds)
    ]
    return pd.concat(rows, ignore_index=True)


def closed(patients, dates, closing):
    """Diagnosed on these decimal dates, and followed until a closing one."""
    return patients.assign(
        date=dates, time=np.minimum(patients.death, closing - dates), dead=patients.death <= closing - dates
    )
