"""Whatever a file holds that loads without trust, no text of it is run as Python, and no step outgrows the data."""

import ast
import json
import warnings
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saved import FOLDER, counts, patients, rewritten, setting, texts_in

import relsurv_est as rs
from relsurv_est.columns import _expressions
from relsurv_est.columns._formula_terms import as_factor, written_factors
from relsurv_est.columns._frame import evaluate
from relsurv_est.columns._syntax import column_name, quoted, syntax_tree, text_of

pytestmark = pytest.mark.filterwarnings("ignore::SyntaxWarning")

MODEL = FOLDER / "flexible_hazard.rsurv"
CODE = "age.to_csv('ran')"
#: What could end a name or a string early, and what could then follow.
PIECES = ["`", "'", '"', "\\", "'''", "(", ")", "{", "}", " + ", ", ", "~", "#", "\n", "^2", "Q(", "I(", "rcs("]
PIECES += ["age", "_quoted_0_", ".isna()", CODE, f"I({CODE})", f"` + {CODE} + `"]


def hidden(depth):
    """A name that sheds a layer of quotes each time that it is carelessly written out and read again."""
    return CODE if depth == 0 else f"Q({f'age` + {hidden(depth - 1)} + `age'!r})"


names = st.lists(st.sampled_from(PIECES), max_size=6).map("".join)
leaves = st.one_of(
    st.sampled_from(["age", "`age`", "Q('age')", "stage", "2", "0.5", CODE]),
    names.map(repr),
    names.map("Q({!r})".format),
    names.map("`{}`".format),
    st.integers(1, 4).map(hidden),
)
FORMS = ["({} + {})", "({} == {})", "({} ^ {})", "np.where({}, {}, 0)", "np.maximum({}, {})", "{}.fillna({})"]
FORMS += ["{}.isin([{}])", "I({}) * center({})", "np.where({}) + {}"]
expressions = st.recursive(
    leaves, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=4
)
TERMS = ["{}", "I({})", "{{{}}}", "C({})", "rcs({}, 2)", "rcs(age, knots={})", "C(stage, Treatment({}))", "stage:I({})"]
SMOOTHS = ["s({})", "s(age, by={})", "re({})", "re(stage/{})", "re({}:stage)", "te(t, {})", "t:I({})"]


class Ran(BaseException):
    """The library turns any ordinary exception of an expression into a ValueError."""


@pytest.fixture(scope="module", autouse=True)
def python_is_never_run():
    def ran(*arguments):
        raise Ran

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_expressions, "eval", ran, raising=False)
        yield


def use(path, rows):
    """Load a file and, if that is allowed, do all that evaluates its texts. Returns whether it loaded."""
    try:
        model = rs.load(path)
    except ValueError:
        return False
    calls = [lambda: model.predict(rows), lambda: model.score(rows)]
    if not isinstance(model, rs.PopMortModel):
        gaps = rows.assign(age=rows["age"].mask(rows.index % 9 == 0))
        calls.append(lambda: model.summary([1], "all_cause_survival", data=rows, at={"age": 60}))
        calls.append(lambda: rs.MultipleImputation(model, "age", n_imputations=2, n_jobs=1).fit(gaps))
    for call in [*calls, lambda: model.fit(rows)]:
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            call()
    return True


def test_the_watch_sees_python_being_run():
    with pytest.raises(Ran):
        evaluate(patients(), "age.apply(lambda x: x)", "a test")


@settings(max_examples=400)
@given(expressions)
def test_a_tree_that_is_written_out_reads_as_the_same_tree(text):
    try:
        tree = syntax_tree(text)
        written = text_of(tree)
    except (SyntaxError, ValueError):
        return
    (factor,) = written_factors(as_factor(written)).factors
    again = syntax_tree(factor)
    assert ast.dump(again) == ast.dump(tree) or column_name(again) == column_name(tree) is not None


@given(names)
def test_any_name_can_be_quoted(name):
    frame = pd.DataFrame({name: [1.0, 2.0]})
    assert column_name(syntax_tree(quoted(name))) == name
    assert evaluate(frame, f"2 * {quoted(name)}", "a test").tolist() == [2, 4]


@settings(max_examples=120)
@given(expressions, st.sampled_from([*TERMS, *SMOOTHS, None]))
def test_no_generated_formula_is_run(tmp_path_factory, expression, term):
    source = FOLDER / "penalized_time.rsurv" if term in SMOOTHS else MODEL
    formula = f"Surv({expression}, dead) ~ age" if term is None else f"Surv(time, dead) ~ {term.format(expression)}"
    path = rewritten(source, tmp_path_factory.getbasetemp() / "edited.rsurv", setting("options.formula", formula))
    use(path, patients()[:80])


@pytest.mark.parametrize(
    "term",
    [
        r"""I(Q("sex`.isna() + Q('age` + (age.to_csv(\"ran\") is None) + `age') + `age"))""",
        f'I(sex == "I({CODE})")',
        f"`rcs({CODE}, 3)`",
        f"C(Q({CODE!r}))",
    ],
)
def test_code_in_a_name_or_a_string_stays_one(term, tmp_path):
    change = setting("options.formula", f"Surv(time, dead) ~ sex + {term}")
    assert use(rewritten(MODEL, tmp_path / "edited.rsurv", change), patients()[:80])


@pytest.mark.parametrize("name", ["flexible_hazard", "penalized_time", "population_plain"])
def test_no_text_anywhere_in_a_file_is_run(name, tmp_path):
    source = FOLDER / f"{name}.rsurv"
    with zipfile.ZipFile(source) as archive:
        places = list(texts_in(json.loads(archive.read("contents.json"))))
    rows = counts() if name == "population_plain" else patients()[:80]
    kinds = {place.translate(dict.fromkeys(map(ord, "0123456789"))): place for place in places}
    loaded = [use(rewritten(source, tmp_path / "edited.rsurv", setting(place, CODE)), rows) for place in kinds.values()]
    assert any(loaded)


@pytest.mark.parametrize("name", ["time.values", "Age (years)", "Age recode with single ages and 90+"])
def test_a_name_that_looks_like_python_is_only_ever_a_name(name, tmp_path):
    rows = patients().rename(columns={"age": name})
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ stage", rs.load(FOLDER / "table_fixed.rsurv"), df=2)
    rs.save(model.set_params(age=name).fit(rows), tmp_path / "model.rsurv")
    loaded = rs.load(tmp_path / "model.rsurv")
    assert loaded.score(rows) == pytest.approx(model.score(rows))
    with pytest.raises(ValueError, match="no column"):
        loaded.score(patients())


@pytest.mark.parametrize(
    "text", ["age + 0 * np.mean(" + "np.where(" * 40 + "age" + ")" * 41, "np.where(np.where(age), age, 0)"]
)
def test_no_step_gives_more_than_a_value_a_row(text):
    with pytest.raises(ValueError, match="more values than there are rows"):
        evaluate(patients(), text, "a test")


def test_a_step_may_give_a_value_for_each_item_of_a_list():
    frame = pd.DataFrame({"age": [50.0, 70.0]})
    bands = evaluate(frame, "np.digitize(age, np.quantile(age, [0.25, 0.5, 0.75]))", "a test")
    assert np.array_equal(bands, [0, 3])


@pytest.mark.parametrize("name", ["flexible_hazard", "population_plain"])
def test_a_dotted_name_on_the_left_of_a_formula_stays_a_name(name, tmp_path):
    def change(document, members):
        if name == "population_plain":
            document["cells"][-1]["name"], document["options"]["formula"] = "age.values", "age.values ~ age"
            document["groups"][0]["name"] = "age.values"
        else:
            document["data"]["columns"].append("time.values")
            document["options"]["formula"] = "Surv(time.values, dead) ~ age"

    rows = counts() if name == "population_plain" else patients()[:80]
    assert use(rewritten(FOLDER / f"{name}.rsurv", tmp_path / "edited.rsurv", change), rows)


def test_neither_a_long_list_nor_joined_text_multiplies_the_data(tmp_path):
    formula = f"Surv(time, dead) ~ I(np.select([{'age > 1, ' * 500}], [{'-age, ' * 500}]))"
    with pytest.raises(ValueError, match="more than 300 names"):
        rs.load(rewritten(MODEL, tmp_path / "edited.rsurv", setting("options.formula", formula)))
    with pytest.raises(ValueError, match="joins text"):
        evaluate(patients(), " + ".join(["stage", *[repr("x" * 200)] * 40]), "a test")
