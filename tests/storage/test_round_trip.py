"""What is loaded answers as what was saved."""

import datetime
import warnings
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest
from saved import KINDS, PEOPLE, counts, patients, table
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline

import relsurv_est as rs

same = partial(pd.testing.assert_frame_equal, rtol=1e-10, atol=1e-13)
MODELS = [name for name in KINDS if not name.startswith(("table", "standard", "population"))]


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(thing):
        rs.save(thing, tmp_path / "first.rsurv")
        rs.save(rs.load(tmp_path / "first.rsurv"), tmp_path / "second.rsurv")
        assert (tmp_path / "first.rsurv").read_bytes() == (tmp_path / "second.rsurv").read_bytes()
        return rs.load(tmp_path / "second.rsurv")

    return saved_and_loaded


def check_same_attributes(model, loaded):
    ours, theirs = ({name: value for name, value in vars(one).items() if name[-1] == "_"} for one in (model, loaded))
    np.testing.assert_equal(theirs, ours)
    assert type(loaded) is type(model)
    assert repr(loaded) == repr(model)
    assert loaded._repr_html_() == model._repr_html_()


@pytest.mark.filterwarnings("ignore::relsurv_est.ModelFitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_model_answers_the_same(name, again):
    loaded = again(model := KINDS[name]())
    check_same_attributes(model, loaded)
    at = [{"stage": "early"}, {"stage": "late"}]
    questions = [
        lambda one: one.predict(PEOPLE, [1, 4]),
        lambda one: one.coefficients(),
        lambda one: one.summary(data=PEOPLE, by="sex"),
        lambda one: one.contrast([2], data=PEOPLE, at=at, kind="ratio"),
        lambda one: one.quantile(0.2, data=PEOPLE),
        lambda one: pd.DataFrame([one.score(patients()[:60])]),
    ]
    if name.startswith("penalized"):
        questions += [lambda one: one.smooths(), lambda one: one.summary([9], "life_expectancy", data=PEOPLE)]
    if name == "penalized_smooths":
        questions += [lambda one: one.random_effects()]
    for ask in questions:
        same(ask(loaded), ask(model))
    with pytest.raises(ValueError, match=r"holds no patients.*data="):
        loaded.summary([1])


def test_plots_are_the_same_and_what_needs_the_cohort_says_so(again):
    loaded = again(model := KINDS["flexible_hazard"]())
    for options in ({}, {"times": 3, "over": "age"}):
        ours, theirs = (one.plot(data=PEOPLE, **options) for one in (model, loaded))
        assert theirs.lines[0].get_xydata() == pytest.approx(ours.lines[0].get_xydata())
        assert theirs.collections[0].get_paths()[0].vertices == pytest.approx(
            ours.collections[0].get_paths()[0].vertices
        )
    for call in (loaded.plot, loaded.plot_fit, loaded.plot_surface, lambda: loaded.likelihood_ratio_test(model)):
        with pytest.raises(ValueError, match="holds no patients"):
            call()


def test_a_loaded_model_can_be_fitted_again(again):
    loaded = again(model := KINDS["flexible_odds"]())
    strategies = [rs.CohortBootstrap(one, n_resamples=50, random_state=0, progress=False) for one in (model, loaded)]
    same(*(strategy.fit(patients()).summary([2]) for strategy in strategies))
    same(loaded.fit(patients()).summary([2]), model.summary([2]))


@pytest.mark.parametrize("name", ["population_plain", "population_penalized"])
def test_a_population_model_answers_the_same(name, again):
    loaded = again(model := KINDS[name]())
    check_same_attributes(model, loaded)
    same(loaded.coefficients(), model.coefficients())
    same(*(one.rate_table().sample(0).to_frame() for one in (model, loaded)))
    assert loaded.score(counts()) == pytest.approx(model.score(counts()))
    with pytest.raises(ValueError, match="holds no counts"):
        loaded.plot_draws()


@pytest.mark.filterwarnings("ignore:The model misses its counts")
def test_a_population_model_keeps_each_cell_once_and_the_order_of_categories(again, tmp_path):
    cells = counts().assign(sex=lambda own: pd.Categorical(own["sex"], ["male", "female"], ordered=True))
    loaded = again(model := rs.PopMortModel("deaths ~ age + year", by="sex").fit(pd.concat([cells] * 20)))
    same(loaded.coefficients(), model.coefficients())
    same(loaded.rate_table().to_frame(), model.rate_table().to_frame())
    assert len(np.load(tmp_path / "first.rsurv")["cells.0.codes"]) == len(cells)


def test_tables_keep_their_distribution_and_their_holes(again):
    counted = rs.RateTable.from_frame(counts()[1:], by="sex", deaths="deaths", person_years="person_years")
    joined = rs.RateTable.concat({1: counted, 2: KINDS["table_counts"]()}, by="region")
    for own in (counted, counted.at_year(2001).scaled(0.5), joined, KINDS["table_smoothed"]()):
        loaded = again(own)
        assert loaded._repr_html_() == own._repr_html_()
        same(loaded.to_frame(), own.to_frame())
        same(loaded.sample(0).to_frame(), own.sample(0).to_frame())


def test_standards_weigh_the_same(again):
    frame = patients().assign(band=pd.cut(patients()["age"], [0, 60, 100]))
    internal = rs.Standard.internal([60], by="sex", pooled=False)
    for own in (rs.Standard.icss(2).on_common_support(), internal, rs.Standard.from_frame(frame, age=None, by="band")):
        loaded = again(own)
        assert repr(loaded) == repr(own)
        fits = [rs.PoharPerme("Surv(time, dead) ~ stage", table(), standard=one) for one in (own, loaded)]
        same(*(fit.fit(frame).summary([1]) for fit in fits))


def test_odd_columns_and_options_need_no_trust(again):
    frame = patients().rename(columns={"age": "age.dx", "time": "time.yr", "date": "Date (dx)"})
    frame = frame.assign(**{"age.dx": frame["age.dx"] // 1, "id": np.arange(len(frame)) // 2})
    model = rs.FlexibleParametricRS(
        "Surv(`time.yr`, dead == 1) ~ pd.cut(`age.dx`, [0, 60, 100]) + C(hospital)",
        table(),
        age="age.dx",
        date="Date (dx)",
        knots=np.array([0.01, 1, 6]),
        period=(datetime.date(1995, 1, 1), "2012-12-31"),
        cluster="id",
        completed=("age",),
    ).fit(frame)
    same(*(one.summary([3], "all_cause_survival", data=frame[:1]) for one in (model, again(model))))
    assert again(model).score(frame) == pytest.approx(model.score(frame))


def test_a_cox_model_with_no_covariates(again):
    model = rs.MultiplicativeRS("Surv(time, dead) ~ 1", table(), cluster="age").fit(patients())
    same(again(model).summary([3], data=PEOPLE), model.summary([3], data=PEOPLE))


def test_options_that_changed_after_the_fit_are_not_saved(tmp_path):
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ stage", table(), knots=[0.01, 1, 6]).fit(patients())
    expected = model.coefficients()
    model.set_params(scale="probit", rate_table=None).knots.append(9)
    with pytest.warns(rs.FileWarning, match="'knots', 'rate_table', 'scale' changed after the fit"):
        rs.save(model, tmp_path / "model.rsurv")
    loaded = rs.load(tmp_path / "model.rsurv")
    assert (loaded.scale, loaded.knots, repr(loaded.rate_table)) == ("hazard", [0.01, 1, 6], repr(table()))
    same(loaded.coefficients(), expected)


def test_the_file_does_not_grow_with_the_cohort(tmp_path):
    sizes = []
    for copies in (1, 8):
        model = rs.PenalizedExcessRS("Surv(time, dead) ~ s(t, df=3) + age + re(hospital)", table(), completed=False)
        rs.save(model.fit(pd.concat([patients()] * copies)), tmp_path / "model.rsurv")
        with zipfile.ZipFile(tmp_path / "model.rsurv") as archive:
            sizes.append(sum(member.file_size for member in archive.infolist()))
    assert abs(sizes[0] - sizes[1]) < 300


def test_what_cannot_be_saved_is_refused_with_advice(tmp_path):
    class Mine(rs.FlexibleParametricRS):
        pass

    estimator, path = rs.PoharPerme("Surv(time, dead)", table()).fit(patients()), tmp_path / "refused.rsurv"
    for thing, advice in [
        (estimator, "patients' own rows.*summary"),
        (rs.CohortBootstrap(estimator), "needs the patients.*summary"),
        (make_pipeline(estimator), r"pipeline\[-1\]"),
        (Mine("Surv(time, dead)", table()), "class of your own"),
        (str(path), r"save\(thing, path\)"),
    ]:
        with pytest.raises(ValueError, match=advice):
            rs.save(thing, path)
    with pytest.raises(NotFittedError):
        rs.save(rs.FlexibleParametricRS("Surv(time, dead)", table()), path)
    assert not list(tmp_path.iterdir())


def test_a_fit_that_did_not_converge_still_says_so(again):
    healthy = rs.datasets.simulate_cohort(150, table(), excess=rs.datasets.ExcessHazard(level=0), random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model = rs.FlexibleParametricRS("Surv(time, dead) ~ age", table().scaled(3), df=4).fit(healthy)
    assert not model.converged_
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        again(model).coefficients()
