"""The ten scenarios of Leontyeva et al. (2022), beside their table 5.

Their patients and regional counts are not public. The national counts here are Sweden's, for 1975 to 2017 and
ages 18 to 99. The 21 regions are simulated: each gets a share of the person-years, from 23% down to 0.6%, its own
level of mortality, and Poisson deaths. The 3,400 patients are simulated too: aged 50 or over, diagnosed in 2006 and
followed to the end of 2017, with a cure model chosen to resemble colon cancer. The paper does not give the degrees
of freedom of its population model, so Gauffin's are used. Compare the relative precisions (rp, in per cent); the
estimates belong to another cohort. The paper drew 1,000 tables. PopMortDelta, which has no Monte Carlo error, checks
the scenarios with one population model; 21 of them have too many coefficients for it to be quick. As in the paper,
the patients averaged over are fixed, and nothing is centred. Scenario I* is not in the paper: it is scenario I with
one penalised model for all regions, which borrow strength from each other. Its printed values are those of I.
"""

import warnings

import numpy as np
import pandas as pd
from _common import SMOOTH_MORTALITY, hmd_counts, options, show
from _truth import OtherCauses, draw_people, followed

import relsurv_est as rs

PATIENTS, SMALL, REGIONS = 3400, 318, 21
BORROWING = "deaths ~ te(age, year) + s(age, by=sex) + sex + re(region)"
#: The cohort's size, the share of the population, and whether regions have rates of their own.
SCENARIOS = {
    "A": (PATIENTS, 1, False),
    "B": (PATIENTS, 0.1, False),
    "C": (PATIENTS, 0.005, False),
    "D": (PATIENTS, 0.0005, False),
    "E": (SMALL, 0.1, False),
    "F": (PATIENTS, 1, True),
    "G": (PATIENTS, 0.1, True),
    "H": (PATIENTS, 0.005, True),
    "I": (PATIENTS, 0.0005, True),
    "J": (SMALL, 0.1, True),
    "I*": (PATIENTS, 0.0005, True),
}
#: Table 5, by scenario: the pooled estimate, its standard error and the relative precision.
PRINTED = {
    "relative_survival": (
        [0.632, 0.632, 0.632, 0.632, 0.619, 0.631, 0.631, 0.631, 0.631, 0.616],
        [0.011, 0.011, 0.011, 0.013, 0.037, 0.011, 0.011, 0.011, 0.013, 0.037],
        [0.01, 0.16, 3.08, 30.55, 0.02, 0.02, 0.15, 3.07, 30.06, -0.01],
    ),
    "loss_in_life_expectancy": (
        [5.40, 5.40, 5.40, 5.40, 5.19, 5.40, 5.40, 5.41, 5.58, 5.19],
        [0.16, 0.16, 0.17, 0.28, 0.51, 0.16, 0.16, 0.18, 0.32, 0.51],
        [0.11, 1.08, 21.82, 214.25, 0.11, 0.11, 1.09, 22.41, 313.01, 0.15],
    ),
}


def simulate_regions(rng, national):
    """Regional counts, and each region's share of the population and relative mortality."""
    shares = np.append([0.23, 0.17, 0.13], np.linspace(0.0462, 0.006, REGIONS - 3))
    shares /= shares.sum()
    levels = np.exp(rng.normal(0, 0.05, REGIONS))
    levels /= shares @ levels
    parts = [
        national.assign(
            region=region,
            person_years=share * national.person_years,
            deaths=rng.poisson(share * level * national.deaths),
        )
        for region, (share, level) in enumerate(zip(shares, levels, strict=True))
    ]
    return pd.concat(parts, ignore_index=True), shares, levels


def simulate_patients(rng, national, shares, levels):
    """55% are cured. The rest die of the disease at a Weibull time, with shape 0.7 and scale 2.4 years."""
    people = draw_people(rng, PATIENTS, (2006, 2007), oldest=95, mean=74)
    people["region"] = rng.choice(REGIONS, PATIENTS, p=shares)
    cells = national.sort_values(["sex", "year", "age"])
    rates, level = (cells.deaths / cells.person_years).to_numpy().reshape(2, 43, 82), levels[people.region][:, None]
    other = OtherCauses(
        people, lambda age, year, male: level * rates[1 * male, np.minimum(year, 2017) - 1975, np.minimum(age, 99) - 18]
    )
    disease = np.where(rng.random(PATIENTS) < 0.55, np.inf, 2.4 * rng.weibull(0.7, PATIENTS))
    return followed(people, np.minimum(disease, other.deaths(rng, np.arange(PATIENTS))), 2018 - people.date)


def compare(model, patients, chosen, with_delta):
    """Rubin's rules for 5-year relative survival and the lifetime loss, and the delta method as a check."""
    rubin = rs.PopMortResampling(model, chosen.resamples, chosen.seed, progress=False).fit(patients)
    delta = rs.PopMortDelta(model, progress=False).fit(patients)
    for measure, times in zip(PRINTED, ([5], None), strict=True):
        row = rubin.summary(times, measure, data=patients).iloc[0].rename({"relative_precision": "rp"})
        if with_delta:
            row["rp_delta"] = delta.summary(times, measure, data=patients).relative_precision.item()
        yield row


def main():
    chosen = options(__doc__, {"scenarios": list(SCENARIOS)}, resamples=1000)
    rng = np.random.default_rng(chosen.seed)
    national = hmd_counts("SWE").query("1975 <= year <= 2017 and 18 <= age <= 99")
    regional, shares, levels = simulate_regions(rng, national)
    patients = simulate_patients(rng, national, shares, levels)
    warnings.filterwarnings("ignore", "Dropped as aliased")
    rows = []
    for scenario in chosen.scenarios:
        size, share, by_region = SCENARIOS[scenario]
        formula, by = (BORROWING, None) if scenario == "I*" else (SMOOTH_MORTALITY, "region" if by_region else None)
        population = rs.PopMortModel(formula, by=by, population_fraction=share)
        table = population.fit(regional if by_region else national).rate_table()
        terms = "sex + rcs(age, 4)"
        model = rs.FlexibleParametricRS(
            f"Surv(time, dead) ~ {terms}", table, df=5, tvc=terms, df_tvc=3, center_tvc=False
        )
        setting = {"scenario": scenario, "patients": size, "share": f"{share:.2%}", "regions": by_region}
        rows += [{**setting, **row} for row in compare(model, patients.head(size), chosen, by is None)]
    error = (2 / chosen.resamples) ** 0.5
    print(f"{chosen.resamples} redrawn tables: rp has a Monte Carlo error of {error:.0%} of itself, or more if small.")
    results = pd.DataFrame(rows).set_index("scenario")
    for measure, printed in PRINTED.items():
        paper = pd.DataFrame(np.transpose(printed), list("ABCDEFGHIJ"), ["paper_pooled", "paper_se", "paper_rp"])
        paper.loc["I*"] = paper.loc["I"]
        table = results[results.measure == measure].join(paper)
        columns = "patients share regions estimate pooled paper_pooled se paper_se rp rp_delta paper_rp n_failed"
        show(f"Marginal {measure}", table.reindex(columns=columns.split()), 3, rp=2, rp_delta=2, paper_rp=2)


if __name__ == "__main__":
    main()
