"""Every estimator with every option, measure and strategy either works or is refused with its reason."""

import numpy as np
import pytest
from direct import constant_table
from numpy.testing import assert_allclose

import relsurv_est as rs

pytestmark = pytest.mark.filterwarnings("ignore::relsurv_est.RelativeSurvivalWarning")
REFERENCE, STANDARD = constant_table(0.2), rs.Standard.internal([68])
GROUPED = {
    "PoharPerme": {},
    "EdererII": {},
    "EdererI": {},
    "Hakulinen": {"closing_date": "2014-12-31"},
    "StandardizedRS R1": {"reference_table": REFERENCE},
    "StandardizedRS R2": {"reference_table": REFERENCE, "kind": "R2"},
    "ReferenceAdjustedCrude": {"reference_table": REFERENCE},
}
MODELS = {
    "FlexibleParametricRS": {"df": 2},
    "FlexibleParametricRS cure": {"df": 3, "cure": True},
    "FlexibleParametricRS log-hazard": {"df": 2, "scale": "log-hazard"},
    "PenalizedExcessRS": {},
    "PiecewiseExcessRS": {"intervals": [0, 1, 5]},
    "MultiplicativeRS cox": {},
    "MultiplicativeRS constant": {"baseline": "constant"},
    "TransformedRS cox": {},
    "TransformedRS power": {"model": "power"},
}
#: Options of the constructor, and of the question.
COMMON = {
    "plain": ({}, {}),
    "entry": ({"formula": "Surv(time, dead, entry=time * (age < 60) / 2) ~ stage"}, {}),
    "period": ({"period": ("2001-01-01", "2012-12-31")}, {}),
    "weights and max_time": ({"weights": "age", "max_time": 4}, {}),
    "given": ({}, {"given": 0.05}),
    "completed and cluster": (
        {"formula": "Surv(months / 12, dead) ~ stage", "age": "years", "completed": True, "cluster": "hospital"},
        {},
    ),
}
FOR_GROUPED = {
    "intervals": ({"intervals": 0.5}, {}),
    "intervals and period": ({"intervals": 1, "period": ("2001-01-01", "2012-12-31")}, {}),
    "exponential": ({"form": "exponential"}, {}),
    "strata": ({"standard": STANDARD, "standardize": "strata"}, {}),
    "brenner": ({"standard": STANDARD, "standardize": "weights"}, {}),
}
FOR_MODELS = {"adjusted": ({}, {"standard": STANDARD, "reference_table": REFERENCE, "at": {"age": 70}})}
REFUSED = {
    **{
        (name, option): "lived to enter"
        for name in ("EdererI", "StandardizedRS R2")
        for option in ("entry", "period", "intervals and period")
    },
    ("Hakulinen", "entry"): "died before entry",
    ("StandardizedRS R2", "intervals"): "do not apply",
    ("StandardizedRS R2", "exponential"): "do not apply",
}
CASES = [
    *((name, option) for name in GROUPED for option in COMMON | FOR_GROUPED),
    *((name, option) for name in MODELS for option in COMMON | FOR_MODELS),
    *(("IndividualRS", option) for option in COMMON),
]


@pytest.mark.parametrize(("name", "option"), CASES)
def test_the_grid(cohort, smooth, name, option, tmp_path):
    options, question = (COMMON | FOR_GROUPED | FOR_MODELS)[option]
    options = {"formula": "Surv(time, dead) ~ stage", **(GROUPED | MODELS).get(name, {}), **options}
    estimator, cohort = getattr(rs, name.split()[0])(rate_table=smooth, **options), cohort[:400]
    cohort = cohort.assign(months=cohort.time * 12 // 1, years=cohort.age // 1, hospital=np.arange(400) % 50)
    if (name, option) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name, option]):
            estimator.fit(cohort)
        return
    question = {
        "times": [0.1] if name == "IndividualRS" else [3],
        **question,
        **({"by": "stage"} if name in MODELS else {}),
    }
    estimator.fit(cohort)
    measures = []
    for measure in rs.core._measures.MEASURES:
        if measure in estimator._offered():
            measures.append(measure)
        else:
            with pytest.raises(ValueError, match=r"Choose from|cure=True"):
                estimator.summary(measure=measure, **question)
    strategies = [
        rs.CohortBootstrap(estimator, 4, random_state=0),
        rs.JointBootstrap(estimator, 4, random_state=0),
        rs.PopMortResampling(estimator, 4, random_state=0),
        rs.PopMortDelta(estimator),
    ]
    own = estimator.summary(measure=measures, **question)
    assert np.isfinite(estimator.predict(cohort[:3], question["times"], measures[-1])).all(axis=None)
    for fit in (estimator, *(strategy.set_params(n_jobs=1).fit(cohort) for strategy in strategies)):
        summary, contrast = (
            fit.summary(measure=measures, **question),
            fit.contrast(measure=measures, kind="ratio", **question),
        )
        assert list(summary.estimate) == list(own.estimate)
        for table, groups in ((summary, 2), (contrast, 1)):
            assert list(table.columns[:7]) == ["stage", "measure", "time", "estimate", "se", "lower", "upper"]
            assert list(table.measure) == measures * groups
            assert (table.se >= 0).all()
            assert (table.lower <= table.upper).all()
    check_centiles(estimator, strategies, {key: value for key, value in question.items() if key != "times"})
    check_imputation(estimator, cohort, question)
    check_saving(estimator, cohort, question, tmp_path / "fit", saved=name in MODELS)


def check_centiles(estimator, strategies, question):
    own = estimator.quantile(0.1, **question)
    assert (own.estimate > 0).all()
    assert list(strategies[0].quantile(0.1, **question).estimate) == list(own.estimate)


def check_imputation(estimator, cohort, question):
    gaps = cohort.assign(stage=cohort.stage.mask(np.arange(len(cohort)) % 50 == 7))
    pooled = (
        rs.MultipleImputation(estimator, "stage", n_imputations=2, random_state=0, n_jobs=1)
        .fit(gaps)
        .summary(**question)
    )
    own = estimator.summary(**question)
    assert (abs(pooled.estimate - own.estimate) < own.se).all()


def check_saving(estimator, cohort, question, path, *, saved):
    if not saved:
        with pytest.raises(ValueError, match="patients"):
            rs.save(estimator, path)
        return
    rs.save(estimator, path)
    loaded, own = (fit.summary(data=cohort[:50], **question) for fit in (rs.load(path, trusted=True), estimator))
    assert_allclose(loaded[["estimate", "se"]], own[["estimate", "se"]], rtol=1e-9)
