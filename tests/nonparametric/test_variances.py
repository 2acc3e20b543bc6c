"""Variances from influence values, against the derivatives of the estimates themselves; and intervals at the bounds."""

import numpy as np
import pandas as pd
import pytest
from known import EVERYONE, TABLE, closed, in_episodes, simulate
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import relsurv_est as rs
from relsurv_est.core._intervals import interval

pytestmark = pytest.mark.filterwarnings("ignore::relsurv_est.SparseDataWarning")

BY_ARM, SPLIT = "Surv(time, dead) ~ arm", "Surv(time, dead, entry=start) ~ arm"
SURVIVAL = ["relative_survival", "all_cause_survival", "expected_survival"]
CRUDE = ["all_cause_death", "crude_disease", "crude_other", "years_lost_disease", "years_lost_other"]
FIXED = rs.Standard.from_frame(pd.DataFrame({"age": [0, 65], "w": [1, 3]}), weights="w")
HARSH = {"reference_table": TABLE.scaled(2)}
CASES = {
    "net": (rs.PoharPerme, {}, SURVIVAL),
    "ederer i": (rs.EdererI, {}, SURVIVAL),
    "hakulinen": (rs.Hakulinen, {"closing_date": 2012.0}, SURVIVAL[:1]),
    "r1": (rs.StandardizedRS, {**HARSH, "standard": FIXED}, SURVIVAL),
    "r2": (rs.StandardizedRS, {**HARSH, "kind": "R2"}, SURVIVAL),
    "crude": (rs.ReferenceAdjustedCrude, HARSH, CRUDE),
    "internal strata": (rs.PoharPerme, {"standard": rs.Standard.internal([65])}, SURVIVAL),
    "own strata": (rs.EdererII, {"standard": rs.Standard.internal([65], pooled=False)}, SURVIVAL),
    "internal weights": (rs.ReferenceAdjustedCrude, {"standard": rs.Standard.internal([65])}, CRUDE[:3]),
    "period": (rs.ReferenceAdjustedCrude, {"standard": FIXED, "period": (2005.0, 2012.0)}, CRUDE[:3]),
}


@pytest.mark.parametrize("case", CASES)
def test_clustered_variances_are_those_of_the_derivatives(case):
    """A cluster's influence is the derivative of the estimate with respect to a factor on its weights."""
    kind, options, measures = CASES[case]
    rng, size = np.random.default_rng(1), 30
    patients = closed(simulate(450, ages=(50, 80)), rng.uniform(2000, 2010, 450), 2012.0)
    patients = patients.assign(unit=np.arange(450) % size, w=rng.uniform(1, 3, 450))
    fit = kind(BY_ARM, TABLE, weights="w", cluster="unit", **options)

    def results(frame):
        fitted = fit.fit(frame)
        return pd.concat([fitted.summary([2, 5], measures), fitted.contrast([5], measures)])

    found = results(patients)
    nudged = [results(patients.assign(w=patients.w * (1 + 1e-5 * (patients.unit == k)))).estimate for k in range(size)]
    slopes = (np.array(nudged) - found.estimate.to_numpy()) / 1e-5
    # A patient's weight and rates are taken at their means over each year.
    assert_allclose(found.se, np.sqrt((slopes**2).sum(axis=0) * size / (size - 1)), rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"intervals": 1}, {"standard": rs.Standard.icss(1).on_common_support()}])
def test_episodes_with_their_cluster_are_the_patients(options):
    patients = simulate(1500, censor=(6, 15))
    whole = rs.ReferenceAdjustedCrude(BY_ARM, TABLE, **options | {"intervals": None}).fit(patients)
    parts = rs.ReferenceAdjustedCrude(SPLIT, TABLE, cluster="id", **options).fit(in_episodes(patients, [1, 2, 4]))
    assert parts.n_patients_ == 1500
    assert_allclose(parts.summary([5]).estimate, whole.summary([5]).estimate)
    assert_allclose(parts.summary([5]).se, whole.summary([5]).se, rtol=0.02)


def test_few_clusters_draw_a_warning_and_one_is_refused():
    patients = simulate(300)
    with pytest.warns(rs.ClusterWarning, match="only 2 clusters"):
        rs.PoharPerme(EVERYONE, TABLE, cluster="arm").fit(patients)
    with pytest.raises(ValueError, match="one cluster"):
        rs.PoharPerme(EVERYONE, TABLE, cluster="all").fit(patients.assign(all=1))


@pytest.mark.filterwarnings("ignore::relsurv_est.CodingWarning")
def test_an_internal_standard_counts_the_error_of_its_shares():
    """With no deaths to vary, mean expected survival varies as any mean does."""
    patients = simulate(800, level=1e-9, ratio=1e-9, censor=(6, 7))
    fit = rs.EdererI(EVERYONE, TABLE, standard=rs.Standard.internal([55, 65, 75])).fit(patients)
    each = TABLE.expected_survival(patients, [5]).iloc[:, 0]
    assert fit.summary([5], "expected_survival").se.item() == approx(each.std(ddof=0) / 800**0.5, rel=0.01)


def test_the_log_rank_test_keeps_its_size_when_the_survivors_are_sampled():
    statistics = []
    for seed in range(150):
        patients = simulate(2500, seed)
        chance = np.where(patients.dead, 1, 0.1)
        sample = patients.assign(w=1 / chance)[np.random.default_rng(seed + 999).random(2500) < chance]
        statistics.append(rs.PoharPerme(BY_ARM, TABLE, weights="w", max_time=5).fit(sample).logrank_test().statistic)
    assert np.mean(statistics) == approx(1, abs=3 * (2 / 150) ** 0.5)


def test_a_small_group_without_deaths_is_no_sure_sign():
    patients = simulate(1050, ages=(50, 70), level=0.02, censor=(2, 6)).assign(arm="usual")
    patients.loc[patients.index[~patients.dead][:30], "arm"] = "lucky"
    with pytest.warns(rs.SparseDataWarning, match="deaths are expected in arm='lucky'"):
        test = rs.PoharPerme(BY_ARM, TABLE).fit(patients).logrank_test()
    # A Poisson count of 0 where E were expected has a squared deviate of E.
    usual = patients.query("arm == 'usual'")
    assert test.statistic == approx(
        usual.dead.sum() / usual.time.sum() * patients.query("arm == 'lucky'").time.sum(), rel=0.3
    )


@pytest.mark.parametrize("intervals", [None, 1])
def test_no_deaths_or_no_survivors_get_clopper_and_pearsons_limits(intervals):
    patients = pd.DataFrame({"age": 60.5, "arm": ["a"] * 12 + ["b"] * 8, "dead": [0] * 12 + [1] * 8})
    patients["time"] = np.r_[np.linspace(6.1, 7, 12), np.linspace(0.3, 3.3, 8)]
    fit = rs.EdererII(BY_ARM, TABLE, intervals=intervals).fit(patients)
    lived, died = fit.summary([5], "all_cause_survival", level=0.9).itertuples()
    assert (lived.estimate, lived.lower, lived.upper) == approx((1, stats.beta.ppf(0.05, 12, 1), 1))
    assert (died.estimate, died.lower, died.upper) == approx((0, 0, stats.beta.ppf(0.95, 1, 8)))
    difference = fit.contrast([5], "all_cause_survival", level=0.9).iloc[0]
    assert difference.upper == approx(-1 + np.hypot(1 - lived.lower, died.upper))
    assert fit.summary([0]).eval("upper - lower").tolist() == [0, 0]


@pytest.mark.parametrize("kind", ["net", "net_death", "net_rate"])
def test_default_limits_pass_smoothly_through_the_bound(kind):
    estimate = np.linspace(-0.3, 0.3, 6001) + (kind == "net")
    for limit in interval(estimate, np.full(6001, 0.018), kind, 0.95):
        assert 0 < np.diff(limit).min() <= np.diff(limit).max() < 3e-4
        assert np.abs(limit - estimate).max() < 3.5 * 0.018


def test_default_limits_are_log_log_far_from_one():
    estimate, se = np.array([0.1, 0.5, 0.6, 0.9, 0.99]), np.array([0.05, 0.2, 0.1, 0.01, 0.001])
    assert_allclose(interval(estimate, se, "net", 0.95), interval(estimate, se, "net", 0.95, "log-log"))


def test_quantiles_invert_the_curve_and_its_band():
    patients = simulate(800, level=0.4)
    fit = rs.PoharPerme(BY_ARM, TABLE, max_time=6).fit(patients)
    curve = fit.summary(np.sort(patients.time[patients.dead & (patients.time < 6)])).query("arm == 'b'")
    found = fit.quantile([0.25, 0.5, 0.99], level=0.9)
    band = fit.summary(curve.time, level=0.9).query("arm == 'b'")
    for name in ("estimate", "lower", "upper"):
        assert found[name][4] == band.time[band[name] <= 0.5].iloc[0]
    assert np.isnan(found.estimate[5])
    difference = fit.quantile(0.5, kind="difference").iloc[0]
    assert (difference.estimate, difference.se) == approx(
        (found.estimate[4] - found.estimate[1], np.hypot(*found.se[[1, 4]]))
    )
    by_table = rs.PoharPerme(EVERYONE, TABLE, intervals=1, max_time=6).fit(patients)
    time = by_table.quantile(0.4, given=1).estimate.item()
    ends = np.array([np.floor(time), np.ceil(time)])
    hazard = -np.log(by_table.summary(ends, given=1).estimate)
    assert np.interp(np.log(time - 1), np.log(ends - 1), np.log(hazard)) == approx(np.log(-np.log(0.6)))


def test_groups_that_cannot_be_meant_are_refused():
    with pytest.raises(ValueError, match="distinct values"):
        rs.PoharPerme("Surv(time, dead) ~ age", TABLE).fit(simulate(2000))
    with pytest.raises(ValueError, match="20,000 are allowed"):
        rs.PoharPerme("Surv(time, dead) ~ id", TABLE).fit(simulate(21_000).assign(id=np.arange(21_000)))
    with pytest.raises(ValueError, match="Give them in years"):
        rs.EdererI(EVERYONE, TABLE).fit(simulate(50)).summary([1e12])
    with pytest.raises(ValueError, match="Rename"):
        rs.EdererI("Surv(time, dead) ~ n_risk", TABLE).fit(simulate(50).rename(columns={"arm": "n_risk"})).summary([1])


def test_the_default_interval_has_a_name_and_is_log_log_away_from_1(cohort, us):
    mild = rs.datasets.simulate_cohort(300, us, excess=rs.datasets.ExcessHazard(level=0.005), random_state=0)
    measures = ["relative_survival", "all_cause_survival"]
    for patients, same in ((cohort, True), (mild, False)):
        fit = rs.PoharPerme("Surv(time, dead) ~ 1", us).fit(patients)
        default, named, published = (fit.summary([5], measures, ci=ci) for ci in (None, "offset-log", "log-log"))
        assert named.equals(default)
        assert np.isclose(named.lower, published.lower).tolist() == [same, True]
