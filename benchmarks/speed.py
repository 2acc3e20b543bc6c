"""Times and peak memory, as ratios to R's packages in the same run. Needs Linux, and R with relsurv and popEpi.

The unit R is one relsurv::rs.surv on its colrec data, timed again every minute, since a shared machine's speed drifts.
Each job runs in a process of its own. Its time is the median of some runs after a first, or for a long job that of the
first. Its memory is the peak beyond what the process held once the input was ready.
"""

import argparse
import gc
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import _jobs
from _common import data_file, r_data

MILLION, PEER_PATIENTS = 1_000_000, 20_000
#: The seconds after which the unit is timed again.
UNIT_LASTS = 60

COLD = """
import sys, relsurv_est as rs
patients, table = rs.read_table(sys.argv[1]), rs.RateTable.read(sys.argv[2])
net = rs.PoharPerme("Surv(days / 365.241, dead) ~ 1", table, age="age_days / 365.241", date="diagnosis")
net.fit(patients).summary([1, 5, 10])
"""


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def elapsed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(work, other, runs):
    """The median seconds of two jobs that take turns, so that a drift in the machine's speed falls on both."""
    times = [(elapsed(work), elapsed(other) if other else 0) for _ in range(runs)]
    return median(own for own, _ in times), median(theirs for _, theirs in times)


class Result(NamedTuple):
    seconds: float
    megabytes: float | None = None
    #: The seconds of the row's unit, if that is not R.
    unit: float | None = None
    note: str = ""


class Row(NamedTuple):
    name: str
    label: str
    run: Callable[[], Result]
    #: The most that it should take, in its unit and in megabytes.
    most: float | None = None
    unit: str = "R"
    most_megabytes: float | None = None


def measure(job, runs, beside):
    work, other = job(), beside and beside()
    if other:
        other()
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = megabytes("VmRSS")
    first = elapsed(work)
    memory = megabytes("VmHWM") - before
    own, theirs = in_turns(work, other, runs) if runs else (first, None)
    return Result(own, memory, theirs or None)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def ours(job, *arguments, runs=3, beside=None, **keywords):
    """The run of a job. Another that takes turns with it is its unit."""
    return partial(apart, measure, partial(job, *arguments, **keywords), runs, beside)


def in_r(*arguments):
    command = ["Rscript", Path(__file__).with_suffix(".R"), arguments[0], r_data(), *map(str, arguments[1:])]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(output[-1]) if output else None


def against(peer, run):
    return run()._replace(unit=in_r(peer, PEER_PATIENTS))


def dearest_delta():
    """The estimator whose summary the delta method lengthens most."""
    results = []
    for name, delta, plain in _jobs.every_delta():
        delta()
        own, unit = in_turns(delta, plain, runs=5)
        results.append(Result(own, unit=unit, note=f": {name}"))
    return max(results, key=lambda result: result.seconds / result.unit)


def asked_twice():
    work = _jobs.fitted_bootstrap()
    first = elapsed(work)
    return Result(elapsed(work), unit=first)


def cold_start(**environment):
    command = [sys.executable, "-c", COLD, data_file("colrec.csv"), data_file("slovenia_rates.csv")]
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)


def new_process():
    here, rscript = in_turns(cold_start, partial(in_r, "cold"), runs=5)
    return Result(here, unit=rscript)


def first_ever():
    with tempfile.TemporaryDirectory() as cache:
        return Result(elapsed(partial(cold_start, NUMBA_CACHE_DIR=cache)), unit=1)


def nonparametric_rows():
    job, million = _jobs.nonparametric, partial(_jobs.nonparametric, n=MILLION)
    yield Row("net", "`PoharPerme`, fit and summary, `colrec.csv` (P)", ours(job, runs=300), 1 / 300)
    yield Row("survtab", "`popEpi::survtab`, the same by months", lambda: Result(in_r("survtab")))
    yield Row("net-1m", "`PoharPerme`, 1,000,000 patients (M)", ours(million, runs=7), 0.25)
    yield Row("net-10m", "`PoharPerme`, 10,000,000 patients", ours(job, n=10 * MILLION, beside=million), 12, "M")
    yield Row("groups", "1,000,000 patients in 2,000 groups, ICSS weights", ours(_jobs.many_groups), 1.5)
    for name, label, kind, keywords in (
        ("r1", "`StandardizedRS`, R1", "StandardizedRS", {"adjusted": True}),
        ("r2", "`StandardizedRS`, R2", "StandardizedRS", {"adjusted": True, "kind": "R2"}),
        ("observed", "`ReferenceAdjustedCrude`, observed", "ReferenceAdjustedCrude", {}),
        ("adjusted", "`ReferenceAdjustedCrude`, adjusted", "ReferenceAdjustedCrude", {"adjusted": True}),
    ):
        yield Row(name, f"{label}, `colrec.csv`", ours(job, kind, runs=100, beside=job, **keywords), 3, "P")
        large = ours(job, kind, MILLION, beside=million, **keywords)
        yield Row(f"{name}-1m", f"{label}, 1,000,000 patients", large, 3, "M")


def model_rows():
    flexible, penalized = _jobs.flexible, _jobs.penalized
    yield Row("flexible", "`FlexibleParametricRS` fit, `colon.csv`", ours(flexible, runs=30), 0.018)
    yield Row(
        "cure", "The same with `cure=True`", ours(flexible, cure=True, runs=30, beside=flexible), unit="plain fit"
    )
    yield Row("flexible-1m", "The plain fit, 1,000,000 patients", ours(flexible, MILLION, runs=1), 4)
    yield Row("loss-1m", "Their marginal loss in life expectancy", ours(_jobs.marginal_loss, runs=1))
    for name, label, terms, most in (
        ("unpenalized", "unpenalised spline in time, sex and age", _jobs.UNPENALIZED, 0.05),
        ("surface", "`te(t, age)` with 7 by 6 knots, and sex", _jobs.SURFACE, 0.5),
        ("random", "`s(t) + age + sex + re(year)`", _jobs.RANDOM_YEARS, 0.25),
    ):
        yield Row(f"penalized-{name}", f"`PenalizedExcessRS`, {label}, `colon.csv`", ours(penalized, terms), most)
    large = ours(penalized, _jobs.SURFACE, MILLION, runs=0)
    yield Row("penalized-1m", "The surface, 1,000,000 patients", large, 30, most_megabytes=2000)
    label = "`s(t) + s(age) + re(area)`, 200,000 patients in 2,000 areas"
    yield Row("penalized-areas", label, ours(_jobs.many_areas, runs=0), 10, most_megabytes=2000)
    for name, kind, peer, keywords in (
        ("transformed", "TransformedRS", "rstrans", {}),
        ("multiplicative", "MultiplicativeRS", "rsmul", {}),
        ("piecewise", "PiecewiseExcessRS", "rsadd", {"intervals": [0, 1, 2, 5]}),
    ):
        small, large = (ours(_jobs.regression, kind, n, **keywords) for n in (PEER_PATIENTS, 100_000))
        yield Row(name, f"`{kind}`, {PEER_PATIENTS:,} patients", partial(against, peer, small), 1, f"`{peer}`")
        yield Row(f"{name}-100k", f"`{kind}`, 100,000 patients", large)


def uncertainty_rows():
    net, loss, draws = _jobs.uncertain_net, _jobs.uncertain_loss, {"runs": 1, "random_state": 1}
    label = "`PopMortDelta` of `PoharPerme`, raw counts, `colon.csv`"
    yield Row("delta", label, ours(net, "PopMortDelta", raw=True, runs=15), 0.05)
    yield Row("delta-1m", "The same, 1,000,000 patients", ours(net, "PopMortDelta", raw=True, n=MILLION), 1)
    label = "`PopMortDelta` of every non-parametric estimator, at worst"
    yield Row("delta-all", label, partial(apart, dearest_delta), 10, "plain summaries")
    label = "`JointBootstrap` of `PoharPerme`, 5,000 resamples, `colon.csv`"
    yield Row("joint", label, ours(net, "JointBootstrap", n_resamples=5000, **draws), 1.5)
    yield Row(
        "bootstrap", "`CohortBootstrap` of the same", ours(net, "CohortBootstrap", n_resamples=5000, **draws), 0.7
    )
    yield Row("again", "Its second `summary`", partial(apart, asked_twice), unit="first")
    label = "`PopMortResampling` of loss in life expectancy, 1,000 draws, 3,400 patients"
    yield Row("resampling-loss", label, ours(loss, "PopMortResampling", n_resamples=1000, **draws), 2.5)
    yield Row("delta-loss", "`PopMortDelta` of it", ours(loss, "PopMortDelta", runs=5), 0.5)
    yield Row("delta-loss-raw", "The same, with raw counts", ours(loss, "PopMortDelta", raw=True))
    yield Row(
        "imputation", "`MultipleImputation` of stage, 20 times, `PoharPerme`, `colon.csv`", ours(_jobs.imputed_net), 1.5
    )


ROWS = [
    *nonparametric_rows(),
    *model_rows(),
    *uncertainty_rows(),
    Row("start", "A new process: import, read, first fit", new_process, 1, "`Rscript`"),
    Row("compile", "The first run ever, compiling", first_ever, 20, "s"),
]


def show(row, result):
    """One line of the table: the time in the row's unit, beside the most that it should be."""

    def shown(ratio):
        return f"{row.unit} / {1 / ratio:.0f}" if ratio < 0.01 else f"{ratio:.{2 if ratio < 10 else 3}g} {row.unit}"

    ratio, target = result.seconds / result.unit, "" if row.most is None else shown(row.most)
    missed = row.most is not None and ratio > row.most
    if row.most_megabytes is not None:
        target, missed = f"{target}; {row.most_megabytes:,} MB", missed or result.megabytes > row.most_megabytes
    peak = "" if result.megabytes is None else f"{result.megabytes:,.0f}"
    cells = row.label + result.note, f"{result.seconds:.3g}", shown(ratio), target + ", **missed**" * missed, peak
    print(f"| {' | '.join(cells)} |", flush=True)


def chosen_rows():
    names = f"The rows are named {', '.join(row.name for row in ROWS)}."
    parser = argparse.ArgumentParser(description=__doc__, epilog=names)
    parser.add_argument("rows", nargs="*", default=["*"], help="names, or patterns such as 'delta*'; default: all")
    patterns = parser.parse_args().rows
    if unknown := [pattern for pattern in patterns if not any(fnmatch(row.name, pattern) for row in ROWS)]:
        parser.error(f"No row is named {unknown[0]}. {names}")
    return [row for row in ROWS if any(fnmatch(row.name, pattern) for pattern in patterns)]


def main():
    rows, units, timed = chosen_rows(), [], 0.0
    for message in _jobs.EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", message)
    cold_start()
    print("| Job | Seconds | Ratio | At most | Peak MB |\n|---|---|---|---|---|", flush=True)
    for row in rows:
        if row.unit == "R" and (not units or time.monotonic() > timed + UNIT_LASTS):
            units.append(in_r("rs.surv"))
            timed = time.monotonic()
        result = row.run()
        show(row, result._replace(unit=result.unit or units[-1]))
    if units:
        print(f"\nR was {', '.join(f'{unit:.2f}' for unit in units)} s, on {os.cpu_count()} cores.")


if __name__ == "__main__":
    main()
