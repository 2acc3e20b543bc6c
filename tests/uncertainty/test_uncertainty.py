"""The strategies: their arithmetic, and that a fast resample is a plain refit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from direct import EVERYONE, constant_table
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import bootstrap
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import relsurv_est as rs

GROUPS, TERMS = "Surv(time, dead) ~ stage", "Surv(time, dead) ~ stage + age"
ICSS, INTERNAL = rs.Standard.icss(1), rs.Standard.internal([60, 72])
REFERENCE = constant_table(0.3)
PERIOD = ("2000-01-01", "2012-12-31")


@dataclass(repr=False, eq=False)
class Once(rs.Uncertainty):
    """A user's strategy, which reports one given resample."""

    counts: object = None
    table: object = None

    def quantify(self, target):
        estimate, se = target.evaluate_many(lambda index: (self.counts, self.table), 1, with_se=True)[:, 0]
        return {"se": se, "resampled": estimate}


class MeanHazard(BaseEstimator):
    """A user's estimator: the population's mean hazard in the year after diagnosis."""

    def __init__(self, table=None):
        self.table = table

    def fit(self, X):
        self.values_ = self.table.rate(age=X.age, year=X.date, sex=X.sex)
        return self

    def summary(self):
        return pd.DataFrame({"estimate": [self.values_.mean()], "se": self.values_.std() / np.sqrt(len(self.values_))})


@pytest.mark.filterwarnings("ignore::relsurv_est.RelativeSurvivalWarning")
@pytest.mark.parametrize("weights", [None, "1 + (sex == 'male')"])
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("PoharPerme", GROUPS, {"standard": INTERNAL, "period": PERIOD}),
        ("PoharPerme", GROUPS, {"standard": ICSS, "standardize": "weights", "intervals": 1}),
        ("EdererII", GROUPS, {"standard": ICSS.on_common_support()}),
        ("EdererI", GROUPS, {}),
        ("Hakulinen", GROUPS, {"closing_date": "2014-12-31", "period": PERIOD}),
        ("StandardizedRS", GROUPS, {"reference_table": REFERENCE, "standard": ICSS}),
        ("StandardizedRS", GROUPS, {"reference_table": REFERENCE, "standard": ICSS, "kind": "R2"}),
        ("ReferenceAdjustedCrude", GROUPS, {}),
        ("ReferenceAdjustedCrude", GROUPS, {"reference_table": REFERENCE, "standard": INTERNAL, "intervals": 0.5}),
        (
            "FlexibleParametricRS",
            TERMS,
            {"knots": [0.01, 1, 10], "tvc": "stage", "knots_tvc": [0.01, 10], "period": PERIOD},
        ),
        ("PiecewiseExcessRS", TERMS, {"intervals": [0, 1, 8]}),
        ("MultiplicativeRS", TERMS, {}),
        ("MultiplicativeRS", TERMS, {"baseline": "constant"}),
        ("TransformedRS", TERMS, {}),
        ("IndividualRS", GROUPS, {"period": PERIOD}),
    ],
)
def test_the_fast_path_is_a_plain_refit(cohort, smooth, name, formula, options, weights):
    if "period" in options and name != "Hakulinen":
        cohort = cohort[cohort.exit > PERIOD[0]].reset_index(drop=True)
    counts, table = np.random.default_rng(0).poisson(1, len(cohort)), smooth.sample(0)
    estimator = getattr(rs, name)(formula, smooth, weights=weights, **options)
    once = Once(estimator, counts, table).fit(cohort)
    question = {"times": [0.1, 0.3] if name == "IndividualRS" else [1, 6], "measure": once.estimator_._offered()}
    if formula == TERMS:
        question |= {"by": "sex", "standard": ICSS}
    fast = once.summary(**question)
    plain = (
        clone(estimator).set_params(rate_table=table).fit(cohort.loc[cohort.index.repeat(counts)]).summary(**question)
    )
    assert np.abs(fast.estimate - plain.estimate).max() > 1e-3
    assert_allclose(fast.resampled, plain.estimate, rtol=2e-6)
    assert_allclose(fast.se, plain.se, rtol=1e-4, atol=1e-9)  # A variance of 0 is left with rounding error.


def test_a_reference_table_stays_fixed_even_if_it_is_the_estimators_own(cohort, smooth):
    estimator = rs.ReferenceAdjustedCrude(EVERYONE, smooth, reference_table=smooth)
    plain = clone(estimator).set_params(rate_table=smooth.scaled(2)).fit(cohort).summary([5])
    for wrapped in (estimator, make_pipeline(estimator)):
        assert_allclose(Once(wrapped, table=smooth.scaled(2)).fit(cohort).summary([5]).resampled, plain.estimate)


@pytest.mark.parametrize("strategy", [rs.CohortBootstrap, rs.JointBootstrap, rs.PopMortResampling, rs.PopMortDelta])
def test_a_pipeline_gets_the_same_numbers_by_refitting(cohort, smooth, strategy):
    options = {} if strategy is rs.PopMortDelta else {"n_resamples": 12, "random_state": 0}
    estimator, X, y = (
        rs.PoharPerme("~ stage", smooth, age="years"),
        cohort.drop(columns=["time", "dead"]),
        cohort[["time", "dead"]],
    )
    rename = FunctionTransformer(lambda frame: frame.rename(columns={"age": "years"}))
    fast, slow = (
        strategy(estimator, **options).fit(rename.transform(X), y),
        strategy(make_pipeline(rename, estimator), **options).fit(X, y),
    )
    pd.testing.assert_frame_equal(slow.summary([1, 5], level=0.8), fast.summary([1, 5], level=0.8), rtol=1e-6)
    pd.testing.assert_frame_equal(slow.contrast([5], kind="ratio"), fast.contrast([5], kind="ratio"), rtol=1e-6)
    pd.testing.assert_frame_equal(slow.predict(X[:2], times=[1]), fast.predict(X[:2], times=[1]))


def test_a_foreign_estimator_gets_scipys_bca_interval(cohort, smooth):
    cohort = cohort[:40]
    result = rs.CohortBootstrap(MeanHazard(smooth), 300, "bca", random_state=0).fit(cohort)
    drawn = result.resamples().estimate.to_numpy()
    earlier = type("Result", (), {"bootstrap_distribution": drawn})()
    peer = bootstrap((result.estimator_.values_,), np.mean, n_resamples=0, bootstrap_result=earlier, method="BCa")
    # SciPy reads a share p off the B resamples at rank 1 + (B − 1)p, and we at (B + 1)p.
    ordered, ranks = np.sort(drawn), np.arange(1, len(drawn) + 1)
    shares = (np.interp(peer.confidence_interval, ordered, ranks) - 1) / (len(drawn) - 1)
    limits = np.interp((len(drawn) + 1) * shares, ranks, ordered)
    assert_allclose(result.summary()[["lower", "upper", "se"]].iloc[0], [*limits, peer.standard_error], rtol=1e-9)


def test_percentile_and_normal_intervals_come_from_the_resamples(cohort, us):
    fit = rs.CohortBootstrap(rs.PoharPerme(EVERYONE, us), 99, random_state=1).fit(cohort)
    values, row = fit.resamples([5]).estimate, fit.summary([5], level=0.9).iloc[0]
    own = fit.estimator_.summary([5]).iloc[0]
    assert (row.estimate, row.se_conventional, row.n_risk) == (own.estimate, own.se, own.n_risk)
    # 99 values cut the line into 100 equally likely parts, and 90 of those lie between the 5th and the 95th.
    assert (row.se, row.lower, row.upper) == approx((values.std(), *np.sort(values)[[4, 94]]))
    assert row.relative_precision == approx(100 * (values.var() / own.se**2 - 1))
    assert fit.set_params(interval="normal").fit(cohort).summary([5]).upper.item() == approx(
        own.estimate + 1.959964 * row.se
    )


def test_rubins_rules(cohort, smooth):
    fit = rs.PopMortResampling(rs.PoharPerme(EVERYONE, smooth), 5, random_state=0).fit(cohort)
    tables = [smooth.sample(np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1, i)))) for i in range(5)]
    each = pd.concat([rs.PoharPerme(EVERYONE, table).fit(cohort).summary([8]) for table in tables])
    row = fit.summary([8]).iloc[0]
    assert (row.pooled, row.se**2) == approx((each.estimate.mean(), (each.se**2).mean() + 1.2 * each.estimate.var()))
    assert np.log(row.lower) * np.log(row.upper) == approx(np.log(row.estimate) ** 2)  # Symmetric on the log-log scale.


@pytest.fixture
def raw(counts):
    bands = counts.assign(age=counts.age // 10 * 10, year=counts.year // 5 * 5)
    bands = bands.groupby(["sex", "year", "age"], as_index=False).sum()
    return rs.RateTable.from_frame(bands, by="sex", deaths="deaths", person_years="person_years").scaled(1.1)


@pytest.mark.filterwarnings("ignore:The rate table's error is too large")
@pytest.mark.parametrize(
    "model",
    [rs.FlexibleParametricRS(TERMS, None, df=2, weights="age"), rs.PiecewiseExcessRS(TERMS, None, intervals=[0, 1, 6])],
)
@pytest.mark.filterwarnings("ignore:The life table stops")
@pytest.mark.filterwarnings("ignore:The model expects")
def test_the_gradient_in_raw_cells_is_that_of_nudging_each(cohort, raw, model, monkeypatch):
    fit, lifetime = rs.PopMortDelta(model.set_params(rate_table=raw)).fit(cohort), "loss_in_life_expectancy"

    def added():
        table = pd.concat([
            fit.summary([0.4, 7], fit.estimator_._offered(), data=cohort[:20], by="sex"),
            fit.summary([7], ["crude_disease", "excess_hazard"], given=1),
            fit.summary(None, lifetime, reference_table=REFERENCE),
            fit.contrast(None, lifetime, by="stage", kind="ratio"),
        ])  # fmt: skip
        return np.sqrt(table.se**2 - table.se_conventional**2)

    at_once = added()
    monkeypatch.setattr("relsurv_est.prediction._averages._MOST_DERIVATIVES", 0)
    monkeypatch.setattr("relsurv_est.uncertainty._delta._STEP", 1e-4)
    fit.fit(cohort)
    assert_allclose(at_once, added(), rtol=1e-3)


@pytest.mark.parametrize("source", ["smooth", "raw"])
@pytest.mark.filterwarnings("ignore:The life table stops")
def test_the_delta_method_agrees_with_redrawing(cohort, request, source):
    table = request.getfixturevalue(source)
    model, question = (
        rs.FlexibleParametricRS(TERMS, table, df=1),
        {"measure": "loss_in_life_expectancy", "data": cohort[:50]},
    )
    row = rs.PopMortDelta(model).fit(cohort).summary(**question).iloc[0]
    spread = rs.PopMortResampling(model, 400, random_state=0).fit(cohort).resamples(**question).estimate.std()
    assert np.sqrt(row.se**2 - row.se_conventional**2) == approx(spread, rel=3 / np.sqrt(800))


def test_the_delta_method_in_closed_form_and_past_its_limits(cohort):
    def table(deaths):
        return rs.RateTable.from_frame(
            pd.DataFrame({"age": [0], "d": deaths, "y": deaths / 0.1}), year=None, deaths="d", person_years="y"
        )

    row = rs.PopMortDelta(rs.EdererII(EVERYONE, table(10_000))).fit(cohort).summary([5], "expected_survival").iloc[0]
    assert row.se == approx(5 * np.exp(-0.5) * 0.1 / 100, rel=1e-4)
    with pytest.warns(rs.RelativeSurvivalWarning, match="too large for the delta method"):
        rs.PopMortDelta(rs.EdererII(EVERYONE, table(4))).fit(cohort).summary([10])


def test_one_seed_gives_one_answer_and_pairs_the_strategies(cohort, smooth):
    def drawn(strategy, measure, **options):
        fit = strategy(rs.PoharPerme(EVERYONE, smooth), 30, random_state=5, **options).fit(cohort)
        return fit.resamples([5], measure).estimate.to_numpy()

    assert (drawn(rs.JointBootstrap, None, n_jobs=1) == drawn(rs.JointBootstrap, None, n_jobs=3)).all()
    assert (drawn(rs.JointBootstrap, "all_cause_survival") == drawn(rs.CohortBootstrap, "all_cause_survival")).all()
    assert (drawn(rs.JointBootstrap, None) != drawn(rs.CohortBootstrap, None)).all()
    unseeded = rs.CohortBootstrap(rs.PoharPerme(EVERYONE, smooth), 5).fit(cohort)
    pd.testing.assert_frame_equal(unseeded.summary([5]), unseeded.summary([5]))


def test_failed_resamples_are_counted_and_stratifying_prevents_them(cohort, us):
    cohort.loc[:1, ["stage", "time"]] = "rare", 4.0
    net = rs.PoharPerme(GROUPS, us)
    with pytest.warns(rs.RelativeSurvivalWarning, match="resamples failed, in 1 of 3 rows"):
        result = rs.CohortBootstrap(net, 200, random_state=0).fit(cohort).summary([1])
    assert list(result.n_failed) == [0, 0, approx(200 * np.exp(-2), abs=15)]
    assert not rs.CohortBootstrap(net, 200, random_state=0, stratify="stage").fit(cohort).summary([1]).n_failed.any()


def test_a_resample_that_lacks_a_category_fails(cohort, us):
    cohort.loc[cohort.query("dead == 1").index[:1], "stage"] = "rare"
    fit = Once(rs.FlexibleParametricRS(TERMS, us, df=1), 1 * (cohort.stage != "rare")).fit(cohort)
    assert fit.summary([1], data=cohort, by="stage").resampled.isna().all()


def test_the_rows_of_a_cluster_are_resampled_together(cohort, us):
    net = rs.PoharPerme(EVERYONE, us)
    twice = rs.CohortBootstrap(net, 20, random_state=0, cluster="id").fit(
        pd.concat([cohort.assign(id=cohort.index)] * 2)
    )
    assert twice.summary([5]).se.item() == approx(
        rs.CohortBootstrap(net, 20, random_state=0).fit(cohort).summary([5]).se.item()
    )


@pytest.mark.parametrize("strategy", [rs.JointBootstrap, rs.PopMortResampling, rs.PopMortDelta])
def test_a_table_of_bare_rates_is_refused_with_the_remedy(cohort, us, strategy):
    with pytest.raises(ValueError, match=r"no sampling distribution.*PopMortModel"):
        strategy(rs.PoharPerme(EVERYONE, us)).fit(cohort)


def test_a_subclass_that_changes_its_results_is_refitted(cohort, us):
    class Percent(rs.PoharPerme):
        def summary(self, times):
            return super().summary(times).assign(estimate=lambda table: 100 * table.estimate)

    percent, share = (
        rs.CohortBootstrap(kind(EVERYONE, us), 10, random_state=0).fit(cohort).summary([5])
        for kind in (Percent, rs.PoharPerme)
    )
    assert percent.se.item() == approx(100 * share.se.item())


def test_a_refit_that_loses_the_first_group_fails_as_the_fast_path_does(cohort, us):
    cohort.loc[0, ["stage", "time"]] = "a", 4.0
    net, counts = rs.PoharPerme(GROUPS, us), 1 * (cohort.stage != "a")
    for estimator in (net, make_pipeline(net)):
        assert Once(estimator, counts).fit(cohort).contrast([1]).resampled.isna().all()
