"""Coverage of 95% intervals when the life table comes from a small population.

Each repetition draws a new cohort (see `WeibullCohorts`) and new Poisson counts of the population's deaths, and
smooths the counts with a correctly specified PopMortModel. Conventional intervals and CohortBootstrap take that
table as known; the other three strategies count its error. The bootstraps use normal intervals, which need far fewer
resamples than percentile ones.

Net survival is scored against the population's truth, and a model's loss in life expectancy against that of one
patient. The marginal loss, which is slow to resample, gets only the two analytic intervals; they take the patients
as fixed, and so are scored against the truth of the cohort drawn.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from _common import options, performance, show
from _truth import WeibullCohorts, gompertz_cells, true_values
from joblib import Parallel, delayed

import relsurv_est as rs

PATIENTS = 1000
#: The people aged 50 or over whom the life table follows in each of its 20 years.
POPULATION = 300
#: Processes that share the repetitions. Each repetition has its own random stream, so results do not depend on it.
WORKERS = 2


def population_cells():
    """The true rates, with the person-years of a stationary population."""
    cells = gompertz_cells()
    alive = np.exp(-cells.groupby(["sex", "year"]).rate.cumsum())
    return cells.assign(person_years=POPULATION * cells.year.nunique() * alive / alive.sum())


def strategies(estimator, rng, resamples, redraws):
    seed, quiet = int(rng.integers(2**32)), {"n_jobs": 1, "progress": False}
    return {
        "Conventional": estimator,
        "CohortBootstrap": rs.CohortBootstrap(estimator, resamples, "normal", seed, **quiet),
        "PopMortDelta": rs.PopMortDelta(estimator, **quiet),
        "PopMortResampling": rs.PopMortResampling(estimator, redraws, seed, **quiet),
        "JointBootstrap": rs.JointBootstrap(estimator, resamples, "normal", seed, **quiet),
    }


def repetition(rng, cohorts, cells, chosen):
    counts = cells.assign(deaths=rng.poisson(cells.rate * cells.person_years))
    table = rs.PopMortModel("deaths ~ age + year + sex").fit(counts).rate_table()
    patients = cohorts.draw(rng, PATIENTS)

    def scored(summary, target, strategy, rows=slice(None)):
        return summary.assign(target=target, strategy=strategy, truth=true_values(summary, cohorts.curves, rows))

    net = rs.PoharPerme("Surv(time, dead) ~ 1", table, max_time=10.5)
    for name, strategy in strategies(net, rng, chosen.resamples, chosen.redraws).items():
        yield scored(strategy.fit(patients).summary([5, 10]), "PoharPerme", name)
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ sex + age", table, df=2)
    one = [(cohorts.pool.query("sex == 'male'").age - 70).abs().idxmin()]
    for name, strategy in strategies(model, rng, chosen.model_resamples, chosen.redraws).items():
        loss = partial(strategy.fit(patients).summary, measure="loss_in_life_expectancy")
        yield scored(loss(data=cohorts.pool.loc[one]), "FlexibleParametricRS, a man of 70", name, one)
        if name in ("Conventional", "PopMortDelta"):
            yield scored(loss(), "FlexibleParametricRS, marginal", name, patients.kind.to_numpy())


def repeat(streams, cells, chosen):
    cohorts = WeibullCohorts(np.random.default_rng(chosen.seed), scale=0.18)
    # Lifetimes run past the table's last year. Failed resamples are counted in the results.
    with warnings.catch_warnings(action="ignore", category=rs.RelativeSurvivalWarning):
        return pd.concat(part for rng in streams for part in repetition(rng, cohorts, cells, chosen))


def main():
    chosen = options(__doc__, repetitions=1000, resamples=100, model_resamples=50, redraws=40)
    streams, cells = np.random.default_rng(chosen.seed).spawn(chosen.repetitions), population_cells()
    parts = Parallel(WORKERS)(delayed(repeat)(streams[first::WORKERS], cells, chosen) for first in range(WORKERS))
    results = pd.concat(parts, ignore_index=True)
    print(
        f"{chosen.repetitions} repetitions of {PATIENTS} patients and a life table from "
        f"{cells.person_years.sum():.0f} person-years ({cells.person_years @ cells.rate:.0f} deaths expected).\n"
        f"Bootstraps: {chosen.resamples} resamples for PoharPerme, {chosen.model_resamples} "
        f"for the model, normal intervals. PopMortResampling: {chosen.redraws} tables.\n"
        f"Failed resamples in all: {results.n_failed.sum():.0f}."
    )
    for (target, measure, time), rows in results.groupby(["target", "measure", "time"], sort=False):
        show(f"{target}, {measure}, time {time:g}", performance(rows, "strategy"))


if __name__ == "__main__":
    main()
