"""Agreement with the R packages relsurv and popEpi, which are run live through peers.R.

Curves are compared at 1, 5 and 10 years, models by their coefficients for sex and age, and the log-rank-type test
of sex by its statistic. Both sides get the same patients and the same rates. relsurv holds a curve level between
exits, where this library's keeps moving, so those curves are read at the last exit up to each time.
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _common import data_file, show

import relsurv_est as rs

YEAR = 365.241
DAYS = [365, 1826, 3652]
EVERYONE, EFFECTS = "Surv(time, dead) ~ 1", "Surv(time, dead) ~ female + age"
RATES = {"colrec": "slovenia_rates.csv", "melanoma": "finland_rates.csv", "ami": "slovenia_rates.csv"}


def read_patients(name):
    patients = pd.read_csv(data_file(f"{name}.csv"), parse_dates=["diagnosis"])
    if "age_days" in patients:
        patients["age"] = patients.age_days / YEAR
    if "exit" in patients:
        patients["days"] = (pd.to_datetime(patients.exit) - patients.diagnosis).dt.days
    return patients[["sex", "age", "diagnosis", "days", "dead"]].assign(female=1 * (patients.sex == "female"))


def run_peers(patients, rates):
    with tempfile.TemporaryDirectory() as folder:
        given, results = Path(folder, "patients.csv"), Path(folder, "results.csv")
        patients.to_csv(given, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), given, rates, results]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if run.returncode:
            raise SystemExit(f"peers.R failed. It needs the R packages relsurv and popEpi.\n{run.stderr}")
        return pd.read_csv(results), run.stdout.splitlines()[-1]


def run_library(patients, table):
    """This library's counterpart of each of the peers' methods, with rows in the same order."""
    patients = patients.assign(time=patients.days / YEAR, date=patients.diagnosis, older=patients.age >= 65)
    times = [patients.time[patients.days <= day].max() for day in DAYS]
    closing = (patients.diagnosis + pd.to_timedelta(patients.days, "D")).max()
    curves = {
        "rs.surv pohar-perme": rs.PoharPerme(EVERYONE, table),
        "rs.surv ederer1": rs.EdererI(EVERYONE, table),
        "rs.surv ederer2": rs.EdererII(EVERYONE, table),
        "rs.surv hakulinen": rs.Hakulinen(EVERYONE, table, closing_date=closing),
    }
    for method, estimator in curves.items():
        yield method, estimator.fit(patients).summary(times)
    crude = rs.ReferenceAdjustedCrude(EVERYONE, table).fit(patients)
    for cause in ("disease", "other"):
        yield f"cmp.rel {cause}", crude.summary(times, f"crude_{cause}")
    by_sex = rs.PoharPerme("Surv(time, dead) ~ sex", table, max_time=DAYS[-1] / YEAR).fit(patients)
    for method, strata in {"rs.diff": None, "rs.diff stratified": "older"}.items():
        yield method, pd.DataFrame({"estimate": [by_sex.logrank_test(strata).statistic], "se": np.nan})
    models = {
        "rstrans": rs.TransformedRS(EFFECTS, table),
        "rsmul": rs.MultiplicativeRS(EFFECTS, table),
        "rsadd": rs.PiecewiseExcessRS(EFFECTS, table, intervals=[0, 1, 2, 5]),
    }
    for method, model in models.items():
        yield method, model.fit(patients).coefficients().loc[["female", "age"]]
    for method, estimator in {"survtab e2": rs.EdererII, "survtab pp": rs.PoharPerme}.items():
        yield method, estimator(EVERYONE, table, intervals=1 / 12, form="exponential").fit(patients).summary([1, 5, 10])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", nargs="+", choices=list(RATES), default=list(RATES), help="ami is the quickest")
    parser.add_argument("--details", action="store_true", help="print every pair of values")
    chosen = parser.parse_args()
    if shutil.which("Rscript") is None:
        raise SystemExit("This script needs Rscript, with the R packages relsurv and popEpi.")
    pairs = {}
    for cohort in chosen.cohorts:
        patients, rates = read_patients(cohort), data_file(RATES[cohort])
        peers, versions = run_peers(patients, rates)
        for method, ours in run_library(patients, rs.RateTable.from_frame(pd.read_csv(rates), by="sex", rate="rate")):
            theirs = peers[peers.method == method].set_index("label")[["estimate", "se"]].add_prefix("peer_")
            pairs[method, cohort] = theirs.assign(estimate=ours.estimate.to_numpy(), se=ours.se.to_numpy())
    pairs = pd.concat(pairs, names=["method", "cohort"])
    print(versions)
    if chosen.details:
        show("Every comparison", pairs, 6)
    gaps = {
        "Largest absolute difference in the estimate": (pairs.estimate - pairs.peer_estimate, 6),
        "Largest difference in the standard error (% of the peer's)": (100 * (pairs.se / pairs.peer_se - 1), 2),
    }
    for title, (gap, digits) in gaps.items():
        largest = gap.abs().groupby(["method", "cohort"], sort=False).agg(lambda rows: rows.max(skipna=False))
        show(title, largest.unstack().loc[pairs.index.unique("method"), chosen.cohorts], digits)


if __name__ == "__main__":
    main()
