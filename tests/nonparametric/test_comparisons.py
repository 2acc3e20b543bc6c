"""Standardisation, reference adjustment, contrasts and the log-rank-type test."""

import numpy as np
import pandas as pd
import pytest
from direct import EVERYONE, LATE, Hazards, constant_table, weighted_estimate
from numpy.testing import assert_allclose
from pytest import approx

import relsurv_est as rs

BY_SEX = "Surv(time, dead) ~ sex"
YEARS = [1, 4]
ICSS = rs.Standard.icss(1)
SHARES = np.array([0.07, 0.12, 0.23, 0.29, 0.29])


def estimates(estimator, patients, measure=None, times=YEARS):
    return estimator.fit(patients).summary(times, measure).estimate.to_numpy()


def brenner(patients, new=slice(None)):
    band = np.digitize(patients.age, [45, 55, 65, 75])
    return (SHARES * len(band[new]) / np.bincount(band[new]))[band]


@pytest.mark.parametrize(
    ("number", "percent"), [(1, [7, 12, 23, 29, 29]), (2, [28, 17, 21, 20, 14]), (3, [60, 10, 10, 10, 10])]
)
def test_icss_weights(number, percent):
    assert list(rs.Standard.icss(number).to_frame().weight * 100) == approx(percent)


@pytest.mark.parametrize("intervals", [None, 1])
def test_traditional_standardisation_averages_the_strata(cohort, us, intervals):
    result = rs.PoharPerme(EVERYONE, us, standard=ICSS, intervals=intervals).fit(cohort).summary([4]).iloc[0]
    bands = cohort.groupby(np.digitize(cohort.age, [45, 55, 65, 75]))
    parts = pd.concat([rs.PoharPerme(EVERYONE, us, intervals=intervals).fit(rows).summary([4]) for _, rows in bands])
    assert (result.estimate, result.se) == approx((SHARES @ parts.estimate, np.linalg.norm(SHARES * parts.se)))
    assert result.n_risk == parts.n_risk.sum()


@pytest.mark.parametrize("intervals", [None, 1])
def test_brenner_weights_are_made_within_each_group_after_filtering(cohort, us, intervals):
    options = {"period": ("2003-01-01", "2012-12-31"), "intervals": intervals}
    cohort = cohort.query("exit > '2003-01-01'")  # With the period's patients alone, the mix is that of its new ones.
    result = estimates(rs.PoharPerme(BY_SEX, us, standard=ICSS, standardize="weights", **options), cohort)
    men = cohort.query("sex == 'male' and exit > '2003-01-01'")
    assert_allclose(
        result[2:],
        estimates(
            rs.PoharPerme(EVERYONE, us, weights="w", **options), men.assign(w=brenner(men, men.date >= "2003-01-01"))
        ),
    )


def test_a_joint_standard_from_a_cohort_or_from_its_weights(cohort, us):
    counted = cohort.groupby([np.where(cohort.age < 65, "0-64", "65+"), cohort.stage.str.upper()]).size()
    standards = [
        rs.Standard.from_frame(cohort, age_breaks=[65], by="stage"),
        rs.Standard.from_frame(counted.rename_axis(["age", "stage"]).reset_index(name="n"), weights="n", by=["stage"]),
        rs.Standard.internal([65], by="stage"),
    ]
    first, *others = (estimates(rs.EdererII(BY_SEX, us, standard=standard), cohort) for standard in standards)
    assert_allclose(others, [first, first])
    own = rs.EdererII(BY_SEX, us, standard=rs.Standard.internal([65], pooled=False), standardize="weights")
    assert_allclose(estimates(own, cohort), estimates(rs.EdererII(BY_SEX, us), cohort))


def test_an_empty_stratum_is_named_and_common_support_is_the_remedy(cohort, us):
    cohort = cohort.query("sex == 'female' or age >= 45")
    with pytest.raises(ValueError, match=r"sex='male', age_group='<45'.*on_common_support"):
        rs.PoharPerme(BY_SEX, us, standard=ICSS).fit(cohort)
    rest = rs.Standard.from_frame(pd.DataFrame({"age": [45, 55, 65, 75], "w": SHARES[1:]}), weights="w")
    for how in ("strata", "weights"):
        common = rs.PoharPerme(BY_SEX, us, standard=ICSS.on_common_support(), standardize=how)
        assert_allclose(
            estimates(common, cohort),
            estimates(rs.PoharPerme(BY_SEX, us, standard=rest, standardize=how), cohort.query("age >= 45")),
        )
        assert list(common.standard_weights_.weight[:5]) == approx([0, *SHARES[1:] / 0.93])


def test_a_stratum_that_runs_out_gives_nan_and_is_named(cohort, us):
    cut = (cohort.age >= 75) & (cohort.time > 3)
    cohort = cohort.assign(time=cohort.time.mask(cut, 3), dead=cohort.dead.mask(cut, 0))
    with pytest.warns(rs.RelativeSurvivalWarning, match=r"age_group='75\+'. Use standardize='weights'.*time = 4"):
        assert list(np.isnan(estimates(rs.PoharPerme(EVERYONE, us, standard=ICSS), cohort))) == [False, True]


def test_labels_that_a_standard_lacks(cohort, us):
    early = rs.Standard.from_frame(cohort.query("stage == 'early'"), age=None, by="stage")
    with pytest.raises(ValueError, match=r"'stage' is not in the standard.*late"):
        rs.PoharPerme(EVERYONE, us, standard=early).fit(cohort)
    gap = rs.Standard.from_frame(cohort.query("stage == 'early' or age < 65"), age_breaks=[65], by="stage")
    with pytest.warns(rs.RelativeSurvivalWarning, match="weight 0 to"):
        rs.PoharPerme(EVERYONE, us, standard=gap).fit(cohort)


@pytest.mark.filterwarnings("ignore:The reference population outlives")
@pytest.mark.parametrize("intervals", [None, 1])
def test_r1_lies_between_ederer_ii_and_pohar_perme(cohort, us, intervals):
    for factor, same in ((1, rs.EdererII), (0, rs.PoharPerme)):
        ours = rs.StandardizedRS(BY_SEX, us, reference_table=us.scaled(factor), intervals=intervals).fit(cohort)
        pd.testing.assert_frame_equal(
            ours.summary(YEARS), same(BY_SEX, us, intervals=intervals).fit(cohort).summary(YEARS), rtol=1e-9
        )


def test_r2_with_its_own_table_is_ederer_i(cohort, us):
    cohort["time"] = np.floor(cohort.time * 4) / 4
    r2 = rs.StandardizedRS(EVERYONE, us, reference_table=us, kind="R2", max_time=5, completed=False)
    assert_allclose(
        estimates(r2, cohort, times=[0, 1, 5]),
        estimates(rs.EdererI(EVERYONE, us, max_time=5, completed=False), cohort, times=[0, 1, 5]),
        rtol=1e-9,
    )


def test_r2_without_censoring_is_equation_3(cohort, us):
    dead, reference = cohort[cohort.dead == 1], us.at_year(1950)
    own, other = (np.exp(-Hazards(table, dead, 5).cumulative(YEARS)) for table in (us, reference))
    w = brenner(dead)[:, None] * other / own
    expected = (w * (dead.time.to_numpy()[:, None] > YEARS)).sum(axis=0) / (w * own).sum(axis=0)
    assert_allclose(
        estimates(rs.StandardizedRS(EVERYONE, us, reference_table=reference, standard=ICSS, kind="R2"), dead), expected
    )


@pytest.mark.parametrize(
    ("name", "options", "measures"),
    [
        ("StandardizedRS", {"kind": "R2"}, ["relative_survival", "all_cause_survival"]),
        (
            "ReferenceAdjustedCrude",
            {},
            ["all_cause_death", "crude_disease", "crude_other", "years_lost_disease", "years_lost_other"],
        ),
        ("ReferenceAdjustedCrude", {"intervals": 1 / 12}, ["crude_disease", "crude_other", "years_lost_disease"]),
    ],
)
@pytest.mark.parametrize("standard", [None, ICSS])
def test_standard_errors_agree_with_the_bootstrap(cohort, us, name, options, measures, standard):
    estimator = getattr(rs, name)(
        EVERYONE, us, reference_table=us.at_year(1960), standard=standard, max_time=9, **options
    )
    result = rs.CohortBootstrap(estimator, 500, random_state=0).fit(cohort).summary([1, 8], measures)
    # Three Monte Carlo errors of a standard deviation from 500 resamples.
    assert_allclose(result.se_conventional, result.se, rtol=3 / np.sqrt(1000))


def test_the_error_of_other_cause_deaths_without_censoring_is_that_of_a_mean(cohort, us):
    hazard = Hazards(us, cohort, 5).own("cumulative", np.minimum(cohort.time, 4))
    row = rs.ReferenceAdjustedCrude(EVERYONE, us).fit(cohort).summary([4], "crude_other").iloc[0]
    assert row.estimate == approx(hazard.mean(), rel=1e-10)
    assert row.se == approx(hazard.std() / np.sqrt(len(hazard)), rel=5e-3)


def test_r2_refuses_late_entry_and_a_longer_lived_reference_warns(cohort, us):
    with pytest.raises(ValueError, match="lived to enter"):
        rs.StandardizedRS(LATE, us, reference_table=us, kind="R2").fit(cohort.assign(entry=cohort.time / 2))
    with pytest.warns(rs.RelativeSurvivalWarning, match="outlives"):
        rs.StandardizedRS(EVERYONE, us, reference_table=us.scaled(0.5)).fit(cohort)


@pytest.mark.parametrize(
    "options", [{}, {"intervals": 1}, {"period": ("2004-01-01", "2010-12-31")}, {"form": "exponential"}]
)
@pytest.mark.filterwarnings("ignore:The life table.s intervals are wide")
def test_crude_probabilities_add_up(cohort, us, options):
    fit = rs.ReferenceAdjustedCrude(EVERYONE, us, reference_table=constant_table(0.05), standard=ICSS, **options)
    total, disease, other = estimates(fit, cohort).reshape(3, 2)
    assert_allclose(disease + other, total, rtol=1e-12)
    observed = estimates(rs.ReferenceAdjustedCrude(EVERYONE, us, **options), cohort, "all_cause_death")
    assert_allclose(observed, 1 - estimates(rs.PoharPerme(EVERYONE, constant_table(0), **options), cohort), rtol=1e-10)
    immortal = rs.ReferenceAdjustedCrude(EVERYONE, us, reference_table=us.scaled(0), **options)
    assert_allclose(
        estimates(immortal, cohort, "crude_disease"),
        1 - estimates(rs.PoharPerme(EVERYONE, us, **options), cohort),
        rtol=1e-9,
    )


def test_years_lost_add_up_to_the_years_not_lived(cohort, us):
    cohort, reference = cohort.iloc[:60], us.at_year(1970)
    fit = rs.ReferenceAdjustedCrude(EVERYONE, us, reference_table=reference)
    disease, other = estimates(fit, cohort, ["years_lost_disease", "years_lost_other"], [5])
    truth = weighted_estimate(cohort, us, reference, [5]).iloc[0]
    assert (other, disease + other) == approx((truth.years_lost_other, 5 - truth.years_alive), abs=1e-6)


def test_crude_probabilities_by_intervals_are_cronin_and_feuers(cohort, us):
    table = rs.EdererII(EVERYONE, us, intervals=1, max_time=6).fit(cohort).life_table()
    before = table.cp / table.p
    disease = (before * (1 - table.r) * (1 - (1 - table.p_star) / 2)).cumsum()
    assert_allclose(
        estimates(rs.ReferenceAdjustedCrude(EVERYONE, us, intervals=1), cohort, "crude_disease", table.end), disease
    )


def test_populations_with_one_excess_hazard_agree_after_adjustment(us):
    excess = rs.datasets.ExcessHazard(age_ratio=1.03)
    standard, reference = (
        rs.Standard.from_frame(pd.DataFrame({"age": range(55, 80), "w": 1}), weights="w"),
        us.scaled(2.5),
    )
    results = []
    for seed, (table, mean) in enumerate([(us, 62), (us.scaled(2), 72)]):
        patients = rs.datasets.simulate_cohort(
            40_000, table, excess=excess, age_mean=mean, age_range=(55, 80), random_state=seed
        )
        options = {"reference_table": reference, "standard": standard}
        fits = [
            rs.ReferenceAdjustedCrude(EVERYONE, table),
            rs.ReferenceAdjustedCrude(EVERYONE, table, **options),
            *(rs.StandardizedRS(EVERYONE, table, kind=kind, **options) for kind in ("R1", "R2")),
        ]
        results.append(pd.concat([fit.fit(patients).summary([8]) for fit in fits], ignore_index=True))
    z = np.abs(results[0].estimate - results[1].estimate) / np.hypot(results[0].se, results[1].se)
    assert (z[[0, 2]] > 5).all()  # Unadjusted, all-cause and other-cause deaths differ.
    assert (z[3:] < 3).all()


def test_contrasts_combine_independent_groups(cohort, us):
    fit = rs.PoharPerme("Surv(time, dead) ~ stage", us).fit(cohort)
    first, later = fit.summary([5]).itertuples()
    difference, ratio = (fit.contrast([5], kind=kind).iloc[0] for kind in ("difference", "ratio"))
    assert (difference.stage, difference.estimate, difference.se) == (
        "late",
        approx(later.estimate - first.estimate),
        approx(np.hypot(first.se, later.se)),
    )
    log_se = np.hypot(first.se / first.estimate, later.se / later.estimate)
    assert ratio.lower == approx(later.estimate / first.estimate * np.exp(-1.959964 * log_se))
    with pytest.raises(ValueError, match="two or more groups"):
        rs.PoharPerme(EVERYONE, us).fit(cohort).contrast([5])


def test_logrank_test_is_its_definition(cohort, us):
    cohort, score, variance = cohort.iloc[:200], 0.0, 0.0
    for _, rows in cohort.groupby("stage"):
        grid = np.union1d(np.linspace(0, rows.time.max(), 8000), rows.time)
        w = np.exp(Hazards(us, rows, 21).cumulative(grid))
        at_risk, male = rows.time.to_numpy()[:, None] >= grid[1:], (rows.sex == "male").to_numpy()[:, None]
        dying = w[:, 1:] * (rows.time.to_numpy()[:, None] == grid[1:]) * rows.dead.to_numpy()[:, None]
        share = (w[:, 1:] * at_risk * male).sum(axis=0) / (w[:, 1:] * at_risk).sum(axis=0)
        score += ((male - share) * (dying - np.diff(w) * at_risk)).sum()
        variance += (((male - share) * dying) ** 2).sum()
    result = rs.PoharPerme(BY_SEX, us).fit(cohort).logrank_test(strata="stage")
    assert (result.statistic, result.df) == (approx(score**2 / variance, rel=1e-3), 1)


def test_logrank_test_ignores_a_difference_in_population_mortality(us):
    patients = rs.datasets.simulate_cohort(20_000, us, age_range=(40, 80), random_state=3)
    assert rs.PoharPerme(BY_SEX, us, max_time=10).fit(patients).logrank_test().p_value > 0.01
    assert rs.PoharPerme(BY_SEX, us.scaled(0), max_time=10).fit(patients).logrank_test().p_value < 1e-3


@pytest.mark.parametrize("how", ["strata", "weights"])
@pytest.mark.parametrize("internal", [False, True])
def test_standardising_a_period_is_not_misled_by_its_young_survivors(how, internal):
    rng, n = np.random.default_rng(0), 400_000
    old, date = rng.random(n) < 0.5, rng.uniform(1975, 1995, n)
    time = rng.exponential(1 / np.where(old, 0.4, 0.05))
    patients = pd.DataFrame(
        {"age": np.where(old, 80, 50), "date": date, "time": time.clip(max=1995 - date), "dead": time < 1995 - date}
    )
    halves = (
        rs.Standard.internal([65])
        if internal
        else rs.Standard.from_frame(pd.DataFrame({"age": [0, 65], "w": 1}), weights="w")
    )
    fit = rs.PoharPerme(EVERYONE, constant_table(0), period=(1993.0, 1995.0), standard=halves, standardize=how)
    row = fit.fit(patients).summary([5]).iloc[0]
    # The shares come from a tenth of the patients, and their binomial error is not in the conventional se.
    error = np.hypot(row.se, (np.exp(-0.25) - np.exp(-2)) * 0.5 / np.sqrt(n / 10))
    assert abs(row.estimate - (np.exp(-2) + np.exp(-0.25)) / 2) < 3 * error < 0.02


def test_brenner_weights_with_nobody_seen_from_diagnosis_draw_a_warning(cohort, us):
    with pytest.warns(rs.RelativeSurvivalWarning, match="Nobody is followed from diagnosis"):
        rs.PoharPerme(LATE, us, standard=ICSS, standardize="weights").fit(cohort.assign(entry=cohort.time / 2))
