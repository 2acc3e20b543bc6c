"""The life table as a user reads it, with the column names of Stata's strs."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...core._intervals import interval
from ...core._query import Detail, refuse_clash
from ..actuarial._life_table import LifeTable, Sum
from ..risk_sets._steps import ratio
from ._evaluation import Evaluation
from ._partition import Partition
from ._sample import Estimate, Request, Sample


def life_table_frame(
    partition: Partition, request: Request, estimate: Callable[[Sample, str], Estimate], level: float, ci: str | None
) -> pd.DataFrame:
    shares = partition.samples(partition.subcohorts(request), None, None)[0]
    partition = partition.strata_as_groups()
    subcohorts = partition.subcohorts(request)
    sample_of = partition.samples(subcohorts, None, None)[1]
    relative = Evaluation(partition, subcohorts, ["relative_survival"], estimate, 0.0, blanking=False)(
        None, None, Detail.SE
    )
    errors = relative.se[:, 0]
    limits = relative.widened(*interval(relative.value.ravel(), errors.ravel(), "net", level, ci), level)
    tables = []
    for subcohort in np.flatnonzero(shares > 0).tolist():
        sample = sample_of(subcohort)
        if sample is None:
            continue
        labels = {name: levels[subcohort] for name, levels in partition.groups.labels.items()}
        cr, se = relative.value[subcohort, 0], errors[subcohort, 1:]
        lower, upper = (limit.reshape(errors.shape)[subcohort, 1:] for limit in limits)
        cp, cp_star = (estimate(sample, measure).value for measure in ("all_cause_survival", "expected_survival"))
        table = LifeTable(sample.subcohort.cohort, request.times, by_hazard=False)
        sums = table.sums(sample.count, sample.count, np.zeros_like(sample.population), sample.population)[:, 1:]
        n, d, w = (sums[column].astype(int) for column in (Sum.N, Sum.DEATHS, Sum.WITHDRAWN))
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
        refuse_clash(labels, columns)
        tables.append(pd.DataFrame(labels | columns)[: np.flatnonzero(n).max(initial=-1) + 1])
    return pd.concat(tables, ignore_index=True)
