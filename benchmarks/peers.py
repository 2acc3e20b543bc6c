"""Agreement with the R packages relsurv and popEpi, which are run live through tests/peers/peers.R.

Curves are compared at 1, 5 and 10 years, models by their coefficients for sex and age, and the log-rank-type test
of sex by its statistic. Both sides get the same patients and the same rates.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from _common import data_file, show

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "peers"))
from counterparts import YEAR, run_peers, side_by_side

RATES = {"colrec": "slovenia_rates.csv", "melanoma": "finland_rates.csv", "ami": "slovenia_rates.csv"}


def read_patients(name):
    patients = pd.read_csv(data_file(f"{name}.csv"), parse_dates=["diagnosis"])
    if "age_days" in patients:
        patients["age"] = patients.age_days / YEAR
    if "exit" in patients:
        patients["days"] = (pd.to_datetime(patients.exit) - patients.diagnosis).dt.days
    return patients[["sex", "age", "diagnosis", "days", "dead"]].assign(female=1 * (patients.sex == "female"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", nargs="+", choices=list(RATES), default=list(RATES), help="ami is the quickest")
    parser.add_argument("--details", action="store_true", help="print every pair of values")
    chosen = parser.parse_args()
    pairs = {}
    for cohort in chosen.cohorts:
        patients, rates = read_patients(cohort), data_file(RATES[cohort])
        peers, versions = run_peers(patients, rates)
        pairs[cohort] = side_by_side(peers, patients, pd.read_csv(rates))
    pairs = pd.concat(pairs, names=["cohort"]).swaplevel("cohort", "method")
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
