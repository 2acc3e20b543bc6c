"""What the benchmark scripts share: the public data, the command line, and the scoring of simulations."""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

import relsurv_est as rs

DATA = Path(os.environ.get("RELSURV_EST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")

#: Gauffin's model (13) of population mortality: splines in age and year, with every pairwise interaction.
SMOOTH_MORTALITY = (
    "deaths ~ rcs(age, 4) + rcs(year, 2) + sex + rcs(age, 2):sex + rcs(year, 2):sex + rcs(age, 2):rcs(year, 2)"
)

#: The coverage, in per cent, that counts as nominal for a 95% interval.
NOMINAL = (93.5, 96.5)


def data_file(name):
    """The path of a public data file. If it is absent the script ends, saying where to put it."""
    if not (path := DATA / name).is_file():
        raise SystemExit(
            f"This script needs {name}, which is not in {DATA}. Set RELSURV_EST_DATA to the folder that holds the "
            "public data; docs/validation.md lists the files and their sources."
        )
    return path


def hmd_counts(country):
    """A country's deaths and person-years from the Human Mortality Database."""
    return rs.read_hmd(*(data_file(f"hmd/{country}.{kind}_1x1.txt") for kind in ("Deaths", "Exposures")))


def options(description, **counts):
    """Read the command line: ``--seed``, and an option for each of ``counts``, whose values are the defaults."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {**counts, "seed": 1}.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, default=default, help="default: %(default)s")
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
