"""Imputation holds what the analysis implies, and says when it was asked for something idle."""

import numpy as np
import pandas as pd
import pytest
from known import TABLE, simulate
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import expit, softmax
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import make_pipeline

import relsurv_est as rs
from relsurv_est.imputation import _predictors

STAGES = np.array(["I", "II", "III"])
pytestmark = pytest.mark.filterwarnings("ignore:Up to .* of the information is missing")


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def impute(estimator, frame, columns="stage", count=4, **options):
    return rs.MultipleImputation(estimator, columns, n_imputations=count, random_state=0, **options).fit(frame)


def net(groups, **options):
    return rs.PoharPerme(f"Surv(time, dead) ~ {groups}", TABLE, **{"max_time": 1, **options})


def pick(rng, shares):
    return (rng.random(len(shares))[:, None] > shares.cumsum(axis=1)).sum(axis=1)


@pytest.mark.parametrize("groups", ["site", "code", "half + third"])
def test_stage_means_something_else_in_each_of_many_groups(rng, groups):
    """The kind of disease follows from a site, its number, or two columns of which neither tells it alone."""
    half, third = np.divmod(np.arange(36_000) % 18, 6)
    kind = (half + third) % 3
    stage = pick(rng, np.array([[0.55, 0.3, 0.15], [0.3, 0.4, 0.3], [0.2, 0.25, 0.55]])[kind])
    level = np.array([[0.004, 0.03, 0.3], [0.02, 0.1, 0.7], [0.2, 0.6, 1.8]])[kind, stage]
    full = simulate(len(kind), level=level, slope=0).assign(half=half, third=third, code=6 * half + third)
    full = full.assign(site=full.code.map("C{:02}".format), stage=STAGES[stage])
    gaps = full.assign(stage=full.stage.mask(rng.random(len(full)) < expit(-1.2 + 0.8 * (full.time < 1))))
    model = net(f"{groups} + stage")
    error = impute(model, gaps).summary([1]).estimate - model.fit(full).summary([1]).estimate
    by_kind = pd.DataFrame(error.to_numpy().reshape(18, 3)).groupby(kind[:18]).mean()
    assert np.abs(by_kind.to_numpy()).max() < 0.012


def test_a_model_too_large_for_its_products_says_so(monkeypatch):
    patients = simulate(600).assign(site=lambda rows: rows.index % 20, area=lambda rows: rows.index // 25)
    patients["stage"] = patients.arm.mask(patients.index % 7 == 0)
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ stage + C(site) + C(area)", TABLE, df=1)
    monkeypatch.setattr(_predictors, "_MOST_IMPLIED", 80)
    with pytest.warns(rs.UncertaintyWarning, match="too large to let its link with survival differ by 'site'"):
        impute(model, patients, count=2)


@pytest.mark.parametrize(
    ("term", "effect"), [("I((bmi - 26)**2)", 0.012), ("I(bmi > 31)", 1.0), ("I(np.abs(bmi - 26))", 0.12)]
)
def test_an_effect_that_is_no_line(rng, term, effect):
    bmi = rng.normal(26, 4, 15_000)
    x = eval(term[1:])
    full = simulate(len(bmi), level=0.15 * np.exp(effect * x), slope=0).assign(bmi=bmi)
    model = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {term}", TABLE, df=1)
    imputed = impute(model, full.assign(bmi=full.bmi.mask(rng.random(len(bmi)) < 0.4)), "bmi")
    assert imputed.coefficients().estimate.iloc[-1] == approx(
        model.fit(full).coefficients().estimate.iloc[-1], rel=0.08
    )


def test_a_measurement_follows_a_close_predictor(rng):
    size = rng.lognormal(0, 0.7, 3000)
    full = simulate(3000).assign(size=size, scan=np.log(size) + rng.normal(0, 0.1, 3000))
    lost = rng.random(3000) < expit(full.scan - 1)
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ size", TABLE, df=1)
    drawn = impute(model, full.assign(size=full["size"].mask(lost)), "size", predictors="scan").imputations()[0]
    error = np.log(drawn["size"] / size)[lost]
    assert abs(error.mean()) < 0.03
    assert error.std() == approx(0.1 * np.sqrt(2), rel=0.3)


def test_hospitals_that_differ_only_in_their_mix_of_stages(rng):
    hospital = np.arange(24_000) % 80
    late = rng.normal(0, 0.6, 80)[hospital]
    stage = pick(rng, softmax(np.c_[-late, 0 * late, late - 0.3], axis=1))
    full = simulate(len(stage), level=np.array([0.03, 0.12, 0.7])[stage], slope=0).assign(hospital=hospital)
    gaps = full.assign(stage=pd.Series(STAGES[stage]).mask(rng.random(len(stage)) < 0.33))
    model = rs.PenalizedExcessRS("Surv(time, dead) ~ np.log(t) + stage + re(hospital)", TABLE)
    assert np.mean([fit.smooths().sd.iloc[-1] for fit in impute(model, gaps, count=3).estimators_]) < 0.05


@pytest.fixture(scope="module")
def gaps():
    patients = simulate(900)
    rng = np.random.default_rng(0)
    return patients.assign(
        stage=patients.arm.mask(rng.random(900) < 0.3),
        size=pd.Series(rng.gamma(4, 10, 900)).mask(rng.random(900) < 0.3),
    )


@pytest.fixture(scope="module")
def completed(gaps):
    return impute(net("stage"), gaps, count=5).imputations()


def stacked(sets, number, patient, first=1):
    parts = [one.assign(**{number: first + k, patient: one.index}) for k, one in enumerate(sets)]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("style", ["mice", "mice with the original", "flong", "mlong", "sas", "renamed"])
@pytest.mark.parametrize("columns", [None, "stage"])
def test_a_stacked_file_is_its_data_sets(gaps, completed, style, columns):
    frame = {
        "mice": lambda: stacked(completed, ".imp", ".id"),
        "mice with the original": lambda: stacked([gaps, *completed], ".imp", ".id", 0),
        "flong": lambda: stacked([gaps, *completed], "_mi_m", "_mi_id", 0),
        "mlong": lambda: stacked([gaps, *(one[gaps.stage.isna()] for one in completed)], "_mi_m", "_mi_id", 0),
        "renamed": lambda: stacked([gaps, *completed], "imp", "patient", 0),
        "sas": lambda: stacked(completed, "_Imputation_", "patient"),
    }[style]().sample(frac=1, random_state=0)
    expected = rs.MultipleImputation(net("stage")).fit(completed).summary([1])
    pd.testing.assert_frame_equal(rs.MultipleImputation(net("stage"), columns).fit(frame).summary([1]), expected)


def test_a_stacked_file_with_its_outcome_apart_and_as_data(completed):
    frame, model = stacked(completed, ".imp", ".id"), rs.FlexibleParametricRS("~ stage", TABLE, df=1)
    fit = rs.MultipleImputation(model).fit(frame.drop(columns=["time", "dead"]), frame[["time", "dead"]])
    own, given = (fit.summary([1], "all_cause_death", total=True, data=data).estimate.item() for data in (None, frame))
    assert given == approx(own)
    assert own == approx((completed[0].time < 1).sum(), rel=0.1)


def test_a_stacked_file_that_is_given_to_a_plain_estimator(completed):
    with pytest.warns(rs.ClusterWarning, match=r"'\.imp' numbers several imputations"):
        net("stage").fit(stacked(completed, ".imp", ".id"))
    net("stage + `.imp`").fit(stacked(completed, ".imp", ".id"))
    net("stage").fit(stacked(completed[:1], ".imp", ".id"))
    net("stage").fit(completed[0].assign(imp=np.arange(len(completed[0])) % 2 + 1))


def test_a_column_that_the_analysis_never_reads(gaps):
    with pytest.warns(rs.CodingWarning, match="'stage' is imputed, but the estimator never reads it"):
        impute(net("late"), gaps.assign(late=gaps.stage == "b"))
    with pytest.warns(rs.CodingWarning, match="^'size' is imputed"):
        impute(net("stage"), gaps, ["stage", "size"], n_iterations=1)
    impute(net("stage"), gaps, ["stage", "size"], predictors="size", n_iterations=1)
    impute(net("1", standard=rs.Standard.internal(by="stage")), gaps)


@pytest.mark.parametrize("bands", ["pd.qcut(size, 3)", "pd.qcut(size, q=[0, 1 / 3, 2 / 3, 1])", "C(pd.qcut(size, 3))"])
def test_centile_bands_of_an_imputed_column_are_those_of_the_observed_values(gaps, bands):
    result = impute(net(bands), gaps, "size").summary([1])
    assert result.columns[0] == bands
    assert_allclose([band.right for band in result[bands]], gaps["size"].quantile([1 / 3, 2 / 3, 1]), atol=1e-3)
    model = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {bands}", TABLE, df=1)
    terms = impute(model, gaps, "size").coefficients().index
    assert [term.partition("[T.")[0] for term in terms[2:]] == [bands] * 2


def test_bands_that_move_with_the_imputed_values_are_refused_in_by(gaps):
    fit = impute(rs.FlexibleParametricRS("Surv(time, dead) ~ size", TABLE, df=1), gaps, "size")
    with pytest.raises(ValueError, match="other labels in each imputation"):
        fit.summary([1], by="pd.qcut(size, 3)")


def test_a_stacked_file_that_was_filtered_on_an_imputed_column_is_refused(gaps, completed):
    frame = stacked([gaps, *completed], "_mi_m", "_mi_id", 0)
    with pytest.raises(ValueError, match="do not filter"):
        rs.MultipleImputation(net("1")).fit(frame[frame.stage != "a"])


def test_centile_bands_of_a_ratio_leave_nobody_out(gaps):
    result = impute(net("pd.qcut(size / age, 3, labels=False)"), gaps, "size", count=12).summary([1e-6])
    assert result.n_risk.sum() == approx(len(gaps))


@pytest.mark.parametrize(("terms", "columns"), [("a * b * c", ["a", "b"]), ("a * b * z", ["a"])])
def test_an_interaction_of_three(rng, terms, columns):
    a, b, c = rng.integers(0, 2, (3, 16_000))
    z = rng.uniform(-1, 1, len(a))
    full = simulate(len(a), level=0.1 * np.exp(1.2 * a * b * (c if "c" in terms else z)), slope=0)
    full = full.assign(a=a, b=b, c=c, z=z)
    holed = full.assign(**{name: full[name].mask(rng.random(len(a)) < 0.4) for name in columns})
    model = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {terms}", TABLE, df=1)
    found = impute(model, holed, columns, n_iterations=5).coefficients().estimate.iloc[-1]
    assert found == approx(model.fit(full).coefficients().estimate.iloc[-1], abs=0.2)


class Doubling(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None, factor=None):
        self.factor_ = 2 * factor
        return self

    def transform(self, X):
        return X


@pytest.mark.parametrize("routing", [False, True])
def test_the_earlier_steps_of_a_pipeline_get_their_metadata(gaps, routing):
    with config_context(enable_metadata_routing=routing):
        step = Doubling().set_fit_request(factor=True) if routing else Doubling()
        imputed = rs.MultipleImputation(make_pipeline(step, net("stage")), "stage", n_imputations=2)
        imputed.fit(gaps, **{"factor" if routing else "doubling__factor": 3})
    assert imputed.estimators_[1][0].factor_ == 6
