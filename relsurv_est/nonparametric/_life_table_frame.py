"""The life table as a user reads it, with the column names of Stata's strs."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..core._intervals import interval
from ..core._query import Detail
from ._layout import Layout
from ._life_table import Sum
from ._sample import Estimate, Request, Sample
from ._steps import ratio


def life_table_frame(
    layout: Layout, request: Request, estimate: Callable[[Sample, str], Estimate], level: float, ci: str | None
) -> pd.DataFrame:
    shares, sample_of = layout.samples(layout.cells(request), None, None, Detail.SE)
    tables = []
    for cell in np.flatnonzero(shares > 0).tolist():
        sample = sample_of(cell)
        if sample is None:
            continue
        group, stratum = divmod(cell, layout.width)
        labels = {name: levels[group] for name, levels in layout.groups.labels.items()}
        if layout.standardization is not None and layout.by_strata:
            labels |= {name: levels[stratum] for name, levels in layout.standardization.strata.labels.items()}
        cr, variance = estimate(sample, "relative_survival")
        cp, cp_star = (estimate(sample, measure)[0] for measure in ("all_cause_survival", "expected_survival"))
        sums = sample.cell.cut().sums(sample.count, sample.count, np.zeros_like(sample.population), sample.population)[
            :, 1:
        ]
        n, d, w = (sums[column].astype(int) for column in (Sum.N, Sum.DEATHS, Sum.WITHDRAWN))
        se = np.sqrt(variance[1:])
        lower, upper = interval(cr[1:], se, "survival", level, ci)
        p, p_star, r = (ratio(curve[1:], curve[:-1], np.nan) for curve in (cp, cp_star, cr))
        columns = {
            "start": request.times[:-1],
            "end": request.times[1:],
            "n": n,
            "d": d,
            "w": w,
            "n_prime": n - w / 2,
            "y": sums[Sum.TIME],
            "d_star": sums[Sum.W_REFERENCE_AT_RISK],
            "p": p,
            "p_star": p_star,
            "r": r,
            "cp": cp[1:],
            "cp_star": cp_star[1:],
            "cr": cr[1:],
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        if clash := set(labels) & set(columns):
            raise ValueError(f"The life table has its own column {clash.pop()!r}. Rename the grouping column.")
        tables.append(pd.DataFrame(labels | columns)[: np.flatnonzero(n).max(initial=-1) + 1])
    return pd.concat(tables, ignore_index=True)
