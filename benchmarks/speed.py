"""Times and peak memory, as ratios to R's packages in the same run. Needs Linux, and R with relsurv and popEpi.

The unit R is one relsurv::rs.surv on its colrec data, timed again before each group of jobs, since a shared machine's
speed drifts. Each job runs in a process of its own. Its time is the median of some runs after a first, and its memory
is the peak beyond what the process held once the input was ready.
"""

import gc
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import _jobs
from _common import DATA, data_file, options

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


def measure(job, runs, beside):
    warnings.simplefilter("ignore")
    work, other = job(), beside and beside()
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = megabytes("VmRSS")
    work()
    memory = megabytes("VmHWM") - before
    own, theirs = in_turns(work, other, runs)
    return own, memory, theirs


def ours(job, *arguments, runs=3, beside=None, **keywords):
    """Seconds and megabytes, and the seconds of another job that takes turns with this one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, partial(getattr(_jobs, job), *arguments, **keywords), runs, beside).result()


def in_r(*arguments):
    command = ["Rscript", Path(__file__).with_suffix(".R"), arguments[0], DATA, *map(str, arguments[1:])]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(output[-1]) if output else None


def cold_start(**environment):
    command = [sys.executable, "-c", COLD, data_file("colrec.csv"), data_file("slovenia_rates.csv")]
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)


def row(job, result, unit, name, most=None):
    """One line of the table: the time in units of ``name``, beside the most that it should be."""
    seconds, memory = result[:2]

    def shown(ratio):
        return f"{name} / {1 / ratio:.0f}" if ratio < 0.01 else f"{ratio:.{2 if ratio < 10 else 3}g} {name}"

    target = "" if most is None else shown(most) + ("" if seconds / unit <= most else ", **missed**")
    peak = "" if memory is None else f"{memory:,.0f}"
    print(f"| {job} | {seconds:.3g} | {shown(seconds / unit)} | {target} | {peak} |", flush=True)


def main():
    size = options(__doc__, peer_patients=20_000).peer_patients
    data_file("colrec.csv")
    cold_start()
    print("| Job | Seconds | Ratio | At most | Peak MB |\n|---|---|---|---|---|")

    units = [in_r("rs.surv")]
    net = ours("nonparametric", runs=300)
    row("`PoharPerme`, fit and summary, `colrec.csv` (P)", net, units[-1], "R", 1 / 300)
    row("`popEpi::survtab`, the same by months", (in_r("survtab"), None), units[-1], "R")
    million = ours("nonparametric", n=1_000_000, runs=9)
    row("`PoharPerme`, 1,000,000 patients (M)", million, units[-1], "R", 0.25)
    result = ours("nonparametric", n=10_000_000, runs=7, beside=partial(_jobs.nonparametric, n=1_000_000))
    row("`PoharPerme`, 10,000,000 patients", result, result[2], "M", 12)
    row("1,000,000 patients in 2,000 groups, ICSS weights", ours("many_groups"), units[-1], "R", 1.5)
    for label, name, keywords in (
        ("`StandardizedRS`, R1", "StandardizedRS", {"adjusted": True}),
        ("`StandardizedRS`, R2", "StandardizedRS", {"adjusted": True, "kind": "R2"}),
        ("`ReferenceAdjustedCrude`, observed", "ReferenceAdjustedCrude", {}),
        ("`ReferenceAdjustedCrude`, adjusted", "ReferenceAdjustedCrude", {"adjusted": True}),
    ):
        for cohort, n, runs, unit in (("`colrec.csv`", None, 200, "P"), ("1,000,000 patients", 1_000_000, 5, "M")):
            result = ours("nonparametric", name, n, runs=runs, beside=partial(_jobs.nonparametric, n=n), **keywords)
            row(f"{label}, {cohort}", result, result[2], unit, 3)

    units.append(in_r("rs.surv"))
    row("`FlexibleParametricRS` fit, `colon.csv`", ours("flexible", runs=30), units[-1], "R", 0.04)
    row("The same, 1,000,000 patients", ours("flexible", 1_000_000), units[-1], "R", 4)
    row("Their marginal loss in life expectancy", ours("marginal_loss", runs=1), units[-1], "R")

    units.append(in_r("rs.surv"))
    draws = {"runs": 1, "random_state": 1}
    joint = ours("uncertain_net", "JointBootstrap", n_resamples=5000, **draws)
    row("`JointBootstrap` of `PoharPerme`, 5,000 resamples, `colon.csv`", joint, units[-1], "R", 5)
    row("`PopMortDelta` of it, with raw counts", ours("uncertain_net", "PopMortDelta", True, runs=1), units[-1], "R")
    units.append(in_r("rs.surv"))
    rubin = ours("uncertain_loss", "PopMortResampling", n_resamples=1000, **draws)
    row("`PopMortResampling` of loss in life expectancy, 1,000 draws, 3,400 patients", rubin, units[-1], "R", 8)
    row("`PopMortDelta` of it", ours("uncertain_loss", "PopMortDelta", runs=5), units[-1], "R", 0.5)
    row("The same, with raw counts", ours("uncertain_loss", "PopMortDelta", True), units[-1], "R")

    for name, peer, keywords in (
        ("TransformedRS", "rstrans", {}),
        ("MultiplicativeRS", "rsmul", {}),
        ("PiecewiseExcessRS", "rsadd", {"intervals": [0, 1, 2, 5]}),
    ):
        row(
            f"`{name}`, {size:,} patients", ours("regression", name, size, **keywords), in_r(peer, size), f"`{peer}`", 1
        )
        row(f"`{name}`, 100,000 patients", ours("regression", name, 100_000, **keywords), units[-1], "R")

    here, rscript = in_turns(cold_start, partial(in_r, "cold"), runs=7)
    row("A new process: import, read, first fit", (here, None), rscript, "`Rscript`", 1)
    with tempfile.TemporaryDirectory() as cache:
        row("The first run ever, compiling", (elapsed(partial(cold_start, NUMBA_CACHE_DIR=cache)), None), 1, "s", 20)
    print(f"\nR was {', '.join(f'{unit:.2f}' for unit in units)} s, on {os.cpu_count()} cores.")


if __name__ == "__main__":
    main()
