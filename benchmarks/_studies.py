"""Repeat analyses on simulated data, note what they warned of, and judge them against the truth."""

import time
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from _common import NOMINAL, performance
from scipy.stats import binom, norm, t
from sklearn.exceptions import ConvergenceWarning

import relsurv_est as rs

#: A result is marked if Monte Carlo error alone would make it so bad less often than this.
CHANCE = 0.001
#: The bias that matters, as a share of the estimate's standard deviation.
MATTERS = 1 / 3
COLUMNS = ["quantity", "truth", "estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Analysis:
    """``run(data)`` gives a frame with COLUMNS. A slow analysis takes only a ``share`` of the repetitions."""

    name: str
    run: Callable
    share: float = 1


@dataclass(frozen=True)
class Study:
    """``draw(rng)`` gives the data of one repetition, which all the analyses share."""

    name: str
    draw: Callable
    analyses: list[Analysis]
    repetitions: int


def scored(summary, truth, quantity=None):
    """A summary with its truth. The quantities are named by their times unless ``quantity`` is given."""
    names = [f"at {when:g}" for when in summary.time] if quantity is None else quantity
    return summary.assign(quantity=names, truth=truth)


def null_test(p_value):
    """A test of a true hypothesis, as an interval that covers unless the test rejects at 5%."""
    return pd.DataFrame([["not rejected", 0.05, p_value, np.nan, 0.0, p_value]], columns=COLUMNS)


def attempt(analysis, data):
    """The rows of an analysis, each with the kinds of warning that it drew. A refusal has no rows but one of NaN."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rows = analysis.run(data)[COLUMNS].to_numpy().tolist()
        except ValueError as refusal:
            return [[None, *[np.nan] * 5, "refused", str(refusal)]]
    ours = [one for one in caught if issubclass(one.category, (rs.RelativeSurvivalWarning, ConvergenceWarning))]
    said = "+".join(sorted({one.category.__name__.removesuffix("Warning") for one in ours}))
    return [[*row, said, " ".join(str(one.message) for one in ours)] for row in rows]


def repeat(study, analyses, repetitions, seed):
    """Every repetition's rows. A study's data depend only on its name and the seed."""
    streams = np.random.default_rng([seed, zlib.crc32(study.name.encode())]).spawn(repetitions)
    rows = []
    for number, rng in enumerate(streams):
        data = study.draw(rng)
        for analysis in analyses:
            if number < analysis.share * repetitions:
                start = time.process_time()
                result = attempt(analysis, data)
                rows += [[analysis.name, number, time.process_time() - start, *row] for row in result]
    return pd.DataFrame(rows, columns=["analysis", "repetition", "seconds", *COLUMNS, "said", "message"])


def wrong_in_silence(rows):
    """Why one quantity's results are wrong with no warning, or "" if they are not."""
    silent, error = rows.said == "", rows.estimate - rows.truth
    if len(rows) == 1:
        # One large cohort: its own standard error is the Monte Carlo error.
        right = abs(error.item()) <= (MATTERS + norm.isf(CHANCE / 2)) * rows.se.item()
        return "bias" if silent.item() and not right else ""
    missed = silent & ~((rows.lower <= rows.truth) & (rows.truth <= rows.upper))
    if binom.sf(missed.sum() - 1, len(rows), 1 - NOMINAL[0] / 100) < CHANCE:
        return "coverage"
    allowed = MATTERS * error.std() + t.isf(CHANCE / 2, len(rows) - 1) * error.sem()
    return "bias" if rows.se.notna().any() and silent.mean() > 0.5 and abs(error.mean()) > allowed else ""


def judge(results):
    """One line for each analysis and quantity: `performance`, the per cent that warned or were refused, the verdict."""
    lines = []
    for name, everything in results.groupby("analysis", sort=False):
        said = everything.drop_duplicates("repetition").said
        kinds = Counter(kind for text in said for kind in text.split("+") if kind not in ("", "refused"))
        shared = {
            "analysis": name,
            "runs": len(said),
            "refused": 100 * (said == "refused").mean(),
            "warned": 100 * (~said.isin(["", "refused"])).mean(),
            "kinds": ", ".join(f"{kind} {100 * count / len(said):.0f}" for kind, count in kinds.most_common()),
        }
        answered = everything[everything.said != "refused"]
        if answered.empty:
            lines.append({**shared, "quantity": "", "WRONG": ""})
            continue
        scores = performance(answered, "quantity").drop(columns="outside")
        for quantity, rows in answered.groupby("quantity", sort=False):
            line = {**shared, "quantity": quantity, **scores.loc[quantity], "WRONG": wrong_in_silence(rows)}
            lines.append(line if rows.se.notna().any() else {**line, "bias": np.nan, "bias_mc": np.nan, "sd": np.nan})
    order = "runs truth bias bias_mc sd se coverage coverage_mc failed refused warned kinds WRONG"
    return pd.DataFrame(lines).set_index(["analysis", "quantity"]).reindex(columns=order.split())
