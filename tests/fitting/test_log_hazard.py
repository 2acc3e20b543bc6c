"""The log-hazard likelihood, its quadrature, and the choice of smoothness."""

from dataclasses import replace

import numpy as np
import pytest
from known import TABLE, simulate
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, interpolate, optimize

import relsurv_est as rs
from relsurv_est.design._margins import _rotation
from relsurv_est.fitting._newton import Resample, maximise
from relsurv_est.models._regression import predictor_of

pytestmark = pytest.mark.filterwarnings("ignore:Nearly all the degrees", "ignore::relsurv_est.PredictionWarning")

LATE = "Surv(time, dead, entry=entry) ~ "
MODELS = {
    "flexible": rs.FlexibleParametricRS(LATE + "age + arm", TABLE, scale="log-hazard", df=3, tvc="age", df_tvc=2),
    "proportional": rs.PenalizedExcessRS(LATE + "s(t, df=4) + s(age, df=3) + re(area) + re(arm)", TABLE),
    "surface": rs.PenalizedExcessRS(LATE + "te(t, age, df=[3, 2]) + re(area)", TABLE),
    "groups": rs.PenalizedExcessRS(LATE + "s(t, knots=[0, 0.3, 2, 15], by=arm) + arm", TABLE),
    "ordinary": rs.PenalizedExcessRS(LATE + "np.log(t) + I(t > 1.5):arm + np.sqrt(t):center(age) + age + arm", TABLE),
    "cure": rs.FlexibleParametricRS(LATE + "age + arm", TABLE, cure=True, df=3, tvc="arm", df_tvc=2),
    "years": rs.FlexibleParametricRS("Surv(np.floor(time), dead) ~ age", TABLE, df=2, completed=True, scale="odds"),
}


@pytest.fixture(scope="module")
def patients():
    cohort, rng = simulate(900, level=0.6, shape=0.8, cured=0.4), np.random.default_rng(1)
    return cohort.assign(entry=cohort.time * rng.random(900) * (rng.random(900) < 0.1), area=rng.integers(0, 12, 900))


def whole_information(point):
    if point.border is None:
        return point.information
    return np.block([[point.information, point.border], [point.border.T, np.diag(point.diagonal)]])


@pytest.mark.filterwarnings("ignore::relsurv_est.ModelFitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_score_and_information_are_the_derivatives(patients, name):
    estimation, rng = predictor_of(MODELS[name].fit(patients)).estimation, np.random.default_rng(0)
    resample = Resample(rng.integers(0, 3, 900), rng.uniform(0.5, 2, 900))
    objective, theta = estimation.likelihood.objective(resample), estimation.optimum.theta
    point = objective(theta)
    up, down = ([objective(theta + step) for step in sign * 1e-5 * np.eye(len(theta))] for sign in (1, -1))
    pairs = list(zip(up, down, strict=True))
    assert_allclose(point.score, [(a.value - b.value) / 2e-5 for a, b in pairs], rtol=1e-6, atol=1e-5)
    assert_allclose(whole_information(point), [(b.score - a.score) / 2e-5 for a, b in pairs], rtol=1e-5, atol=1e-4)
    assert_allclose(estimation.likelihood.scores(theta, resample).T @ resample.mass, point.score, atol=1e-7)


@pytest.mark.parametrize("name", ["flexible", "proportional", "surface", "groups", "ordinary"])
def test_the_cumulative_hazard_is_the_integral_of_the_hazard(patients, name):
    model, one = MODELS[name].fit(patients), patients.nlargest(1, "age")
    edges = np.log([1e-25, 1e-12, 1e-6, *np.geomspace(1e-3, 1.5, 40), *np.geomspace(1.55, 13, 30)])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    t = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
    hazard = model.predict(one, t.ravel(), "excess_hazard").to_numpy().reshape(t.shape)
    integral = np.cumsum((hazard * t) @ weights * np.diff(edges) / 2)
    assert_allclose(-np.log(model.predict(one, np.exp(edges[1:])).to_numpy()[0]), integral, atol=1e-6, rtol=0)


def test_the_likelihood_is_its_definition(patients):
    model = MODELS["surface"].fit(patients)
    some, total = patients[:25], 0.0
    for k, row in enumerate(some.itertuples()):
        one = some[k : k + 1]
        total += np.diff(np.log(model.predict(one, [row.entry, row.time], "all_cause_survival").to_numpy()[0])).item()
        total += row.dead * np.log(model.predict(one, [row.time], "all_cause_hazard").iloc[0, 0])
    assert model.score(some) == approx(total / 25, abs=1e-6)


def test_a_margins_penalty_is_the_integral_of_its_squared_curvature():
    knots = np.array([0, 0.1, 0.35, 0.5, 1])
    vectors, penalty = _rotation(knots)
    coefficients = np.random.default_rng(0).normal(size=5)
    bend = interpolate.CubicSpline(knots, vectors @ coefficients, bc_type="natural").derivative(2)
    assert penalty @ coefficients**2 * 5 == approx(integrate.quad(lambda x: bend(x) ** 2, 0, 1, points=knots)[0])


def test_smoothness_maximises_the_marginal_likelihood():
    rng = np.random.default_rng(3)
    effects = rng.normal(0, 0.4, 15)
    area = rng.integers(0, 15, 2500)
    cohort = simulate(2500, level=0.6 * np.exp(effects[area]), cured=0.3).assign(area=area)
    model = rs.PenalizedExcessRS("Surv(time, dead) ~ s(t, df=5) + age + re(area)", TABLE).fit(cohort)
    estimation = predictor_of(model).estimation
    objective, penalties = estimation.likelihood.objective(estimation.resample()), estimation.penalised.penalties

    def loss(logs):
        penalty = np.exp(logs) @ penalties
        theta = maximise(estimation.likelihood, objective, [estimation.optimum.theta], penalty).theta
        point = objective(theta)
        determinants = (
            np.log(penalty[penalty > 0]).sum() - np.linalg.slogdet(whole_information(point) + np.diag(penalty))[1]
        )
        return penalty @ theta**2 / 2 - point.value - determinants / 2

    found = np.log([estimation.penalty[row > 0][0] / row[row > 0][0] for row in penalties])
    best = optimize.minimize(loss, found + 0.3, method="Nelder-Mead", options={"xatol": 2e-3, "fatol": 1e-6})
    assert loss(found) == approx(best.fun, abs=1e-3)
    row = model.smooths().loc["re(area)"]
    assert row.sd == approx(np.exp(-best.x[1] / 2), rel=0.005)
    for limit in (row.sd_lower, row.sd_upper):
        assert loss([best.x[0], -2 * np.log(limit)]) - best.fun == approx(1.92, abs=0.2)
    assert np.corrcoef(model.random_effects().estimate, effects)[0, 1] > 0.9
    assert model.aic_ == approx(-2 * model.log_likelihood_ + 2 * (model.smooths().edf.sum() + 2))


def test_a_finer_grid_is_made_for_a_hazard_that_needs_one(patients):
    fit = predictor_of(MODELS["proportional"].fit(patients)).fit
    coarse = replace(fit.family, grid=replace(fit.family.grid, edges=fit.family.grid.edges[[0, -1]]))
    x, times = predictor_of(MODELS["proportional"]).estimation.covariates[:5], np.array([0.2, 3.0, 9.0])
    right = fit.family.survival(fit.beta, x, times).value
    assert np.abs(coarse.survival(fit.beta, x, times).value - right).max() > 1e-5
    cohort = replace(predictor_of(MODELS["proportional"]).estimation.cohort.take(slice(5)), exit=np.full(5, 15.0))
    assert_allclose(coarse.refined(fit.beta, x, cohort).survival(fit.beta, x, times).value, right, atol=1e-6)
