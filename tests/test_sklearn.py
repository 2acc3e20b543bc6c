"""The estimators as scikit-learn sees them."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from direct import Hazards, constant_table
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import relsurv_est as rs

OPTIONS = {
    "PoharPerme": {"standard": rs.Standard.icss(1)},
    "EdererII": {},
    "EdererI": {},
    "Hakulinen": {"closing_date": "2014-12-31"},
    "StandardizedRS": {"reference_table": constant_table(1)},
    "ReferenceAdjustedCrude": {},
    "IndividualRS": {},
    "FlexibleParametricRS": {"df": 2},
    "PiecewiseExcessRS": {"intervals": (0, 1, 5)},
    "MultiplicativeRS": {},
    "TransformedRS": {"model": "power"},
}
STRATEGIES = ["CohortBootstrap", "JointBootstrap", "PopMortResampling", "PopMortDelta"]
NAMES = [*OPTIONS, *STRATEGIES]

#: Every other check of scikit-learn's fits to a nameless numeric array, which no formula can refer to.
#: What those checks are after (pickling, idempotence, parameters left alone) is tested below on a frame.
CHECKS = [
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_estimator_tags_renamed",
    "check_valid_tag_types",
    "check_no_attributes_set_in_init",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_mixin_order",
    "check_get_params_invariance",
    "check_set_params",
    "check_parameters_default_constructible",
]


def make(name, table, formula="Surv(time, dead) ~ stage"):
    if name in STRATEGIES:
        options = {} if name == "PopMortDelta" else {"n_resamples": 3, "random_state": 0}
        return getattr(rs, name)(make("FlexibleParametricRS", table, formula), **options)
    return (
        rs.PopMortModel("deaths ~ age")
        if name == "PopMortModel"
        else getattr(rs, name)(formula, table, **OPTIONS[name])
    )


@pytest.mark.parametrize("name", [*OPTIONS, *STRATEGIES, "PopMortModel"])
def test_scikit_learns_own_checks(smooth, name):
    for check in CHECKS:
        getattr(estimator_checks, check)(name, make(name, smooth))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore::relsurv_est.CensoringWarning")
@pytest.mark.filterwarnings("ignore:The model expects")
def test_clone_pickle_refit_and_pipeline(cohort, smooth, name):
    estimator = make(name, smooth)
    with pytest.raises(NotFittedError):
        estimator.summary([0.5])
    parameters = estimator.get_params()
    expected = estimator.fit(cohort).summary([0.5])
    assert estimator.get_params() == parameters
    pipeline = make_pipeline(FunctionTransformer(), make(name, smooth, "~ stage")).fit(cohort, cohort[["time", "dead"]])
    for other in (
        pickle.loads(pickle.dumps(estimator)),
        clone(estimator).fit(cohort),
        estimator.fit(cohort),
        pipeline[-1],
    ):
        pd.testing.assert_frame_equal(other.summary([0.5]), expected)
    pd.testing.assert_frame_equal(pipeline.predict(cohort[:2], times=[0.5]), estimator.predict(cohort[:2], [0.5]))


@pytest.mark.filterwarnings("ignore::relsurv_est.CodingWarning")
def test_a_failed_refit_leaves_no_old_results(cohort, us):
    fit = make("FlexibleParametricRS", us).fit(cohort)
    for options, frame in (({}, cohort.assign(dead=0)), ({"scale": "logit"}, cohort)):
        with pytest.raises(ValueError, match=r"no deaths|scale"):
            fit.set_params(**options).fit(frame)
        with pytest.raises(NotFittedError):
            fit.summary([1])


def test_cross_validation_prefers_the_true_model(cohort, us):
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(
        rs.FlexibleParametricRS("", us, df=1),
        {"formula": ["Surv(time, dead) ~ 1", "Surv(time, dead) ~ stage"]},
        cv=folds,
    )
    assert search.fit(cohort).best_params_["formula"].endswith("stage")
    for name in ("PiecewiseExcessRS", "MultiplicativeRS", "TransformedRS"):
        model = make(name, us).set_params(max_time=3).fit(cohort)
        whole = name != "MultiplicativeRS"  # That is a Cox model, whose likelihood is partial.
        expected = Hazards(us, cohort, 21).own("cumulative", cohort.time.clip(upper=3)).sum()
        assert model.score(cohort) == pytest.approx((model.log_likelihood_ - whole * expected) / len(cohort))
        assert np.isfinite(cross_val_score(model, cohort, cv=folds)).all()


def test_the_individual_measure_feeds_a_later_step(cohort, us):
    steps = make_pipeline(rs.IndividualRS("Surv(time, dead) ~ 1", us), FunctionTransformer(lambda frame: frame[["y"]]))
    assert steps.fit_transform(cohort).y.between(0, 1).all()


@pytest.mark.parametrize("name", [*OPTIONS, *STRATEGIES, "PopMortModel"])
def test_help_describes_every_option(name):
    kind = getattr(rs, name)
    assert [option for option in inspect.signature(kind).parameters if option not in kind.__doc__] == []


def test_a_grid_may_hold_numpys_booleans(cohort, us, tmp_path):
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ 1", us, df=2, cure=np.array([False])[0]).fit(cohort)
    rs.save(model, tmp_path / "model.rsurv")
    assert rs.load(tmp_path / "model.rsurv").cure is False
