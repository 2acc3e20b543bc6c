"""Pohar Perme, Ederer I and II and Hakulinen: options, measures, warnings and life tables."""

import numpy as np
import pandas as pd
import pytest
from direct import EVERYONE, LATE, Hazards, constant_table, weighted_estimate
from numpy.testing import assert_allclose
from pytest import approx

import relsurv_est as rs

BY_SEX = "Surv(time, dead) ~ sex"
Z = 1.959963984540054


def test_net_survival_recovers_the_simulated_truth(us):
    excess = rs.datasets.ExcessHazard(age_ratio=1.03)
    patients = rs.datasets.simulate_cohort(100_000, us, excess=excess, age_range=(30, 85), random_state=0)
    result = rs.PoharPerme(EVERYONE, us).fit(patients).summary([1, 5, 10])
    assert (np.abs(result.estimate - excess.net_survival(patients, [1, 5, 10]).mean().to_numpy()) < 3 * result.se).all()


def test_rows_come_by_group_measure_and_time_as_given(cohort, us):
    measures = ["expected_survival", "relative_survival"]
    result = rs.EdererII("Surv(time, dead) ~ stage + I(age >= 70)", us).fit(cohort).summary([5, 1], measures)
    assert list(result.columns[:8]) == ["stage", "age >= 70", "measure", "time", "estimate", "se", "lower", "upper"]
    assert list(result.time) == [5, 1] * 8
    assert list(result.measure) == list(np.repeat(measures, 2)) * 4
    alone = rs.EdererII(EVERYONE, us).fit(cohort.query("stage == 'late' and age < 70")).summary([5, 1], measures)
    assert_allclose(result.estimate[8:12], alone.estimate, rtol=1e-12)


def test_ederer_i_divides_by_everyones_expected_survival(cohort, us):
    fit = rs.EdererI(EVERYONE, us).fit(cohort)
    relative, observed, expected = (
        fit.summary([2, 5], ["relative_survival", "all_cause_survival", "expected_survival"])
        .estimate.to_numpy()
        .reshape(3, 2)
    )
    assert_allclose(expected, np.exp(-Hazards(us, cohort, 6).cumulative([2, 5])).mean(axis=0), rtol=1e-10)
    assert_allclose(relative, observed / expected, rtol=1e-12)


@pytest.mark.parametrize("period", [None, ("2008-01-01", "2012-12-31")])
def test_hakulinen_censors_the_population_as_it_would_the_patients(cohort, us, period):
    cohort = cohort.iloc[:300]
    fit = rs.Hakulinen(EVERYONE, us, closing_date="2014-12-31", period=period).fit(cohort)
    first, last = (
        (pd.Timestamp(day) - cohort.date).dt.days.to_numpy()[:, None] / 365.241
        for day in period or ("1900", "2014-12-31")
    )
    grid = np.unique(np.clip(np.concatenate([first.ravel(), last.ravel(), [0, 9]]), 0, 9))
    survival = np.exp(-Hazards(us, cohort, 10).cumulative(grid))
    followed = (first <= grid[:-1]) & (last >= grid[1:])
    expected = np.prod((followed * survival[:, 1:]).sum(axis=0) / (followed * survival[:, :-1]).sum(axis=0))
    assert fit.summary([9], "expected_survival").estimate.item() == approx(expected, rel=1e-9)


def test_hakulinen_is_ederer_i_until_anyone_could_be_censored(cohort, us):
    ours = rs.Hakulinen(EVERYONE, us, closing_date="closes").fit(cohort.assign(closes="31.12.2014")).summary([1, 4])
    pd.testing.assert_frame_equal(ours, rs.EdererI(EVERYONE, us).fit(cohort).summary([1, 4]))


def test_hakulinen_checks_its_closing_date(cohort, us):
    with pytest.raises(ValueError, match="closing_date="):
        rs.Hakulinen(EVERYONE, us).fit(cohort)
    with pytest.raises(ValueError, match="over a year after closing_date"):
        rs.Hakulinen(EVERYONE, us, closing_date="2010-12-31").fit(cohort)


def test_a_period_is_late_entry_and_censoring(cohort, us):
    opens, closes = ((pd.Timestamp(day) - cohort.date).dt.days / 365.241 for day in ("2005-01-01", "2009-12-31"))
    cut = cohort.assign(
        entry=opens.clip(lower=0), time=np.minimum(cohort.time, closes), dead=cohort.dead * (cohort.time <= closes)
    )
    cut = cut[cut.time > cut.entry]
    fit = rs.PoharPerme("Surv(exit, dead) ~ 1", us, period=("2005-01-01", "2009-12-31")).fit(cohort)
    pd.testing.assert_frame_equal(fit.summary([1, 8]), rs.PoharPerme(LATE, us).fit(cut).summary([1, 8]))
    assert (fit.n_patients_, fit.n_unobserved_) == (len(cut), len(cohort) - len(cut))


def test_max_time_ends_follow_up_and_changes_nothing_before(cohort, us):
    whole, cut = (rs.PoharPerme(EVERYONE, us, max_time=last).fit(cohort).summary([2, 5, 5.01]) for last in (None, 5))
    assert_allclose(cut.estimate[:2], whole.estimate[:2], rtol=1e-10)
    assert cut.iloc[2][["estimate", "se", "lower", "upper"]].isna().all()


@pytest.mark.parametrize("options", [{}, {"intervals": 0.5}])
@pytest.mark.parametrize("name", ["PoharPerme", "EdererII", "EdererI"])
def test_conditional_survival_is_a_ratio(cohort, us, name, options):
    fit = getattr(rs, name)(EVERYONE, us, max_time=5, **options).fit(cohort)
    (early, late), conditional = fit.summary([1, 5]).itertuples(), fit.summary([1, 5], given=1)
    assert list(conditional.estimate) == approx([1, late.estimate / early.estimate], rel=1e-10)
    assert (conditional.se[1] / conditional.estimate[1]) ** 2 == approx(
        (late.se / late.estimate) ** 2 - (early.se / early.estimate) ** 2
    )
    with pytest.raises(ValueError, match="count from diagnosis"):
        fit.summary([0.5], given=1)


def test_interval_scales(cohort, us):
    fit = rs.PoharPerme(EVERYONE, us).fit(cohort)
    s, se = fit.summary([5]).iloc[0][["estimate", "se"]]
    expected = {
        "plain": s - Z * se,
        "log": s * np.exp(-Z * se / s),
        None: np.exp(-np.exp(np.log(-np.log(s)) + Z * se / s / -np.log(s))),
    }
    for ci, lower in expected.items():
        assert fit.summary([5], ci=ci).lower.item() == approx(lower, rel=1e-12)
    assert fit.summary([5], level=0.5, ci="plain").upper.item() == approx(s + 0.6744897501960817 * se)


def test_survival_above_one_is_kept_and_gets_a_log_interval():
    patients = pd.DataFrame({"age": 60, "time": [0.5] + [3] * 19, "dead": [1] + [0] * 19})
    with pytest.warns(rs.RelativeSurvivalWarning, match="clearly above 1 from time 2"):
        row = rs.PoharPerme(EVERYONE, constant_table(0.2)).fit(patients).summary([2]).iloc[0]
    assert row.estimate == approx(0.95 * np.exp(0.4))
    assert row.upper == approx(row.estimate * np.exp(Z / 20))


def test_predict_gives_each_row_its_groups_curve(cohort, us):
    fit = rs.PoharPerme(BY_SEX, us).fit(cohort)
    prediction = fit.predict(pd.DataFrame({"sex": ["M", "female"]}, index=["a", "b"]), times=[5, 1])
    assert (list(prediction.index), list(prediction.columns)) == (["a", "b"], [5, 1])
    assert_allclose(prediction, fit.summary([5, 1]).estimate.to_numpy().reshape(2, 2)[::-1])
    with pytest.raises(ValueError, match="other"):
        fit.predict(pd.DataFrame({"sex": ["other"]}))


def test_one_old_survivor_draws_a_warning_that_names_the_time(cohort, us):
    cohort.loc[0, ["age", "time", "dead", "date"]] = 97, 14.0, 0, pd.Timestamp("1995-06-01")
    fit = rs.PoharPerme(EVERYONE, us).fit(cohort)
    assert fit.summary([5]).n_effective.item() > 300
    with pytest.warns(rs.RelativeSurvivalWarning, match=r"few heavy weights.*\(time = 13; time = 16\)"):
        assert fit.summary([5, 13, 16]).n_effective[1] < 10


def test_colorectal_cancer_is_unstable_at_15_years_but_not_at_10(public_data):
    table = rs.RateTable.read(public_data / "slovenia_rates.csv")
    fit = rs.PoharPerme("Surv(days / 365.241, dead) ~ 1", table, age="age_days / 365.241", date="diagnosis")
    fit.fit(pd.read_csv(public_data / "colrec.csv")).summary([10])
    with pytest.warns(rs.RelativeSurvivalWarning, match=r"1 of 2 results \(time = 15\)"):
        fit.summary([10, 15])


def test_an_emptied_risk_set_draws_a_warning():
    patients = pd.DataFrame({"age": 60, "entry": [0, 2], "time": [1, 3], "dead": 0})
    with pytest.warns(rs.RelativeSurvivalWarning, match="Nobody is at risk for a while"):
        assert rs.PoharPerme(LATE, constant_table(0.1)).fit(patients).summary([3]).estimate.item() == approx(
            np.exp(0.2)
        )


def test_whole_years_draw_a_warning(cohort, us):
    cohort["time"] = np.floor(cohort.time)
    with pytest.warns(rs.RelativeSurvivalWarning, match="whole years.*intervals=1"):
        rs.PoharPerme("Surv(time + 0.5, dead) ~ 1", us, max_time=5).fit(cohort)
    with pytest.warns(rs.RelativeSurvivalWarning, match="completed=True"):
        rs.PoharPerme(EVERYONE, us, intervals=1).fit(cohort)
    assert rs.PoharPerme("Surv(time + 0.5, dead) ~ 1", us, intervals=1, max_time=5).fit(cohort).n_patients_ == len(
        cohort
    )


def test_life_table_by_hand():
    patients = pd.DataFrame({"age": 60, "time": [0.2, 0.7, 1, 1, 1.5, 1.6, 2.5, 2.6], "dead": [1, 0, 1, 0, 0, 1, 0, 0]})
    fit = rs.EdererII(EVERYONE, constant_table(0.1), intervals=1).fit(patients)
    table = fit.life_table()
    # Whoever is censored at exactly 1 has lived the whole first interval, and is no withdrawal.
    assert table[["start", "end", "n", "d", "w", "n_prime"]].to_numpy().tolist() == [
        [0, 1, 8, 2, 1, 7.5],
        [1, 2, 4, 1, 1, 3.5],
        [2, 3, 2, 0, 2, 1],
    ]
    assert list(table.y) == approx([6.9, 3.1, 1.1])
    assert list(table.d_star) == approx([0.69, 0.31, 0.11])
    assert list(table.p_star) == approx([np.exp(-0.1)] * 3)
    assert table.cr[1] == approx(5.5 / 7.5 * 2.5 / 3.5 * np.exp(0.2))
    assert table.se[1] == approx(table.cr[1] * np.sqrt(2 / (7.5 * 5.5) + 1 / (3.5 * 2.5)))
    assert_allclose(
        fit.summary([1, 1.25, 3, 3.1]).estimate,
        [table.cr[0], 0.75 * table.cr[0] + 0.25 * table.cr[1], table.cr[2], np.nan],
    )


def test_weighted_life_table_is_dickman_and_coviellos(cohort, us):
    hazard, t, dead = Hazards(us, cohort, 7).cumulative(np.arange(0, 6.1, 0.5)), cohort.time, cohort.dead
    net, variance = 1.0, 0.0
    for k in range(6):
        w, theta = (t > k) * np.exp(hazard[:, 2 * k + 1]), hazard[:, 2 * k + 2] - hazard[:, 2 * k]
        d, c = w * dead * (t <= k + 1), w * (1 - dead) * (t < k + 1)
        n = w.sum() - c.sum() / 2
        net *= (1 - d.sum() / n) / np.exp(-((w - c / 2 - d / 2) @ theta) / (n - d.sum() / 2))
        variance += (d * w).sum() / (n * (n - d.sum()))
    row = rs.PoharPerme(EVERYONE, us, intervals=1).fit(cohort).summary([6]).iloc[0]
    assert (row.estimate, row.se) == approx((net, net * np.sqrt(variance)), rel=1e-10)


def test_life_table_under_late_entry_is_exact_or_transforms_the_hazard():
    patients = pd.DataFrame({"age": 60, "entry": [0, 0.5, 0.2, 2.5], "time": [1.5, 1, 3, 4], "dead": [0, 1, 1, 0]})
    fit = rs.EdererII(LATE, constant_table(0.1), intervals=[0, 2, 4])
    assert list(fit.fit(patients).summary().estimate) == approx([2 / 3 * np.exp(0.2), 1 / 3 * np.exp(0.4)])
    result = fit.set_params(form="exponential").fit(patients).summary()
    assert list(result.estimate) == approx(np.exp(-np.cumsum([2 / 3.8 - 0.2, 2 / 2.5 - 0.2])))
    assert result.se[0] == approx(result.estimate[0] * 2 / 3.8)


@pytest.mark.parametrize("name", ["PoharPerme", "EdererII", "Hakulinen"])
def test_short_intervals_approach_exact_time(cohort, us, name):
    options = {"closing_date": "2014-12-31"} if name == "Hakulinen" else {}
    exact, fine = (
        getattr(rs, name)(EVERYONE, us, intervals=width, max_time=8, **options).fit(cohort).summary([2, 8])
        for width in (None, 1 / 200)
    )
    assert_allclose(fine.estimate, exact.estimate, atol=1e-4)
    assert_allclose(fine.se, exact.se, rtol=0.01)


def test_a_death_on_a_monthly_break_falls_in_the_month_that_it_ends():
    patients = pd.DataFrame({"age": 60, "months": np.arange(1, 61, dtype=np.float32), "dead": 1})
    table = (
        rs.EdererII("Surv(months / 12, dead) ~ 1", constant_table(0), intervals=1 / 12, completed=False)
        .fit(patients)
        .life_table()
    )
    assert list(table.d) == [1] * 60


def test_sampling_weights_move_the_estimate_as_copies_would_but_not_the_variance(cohort, us):
    cohort = cohort.iloc[:60].assign(w=np.tile([1, 3, 0], 20))
    weighted = rs.PoharPerme(EVERYONE, us, weights="w * 10").fit(cohort).summary([3]).iloc[0]
    copies = rs.PoharPerme(EVERYONE, us).fit(cohort.loc[cohort.index.repeat(cohort.w)]).summary([3]).iloc[0]
    truth = weighted_estimate(cohort, us, us.scaled(0), [3], cohort.w).iloc[0]
    assert weighted.estimate == approx(copies.estimate) == approx(truth.relative_survival)
    assert weighted.se > 1.5 * copies.se


def test_a_life_table_does_not_report_the_end_of_an_interval_that_is_hardly_observed(cohort, us):
    fit = rs.EdererII(EVERYONE, us, intervals=[0, 1, 5, 10]).fit(cohort.query("date >= '2009-01-01'"))
    assert list(fit.summary([5, 10]).estimate.isna()) == [False, True]
    assert fit.life_table().d.sum() == fit.n_deaths_
