"""Strategies in Pipelines, threads and logs, and what they pass on from the estimator."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from direct import EVERYONE
from pytest import approx
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import relsurv_est as rs
from relsurv_est.uncertainty._parallel import Workers, progress_bar


def test_refits_have_the_configuration_of_the_fit(cohort, us):
    scale = make_column_transformer(
        (StandardScaler(), ["size"]), remainder="passthrough", verbose_feature_names_out=False
    )
    model = rs.PiecewiseExcessRS("Surv(time, dead) ~ size", us, intervals=[0, 1, 2, 5])
    with sklearn.config_context(transform_output="pandas"):
        fit = rs.CohortBootstrap(make_pipeline(scale, model), 4, n_jobs=2).fit(cohort.assign(size=cohort.index % 7))
        seen = Workers(2, False).map(lambda _: sklearn.get_config()["transform_output"], 4, cost=10**6)
    assert seen == ["pandas"] * 4
    assert fit.summary([1], data=cohort.assign(size=2)).n_failed.item() == 0


def test_the_first_exception_is_shown_every_time(cohort, us):
    def unique(frame):
        if frame.id.duplicated().any():
            raise ValueError("an id comes twice")
        return frame

    steps = make_pipeline(FunctionTransformer(unique), rs.PoharPerme(EVERYONE, us))
    fit = rs.CohortBootstrap(steps, 3).fit(cohort.assign(id=cohort.index))
    for _ in range(2):
        with pytest.warns(rs.RelativeSurvivalWarning, match="3 of 3 resamples failed.*ValueError: an id comes twice"):
            fit.summary([1])


def test_the_warning_filters_stay_as_they_are_during_a_run():
    assert Workers(2, False).map(lambda _: list(warnings.filters), 3, cost=10**6) == [warnings.filters] * 3


def test_a_log_gets_a_line_every_few_seconds(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    with progress_bar(600, "fit", shown=True) as bar:
        for _ in range(600):
            clock[0] += 0.1
            bar.update()
    assert 6 <= capsys.readouterr().err.count("/600") <= 12


def test_the_bar_starts_no_thread_and_leaves_the_start_method_open():
    code = "from relsurv_est.uncertainty._parallel import progress_bar; import multiprocessing as m, threading\n"
    code += "progress_bar(1, 'fit', shown=True).close(); print(m.get_start_method(True), threading.active_count())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "None 1\n"


class CountOfClusters(BaseEstimator):
    def __init__(self, cluster=None):
        self.cluster = cluster

    def fit(self, X, y=None):
        self.sizes_ = X.groupby(self.cluster, observed=True).size()

    def summary(self):
        return pd.DataFrame({"what": ["clusters", "largest"], "estimate": [len(self.sizes_), self.sizes_.max()]})


@pytest.mark.parametrize("dtype", ["int8", "float", "Int64", "str", "category"])
def test_the_copies_of_a_cluster_are_different_clusters(cohort, dtype):
    patients = cohort.assign(id=pd.Series(cohort.index % 120).astype(dtype))
    drawn = rs.CohortBootstrap(make_pipeline(CountOfClusters("id")), 5, random_state=0).fit(patients).resamples()
    assert list(drawn.estimate) == [120] * 5 + [10] * 5


def test_a_cluster_that_a_pipeline_makes_must_be_named(cohort):
    steps = make_pipeline(FunctionTransformer(lambda X: X.rename(columns={"key": "id"})), CountOfClusters("id"))
    patients = cohort.assign(key=cohort.index % 120)
    with pytest.raises(ValueError, match="cluster='id', which is no column of X"):
        rs.CohortBootstrap(steps).fit(patients)
    assert not rs.CohortBootstrap(steps, 5, cluster="key").fit(patients).summary().se.any()


@pytest.mark.parametrize("wrap", [lambda net: net, make_pipeline])
def test_results_say_how_they_were_made(cohort, us, wrap):
    net = rs.PoharPerme("Surv(time, dead) ~ sex", us)
    attrs = rs.CohortBootstrap(wrap(net), 5).fit(cohort).contrast([1], level=0.9).attrs
    words = "percentile intervals from 5 bootstrap resamples of the patients"
    assert attrs == net.fit(cohort).contrast([1], level=0.9).attrs | {"uncertainty": words}


class Median(BaseEstimator):
    """The median time, if it is within a limit."""

    def __init__(self, last=np.inf):
        self.last = last

    def fit(self, X):
        self.median_ = X.time.median()

    def quantile(self, probabilities=0.5):
        median = self.median_ if self.median_ <= self.last else np.nan
        return pd.DataFrame({"probability": [probabilities], "estimate": median})


def test_a_quantile_that_is_never_reached_counts_as_later_than_all_others(cohort):
    whole = rs.CohortBootstrap(Median(), 39, random_state=0).fit(cohort).quantile(level=0.8)
    with pytest.warns(rs.RelativeSurvivalWarning, match="never fell that far"):
        cut = rs.CohortBootstrap(Median(cohort.time.median()), 39, random_state=0).fit(cohort).quantile(level=0.8)
    assert cut.lower.item() == approx(whole.lower.item())
    assert np.isnan(cut.upper.item())


@pytest.mark.parametrize("wrap", [lambda net: net, make_pipeline])
def test_the_bootstrap_follows_the_estimators_clusters(cohort, us, wrap):
    first = cohort.assign(id=cohort.index, entry=0.0)
    later = first[first.time > 1].assign(entry=1.0)
    split = pd.concat([first.assign(time=first.time.clip(upper=1), dead=first.dead * (first.time <= 1)), later])
    net = rs.PoharPerme("Surv(time, dead, entry=entry) ~ 1", us, cluster="id")
    whole = rs.CohortBootstrap(rs.PoharPerme(EVERYONE, us), 5, random_state=0).fit(cohort).resamples([5])
    drawn = rs.CohortBootstrap(wrap(net), 5, random_state=0).fit(split).resamples([5])
    assert list(drawn.estimate) == approx(list(whole.estimate))


@pytest.mark.filterwarnings("ignore::relsurv_est.RelativeSurvivalWarning")
@pytest.mark.parametrize("wrap", [lambda net: net, make_pipeline])
def test_a_group_with_no_deaths_keeps_the_exact_limit(cohort, smooth, wrap):
    net, alive = wrap(rs.PoharPerme(EVERYONE, smooth)), cohort[cohort.time > 2][:30]
    for strategy in (rs.CohortBootstrap(net, 5), rs.PopMortResampling(net, 5), rs.PopMortDelta(net)):
        assert strategy.fit(alive).summary([1], "all_cause_survival").lower.item() == approx(0.025 ** (1 / 30))


def test_quantiles_get_a_strategys_intervals(cohort, smooth):
    net = rs.PoharPerme("Surv(time, dead) ~ stage", smooth)
    fit, own = rs.CohortBootstrap(net, 39, random_state=0).fit(cohort), net.fit(cohort).quantile(0.25)
    drawn = fit.resamples(probabilities=0.25).groupby("stage").estimate
    assert list(fit.quantile(0.25).upper) == approx(list(drawn.max()))
    assert fit.quantile(0.25, kind="ratio").estimate.item() == approx(own.estimate[1] / own.estimate[0])
    redrawn = rs.PopMortResampling(net, 5, random_state=0).fit(cohort).quantile(0.25)
    assert list(redrawn.upper) == approx(list(own.estimate * (own.upper / own.estimate) ** (redrawn.se / own.se)))


class WeightedMean(BaseEstimator):
    def fit(self, X, y=None, sample_weight=None):
        self.mean_ = np.average(X["age"], weights=sample_weight)
        return self

    def summary(self):
        return pd.DataFrame({"estimate": [self.mean_]})


@pytest.mark.parametrize("alias", [True, "horizon"])
@pytest.mark.parametrize("strategy", ["bootstrap", "imputation"])
def test_a_strategy_routes_what_its_estimator_requests_to_predict(cohort, us, strategy, alias):
    gaps = cohort.assign(stage=cohort.stage.mask(cohort.index % 9 == 0))
    with sklearn.config_context(enable_metadata_routing=True):
        model = rs.FlexibleParametricRS("Surv(time, dead) ~ stage", us, df=2).set_predict_request(times=alias)
        if strategy == "bootstrap":
            steps = make_pipeline(rs.CohortBootstrap(model, 5)).fit(cohort)
        else:
            steps = make_pipeline(rs.MultipleImputation(model, "stage", n_imputations=2)).fit(gaps)
        routed = steps.predict(cohort, **{"times" if alias is True else alias: [2]})
        pd.testing.assert_frame_equal(routed, steps[-1].predict(cohort, times=[2], measure="relative_survival"))


def test_metadata_of_a_fit_is_resampled_with_its_rows(cohort):
    weight = 1.0 * (cohort.age > 80)
    with sklearn.config_context(enable_metadata_routing=True):
        mean = WeightedMean().set_fit_request(sample_weight="w")
        fit = make_pipeline(rs.CohortBootstrap(mean, 20, random_state=0)).fit(cohort, w=weight)[-1]
    assert fit.summary().estimate.item() == approx(cohort.age[cohort.age > 80].mean())
    assert (fit.resamples().estimate > 80).all()
