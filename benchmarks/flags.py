"""Whether a result without a flag keeps its level, in thousands of simulated areas.

Each cell has areas of one size, age and lethality. They are recorded as a registry would: diagnoses over ten years,
follow-up in days to a closing date five years later, and a few emigrants. Shares and coverage are in per cent.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from _common import options
from _truth import OtherCauses, followed, gompertz

import relsurv_est as rs

TIMES = [1, 5, 10]
SIZES = [20, 50, 100, 200, 500, 1000, 2000]
#: The mean age and its spread.
AGES = {"young": (42, 15), "middle": (60, 13), "old": (72, 11)}
#: The cumulative excess hazard at one year, at age 60. Five-year net survival there is 0.95, 0.59 and 0.09.
LETHALITY = {"mild": 0.02, "moderate": 0.2, "lethal": 0.9}
SHAPE, SLOPE = 0.6, 0.015
#: ICSS 3, 2 and 1.
STANDARDS = {"young": 3, "middle": 2, "old": 1}
ANALYSES = {
    "net": (rs.PoharPerme, None, {}),
    "life table": (rs.PoharPerme, None, {"intervals": 0.25}),
    "strata": (rs.PoharPerme, "strata", {}),
    "weights": (rs.PoharPerme, "weights", {}),
}


def life_table():
    axes = {"sex": ["female", "male"], "year": range(2000, 2020), "age": range(110)}
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    rates = gompertz(cells.age, cells.year, cells.sex == "male")
    return rs.RateTable.from_frame(cells.assign(rate=rates), by="sex", rate="rate")


class Population:
    """A pool of kinds of patient, from which every area draws. The mean over the pool is the truth."""

    def __init__(self, rng, ages, lethality):
        age = rng.normal(*AGES[ages], 8000)
        age = age[(age >= 15) & (age < 90)][:4000]
        self.pool = pd.DataFrame(
            {"age": age, "sex": rng.choice(["female", "male"], 4000), "date": rng.uniform(2000, 2010, 4000)}
        )
        self.other = OtherCauses(self.pool, gompertz)
        self.scale = LETHALITY[lethality] * np.exp(SLOPE * (age - 60))
        self.standard = rs.Standard.icss(STANDARDS[ages])

    def truth(self, standardised):
        net = pd.DataFrame(np.exp(-self.scale[:, None] * np.array(TIMES) ** SHAPE), columns=TIMES)
        if not standardised:
            return net.mean()
        return net.groupby(age_group(self.pool.age)).mean().T @ self.standard.to_frame().weight

    def areas(self, rng, size, count):
        kinds = rng.integers(len(self.pool), size=size * count)
        disease = (rng.exponential(size=len(kinds)) / self.scale[kinds]) ** (1 / SHAPE)
        other = np.concatenate(
            [self.other.deaths(rng, part) for part in np.array_split(kinds, 1 + len(kinds) // 20000)]
        )
        people = self.pool.iloc[kinds].assign(area=np.arange(len(kinds)) // size)
        end = np.minimum(2015 - people.date.to_numpy(), rng.exponential(200, len(kinds)))
        patients = followed(people, np.minimum(disease, other), end)
        return patients.assign(time=np.round(patients.time * 365.241) / 365.241)


def age_group(age):
    return np.searchsorted([45, 55, 65, 75], age, side="right")


def results(population, patients, table, analysis):
    kind, standardize, further = ANALYSES[analysis]
    if standardize:
        further = {"standard": population.standard, "standardize": standardize}
        n_strata = pd.Series(age_group(patients.age)).groupby(patients.area).transform("nunique")
        patients = patients[n_strata == 5]  # An empty stratum is refused.
    if patients.empty:
        return None
    rows = kind("Surv(time, dead) ~ area", table, max_time=10, **further).fit(patients).summary(TIMES)
    truth = rows.time.map(population.truth(standardize))
    return rows.assign(analysis=analysis, truth=truth, covered=(rows.lower <= truth) & (truth <= rows.upper))


def simulated(seed, repetitions, analyses):
    table, found = life_table(), []
    for cell, (ages, lethality) in enumerate(itertools.product(AGES, LETHALITY)):
        population = Population(np.random.default_rng([seed, cell]), ages, lethality)
        for size in SIZES:
            patients = population.areas(np.random.default_rng([seed, cell, size]), size, repetitions)
            each = pd.concat([results(population, patients, table, analysis) for analysis in analyses])
            found.append(each.assign(ages=ages, lethality=lethality, size=size))
    return pd.concat(found, ignore_index=True)


def scores(rows):
    flagged, estimated = rows.flag != "", rows.estimate.notna()
    return pd.Series(
        {
            "rows": len(rows),
            "flagged": 100 * flagged.mean(),
            "coverage, unflagged": 100 * rows.covered[~flagged].mean(),
            "coverage, flagged": 100 * rows.covered[flagged & estimated].mean(),
        }
    )


def main():
    chosen = options(__doc__, {"analyses": list(ANALYSES)}, repetitions=1000)
    warnings.simplefilter("ignore")
    rows = simulated(chosen.seed, chosen.repetitions, chosen.analyses)
    columns = ["flag", "estimate", "covered"]
    for margin in ("analysis", "size", "ages", "lethality", "time"):
        print(rows.groupby(margin, sort=False)[columns].apply(scores).round(1).to_string(), end="\n\n")
    cells = (
        rows[rows.flag == ""].groupby(["analysis", "ages", "lethality", "size", "time"]).covered.agg(["mean", "size"])
    )
    outside = np.maximum(0.935 - cells["mean"], cells["mean"] - 0.965) > 2 * np.sqrt(0.95 * 0.05 / cells["size"])
    print(f"Of {len(cells)} cells, these miss 93.5 to 96.5% by over two Monte Carlo errors:")
    print(cells[outside].round(3).to_string())


if __name__ == "__main__":
    main()
