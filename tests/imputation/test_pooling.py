"""The pooled results."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import relsurv_est as rs

GROUPS = "Surv(time, dead) ~ stage"

pytestmark = pytest.mark.filterwarnings("ignore:Up to .* of the information is missing")


@pytest.fixture
def holed(cohort):
    chance = np.where((cohort.dead == 1) & (cohort.time < 1), 0.6, 0.1)
    return cohort.assign(stage=cohort.stage.mask(np.random.default_rng(0).random(len(cohort)) < chance))


def impute(estimator, frame, columns="stage", count=4, **options):
    return rs.MultipleImputation(estimator, columns, n_imputations=count, random_state=0, **options).fit(frame)


def by_the_book(values, se, complete_df):
    """Rubin (1987), and Barnard and Rubin (1999): the mean, its error, the df and the missing information."""
    m, within = len(values), np.mean(np.square(se))
    between = (1 + 1 / m) * np.var(values, ddof=1)
    share, ratio = between / (within + between), between / within
    old, observed = (m - 1) / share**2, (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    df = old * observed / (old + observed)
    return np.mean(values), np.sqrt(within + between), df, (ratio + 2 / (df + 3)) / (ratio + 1)


def test_coefficients_follow_rubins_rules(holed, us):
    fit = impute(rs.FlexibleParametricRS(GROUPS, us, df=2), holed)
    each = pd.DataFrame([one.coefficients().loc["stage[T.late]"] for one in fit.estimators_])
    mean, se, df, information = by_the_book(each.estimate, each.se, len(holed) - 4)
    row = fit.coefficients(level=0.9).loc["stage[T.late]"]
    assert (row.estimate, row.se, row.df, row.missing_information) == approx((mean, se, df, information))
    assert (row.ratio_lower, row.ratio_upper) == approx(np.exp(stats.t.interval(0.9, df, mean, se)))
    assert row.p_value == approx(2 * stats.t.sf(mean / se, df))


def test_survival_is_pooled_on_the_log_log_scale_and_a_ratio_on_the_log(holed, us):
    fit = impute(rs.PoharPerme(GROUPS, us), holed)
    each = pd.DataFrame([one.summary([5]).iloc[1] for one in fit.estimators_])
    hazard = -np.log(each.estimate)
    mean, se, df, _ = by_the_book(np.log(hazard), each.se / (each.estimate * hazard), len(holed) - 1)
    row = fit.summary([5]).iloc[1]
    assert (row.estimate, row.upper, row.lower) == approx(
        np.exp(-np.exp([mean, *stats.t.interval(0.95, df, mean, se)]))
    )
    assert row.n_risk == approx(each.n_risk.mean())

    each = pd.concat([one.contrast([5], kind="ratio") for one in fit.estimators_])
    mean, se, df, _ = by_the_book(np.log(each.estimate), each.se / each.estimate, len(holed) - 1)
    assert fit.contrast([5], kind="ratio").upper.item() == approx(np.exp(stats.t.ppf(0.975, df, mean, se)))


def test_imputing_removes_the_bias_of_dropping_rows(cohort, holed, us):
    net = rs.PoharPerme(GROUPS, us)
    imputed, full = impute(net, holed, count=10).summary([1]), net.fit(cohort).summary([1])
    assert (abs(net.fit(holed.dropna()).summary([1]).estimate - full.estimate) > 0.08).all()
    assert (abs(imputed.estimate - full.estimate) < 2 * imputed.se).all()


def test_with_nothing_missing_nothing_changes(cohort, us):
    model = rs.FlexibleParametricRS(f"{GROUPS} + rcs(age, 2)", us, df=2)
    with pytest.warns(rs.CodingWarning, match="'stage', 'age' has no gaps"):
        fit = impute(model, cohort, ["stage", "age"], count=2)
    for ask in (lambda one: one.coefficients(), lambda one: one.summary([1, 5], by="stage")):
        plain = ask(model.fit(cohort))
        pd.testing.assert_frame_equal(ask(fit)[plain.columns], plain)
        assert not ask(fit).missing_information.any()


def test_a_group_with_no_deaths_keeps_a_wide_interval(holed, us):
    holed["unit"] = np.where((holed.time > 2) & (holed.index < 80), "small", "large")
    table = impute(rs.PoharPerme(f"{GROUPS} + unit", us), holed).summary([1], "all_cause_survival")
    small = table.query("unit == 'small'")
    assert_allclose(small.estimate, 1)
    assert_allclose(small.lower, 0.025 ** (1 / small.n_risk), atol=0.01)


def test_a_spline_of_an_imputed_column_has_the_same_knots_throughout(cohort, us):
    frame = cohort.assign(size=np.random.default_rng(0).gamma(3, size=len(cohort)))
    frame.loc[::4, "size"] = np.nan
    fit = impute(rs.FlexibleParametricRS("Surv(time, dead) ~ rcs(size, df=2)", us, df=1), frame, "size")
    knots = frame["size"].quantile([0, 0.5, 1]).tolist()
    fixed = rs.FlexibleParametricRS(f"Surv(time, dead) ~ rcs(size, knots={knots})", us, df=1)
    table = fit.coefficients()
    assert_allclose(table, rs.MultipleImputation(fixed).fit(fit.imputations()).coefficients(), rtol=1e-6)
    assert list(table.index) == list(fit.estimator.fit(frame.dropna()).coefficients().index)
    with pytest.warns(rs.UncertaintyWarning, match="differ between the imputations"):
        impute(rs.FlexibleParametricRS("Surv(time, dead) ~ bs(size, df=3)", us, df=1), frame, "size").coefficients()


@pytest.mark.filterwarnings("ignore::relsurv_est.SparseDataWarning")
def test_a_group_that_some_data_sets_lack_is_matched_by_its_label(cohort, us):
    odd = cohort.assign(stage=cohort.stage.mask(cohort.index < 100, "a"))
    fit = rs.MultipleImputation(rs.PoharPerme(GROUPS, us)).fit([cohort, odd, odd])
    with pytest.warns(rs.UncertaintyWarning, match="1 of 3 imputations gave no estimate, in 1 of 3 rows"):
        table = fit.summary([1])
    assert table.estimate[0] == approx(fit.estimators_[1].summary([1]).estimate[0])
    with pytest.warns(rs.UncertaintyWarning, match="in 2 of 2 rows"):
        assert_allclose(fit.contrast([1]).estimate, fit.estimators_[1].contrast([1]).estimate)


def test_our_data_sets_give_the_same_answer_when_passed_back(holed, us):
    net = rs.PoharPerme(GROUPS, us)
    fit = impute(net, holed)
    again = rs.MultipleImputation(net, "stage").fit(fit.imputations())
    pd.testing.assert_frame_equal(again.summary([1, 5]), fit.summary([1, 5]))
    with pytest.raises(ValueError, match="Data set 0 still has gaps"):
        again.fit([holed, *fit.imputations()])


def test_a_strategy_within_adds_its_variance(holed, smooth):
    net = rs.PoharPerme(GROUPS, smooth)
    plain, both = impute(net, holed), impute(rs.PopMortDelta(net), holed)
    each = pd.concat([one.contrast([8]) for one in both.estimators_])
    assert both.contrast([8]).se.item() == approx(by_the_book(each.estimate, each.se, 100)[1])
    assert both.contrast([8]).se.item() > plain.contrast([8]).se.item()
    assert both.summary([8]).attrs["uncertainty"].startswith("Rubin's rules over 4 imputations of stage; within each")


def test_a_bootstrap_can_impute_within_each_resample(holed, us):
    within = rs.MultipleImputation(rs.PoharPerme(GROUPS, us), "stage", n_imputations=2)
    first, second = (rs.CohortBootstrap(within, 3, random_state=0).fit(holed).summary([1]) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert not first.n_failed.any()


def test_one_seed_gives_one_answer_on_any_workers(holed, us):
    within = rs.CohortBootstrap(rs.PoharPerme(GROUPS, us), 5)
    expected = impute(within, holed, n_jobs=1).summary([5])
    pd.testing.assert_frame_equal(impute(within, holed, n_jobs=3).summary([5]), expected, check_exact=True)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        fit = impute(within, holed)
    pd.testing.assert_frame_equal(fit.summary([5]), expected, check_exact=True)


def test_fitted_rows_take_their_imputed_values_and_new_ones_do_not(holed, us):
    fit = impute(rs.FlexibleParametricRS(f"{GROUPS} + age", us, df=2), holed)
    men = holed.query("sex == 'male'")
    each = [one.predict(data.loc[men.index], [2]) for one, data in zip(fit.estimators_, fit.imputations(), strict=True)]
    # A row whose predictions spread over half the way to 1 is pooled on the plain scale.
    each = np.array(each)
    wide = (each.std(axis=0) > -0.5 * each * np.log(each)).any(axis=0)
    expected = np.where(wide, each.mean(axis=0), np.exp(-np.exp(np.log(-np.log(each)).mean(axis=0))))
    assert_allclose(fit.predict(men, [2]), expected)
    assert_allclose(fit.summary([2], data=holed).estimate, fit.summary([2]).estimate)
    with pytest.raises(ValueError, match="'stage' is missing"):
        fit.predict(men.assign(age=60), [2])
    with pytest.warns(rs.UncertaintyWarning, match=r"predictors=\['unit'\]"):
        impute(fit.estimator, holed.assign(unit=holed.index % 2)).summary([2], by="unit")


def test_too_few_imputations_are_pointed_out(holed, us):
    with pytest.warns(rs.UncertaintyWarning, match="too much for 3 imputations"):
        impute(rs.PoharPerme(GROUPS, us), holed, count=3).summary([0.5, 1])


def test_plots_show_the_pooled_results(holed, us):
    fit = impute(rs.FlexibleParametricRS(f"{GROUPS} + age", us, df=2), holed, count=2)
    settings = [{"stage": "early"}, {"stage": "late"}]
    assert_allclose(fit.plot([1, 5], by="stage").lines[1].get_ydata(), fit.summary([1, 5], by="stage").estimate[2:])
    age, height = fit.plot(5, over="age", at=settings, kind="ratio", data=holed[:1]).lines[0].get_xydata()[3]
    at = [{**setting, "age": age} for setting in settings]
    assert height == approx(fit.contrast(5, at=at, kind="ratio", data=holed[:1]).estimate.item())
    assert len(fit.plot_intervals([5]).collections) == 2
    assert "missing stage" in fit._repr_html_()


def test_whole_number_codes_keep_their_names(holed, us):
    coded = holed.assign(stage=holed.stage.map({"early": 1, "late": 2}).fillna(9).astype(int))
    model = rs.PiecewiseExcessRS("Surv(time, dead) ~ C(stage)", us, intervals=[0, 5])
    assert "C(stage)[T.2]" in impute(model, coded, unknown=9).coefficients().index


def test_a_quantile_is_pooled_on_the_log_scale_if_every_imputation_reaches_it(cohort, holed, us):
    net = rs.PoharPerme(GROUPS, us)
    fit = impute(net, holed)
    each = np.array([one.quantile(0.25).estimate for one in fit.estimators_])
    assert_allclose(fit.quantile(0.25).estimate, stats.gmean(each))
    spared = cohort.assign(dead=cohort.dead * (cohort.stage == "late"))
    with pytest.warns(rs.RelativeSurvivalWarning) as seen:
        table = rs.MultipleImputation(net).fit([cohort, cohort, spared]).quantile(0.25)
    assert any("never fell that far" in str(one.message) for one in seen)
    assert list(table.estimate.isna()) == [True, False]
