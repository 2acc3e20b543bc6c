"""The R packages relsurv and popEpi, and this library's counterpart of each of their results.

The tests and benchmarks/peers.py share it. Patients have the columns that peers.R names. relsurv holds a curve level
between exits, where this library's keeps moving, so those curves are read at the last exit up to each time.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import relsurv_est as rs

YEAR = 365.241
DAYS = [365, 1826, 3652]
EVERYONE = "Surv(time, dead) ~ 1"
EFFECTS = "Surv(time, dead) ~ female + age"


def run_peers(patients, rates):
    """The peers' results for a frame of patients and a file of rates, and a line that names their versions."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This script needs Rscript, with the R packages relsurv and popEpi.")
    with tempfile.TemporaryDirectory() as folder:
        given, results = Path(folder, "patients.csv"), Path(folder, "results.csv")
        patients.to_csv(given, index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), given, rates, results]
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


def side_by_side(peers, patients, rates):
    """The peers' estimates and standard errors beside this library's, by method and label."""
    table = rs.RateTable.from_frame(rates, by="sex", rate="rate")
    pairs = {}
    for method, ours in run_library(patients, table):
        theirs = peers[peers.method == method].set_index("label")[["estimate", "se"]].add_prefix("peer_")
        pairs[method] = theirs.assign(estimate=ours.estimate.to_numpy(), se=ours.se.to_numpy())
    return pd.concat(pairs, names=["method"])
