"""Tables 4 to 10 of Gauffin (2017), on the Finnish colon cancer cohort, beside the printed values.

The life table is his Poisson model of the Finnish counts for 1970 to 2000 and ages 15 to 99, at the full size and
at a tenth of it. His non-parametric estimates are life tables from Stata's strs, taken here as annual. BS is
CohortBootstrap and BS* JointBootstrap, with the same resampled cohorts. He drew 5,000 resamples.
As in the paper, whole ages, months and years are taken as given, and the model predicts for fixed patients.
"""

import warnings

import numpy as np
import pandas as pd
from _common import SMOOTH_MORTALITY, data_file, hmd_counts, options, show

import relsurv_est as rs

YEARS, EVERYONE = [1, 5, 10], "Surv(months / 12, dead) ~ 1"
METHODS = ["Analytic", "BS Perc", "BS* Perc", "BS BCa", "BS* BCa"]
LIMITS = ["lower", "centre", "upper"]

#: Table 4: the analytic standard errors at YEARS, and those by Rubin's rules.
PRINTED_SE = {
    "Ederer II": ([0.00399, 0.00540, 0.00854], [0.00398, 0.00539, 0.00858]),
    "Pohar Perme": ([0.00395, 0.00544, 0.01004], [0.00395, 0.00544, 0.01033]),
    "Flexible": ([0.00383, 0.00482, 0.00568], [0.00383, 0.00481, 0.00566]),
}
#: The number of the table for each estimator and share of the population.
NUMBERS = {(name, share): 5 + 3 * i + j for i, share in enumerate([1, 0.1]) for j, name in enumerate(PRINTED_SE)}
#: Tables 5 to 10, times 10,000: a line for each of YEARS, and on it the LIMITS of each of METHODS.
PRINTED = {
    5: """
        6711 6789 6867  6713 6791 6869  6712 6789 6868  6711 6791 6867  6714 6789 6868
        4617 4723 4828  4631 4738 4841  4622 4728 4832  4601 4738 4812  4610 4728 4821
        4048 4214 4379  4095 4270 4442  4061 4232 4402  3975 4270 4330  4023 4232 4370
    """,
    6: """
        6699 6777 6854  6701 6778 6857  6700 6777 6855  6699 6778 6855  6701 6777 6856
        4627 4734 4840  4640 4749 4855  4628 4737 4843  4608 4749 4827  4620 4737 4838
        4238 4452 4663  4146 4382 4656  4121 4382 4712  4266 4382 4831  4237 4382 4905
    """,
    7: """
        6768 6844 6918  6767 6844 6920  6767 6844 6920  6769 6844 6921  6769 6844 6921
        4626 4721 4815  4624 4719 4811  4623 4719 4811  4627 4719 4815  4627 4719 4815
        4147 4258 4369  4143 4256 4364  4143 4255 4364  4146 4256 4367  4146 4256 4367
    """,
    8: """
        6711 6790 6867  6713 6791 6869  6712 6790 6868  6711 6791 6867  6714 6790 6869
        4618 4723 4828  4631 4738 4841  4622 4729 4832  4601 4738 4813  4611 4729 4821
        4048 4214 4380  4095 4270 4442  4060 4233 4403  3975 4270 4331  4023 4233 4370
    """,
    9: """
        6699 6777 6854  6701 6778 6857  6700 6777 6855  6699 6778 6856  6701 6777 6856
        4627 4734 4840  4640 4749 4855  4628 4738 4844  4608 4749 4828  4621 4738 4837
        4239 4453 4665  4146 4382 4656  4121 4384 4716  4268 4382 4839  4236 4384 4905
    """,
    10: """
        6768 6844 6918  6767 6844 6920  6767 6844 6919  6769 6844 6921  6769 6844 6920
        4626 4721 4815  4624 4719 4811  4624 4719 4812  4627 4719 4815  4627 4719 4814
        4147 4258 4369  4143 4256 4365  4142 4256 4365  4146 4256 4367  4145 4256 4368
    """,
}


def estimators(table):
    standard = rs.Standard.internal(age_breaks=[45, 60, 75])
    as_given = {"date": "year", "completed": False}
    return {
        "Ederer II": rs.EdererII(EVERYONE, table, intervals=1, max_time=10, standard=standard, **as_given),
        "Pohar Perme": rs.PoharPerme(EVERYONE, table, intervals=1, max_time=10, **as_given),
        "Flexible": rs.FlexibleParametricRS(EVERYONE, table, df=5, **as_given),
        "Pohar Perme, exact": rs.PoharPerme(EVERYONE, table, date="diagnosis", max_time=10, completed=False),
    }


def whom(estimator, patients):
    """The model has no covariates, so one patient's relative survival is everyone's."""
    return {"data": patients.head(1)} if isinstance(estimator, rs.FlexibleParametricRS) else {}


def standard_errors(table, patients, seed):
    parts = {}
    for name, (analytic, rubin) in PRINTED_SE.items():
        estimator = estimators(table)[name]
        fixed = whom(estimator, patients)
        summary = rs.PopMortResampling(estimator, 200, seed, progress=False).fit(patients).summary(YEARS, **fixed)
        delta = rs.PopMortDelta(estimator, progress=False).fit(patients).summary(YEARS, **fixed)
        columns = {"analytic": summary.se_conventional, "paper": analytic, "rubin": summary.se, "paper_rubin": rubin}
        parts[name] = pd.DataFrame({"year": YEARS, **columns, "delta": delta.se}).set_index("year")
    return pd.concat(parts)


def bootstrap(strategy, estimator, patients, chosen, with_bca):
    """Percentile and BCa limits by year. As in the paper, the centre is the mean of the resamples."""
    fit = strategy(estimator, chosen.resamples, "bca", chosen.seed, progress=False).fit(patients)
    values = fit.resamples(YEARS, **whom(estimator, patients)).groupby("time").estimate
    lower, upper = (values.agg(np.nanquantile, share, method="weibull") for share in (0.025, 0.975))
    limits = {"Perc": np.transpose([lower, values.mean(), upper])}
    if with_bca:
        summary = fit.summary(YEARS, **whom(estimator, patients))
        limits["BCa"] = np.transpose([summary.lower, values.mean(), summary.upper])
    return limits


def with_lengths(values):
    index = pd.MultiIndex.from_product([YEARS, METHODS], names=["year", "method"])
    return pd.DataFrame(np.reshape(values, (-1, 3)), index, LIMITS).eval("length = upper - lower")


def widening(cohort, joint):
    """By how many per cent redrawing the rates lengthens the 10-year interval."""
    return 100 * ((joint[-1, 2] - joint[-1, 0]) / (cohort[-1, 2] - cohort[-1, 0]) - 1)


def main():
    chosen = options(__doc__, resamples=5000)
    patients = pd.read_csv(data_file("colon.csv"), parse_dates=["diagnosis"]).query("age >= 15")
    counts = hmd_counts("FIN").query("1970 <= year <= 2000 and 15 <= age <= 99")
    warnings.filterwarnings("ignore", "Dropped as aliased")
    tables = {
        share: rs.PopMortModel(SMOOTH_MORTALITY, population_fraction=share).fit(counts).rate_table()
        for share in (1, 0.1)
    }
    print(f"{len(patients)} patients, {chosen.resamples} bootstrap resamples.")
    show("Table 4: standard errors (200 redrawn tables)", standard_errors(tables[1], patients, chosen.seed), 5)
    wider = {}
    for name, estimator in estimators(tables[1]).items():
        in_paper, fixed = name in PRINTED_SE, whom(estimator, patients)
        analytic = estimator.fit(patients).summary(YEARS, **fixed)[["lower", "estimate", "upper"]].to_numpy()
        cohort = bootstrap(rs.CohortBootstrap, estimator, patients, chosen, in_paper)
        for share, table in tables.items():
            uncertain = estimators(table)[name]
            joint = bootstrap(rs.JointBootstrap, uncertain, patients, chosen, in_paper)
            delta = rs.PopMortDelta(uncertain, progress=False).fit(patients).summary([10], **fixed).iloc[0]
            row = wider[name, share] = {
                "estimate": delta.estimate,
                "delta": 100 * (delta.se / delta.se_conventional - 1),
            }
            row["percentile"] = widening(cohort["Perc"], joint["Perc"])
            if in_paper:
                number = NUMBERS[name, share]
                printed = np.array(PRINTED[number].split(), float).reshape(3, 5, 3) / 1e4
                row["paper"] = widening(printed[:, 1], printed[:, 2])
                ours = np.stack([analytic, cohort["Perc"], joint["Perc"], cohort["BCa"], joint["BCa"]], axis=1)
                both = with_lengths(ours).join(with_lengths(printed).add_prefix("paper_"))
                show(f"Table {number}: {name}, population of {5 * share:g} million", both)
    summary = pd.DataFrame(wider).T.rename_axis(["estimator", "share"])
    show("Lengthening of the 10-year interval by the rates' error (%)", summary, 2, estimate=4)


if __name__ == "__main__":
    main()
