"""The imputed values themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.sparse import csr_array
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import relsurv_est as rs
from relsurv_est.imputation._features import Categories
from relsurv_est.imputation._predictors import Predictors, design
from relsurv_est.imputation._regression import Posterior
from relsurv_est.imputation._response import Response
from relsurv_est.nonparametric.risk_sets._kaplan_meier import Spells, kaplan_meier

GROUPS = "Surv(time, dead) ~ stage"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def holed(cohort, rng):
    return cohort.assign(stage=cohort.stage.mask(rng.random(len(cohort)) < 0.2))


def impute(estimator, frame, columns="stage", y=None, count=3, **options):
    return rs.MultipleImputation(estimator, columns, n_imputations=count, random_state=0, **options).fit(frame, y)


def test_the_cumulative_hazard_counts_only_those_who_have_entered():
    entry, exit_time, dead = np.array([0, 0, 0, 1.0, 2.5]), np.array([0, 1, 2, 3, 3.0]), np.array([1, 1, 0, 1, 0], bool)
    hazard = kaplan_meier(Spells(entry, exit_time, dead, np.ones(5)), exit_time).nelson_aalen
    assert_allclose(hazard, np.cumsum([1 / 3, 1 / 2, 0, 1 / 2, 0]))


def with_fixed_priors(X, n_sparse=0):
    blocks, priors = np.append(np.zeros(X.shape[1], int), 1), np.array([2.5, 50])
    dense = np.column_stack([X[:, n_sparse:], np.ones(len(X))])
    return Predictors(csr_array(X[:, :n_sparse]), dense, blocks, priors, priors, ())


@pytest.mark.parametrize("n_sparse", [0, 2])
def test_the_multinomial_fit_is_scikit_learns(rng, n_sparse):
    X = rng.normal(size=(600, 3))
    codes = (X @ rng.normal(size=(3, 4)) + rng.gumbel(size=(600, 4))).argmax(axis=1)
    columns, response = with_fixed_priors(X, n_sparse), Response.of_labels(codes, 4)
    fit = Posterior.fit(columns, response)
    peer = LogisticRegression(C=2.5**2, tol=1e-10).fit(X, codes).predict_proba(X)
    assert_allclose(response.chances(columns.times(fit.mode)).T, peer, atol=0.005)


def test_draws_of_the_coefficients_have_the_variance_of_a_logistic_regression(rng):
    """With no effect it is 4/n for the logit, which is √2 times the coefficient of an orthonormal contrast."""
    columns = with_fixed_priors(rng.normal(size=(2000, 1)))
    fit = Posterior.fit(columns, Response.of_labels(rng.integers(0, 2, 2000), 2))
    draws = np.array([fit.draw(columns, rng.exponential(size=2000), rng) for _ in range(500)])
    assert_allclose(draws.std(axis=0), np.sqrt(2 / 2000), rtol=0.12)


@pytest.mark.parametrize("n_levels", [300, 1500])
def test_the_prior_of_many_levels_is_their_spread(rng, n_levels):
    """On either side of the size up to which the posterior variances are exact."""
    codes = np.arange(40 * n_levels) % n_levels
    values = rng.random(len(codes)) < expit(rng.normal(0, 0.8, n_levels)[codes])
    columns = design(len(codes), None, {"area": Categories(codes, n_levels)}, 1)
    assert np.sqrt(2) * Posterior.fit(columns, Response.of_labels(1 * values, 2)).prior[0, 0] == approx(0.8, rel=0.12)


class Share(BaseEstimator):
    def fit(self, X, y=None):
        self.values_ = X.flag.astype(float)

    def summary(self):
        return pd.DataFrame({"estimate": [self.values_.mean()], "se": self.values_.sem()})


def test_the_imputation_is_proper(rng):
    """With nothing to predict from, imputing gains nothing: the error is that of the observed values alone."""
    flag = pd.Series(rng.random(1000) < 0.4, dtype="boolean").mask(np.arange(1000) >= 300)
    row = impute(Share(), pd.DataFrame({"flag": flag, "one": 1}), "flag", count=300, predictors="one").summary().iloc[0]
    assert row.se == approx(flag.astype(float).sem(), rel=0.1)
    assert row.missing_information == approx(0.7, abs=0.06)


def test_an_estimator_of_unknown_make_must_be_given_predictors(holed):
    frame = holed.assign(flag=holed.stage.map({"early": 0, "late": 1}))
    with pytest.raises(ValueError, match="predictors="):
        impute(Share(), frame, "flag")
    assert impute(Share(), frame, "flag", predictors=["Surv(time, dead)", "age"]).predictors_ == ["age", "flag"]


@pytest.mark.parametrize("dtype", [object, "string", "category", pd.CategoricalDtype(["late", "?", "early"], True)])
def test_observed_values_types_and_the_callers_frame_are_kept(holed, us, dtype):
    frame = holed.assign(stage=holed.stage.fillna("?").astype(dtype)).set_axis(holed.index % 7)
    before = frame.copy()
    fit = impute(rs.PoharPerme(GROUPS, us), frame, unknown="?")
    pd.testing.assert_frame_equal(frame, before)
    for one in fit.imputations():
        pd.testing.assert_frame_equal(one.drop(columns="stage"), frame.drop(columns="stage"))
        assert one.stage.dtype.name == frame.stage.dtype.name
        assert set(one.stage) == {"early", "late"}
        assert list(one.stage[holed.stage.notna().to_numpy()]) == list(holed.stage.dropna())


@pytest.mark.filterwarnings("ignore:.stage. has no gaps")
def test_a_level_that_looks_unknown_and_a_label_that_is_not_there_are_pointed_out(holed, us):
    frame, net = holed.fillna({"stage": "Unknown"}), rs.PoharPerme(GROUPS, us)
    with pytest.warns(rs.CodingWarning, match=r"unknown=\['Unknown'\]"):
        impute(net, frame)
    with pytest.warns(rs.CodingWarning, match="'Unkown', which is not in 'stage'"):
        impute(net, frame, unknown="Unkown")


def test_chained_equations_keep_the_associations(cohort, us, rng):
    n = len(cohort)
    size = np.exp(0.8 * (cohort.stage == "late") + rng.normal(0, 0.4, n))
    full = cohort.assign(size=size, smoker=1.0 * (rng.random(n) < expit(3 * np.log(size) - 1)))
    names = ["stage", "size", "smoker"]
    frame = full.assign(**{name: full[name].mask(rng.random(n) < 0.25) for name in names})
    fit = impute(rs.PoharPerme(GROUPS, us), frame, names, count=4, predictors=names, n_iterations=4)

    def correlations(one):
        return np.corrcoef([one.stage == "late", np.log(one["size"]), one.smoker])

    assert_allclose(np.mean([correlations(one) for one in fit.imputations()], axis=0), correlations(full), atol=0.05)
    assert fit.imputations()[0]["size"].isin(frame["size"]).all()
    assert len(fit.plot_imputed()) == 3
    table = fit.imputed_values().set_index(["column", "value"])
    assert table.observed["size", "mean"] == approx(frame["size"].mean())
    assert table.imputed["stage", "rows"] == frame.stage.isna().sum()
    assert table.completed["stage", "late"] == approx(np.mean([one.stage == "late" for one in fit.imputations()]))


def test_a_rare_level_stays_rare_and_a_perfect_predictor_is_followed(cohort, holed, us):
    holed.loc[holed.stage.first_valid_index(), "stage"] = "rare"
    fit = impute(
        rs.PoharPerme("Surv(time, dead) ~ 1", us),
        holed.assign(twin=cohort.stage),
        count=20,
        predictors=["twin", "stage"],
    )
    drawn = np.array([one.stage[holed.stage.isna()] for one in fit.imputations()])
    assert (drawn == "rare").mean() < 0.01
    assert (drawn == cohort.stage[holed.stage.isna()].to_numpy()).mean() > 0.98


def test_a_group_with_no_observed_value_is_pointed_out(holed, us):
    with pytest.warns(rs.SparseDataWarning, match="never observed where sex is 'male'"):
        impute(rs.PoharPerme(GROUPS, us), holed.assign(stage=holed.stage.mask(holed.sex == "male")))


def test_the_predictors_are_all_that_the_analysis_reads(holed, us, rng):
    frame = holed.assign(**{name: rng.integers(1, 3, len(holed)) for name in ("site", "my grade", "w", "aid", "idle")})
    net = rs.PoharPerme(f"{GROUPS} + I(age > 70)", us, standard=rs.Standard.internal(by="site"), weights="w")
    assert set(impute(net, frame, predictors="aid").predictors_) == {
        *("age", "date", "sex", "site", "age > 70", "w", "aid", "stage")
    }
    model = rs.FlexibleParametricRS(f"{GROUPS} + C(`my grade`)", us, df=1, tvc="site", df_tvc=1)
    assert set(impute(model, frame).predictors_) == {"age", "date", "sex", "site", "my grade", "stage"}


def test_what_a_pipeline_makes_of_the_column_is_no_predictor(holed, us):
    encode = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["stage"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    rename = FunctionTransformer(lambda frame: frame.rename(columns={"age": "years"}))
    steps = make_pipeline(encode, rename, rs.PiecewiseExcessRS("~ stage_late", us, age="years", intervals=[0, 5]))
    piped = impute(steps, holed.drop(columns=["time", "dead"]), y=holed[["time", "dead"]], count=20)
    plain = impute(rs.PiecewiseExcessRS(GROUPS, us, intervals=[0, 5]), holed, count=20)
    assert_allclose(piped.coefficients(), plain.coefficients(), rtol=1e-6)


@pytest.mark.parametrize("name", ["time", "dead", "date", "w"])
def test_the_outcome_and_the_design_are_never_imputed(cohort, us, name):
    frame = cohort.assign(w=cohort.age)
    frame[name] = frame[name].mask(frame.index < 5)
    with pytest.raises(ValueError, match=f"'{name}' gives the .* never imputed"):
        impute(rs.PoharPerme(GROUPS, us, weights="w"), frame, name)


def test_other_gaps_are_refused_or_dropped_as_the_estimator_says(holed, us):
    holed.loc[:4, "age"], holed.loc[5:9, "dead"] = np.nan, np.nan
    with pytest.raises(ValueError, match="Only 'stage' is imputed"):
        impute(rs.PoharPerme(GROUPS, us), holed)
    with pytest.warns(rs.DroppedRowsWarning) as seen:
        fit = impute(rs.PoharPerme(GROUPS, us, missing="drop"), holed)
    assert (len(seen), fit.estimators_[0].n_dropped_) == (1, 10)


def test_age_and_a_stratum_of_the_life_table_can_be_imputed(cohort, us):
    frame = cohort.assign(age=cohort.age.mask(cohort.index % 9 == 0), sex=cohort.sex.mask(cohort.index % 7 == 0))
    net = rs.PoharPerme("Surv(time, dead) ~ 1", us, standard=rs.Standard.internal([65], by="sex"))
    fit = impute(net, frame, ["age", "sex"], count=5, n_iterations=2)
    assert fit.summary([5]).estimate.item() == approx(net.fit(cohort).summary([5]).estimate.item(), abs=0.005)


def test_a_patient_with_several_rows_gets_one_value(cohort, holed, us):
    holed["id"], long = holed.index, holed.time > 1
    first = holed.assign(entry=0.0, time=holed.time.clip(upper=1), dead=holed.dead * ~long)
    later = holed[long].assign(entry=1.0, stage=holed.stage.mask(holed.id % 2 == 0))
    net = rs.PoharPerme("Surv(time, dead, entry=entry) ~ stage", us, cluster="id")
    for one in impute(net, pd.concat([first, later])).imputations():
        assert (one.groupby("id").stage.nunique() == 1).all()


def test_patients_of_one_hospital_get_values_of_their_own(holed, us):
    one = impute(rs.PoharPerme(GROUPS, us, cluster="unit"), holed.assign(unit=holed.index % 60)).imputations()[0]
    assert (one[holed.stage.isna().to_numpy()].groupby("unit").stage.nunique() > 1).any()
