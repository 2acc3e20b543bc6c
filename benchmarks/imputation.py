"""Bias and coverage of MultipleImputation against a known truth.

Older patients have later stages. The excess hazard is a Weibull one that depends on stage and age. Stage is then
removed for 30% of the patients, more often for the old and for those who die within a year. Net survival by stage
(Pohar Perme) and the log excess hazard ratios (FlexibleParametricRS) are estimated from the full data, from the
complete rows alone, and by multiple imputation.
"""

import warnings

import numpy as np
import pandas as pd
from _common import options, performance, show
from scipy.special import expit

import relsurv_est as rs

TIMES, AGE_RATIO = [1, 5], 1.015
#: Each stage's share of the patients, their mean age, and their excess hazard ratio.
STAGES = {"I": (0.4, 66.0, 1.0), "II": (0.35, 69.0, 2.5), "III": (0.25, 72.0, 8.0)}
EXCESS = rs.datasets.ExcessHazard(
    level=0.1, shape=0.6, age_ratio=AGE_RATIO, ratios={"stage": {name: stage[2] for name, stage in STAGES.items()}}
)


def draw(size, table, rng):
    sizes = rng.multinomial(size, [stage[0] for stage in STAGES.values()])
    parts = [
        rs.datasets.simulate_cohort(
            int(count), table, excess=EXCESS, age_mean=age, shares={"stage": {name: 1}}, random_state=rng
        )
        for count, (name, (_, age, _)) in zip(sizes, STAGES.items(), strict=True)
    ]
    return pd.concat(parts, ignore_index=True)


def with_gaps(patients, rng):
    chance = expit(-1.33 + 0.04 * (patients.age - 70) + 1.6 * ((patients.dead == 1) & (patients.time < 1)))
    return patients.assign(stage=patients.stage.mask(rng.random(len(patients)) < chance))


def main():
    chosen = options(__doc__, repetitions=1000, patients=3000, imputations=20)
    rng, table = np.random.default_rng(chosen.seed), rs.datasets.load_us_rates()
    population = draw(1_000_000, table, rng)
    net_truth = EXCESS.net_survival(population, TIMES).groupby(population.stage).mean().to_numpy().ravel()
    log_ratios = {"stage[T.II]": STAGES["II"][2], "stage[T.III]": STAGES["III"][2], "age": AGE_RATIO}
    log_ratios = np.log(pd.Series(log_ratios))
    net = rs.PoharPerme("Surv(time, dead) ~ stage", table, max_time=5, missing="drop")
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ stage + age", table, df=3, max_time=5, missing="drop")
    warnings.simplefilter("ignore", rs.RelativeSurvivalWarning)
    survival, ratios, missing = [], [], []
    for _ in range(chosen.repetitions):
        full = draw(chosen.patients, table, rng)
        holed = with_gaps(full, rng)
        missing.append(holed.stage.isna().mean())
        settings = {"n_imputations": chosen.imputations, "random_state": rng, "n_jobs": 1, "progress": False}
        for method, patients in {"full data": full, "complete rows": holed, "imputation": holed}.items():
            first, second = (
                rs.MultipleImputation(one, "stage", **settings) if method == "imputation" else one
                for one in (net, model)
            )
            survival.append(first.fit(patients).summary(TIMES).assign(method=method, truth=net_truth))
            coefficients = second.fit(patients).coefficients().loc[log_ratios.index]
            ratios.append(coefficients.assign(method=method, truth=log_ratios).reset_index(names="term"))
    print(f"{chosen.repetitions:,} cohorts of {chosen.patients:,}, with stage missing for {np.mean(missing):.1%}")
    show("Net survival", performance(pd.concat(survival, ignore_index=True), ["method", "stage", "time"]))
    show("Log excess hazard ratios", performance(pd.concat(ratios, ignore_index=True), ["method", "term"]))


if __name__ == "__main__":
    main()
