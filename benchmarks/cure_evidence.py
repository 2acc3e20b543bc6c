"""How often a cure model warns that the data do not show cure, where nobody is cured and where some are."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from _common import options, show
from _truth import OtherCauses, draw_people, followed, gompertz, gompertz_cells

import relsurv_est as rs


class Disease(NamedTuple):
    """The uncured have the cumulative excess hazard rate·t^shape, and everyone has a ``lasting`` hazard besides."""

    patients: int
    cured: float
    rate: float
    shape: float = 1.0
    lasting: float = 1e-12
    follow_up: tuple[float, float] = (8, 15)


CURABLE = Disease(3000, 0.5, 1.0)
DESIGNS = {
    "nobody cured, 0.02 a year": [Disease(2000, 0, 0.02, follow_up=(0.5, 10))],
    "nobody cured, a falling hazard": [Disease(2000, 0, 0.3, 0.5, follow_up=(0.5, 10))],
    "nobody cured in one group of two": [CURABLE, Disease(3000, 0, 0.03)],
    "a steep fall, then 0.01 a year": [Disease(8000, 0.5, 1.0, lasting=0.01)],
    "cure after follow-up has ended": [Disease(3000, 0.4, 0.4, follow_up=(1, 4))],
    "half cured, 500 patients": [CURABLE._replace(patients=500)],
    "half cured, 8,000 patients": [CURABLE._replace(patients=8000)],
    "half cured, slowly": [Disease(8000, 0.5, 0.5)],
    "5% cured": [Disease(3000, 0.05, 1.5)],
    "90% cured": [Disease(8000, 0.9, 1.0)],
    "cure in both of two groups": [CURABLE, CURABLE._replace(cured=0.3)],
}


def draw(disease, rng):
    size = disease.patients
    people = draw_people(rng, size, (2000, 2005), mean=68)
    uncured = (rng.exponential(size=size) / disease.rate) ** (1 / disease.shape)
    causes = [
        np.where(rng.random(size) < disease.cured, np.inf, uncured),
        rng.exponential(size=size) / disease.lasting,
        OtherCauses(people, gompertz).deaths(rng, np.arange(size)),
    ]
    return followed(people, np.min(causes, axis=0), rng.uniform(*disease.follow_up, size))


def main():
    chosen = options(__doc__, repetitions=200)
    rng, table = np.random.default_rng(chosen.seed), rs.RateTable.from_frame(gompertz_cells(), by="sex", rate="rate")
    shares = {}
    for name, diseases in DESIGNS.items():
        terms = "C(group)" if len(diseases) > 1 else "1"
        model, warned = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {terms}", table, cure=True, df=3), 0
        for _ in range(chosen.repetitions):
            with warnings.catch_warnings(record=True, action="always") as caught:
                model.fit(pd.concat([draw(disease, rng).assign(group=k) for k, disease in enumerate(diseases)]))
            warned += any("anyone is cured" in str(warning.message) for warning in caught)
        shares[name] = 100 * warned / chosen.repetitions
    show(f"Per cent of {chosen.repetitions} cohorts", pd.DataFrame({"warned": shares}), 1)


if __name__ == "__main__":
    main()
