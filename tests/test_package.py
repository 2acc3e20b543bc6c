"""The package as a whole: its examples, its imports and its demo."""

import ast
import inspect
import re
import subprocess
import sys
import warnings
from collections import Counter
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

import relsurv_est as rs
from relsurv_est.core import _rules

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = Path(rs.__file__).parent
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
#: A block of code, and all that follows it up to the next.
EXAMPLE = re.compile(r"^```python\n(.*?)^```(.*?)(?=^```python|\Z)", re.MULTILINE | re.DOTALL)
SHOWN_WARNING = re.compile(r"^(\w+Warning): ", re.MULTILINE)
#: A module may import from its own layer and from those before it.
LAYERS = """
    core columns documents files files/formats files/plain files/published reporting population cohort
    nonparametric nonparametric/risk_sets nonparametric/actuarial nonparametric/groups nonparametric/individual
    nonparametric/estimators design means fitting prediction families models imputation uncertainty storage datasets
    __init__ demo
""".split()  # noqa: SIM905


def pages():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if examples := EXAMPLE.findall(page.read_text(encoding="utf-8")):
            needs_lifelines = any("lifelines" in code for code, _ in examples)
            yield pytest.param(examples, id=page.name, marks=[pytest.mark.lifelines] * needs_lifelines)


@pytest.mark.filterwarnings("error::relsurv_est.SparseDataWarning")
@pytest.mark.parametrize("examples", list(pages()))
def test_the_examples_in_the_manual_run_and_draw_just_the_warnings_that_they_show(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for code, sequel in examples:
        shown = {getattr(rs, name) for name in SHOWN_WARNING.findall(sequel)}
        if not shown:
            exec(code, names)
            continue
        with warnings.catch_warnings(record=True) as drawn:
            for kind in shown:
                warnings.simplefilter("always", kind)
            exec(code, names)
        assert shown <= {warning.category for warning in drawn}
    assert names["rs"] is rs


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"^::: relsurv_est\.(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    )
    assert listed == set(rs.__all__)


def layer_of(parts):
    return max(k for k, layer in enumerate(LAYERS) if f"{'/'.join(parts)}/".startswith(f"{layer}/"))


def test_imports_run_one_way():
    upward = []
    for parts, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                imported = (*parts[: -node.level], *node.module.split("."))
                if layer_of(imported) > layer_of(parts):
                    upward.append((parts, imported))
    assert upward == []


def test_a_fit_imports_neither_lifelines_nor_matplotlib_and_the_demo_saves_its_picture(tmp_path):
    script = (
        "import runpy, sys, relsurv_est as rs; table = rs.datasets.load_us_rates();"
        "rs.PoharPerme('Surv(time, dead) ~ sex', table).fit(rs.datasets.simulate_cohort(99, table)).summary([1]);"
        "assert not {'lifelines', 'matplotlib'} & set(sys.modules);"
        "runpy.run_module('relsurv_est.demo', run_name='__main__')"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert "metastatic" in output
    assert (tmp_path / "relsurv_est_demo.png").read_bytes().startswith(b"\x89PNG")


ESTIMATORS = [
    item for name in rs.__all__ if inspect.isclass(item := getattr(rs, name)) and issubclass(item, BaseEstimator)
]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_each_estimator_has_one_valid_docstring_that_names_every_option(kind):
    with warnings.catch_warnings(action="error"):
        parsed = NumpyDocString(inspect.getdoc(kind))
    documented = [name for parameter in parsed["Parameters"] for name in parameter.name.split(", ")]
    assert sorted(documented) == sorted(inspect.signature(kind).parameters)
    required = [name for name, own in inspect.signature(kind).parameters.items() if own.default is own.empty]
    assert kind.__name__ in estimator_html_repr(make_pipeline(kind(**dict.fromkeys(required, "x"))))


def test_every_kind_of_warning_is_in_the_manual_and_is_given_somewhere():
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    for kind in rs.RelativeSurvivalWarning.__subclasses__():
        assert kind.__name__ in rs.__all__
        assert f"`{kind.__name__}`" in page
        assert re.search(rf"{kind.__name__},?\s*\)", source)


def test_no_module_uses_the_private_attributes_of_another():
    foreign = []
    for parts, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        used = [node for node in nodes if isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", node.attr)]
        own = {node.attr for node in used if ast.unparse(node.value) in ("self", "cls", "super()")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        # Those of named tuples are public, and numba has no other way to be given a cache.
        foreign += [
            f"{parts}: {node.attr}"
            for node in used
            if node.attr not in own | {"_replace", "_fields", "_asdict", "_cache"}
        ]
    assert foreign == []


def test_no_two_classes_share_a_name():
    classes = [node for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in names.items() if count > 1] == []


def test_the_methods_page_lists_every_rule_of_ours():
    page = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`([A-Z]+_[A-Z_]+)`", page)) == {name for name in vars(_rules) if name.isupper()}


def test_the_recipes_on_the_architecture_page_are_those_that_the_tests_run():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    shown = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    sources = [path.read_text(encoding="utf-8") for path in sorted((ROOT / "tests" / "recipes").glob("test_*.py"))]
    run = [source.split("# The recipe.")[1].split("# End of the recipe.")[0] for source in sources]
    assert [code.strip() for code in shown] == [code.strip() for code in run]


def test_the_files_and_folders_that_the_architecture_page_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    # The tests also run against an installed package, with no benchmarks beside them.
    named = set(re.findall(r"`(?!benchmarks/)(?:relsurv_est/)?([\w/]+(?:/|\.py))`", page))
    assert len(named) > 30
    assert [name for name in named if not (ROOT / name).exists() and not list(PACKAGE.rglob(name.rstrip("/")))] == []
