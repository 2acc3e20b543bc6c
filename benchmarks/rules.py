"""What each of our own statistical rules is worth: the same simulated cohorts with the rule, and with it turned off.

The rules are those of relsurv_est/core/_rules.py. Each experiment is of the kind of data that its rule is there for.
Coverage and rejections are in per cent.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from _common import options
from _truth import OtherCauses, draw_people, followed, gompertz, gompertz_cells
from scipy.optimize import brentq

import relsurv_est as rs
from relsurv_est.core import _rules

TABLE = rs.RateTable.from_frame(gompertz_cells(), by="sex", rate="rate")
EVERYONE = "Surv(time, dead) ~ 1"


def draw(rng, n, rate, *, shape=0.6, cured=0.0, slope=0.0, censor=(3, 12), years=(2000, 2010), **ages):
    """The uncured have the cumulative excess hazard rate·t^shape·exp(slope·(age − 70)). ``death`` is seen or not."""
    people = draw_people(rng, n, years, **ages)
    own_rate = rate * np.exp(slope * (people.age.to_numpy() - 70))
    disease = np.where(rng.random(n) < cured, np.inf, (rng.exponential(size=n) / own_rate) ** (1 / shape))
    death = np.minimum(disease, OtherCauses(people, gompertz).deaths(rng, np.arange(n)))
    return followed(people, death, rng.uniform(*censor, n)).assign(death=death, rate=own_rate)


def scored(table, truth):
    row = table.iloc[-1]
    covered = 100.0 * (row.lower <= truth <= row.upper) if np.isfinite(row.estimate) else np.nan
    return {"error": row.estimate - truth, "coverage": covered, "width": row.upper - row.lower}


def near_1(rng):
    """Five-year net survival of 0.98 in 500 patients."""
    fit = rs.PoharPerme(EVERYONE, TABLE).fit(draw(rng, 500, 0.02 / 5**0.6))
    return scored(fit.summary([5], ci=None if _rules.OFFSET_ERRORS else "log-log"), np.exp(-0.02))


def died_out(rng):
    """Ten-year net survival of 0.14 in eight patients of 85 or more, who mostly all die."""
    patients = draw(rng, 8, 0.5, censor=(20, 21), youngest=85, oldest=95, mean=88)
    return scored(rs.PoharPerme(EVERYONE, TABLE).fit(patients).summary([10]), np.exp(-0.5 * 10**0.6))


def pooled_near_1(rng):
    """Five-year net survival of 0.97 in an early stage, with 30% of the stages imputed."""
    early = rng.random(800) < 0.5
    patients = draw(rng, 800, np.where(early, 0.03 / 5**0.6, 0.4))
    patients["early"] = pd.Series(np.where(early, "yes", "no")).mask(rng.random(800) < 0.3)
    net = rs.PoharPerme("Surv(time, dead) ~ early", TABLE)
    fit = rs.MultipleImputation(net, "early", n_imputations=10, random_state=rng, n_jobs=1).fit(patients)
    return scored(fit.summary([5]), np.exp(-0.03))


def cox_median(rng):
    """The median of all-cause survival from a Cox model of 500 patients, all aged 70."""
    patients = pd.DataFrame({"age": np.full(500, 70.0), "sex": "male", "date": 2005.0})
    other = OtherCauses(patients[:1], gompertz)
    disease = (rng.exponential(size=500) / 0.4) ** (1 / 0.6)
    patients = followed(patients, np.minimum(disease, other.deaths(rng, np.zeros(500, int))), 10.0)
    truth = brentq(lambda t: 0.4 * t**0.6 + np.interp(t, other.breaks[0], other.hazard[0]) - np.log(2), 0.1, 9)
    return scored(rs.MultiplicativeRS(EVERYONE, TABLE).fit(patients).quantile(0.5), truth)


def small_group_test(rng):
    """The log-rank test of 25 patients against 500 with the same net survival."""
    patients = draw(rng, 525, 0.08, oldest=75, mean=62).assign(small=np.arange(525) < 25)
    test = rs.PoharPerme("Surv(time, dead) ~ small", TABLE, max_time=5).fit(patients).logrank_test()
    return {"rejections": 100.0 * (test.p_value < 0.05)}


def smooth_test(rng):
    """The test of s(x) in 1,000 patients, where x does nothing and where it has a slight trend."""
    x, found = rng.normal(size=1000), {}
    for name, effect in (("false rejections", 0.0), ("power", 0.12)):
        patients = draw(rng, 1000, 0.3 * np.exp(effect * x)).assign(x=x)
        fit = rs.PenalizedExcessRS("Surv(time, dead) ~ np.log(t) + s(x)", TABLE).fit(patients)
        found[name] = 100.0 * (fit.smooths().p_value["s(x)"] < 0.05)
    return found


def last_interval(rng):
    """Five-year net survival by annual life table, where nobody is followed beyond 4.1 years."""
    patients = draw(rng, 1000, 0.2, shape=1.0, censor=(0, 4.1))
    return scored(rs.PoharPerme(EVERYONE, TABLE, intervals=1).fit(patients).summary([5]), np.exp(-1))


def thin_eras(rng):
    """Five-year net survival by period, with Brenner's weights, from 50 diagnoses a year."""
    patients = draw(rng, 500, 0.2, slope=0.04, youngest=50, oldest=90)
    patients = followed(patients, patients.death.to_numpy(), 2010 - patients.date.to_numpy())
    breaks, weights = [50, 60, 70, 80], [0.25] * 4
    standard = rs.Standard.from_frame(pd.DataFrame({"age": breaks, "weight": weights}), weights="weight")
    ages = np.linspace(50, 90, 400, endpoint=False).reshape(4, -1) + 0.05
    density = np.exp(-((ages - 72) ** 2) / 200)
    truth = np.mean(np.average(np.exp(-0.2 * np.exp(0.04 * (ages - 70)) * 5**0.6), axis=1, weights=density))
    net = rs.PoharPerme(EVERYONE, TABLE, period=(2007.0, 2010.0), standard=standard, standardize="weights")
    return scored(net.fit(patients).summary([5]), truth)


def closed_at_1825_days(rng):
    """Five-year net survival where follow-up is closed after 1,825 days for nine patients in ten."""
    patients = draw(rng, 500, 0.3)
    patients = followed(patients, patients.death.to_numpy(), np.where(rng.random(500) < 0.9, 1825 / 365.241, 8))
    fit = rs.PoharPerme(EVERYONE, TABLE, intervals=1).fit(patients)
    return scored(fit.summary([5]), np.exp(-0.3 * 5**0.6))


def strays(rng):
    """One-year net survival from completed months, in which 2% of the times are exact."""
    patients = draw(rng, 5000, 1.0, shape=1.0)
    patients["time"] = patients.time.where(rng.random(5000) < 0.02, patients.time * 12 // 1 / 12)
    return scored(rs.PoharPerme(EVERYONE, TABLE, completed=["time"]).fit(patients).summary([1]), np.exp(-1))


@cache
def share_outliving(y):
    patients = draw(np.random.default_rng(0), 200_000, 0.3, youngest=60)
    reached = OtherCauses(patients, gompertz).time_of(np.arange(len(patients)), np.full(len(patients), -np.log1p(-y)))
    return (1 - y) * np.exp(-0.3 * reached**0.6).mean()


def individual_measure(rng):
    """The share of 8,000 patients who outlive 8% of their peers, under short follow-up."""
    patients = draw(rng, 8000, 0.3, censor=(0, 12), youngest=60)
    return scored(rs.IndividualRS(EVERYONE, TABLE).fit(patients).summary([0.08]), share_outliving(0.08))


def early_cure(rng):
    """A cure fraction of 0.4 in 2,000 children, whose uncured die within two years and who are followed for 25."""
    table = rs.RateTable.from_frame(pd.DataFrame({"age": [0], "rate": [0.002]}), year=None, rate="rate")
    disease = np.where(rng.random(2000) < 0.4, np.inf, rng.exponential(0.5, 2000))
    patients = followed(pd.DataFrame({"age": np.full(2000, 5.5)}), np.minimum(disease, rng.exponential(500, 2000)), 25)
    fit = rs.FlexibleParametricRS(EVERYONE, table, cure=True, df=3).fit(patients)
    return scored(fit.summary(measure="cure_fraction"), 0.4)


def first_unit(rng):
    """One-year net survival from completed quarters, by a log-hazard model of a lethal cancer."""
    patients = draw(rng, 3000, 1.2, shape=0.5)
    fit = rs.FlexibleParametricRS(
        "Surv(time * 4 // 1 / 4, dead) ~ 1", TABLE, df=3, scale="log-hazard", completed=["time"]
    )
    return scored(fit.fit(patients).summary([1]), np.exp(-1.2))


def annual_median(rng):
    """The median of net survival, 0.52 years, from an annual life table."""
    fit = rs.PoharPerme(EVERYONE, TABLE, intervals=1).fit(draw(rng, 2000, 1.025))
    return scored(fit.quantile(0.5), (np.log(2) / 1.025) ** (1 / 0.6))


def steep_start(rng):
    """The excess hazard at one week and at six years, by s(t), where it falls steeply. The errors are of its log."""
    fit = rs.PenalizedExcessRS(EVERYONE, TABLE).fit(draw(rng, 2000, 0.8, shape=0.5))
    times = np.array([1 / 52, 6])
    early, late = np.log(fit.summary(times, "excess_hazard").estimate / (0.4 * times**-0.5))
    return {"size of early error": abs(early), "size of late error": abs(late)}


class Experiment(NamedTuple):
    run: Callable
    #: The values at which the rule does nothing.
    off: dict


EXPERIMENTS = {
    "offset": Experiment(near_1, {"OFFSET_ERRORS": 0}),
    "died-out": Experiment(died_out, {"LEAST_EXPECTED_SURVIVAL": 0.0}),
    "pooling": Experiment(pooled_near_1, {"POOLING_NEAR_BOUND": np.inf}),
    "cox-centile": Experiment(cox_median, {"CENTILE_SLOPE_SPAN": 1e-5}),
    "few-deaths": Experiment(small_group_test, {"FEW_DEATHS": 0}),
    "test-rank": Experiment(smooth_test, {"TEST_RANK_SLACK": 0.0}),
    "last-interval": Experiment(last_interval, {"LAST_INTERVAL_SHARE": 0.0}),
    "eras": Experiment(thin_eras, {"FEWEST_IN_ERA": 1}),
    "heaps": Experiment(closed_at_1825_days, {"SMALLEST_HEAP": np.inf}),
    "strays": Experiment(strays, {"STRAYS_OFF_UNIT": 0.0}),
    "individual": Experiment(individual_measure, {"INFORMATIVE_CENSORING_LEVEL": 0.0}),
    "cure-tail": Experiment(early_cure, {"LONGEST_CURE_TAIL": np.inf}),
    "first-unit": Experiment(first_unit, {"FIRST_UNIT_POWERS": (1.0, 1.0)}),
    "interval-power": Experiment(annual_median, {"INTERVAL_POWERS": (1.0, 1.0)}),
    "time-offset": Experiment(steep_start, {"TIME_OFFSET_BOUNDS": (100.0, 100.0)}),
}


def repeated(run, seed, repetitions):
    results = pd.DataFrame([run(np.random.default_rng([seed, k])) for k in range(repetitions)])
    found = results.mean().to_dict()
    if "error" in results:
        found |= {"sd": results.error.std(), "no estimate": 100 * results.error.isna().mean()}
    return found


def main():
    chosen = options(__doc__, {"rules": list(EXPERIMENTS)}, repetitions=1000)
    warnings.simplefilter("ignore")
    for name in chosen.rules:
        run, off = EXPERIMENTS[name]
        rows = {"with": repeated(run, chosen.seed, chosen.repetitions)}
        with patch.multiple(_rules, **off):
            rows["without"] = repeated(run, chosen.seed, chosen.repetitions)
        print(f"\n{', '.join(off)}: {run.__doc__}\n{pd.DataFrame(rows).T.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
