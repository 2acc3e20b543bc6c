"""What the benchmark scripts share: the public data, the command line, and the scoring of simulations."""

import argparse
import atexit
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import relsurv_est as rs

DATA = Path(os.environ.get("RELSURV_EST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")

#: The files that data.R writes from the installed R packages.
FROM_R = ("colrec.csv", "ami.csv", "slovenia_rates.csv", "usa_1980_rates.csv")
#: The files that are made from Paul Dickman's teaching data, with the name of each download.
FROM_STATA = {"colon.csv": "colon.dta", "melanoma.csv": "melanoma.dta", "finland_rates.csv": "popmort.dta"}

#: Gauffin's model (13) of population mortality: splines in age and year, with every pairwise interaction.
SMOOTH_MORTALITY = (
    "deaths ~ rcs(age, 4) + rcs(year, 2) + sex + rcs(age, 2):sex + rcs(year, 2):sex + rcs(age, 2):rcs(year, 2)"
)

#: The coverage, in per cent, that counts as nominal for a 95% interval.
NOMINAL = (93.5, 96.5)


def data_file(name):
    """The path of a public data file. If it cannot be had the script ends, saying where to get it."""
    if name in FROM_R:
        return r_data() / name
    if (DATA / name).is_file():
        return DATA / name
    if name in FROM_STATA:
        download = FROM_STATA[name]
        if (DATA / download).is_file():
            from_stata(DATA / download).to_csv(scratch() / name, index=False)
            return scratch() / name
        source = f"https://pauldickman.com/data/{download}"
    else:
        download, source = name, "the Human Mortality Database, https://www.mortality.org (it asks you to register)"
    raise SystemExit(
        f"This script needs {download}. Download it from {source} and save it as {DATA / download}, or set "
        "RELSURV_EST_DATA to the folder that holds your downloads. docs/validation.md lists all the files."
    )


@cache
def scratch():
    """A folder that lasts as long as the script."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


@cache
def r_data():
    """A folder that holds the files FROM_R, written from the installed packages."""
    needs = (
        "This script takes its data from the R packages relsurv and survival. Install them with "
        "`apt install r-cran-relsurv` on Debian or Ubuntu, or with install.packages('relsurv') in R."
    )
    if shutil.which("Rscript") is None:
        raise SystemExit(f"Rscript was not found. {needs}")
    command = ["Rscript", Path(__file__).with_name("data.R"), scratch()]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        raise SystemExit(f"{needs}\n{run.stderr}")
    return scratch()


def from_stata(path):
    """One of the Finnish cohorts, or their life table, with the columns that the scripts read."""
    frame = pd.read_stata(path)
    frame["sex"] = frame.sex.astype(str).str.lower().replace({"1": "male", "2": "female"})
    if "prob" in frame:
        frame["rate"] = -np.log(frame.prob.astype(float))
        return frame.rename(columns={"_year": "year", "_age": "age"})[["sex", "year", "age", "rate"]]
    frame = frame.rename(columns={"dx": "diagnosis", "yydx": "year", "surv_mm": "months"})
    frame["dead"] = 1 * frame.status.astype(str).str.startswith("Dead")
    return frame[["sex", "age", "diagnosis", "exit", "year", "months", "status", "dead", "stage", "subsite"]]


def hmd_counts(country):
    """A country's deaths and person-years from the Human Mortality Database."""
    return rs.read_hmd(*(data_file(f"hmd/{country}.{kind}_1x1.txt") for kind in ("Deaths", "Exposures")))


def options(description, lists=None, **counts):
    """Read the command line: ``--seed``, and an option for each of ``counts``, whose values are the defaults.

    Each of ``lists`` makes an option that picks some of its values.
    """
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {**counts, "seed": 1}.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, default=default, help="default: %(default)s")
    for name, values in (lists or {}).items():
        parser.add_argument(f"--{name}", nargs="+", choices=values, default=values)
    chosen = parser.parse_args()
    if too_few := [name for name in counts if getattr(chosen, name) < 2]:
        parser.error(f"--{too_few[0].replace('_', '-')} must be 2 or more")
    return chosen


def performance(results, by):
    """Score repeated results, which have the columns of ``summary`` and a ``truth``, within the groups ``by``.

    ``sd`` is that of the errors and ``se`` the root mean square standard error. Coverage and its Monte Carlo
    error are in per cent, of the repetitions that gave an estimate; ``failed`` counts the others.
    """
    error = results.estimate - results.truth
    covered = ((results.lower <= results.truth) & (results.truth <= results.upper)).astype(float).where(error.notna())
    groups = results.assign(error=error, variance=results.se**2, covered=covered).groupby(by, sort=False)
    count, share = groups.error.count(), groups.covered.mean()
    return pd.DataFrame(
        {
            "truth": groups.truth.mean(),
            "bias": groups.error.mean(),
            "bias_mc": groups.error.sem(),
            "sd": groups.error.std(),
            "se": np.sqrt(groups.variance.mean()),
            "coverage": (100 * share).round(2),
            "coverage_mc": 100 * np.sqrt(share * (1 - share) / count),
            "outside": np.where((100 * share).round(6).between(*NOMINAL), "", "*"),
            "failed": groups.size() - count,
        }
    )


def show(title, table, digits=4, **digits_of):
    """Print a table under a title, with ``digits`` decimals except in the columns named."""
    places = {"coverage": 1, "coverage_mc": 1, **digits_of}
    formats = {name: f"{{:.{places.get(name, digits)}f}}".format for name in table.select_dtypes(float)}
    print(f"\n{title}\n{table.to_string(formatters=formats, na_rep='-')}", flush=True)
