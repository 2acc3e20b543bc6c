"""Design matrices: against formulaic, as saved values, and as people write their terms."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

import relsurv_est as rs
from relsurv_est.design import _design
from relsurv_est.design._design import Design
from relsurv_est.design._factors import variables
from relsurv_est.population._records import Records

FORMULAIC = [
    "1",
    "0 + sex",
    "flag + C(flag):age",
    "sex:stage",
    "stage/age",
    "(age + sex + stage)**2",
    "sex*stage*C(nodes) - sex:stage",
    "bs(age, df=5)*sex",
    "bs(tied, df=6)",
    "bs(age, df=5, include_intercept=True)",
    "bs(age, knots=[40, 60], degree=2, lower_bound=30, upper_bound=80, extrapolation='clip')",
    "bs(age, df=4, lower_bound=30, upper_bound=80, extrapolation='zero')",
    "bs(age, df=4, lower_bound=30, upper_bound=80, extrapolation='extend')",
    "cr(age, df=4, lower_bound=30, upper_bound=80)",
    "cr(age, df=4, constraints='center')",
    "cc(age, df=4, constraints='center')",
    "poly(age, 3) + poly(tied, 2, raw=True)",
    "I(center(age)**2) + scale(tied) + standardize(nodes)",
    "{age + tied} + np.log(age)",
    "C(stage, contr.sum) + C(nodes, contr.helmert)",
    "C(stage, contr.diff) + C(nodes, contr.poly)",
    "C(stage, Treatment('II')) + C(nodes, contr.SAS)",
    "C(stage, levels=['III', 'I', 'II'])",
]
OURS = [
    "rcs(log(age), 3, winsor=(5, 95)):stage",
    "C(date) + C(date.dt.year)",
    "pd.cut(age, [0, 50, 70, np.inf])",
    "C(np.where(age > 70, 'old', 'young'))",
    "I(stage.map({'I': 1, 'II': 2, 'III': 4}))",
]


def people(frame):
    return Records(frame, "age", "date", None)


def learn(text, frame):
    return Design.learn(text, people(frame))


def saved(design):
    return json.loads(json.dumps(design.to_state(), allow_nan=False))


@pytest.mark.parametrize("text", FORMULAIC)
def test_the_columns_are_those_of_formulaic(frame, text):
    design, matrix = learn(text, frame)
    want = model_matrix(text, frame, context={})
    assert design.names == list(want.columns)
    assert_allclose(matrix, want.to_numpy(float), atol=1e-10)


@pytest.mark.parametrize("text", FORMULAIC + OURS)
def test_a_saved_design_gives_the_same_rows_without_formulaic(frame, text, monkeypatch):
    design, matrix = learn(text, frame)
    monkeypatch.delattr("formulaic.Formula")
    loaded = Design.from_state(saved(design))
    assert loaded == design == pickle.loads(pickle.dumps(design))
    assert loaded.names == design.names
    assert_array_equal(loaded.matrix(people(frame)), matrix)
    assert_allclose(loaded.matrix(people(frame[5:6])), matrix[5:6], atol=1e-12)


def test_format_1_as_it_is_documented():
    def factor(name, expression, coding, shifts=()):
        plain = {"shifts": list(shifts), "orders": [], "reads_other_rows": False}
        return {"name": name, "expression": expression, "coding": coding, **plain}

    levels = {"levels": [1, 2, 3], "reference": 1, "contrasts": None, "contrast_names": [], "spans_intercept": True}
    state = {
        "text": "C(g, Treatment(2)):scale(x) + rcs(x, 2, winsor=(1, 99))",
        "variables": ["g", "x"],
        "factors": [
            factor("G", "g", {"kind": "levels", **levels}),
            factor("Z", "scale(x)", {"kind": "number"}, [[1.0, 2.0]]),
            factor("S", "x", {"kind": "rcs", "knots": [0.0, 1.0, 2.0], "clip": [0.0, 2.0]}),
        ],
        "products": [
            [],
            [{"factor": 0, "reduced": True}, {"factor": 1, "reduced": False}],
            [{"factor": 2, "reduced": False}],
        ],
    }
    design = Design.from_state(state)
    assert design.to_state() == state
    assert design.names == ["Intercept", "G[T.1]:Z", "G[T.3]:Z", "S[1]", "S[2]"]
    # At x = 2 the cubic is (1 - 8/2) / 2².
    assert design.matrix(people(pd.DataFrame({"g": [3], "x": [5]}))).tolist() == [[1, 0, 2, 2, -0.75]]


def test_a_design_is_a_value_without_rows(frame):
    text = "I(age > age.median()) + I(nodes.isin([1, 2])) + sex"
    design = learn(text, frame)[0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.text = "1"
    design.names.clear()
    assert len(design.names) == 4
    assert pickle.dumps(design) == pickle.dumps(learn(text, frame[:50])[0])


def test_what_a_design_tells(frame):
    design = learn("rcs(AGE, knots=[20, 50, 90])*sex + poly(tied, 2) + nodes", frame)[0]
    assert design.variables == variables(design.text, frame) == ["age", "sex", "tied", "nodes"]
    assert {name: list(knots) for name, knots in design.knots.items()} == {"AGE": [20, 50, 90]}
    assert set(design.names) - set(design.basis_columns) == {"Intercept", "sex[T.male]", "nodes"}


@pytest.mark.parametrize(
    "text", ["I(age - age.mean())", "pd.cut(age, 3)", "I(age.cumsum())", "I(gappy.fillna(gappy.mode()[0]))"]
)
def test_a_term_that_reads_other_rows_is_fitted_but_not_predicted(frame, text):
    frame["gappy"] = frame.nodes.mask(frame.index == 50)
    design = learn(text, frame)[0]
    with pytest.raises(ValueError, match="depends on the other rows"):
        Design.from_state(saved(design), trusted=True).matrix(people(frame))


def test_new_rows_take_the_fitted_order_of_categories(frame):
    ordered = frame.assign(stage=pd.Categorical(frame.stage, ["III", "II", "I"], ordered=True))
    design = Design.from_state(saved(learn("I(stage.cat.codes) + I(stage > 'II')", ordered)[0]))
    assert design.matrix(people(pd.DataFrame({"stage": ["I"]}))).tolist() == [[1, 2, 1]]


def test_winsor_clips_at_the_fitted_centiles():
    frame = pd.DataFrame({"x": np.arange(1.0, 101)})
    # By Stata's rule the 7th centile of 1 to 100 is 7.5, and the 92.5th is 93.
    design, matrix = learn("rcs(x, 2, winsor=(7, 92.5))", frame)
    assert list(design.knots["x"]) == [7.5, 50.5, 93]
    assert_array_equal(matrix, learn("rcs(x, 2)", frame.clip(7.5, 93))[1])
    assert_array_equal(design.matrix(people(pd.DataFrame({"x": [-50, 1e6]}))), matrix[[0, -1]])


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("I(nodes^2/10 + 1)", "I(nodes**2/10 + 1)"),
        ("I((age > 50) ^ (nodes > 1))", "I((age > 50) != (nodes > 1))"),
        ("I((nodes + 2000)**6)", "I((nodes + 2000.0)**6)"),
        ("factor(nodes)", "C(nodes)"),
        ("factor(stage, ['II', 'I', 'III'])", "C(stage, Treatment('II'))"),
        ("C(np.where(age > 70, 'old', 'young'))", "I(age <= 70)"),
        ("Q('my age') + rcs(Q('CD4 %'), 3) + rcs(`CD4 #`, 3)", "age + rcs(tied + age, 3) + rcs(age**2, 3)"),
        ("Intercept + log(log) + C(C) + I(pd.abs()) + np.exp(np)", "age + log(age) + C(nodes) + tied + exp(tied)"),
        ("I(stage == 'a`^2')", "I(age < 0)"),
    ],
)
def test_two_ways_to_write_one_design(frame, text, same):
    odd = {"my age": frame.age, "CD4 %": frame.tied + frame.age, "CD4 #": frame.age**2, "Intercept": frame.age}
    frame = frame.assign(**odd, log=frame.age, C=frame.nodes, pd=frame.tied, np=frame.tied)
    design, matrix = learn(text, frame)
    assert design.names.count("Intercept") == 1
    assert_allclose(matrix, learn(same, frame)[1])


@pytest.mark.parametrize(
    "text",
    ["stage", "stage + I(stage == 'I'):age", "C(stage)", "C(stage.cat.as_ordered())", "pd.cut(age, [0, 9, 50, 99])"],
)
def test_an_unused_first_category_is_not_the_reference(frame, text):
    matrix = learn(text, frame.assign(stage=pd.Categorical(frame.stage, ["0", "I", "II", "III"])))[1]
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


def test_warnings_about_levels(frame):
    with pytest.warns(rs.CodingWarning, match="compared with 'II'"):
        assert len(learn("C(stage, levels=['0', 'II', 'I', 'III'])", frame)[0].names) == 3
    frame["my age"] = frame.age.map("{:.0f} years".format)
    with pytest.warns(rs.CodingWarning, match=r"I\(`my age`.astype\(float\)\)"):
        learn("`my age`", frame)
    assert_array_equal(learn("I(`my age`.astype(float))", frame)[1][:, 1], frame.age.round())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rcs(age, 3, winsor=(0.01, 0.99))", "in percent"),
        ("rcs(age, 3, winsor=5)", "two rising centiles"),
        ("rcs(age, 3, windsor=(1, 99))", "windsor"),
        ("bs(age, df=1000)", "to 50"),
        ("cr(age, df=1000)", "to 50"),
        ("poly(age, 1000)", "to 20"),
        ("C(stage, 'II')", "Treatment"),
        ("C(stage, Treatment('IV'))", "not among its levels"),
        ("C(stage, levels=['I', 'II'])", "not in levels="),
        ("log(tied)", "not finite"),
        ("date", "dt.year"),
        ("C(age)*C(age + 1)", "40,000 columns"),
        ("C(nodes) + `C(nodes)[T.1]`", "both be called"),
    ],
)
def test_refusals(frame, text, message):
    with pytest.raises(ValueError, match=message):
        learn(text, frame.assign(**{"C(nodes)[T.1]": 1.0}))


def test_limits_on_levels_and_values(frame, monkeypatch):
    with pytest.raises(ValueError, match="30,000 levels"):
        learn("C(id)", pd.DataFrame({"id": np.arange(30_000)}))
    monkeypatch.setattr(_design, "MAX_CELLS", 599)
    with pytest.raises(ValueError, match="3 columns for 200 rows"):
        learn("stage", frame)


def test_code_in_a_state_needs_trust(frame):
    design, matrix = learn("I(age.apply(lambda value: 2 * value))", frame)
    plain = saved(learn("age", frame)[0])
    for state in (saved(design), plain | {"text": design.text}, saved(design) | {"text": "age"}):
        with pytest.raises(ValueError, match="trusted=True"):
            Design.from_state(state)
    assert_array_equal(Design.from_state(saved(design), trusted=True).matrix(people(frame)), matrix)


def places(value, path=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else list(enumerate(value))[:7]:
            yield (*path, key)
            if not isinstance(item, list) or not all(isinstance(one, float) for one in item):
                yield from places(item, (*path, key))


def test_a_damaged_state_works_or_raises_a_value_error(frame):
    frame, text = frame[:30], "C(stage, Sum):scale(age) + rcs(age, 2) + bs(age, df=4) + cr(age, df=3) + poly(age, 2)"
    state = saved(learn(text, frame)[0])
    for *path, last in places(state):
        for wrong in (None, -1, 10**12, "x y", [], [[1.0]]):
            damaged = part = copy.deepcopy(state)
            for key in path:
                part = part[key]
            part[last] = wrong
            try:
                matrix = Design.from_state(damaged).matrix(people(frame))
            except ValueError:
                continue
            assert np.isfinite(matrix).all()
