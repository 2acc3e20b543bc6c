"""Simulate a life table and a cohort, and record what relsurv and popEpi make of them. Nothing here is real data.

It needs Rscript with both packages, and writes the three CSV files beside it:

    cd tests && python -m peers.freeze
"""

from pathlib import Path

import numpy as np
import pandas as pd
from peers.counterparts import YEAR, run_peers

HERE = Path(__file__).parent
SEED = 1
N_PATIENTS = 500
FIRST_DIAGNOSIS = pd.Timestamp("2000-01-01")
CLOSING = pd.Timestamp("2014-12-31")


def population_rate(age, year, female):
    """Gompertz's law, a third lower for women, and falling by 2% a year."""
    return 0.025 * np.exp(0.09 * (age - 70) - 0.4 * female - 0.02 * (year - 2000))


def life_table():
    axes = {"sex": ["female", "male"], "year": [2000, 2005, 2010, 2015], "age": range(40, 100)}
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return cells.assign(rate=population_rate(cells.age + 0.5, cells.year + 2.5, cells.sex == "female").round(6))


def cohort(rng):
    """Patients diagnosed over six years and followed to one closing date, unless they are lost before it."""
    female = rng.integers(2, size=N_PATIENTS)
    age = rng.uniform(45, 80, N_PATIENTS).round(3)
    diagnosis = FIRST_DIAGNOSIS + pd.to_timedelta(rng.integers(6 * 365, size=N_PATIENTS), "D")
    rate = population_rate(age, diagnosis.year.to_numpy(), female)
    growth = 0.09 - 0.02
    other_death = np.log1p(growth * rng.exponential(size=N_PATIENTS) / rate) / growth
    disease_death = 14 * rng.weibull(0.8, N_PATIENTS) * np.exp(0.4 * female - 0.02 * (age - 65))
    death = np.ceil(YEAR * np.minimum(other_death, disease_death))
    loss = np.ceil(YEAR * rng.exponential(50, N_PATIENTS))
    censoring = np.minimum(loss, (CLOSING - diagnosis).days)
    columns = {
        "sex": np.where(female, "female", "male"),
        "female": female,
        "age": age,
        "diagnosis": diagnosis,
        "days": np.minimum(death, censoring).astype(int),
        "dead": (death <= censoring).astype(int),
    }
    return pd.DataFrame(columns)


def main():
    life_table().to_csv(HERE / "rates.csv", index=False)
    patients = cohort(np.random.default_rng(SEED))
    patients.to_csv(HERE / "patients.csv", index=False)
    results, versions = run_peers(patients, HERE / "rates.csv")
    (HERE / "results.csv").write_text(f"# {versions}\n{results.to_csv(index=False, float_format='%.12g')}")


if __name__ == "__main__":
    main()
