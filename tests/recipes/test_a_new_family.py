"""The architecture page's recipe for a model: a Weibull mixture in one file, with no edit elsewhere."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from known import RATES, TABLE, simulate
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import relsurv_est as rs
from relsurv_est.cohort._formula import sides
from relsurv_est.families._closed_form import ClosedFormFamily
from relsurv_est.models._excess_model import ExcessHazardModel
from relsurv_est.models._regression import SavedAs


# The recipe.
class WeibullMixture(ClosedFormFamily):
    name = "toy_mixture"
    predictors = ("rate", "shape", "cure")
    cures = True

    def log_survival(self, t, rate, shape, cure):
        uncured = -np.exp(rate) * t ** np.exp(shape)
        return np.logaddexp(log_expit(cure), log_expit(-cure) + uncured)

    def log_density(self, t, rate, shape, cure):
        hazard = np.exp(rate) * t ** np.exp(shape)
        return log_expit(-cure) + shape + np.log(hazard / t) - hazard

    def log_limit(self, t, rate, shape, cure):
        return log_expit(cure)


@dataclass(repr=False, eq=False, kw_only=True)
class ToyMixtureRS(ExcessHazardModel):
    cure_terms: str = "1"

    _term_options = ("cure_terms",)
    _saved_as = SavedAs("toy_model", {WeibullMixture.name: WeibullMixture})

    def _specify(self, reading):
        return WeibullMixture.specified(reading, sides(self.formula)[1], "1", self.cure_terms)


# End of the recipe.

#: The rate's intercept and its slope in age - 68; the log shape; and the logit of cure in arm a, and more in arm b.
TRUTH = [0.0, 0.02, np.log(0.9), -0.5, 1.0]
ONE = {"age": [75.0], "arm": ["b"]}


@pytest.fixture(scope="module")
def patients():
    arm = np.where(np.arange(4000) % 2, "b", "a")
    cured = expit(TRUTH[3] + TRUTH[4] * (arm == "b"))
    return simulate(4000, level=1.0, slope=0.02, shape=0.9, censor=(8, 15), cured=cured).assign(arm=arm)


def toy(outcome="Surv(time, dead)", table=TABLE, **options):
    return ToyMixtureRS(f"{outcome} ~ I(age - 68)", table, cure_terms="arm", **options)


@pytest.fixture(scope="module")
def model(patients):
    return toy().fit(patients)


def net(beta, people, t):
    rate = np.exp(beta[0] + beta[1] * (people.age - 68))
    cured = expit(beta[3] + beta[4] * (people.arm == "b"))
    return cured + (1 - cured) * np.exp(-rate * t ** np.exp(beta[2]))


def test_it_finds_the_maximum_of_the_likelihood_as_written_out(model, patients):
    def loss(beta):
        survival = net(beta, patients, patients.time)
        density = (survival - net(beta, patients, patients.time * (1 + 1e-6))) / (patients.time * 1e-6)
        background = RATES[(patients.age + patients.time).astype(int)]
        return -(patients.dead * np.log(background + density / survival) + np.log(survival)).sum()

    best = minimize(loss, TRUTH, method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-7, "maxiter": 3000})
    found = model.coefficients()
    assert list(found.index[[0, 2, 4]]) == ["rate: Intercept", "shape: Intercept", "cure: arm[T.b]"]
    assert_allclose(found.estimate, best.x, atol=1e-3)
    assert model.log_likelihood_ == approx(-best.fun, abs=0.01)


@pytest.mark.parametrize("recorded", ["exactly", "in years", "with late entry", "in clusters"])
def test_it_finds_the_truth(patients, recorded):
    rows = patients.assign(start=np.arange(4000) % 5 / 4, hospital=np.arange(4000) // 20)
    model, rows = {
        "exactly": (toy(), rows),
        "in years": (toy("Surv(time // 1, dead)", completed=["time"]), rows),
        "with late entry": (toy("Surv(time, dead, entry=start)"), rows.query("time > start")),
        "in clusters": (toy(cluster="hospital"), rows),
    }[recorded]
    found = model.fit(rows).coefficients()
    assert (abs(found.estimate - TRUTH) < 3 * found.se).all()
    assert found.se.max() < 0.12


def test_it_predicts_with_errors_from_all_three_predictors(model, patients):
    one, table = patients[:1].assign(**ONE), model.coefficients()
    beta = table.estimate.to_numpy()
    assert_allclose(model.predict(one, [0, 1, 5]).iloc[0], [net(beta, one, t).item() for t in (0, 1, 5)])
    logit = model.summary(measure="cure_fraction", data=one.assign(arm="a"))
    assert logit.estimate.item() == approx(expit(beta[3]))
    assert logit.se.item() == approx(table.se.iloc[3] * expit(beta[3]) * expit(-beta[3]))
    area = quad(
        lambda t: net(beta, one, t).item() * np.exp(-np.interp(t, range(11), np.cumsum([0, *RATES[75:85]]))),
        0,
        10,
        points=range(10),
    )
    assert model.summary([10], "life_expectancy", data=one).estimate.item() == approx(area[0], abs=1e-3)
    assert net(beta, one, model.quantile(0.2, data=one).estimate.item()).item() == approx(0.8)


def test_it_is_resampled(model, patients):
    found = (
        rs.CohortBootstrap(toy(), 100, random_state=0)
        .fit(patients)
        .summary([1, 5], ["relative_survival", "crude_disease"])
    )
    assert_allclose(found.se, found.se_conventional, rtol=0.2)
    assert not found.n_failed.any()


def test_it_counts_the_error_of_the_life_table(patients, smooth):
    rows = patients[:1500].assign(sex="male", date=1996.5)
    model = toy(table=smooth, max_time=10)
    strategies = rs.PopMortDelta(model), rs.PopMortResampling(model, 100, random_state=0)
    delta, drawn = (
        one.fit(rows).summary([10], "loss_in_life_expectancy").relative_precision.item() for one in strategies
    )
    assert delta == approx(drawn, rel=0.35)


def test_a_column_of_its_further_terms_is_imputed(model, patients):
    gaps = patients.assign(arm=patients.arm.mask(patients.index % 7 == 0))
    pooled = rs.MultipleImputation(toy(), "arm", n_imputations=10, random_state=0).fit(gaps).coefficients()
    assert (abs(pooled.estimate - model.coefficients().estimate) < pooled.se).all()


def test_it_is_saved(model, patients, tmp_path):
    rs.save(model, tmp_path / "toy.rsurv")
    for copy in (rs.load(tmp_path / "toy.rsurv"), pickle.loads(pickle.dumps(model))):
        assert copy.get_params()["cure_terms"] == "arm"
        own, copied = (one.summary([5], "uncured_survival", data=patients[:20]) for one in (model, copy))
        assert_allclose(copied[["estimate", "se"]], own[["estimate", "se"]], rtol=1e-12)
        assert copy.score(patients) == approx(model.score(patients))


def test_its_further_terms_are_checked_as_a_formula_is(patients, tmp_path):
    model = toy().set_params(cure_terms="arm + age:age.apply(abs)").fit(patients)
    with pytest.warns(rs.FileWarning, match="trusted=True"):
        rs.save(model, tmp_path / "toy.rsurv")
    with pytest.raises(ValueError, match="If you trust"):
        rs.load(tmp_path / "toy.rsurv")


@pytest.mark.parametrize(
    ("method", "slip", "words"),
    [
        ("log_density", lambda right, t: right + np.log(t), "minus the slope"),
        ("log_survival", lambda right, t: right * np.nan, "intercepts"),
    ],
)
def test_a_slip_in_its_formulas_is_refused(patients, monkeypatch, method, slip, words):
    right = getattr(WeibullMixture, method)
    monkeypatch.setattr(WeibullMixture, method, lambda self, t, *eta: slip(right(self, t, *eta), t))
    with pytest.raises(TypeError, match=words):
        toy().fit(patients)
