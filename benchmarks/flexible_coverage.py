"""Bias and coverage of FlexibleParametricRS and ReferenceAdjustedCrude against a known truth.

Each repetition draws 2,000 patients with a Weibull excess hazard (see `WeibullCohorts`), which the model's spline
contains. The life table is the true one. A model's marginal intervals take the patients' covariates as fixed, so
they are scored against the truth of the cohort drawn, and for comparison against that of its population.
"""

import warnings

import numpy as np
import pandas as pd
from _common import options, performance, show
from _truth import OtherCauses, WeibullCohorts, gompertz, gompertz_cells, true_values

import relsurv_est as rs

PATIENTS, TIMES = 2000, [1, 5, 10]
CRUDE = ["all_cause_death", "crude_disease", "crude_other", "years_lost_disease", "years_lost_other"]
#: The reference population dies at this multiple of the cohort's own rates.
REFERENCE = 1.5


def model_results(model, cohorts, patients):
    def both(**whom):
        parts = [model.summary(TIMES, **whom), model.summary(measure="loss_in_life_expectancy", **whom)]
        return pd.concat(parts, ignore_index=True)

    marginal = both()
    for target, rows in {"the cohort": patients.kind.to_numpy(), "the population": slice(None)}.items():
        yield marginal.assign(target=target, truth=true_values(marginal, cohorts.curves, rows))
    kinds = [(cohorts.pool.age - age).abs().idxmin() for age in (55, 85)]
    for kind, summary in both(data=cohorts.pool.loc[kinds].assign(kind=kinds), by="kind").groupby("kind"):
        person = cohorts.pool.loc[kind]
        truth = true_values(summary, cohorts.curves, [kind])
        yield summary.assign(target=f"one {person.sex}, {person.age:.0f}", truth=truth)


def main():
    chosen = options(__doc__, repetitions=2000)
    rng = np.random.default_rng(chosen.seed)
    cohorts = WeibullCohorts(rng, scale=0.18)
    table = rs.RateTable.from_frame(gompertz_cells(), by="sex", rate="rate")
    adjusted = cohorts.measures(OtherCauses(cohorts.pool, lambda *cell: REFERENCE * gompertz(*cell)))
    references = {"observed": (None, cohorts.curves), "adjusted": (table.scaled(REFERENCE), adjusted)}
    # Lifetimes run past the table's last year, whose rates then hold, in the truth as in the estimates.
    warnings.simplefilter("ignore", rs.RelativeSurvivalWarning)
    flexible, crude, unconverged = [], [], 0
    for _ in range(chosen.repetitions):
        patients = cohorts.draw(rng, PATIENTS)
        model = rs.FlexibleParametricRS("Surv(time, dead) ~ sex + age", table, df=5).fit(patients)
        unconverged += not model.converged_
        flexible.extend(model_results(model, cohorts, patients))
        for target, (reference, curves) in references.items():
            estimator = rs.ReferenceAdjustedCrude("Surv(time, dead) ~ 1", table, reference_table=reference)
            summary = estimator.fit(patients).summary(TIMES, CRUDE)
            crude.append(summary.assign(target=target, truth=true_values(summary, curves)))
    print(f"{chosen.repetitions} repetitions of {PATIENTS} patients; {unconverged} fits did not converge.")
    for title, results in {"FlexibleParametricRS, df=5": flexible, "ReferenceAdjustedCrude": crude}.items():
        show(title, performance(pd.concat(results, ignore_index=True), ["target", "measure", "time"]))


if __name__ == "__main__":
    main()
