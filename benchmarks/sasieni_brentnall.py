"""The two-cohort simulation of Sasieni and Brentnall (2017), section 7, with the coverage of 95% intervals.

Two cohorts of 2,000 women aged 65 or 75 share an excess hazard, but differ in their mix of ages and their life
tables. The paper says only that the excess hazard is "3% greater per year from age 65". Here it is
BASELINE × 1.03^(attained age − 65), with BASELINE chosen to give about the paper's 41% and 35% censored.
So the pattern of the table should match the paper's, and its digits need not.

PPa is Pohar Perme averaged over age strata and PPb is Brenner's weighting; both estimate standardised net survival.
R1S and R2S each estimate their own index. All truths are integrated from the definitions.
"""

import warnings

import numpy as np
import pandas as pd
from _common import data_file, options, performance, show
from _truth import GRID, OtherCauses, followed
from scipy.integrate import cumulative_trapezoid

import relsurv_est as rs

BASELINE, GROWTH = 0.025, np.log(1.03)
PATIENTS, TIMES = 2000, [5, 10, 15, 20]
WOMEN = pd.DataFrame({"age": [65.0, 75.0], "date": 1980.0, "sex": "female"})
#: The share aged 65, and the multiples of the US rates under 70, from 70 to 85, and from 86.
COHORTS = {1: (0.6, (1, 1, 1)), 2: (0.7, (1.2, 2, 4))}
REFERENCE = (2, 4, 100)
#: Repetitions are fitted this many at a time, as the groups of one formula.
BATCH = 50

#: Table 1: mean bias (%), SD × 100 and variance / R² × 10,000, without and then with censoring.
PRINTED = """
5 PPa 1 -0.1 1.1 1.7 0.0 1.2 1.7
5 PPb 1 0.0 1.1 1.7 0.0 1.2 1.7
5 R1S 1 0.0 1.0 1.2 0.0 1.0 1.3
5 R2S 1 -0.1 0.9 1.0 -0.1 1.0 1.2
5 PPa 2 -0.1 1.7 3.7 -0.2 1.8 4.0
5 PPb 2 -0.1 1.7 3.7 -0.1 1.8 4.0
5 R1S 2 0.0 1.3 2.1 -0.1 1.3 2.2
5 R2S 2 -0.1 1.0 1.3 -0.1 1.1 1.4
10 PPa 1 -0.1 1.7 5.5 -0.1 1.9 7.4
10 PPb 1 -0.1 1.7 5.5 0.0 1.9 7.5
10 R1S 1 -0.1 1.5 3.7 0.0 1.7 4.7
10 R2S 1 -0.2 1.6 3.7 -0.1 2.1 6.3
10 PPa 2 -0.5 2.9 16.4 -0.5 3.3 21.2
10 PPb 2 -0.3 2.9 16.5 -0.3 3.3 21.5
10 R1S 2 -0.3 1.9 6.0 -0.3 2.1 7.4
10 R2S 2 -0.4 1.9 5.2 -0.3 2.2 7.2
15 PPa 1 0.0 2.0 15.8 0.0 2.6 26.6
15 PPb 1 0.1 2.0 15.9 0.2 2.6 27.4
15 R1S 1 -0.2 2.0 9.4 -0.1 2.5 15.5
15 R2S 1 -0.3 2.1 9.6 -0.1 3.1 19.7
15 PPa 2 nan nan nan nan nan nan
15 PPb 2 0.5 25.6 2586.3 -0.6 35.5 4955.4
15 R1S 2 -0.6 2.7 17.9 -0.6 3.5 30.0
15 R2S 2 -0.5 2.9 17.5 -0.6 3.8 30.7
20 PPa 1 0.3 2.1 47.8 nan nan nan
20 PPb 1 0.7 2.1 49.6 0.7 3.8 161.2
20 R1S 1 -0.5 2.3 25.9 -0.5 4.0 76.0
20 R2S 1 -0.6 2.5 26.1 -0.7 4.5 83.6
20 PPa 2 nan nan nan nan nan nan
20 PPb 2 -11.9 23.1 5948.3 0.4 76.5 65030.4
20 R1S 2 -1.0 3.8 69.9 -1.3 6.4 198.1
20 R2S 2 -1.1 4.1 69.8 -1.6 6.9 201.5
"""


def population(multiples):
    """US women's rates in 1980 times ``multiples``, as the library's table and as the simulator's hazards."""
    us = pd.read_csv(data_file("usa_1980_rates.csv")).query("sex == 'female'").sort_values("age")
    rates = us.rate.to_numpy() * np.array(multiples)[np.digitize(us.age, [70, 86])]
    table = rs.RateTable.from_frame(us.assign(rate=rates), year=None, rate="rate", per=1)
    return table, OtherCauses(WOMEN, lambda age, year, male: rates[np.minimum(age, len(rates) - 1)])


def initial_excess(age):
    return BASELINE * np.exp(GROWTH * (age - 65))


def truths(reference):
    """Each estimator's target at TIMES, in a standard population with half at each age."""
    start = initial_excess(WOMEN.age.to_numpy())[:, None]
    excess, net = start * np.exp(GROWTH * GRID), np.exp(-start * np.expm1(GROWTH * GRID) / GROWTH)
    hazard = reference.on_grid()
    alive = np.exp(hazard.min(axis=0) - hazard)
    first = np.exp(-cumulative_trapezoid(np.average(excess, 0, alive * net), GRID, initial=0))
    curves = {"PPa": net.mean(axis=0), "PPb": net.mean(axis=0), "R1S": first, "R2S": np.average(net, 0, alive)}
    return {name: dict(zip(TIMES, np.interp(TIMES, GRID, curve), strict=True)) for name, curve in curves.items()}


def estimators(table, reference_table):
    standard = rs.Standard.from_frame(pd.DataFrame({"age": [65, 75], "weight": 0.5}), weights="weight")
    shared = {"formula": "Surv(time, dead) ~ repetition", "rate_table": table, "standard": standard, "max_time": 20.5}
    return {
        "PPa": rs.PoharPerme(**shared, standardize="strata"),
        "PPb": rs.PoharPerme(**shared, standardize="weights"),
        "R1S": rs.StandardizedRS(**shared, reference_table=reference_table, kind="R1"),
        "R2S": rs.StandardizedRS(**shared, reference_table=reference_table, kind="R2"),
    }


def simulate(rng, repetitions, share_young, other, censored):
    n = repetitions * PATIENTS
    rows = 1 * (rng.random(n) >= share_young)
    people = WOMEN[["age", "date"]].iloc[rows].assign(repetition=np.arange(n) // PATIENTS)
    disease = np.log1p(GROWTH * rng.exponential(size=n) / initial_excess(people.age.to_numpy())) / GROWTH
    return followed(people, np.minimum(disease, other.deaths(rng, rows)), rng.uniform(1, 25, n) if censored else np.inf)


def study(rng, repetitions, censored):
    reference_table, reference = population(REFERENCE)
    truth, results = truths(reference), []
    for cohort, (share_young, multiples) in COHORTS.items():
        table, other = population(multiples)
        alive = 0
        for done in range(0, repetitions, BATCH):
            patients = simulate(rng, min(BATCH, repetitions - done), share_young, other, censored)
            alive += (patients.dead == 0).sum()
            for name, estimator in estimators(table, reference_table).items():
                summary = estimator.fit(patients).summary(TIMES)
                results.append(summary.assign(estimator=name, cohort=cohort, truth=summary.time.map(truth[name])))
        print(f"Cohort {cohort}: {alive / (repetitions * PATIENTS):.1%} censored")
    return performance(pd.concat(results, ignore_index=True), ["time", "estimator", "cohort"])


def main():
    chosen = options(__doc__, repetitions=5000)
    # Strata that run out of follow-up, and weights that explode, are what the study is about.
    warnings.simplefilter("ignore", rs.RelativeSurvivalWarning)
    rows = [line.split() for line in PRINTED.strip().splitlines()]
    index = pd.MultiIndex.from_tuples([(int(t), name, int(c)) for t, name, c, *_ in rows], names=["time", "", "cohort"])
    printed = np.array([row[3:] for row in rows], float).reshape(-1, 2, 3)
    print(f"{chosen.repetitions} repetitions. Excess hazard {BASELINE} × 1.03^(attained age − 65) a year.")
    for censored, title in enumerate(["Without censoring", "With uniform censoring from 1 to 25 years"]):
        print()
        scores = study(np.random.default_rng([chosen.seed, censored]), chosen.repetitions, censored).reindex(index)
        bias, sd, variance = printed[:, censored].T
        table = scores[["truth"]].assign(
            bias_pct=100 * scores.bias / scores.truth,
            paper_bias=bias,
            sd_x100=100 * scores.sd,
            paper_sd=sd,
            relative_var=1e4 * (scores.sd / scores.truth) ** 2,
            paper_var=variance,
            se_over_sd=scores.se / scores.sd,
        )
        table = table.join(scores[["coverage", "coverage_mc", "outside", "failed"]])
        show(f"{title} (failed repetitions are left out)", table, 1, truth=3, se_over_sd=2)


if __name__ == "__main__":
    main()
