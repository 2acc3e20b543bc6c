"""The package as a whole: its examples, its imports and its demo."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import relsurv_est as rs

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
#: A module may import from its own layer and from those before it.
LAYERS = [
    "core",
    "columns",
    "files",
    "reporting",
    "population",
    "cohort",
    "nonparametric",
    "design",
    "curves",
    "fitting",
    "prediction",
    "models",
    "imputation",
    "uncertainty",
    "storage",
    "datasets",
    "",
    "demo",
]


def pages():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if code := "\n".join(EXAMPLE.findall(page.read_text(encoding="utf-8"))):
            yield pytest.param(code, id=page.name, marks=[pytest.mark.lifelines] * ("IndividualRS" in code))


@pytest.mark.parametrize("code", list(pages()))
def test_the_examples_in_the_manual_run_without_warnings(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec(code, names)
    assert names["rs"] is rs


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"^::: relsurv_est\.(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    )
    assert listed == set(rs.__all__)


def test_imports_run_one_way():
    package, upward = Path(rs.__file__).parent, []
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        own = LAYERS.index("" if parts == ("__init__",) else parts[0])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(parts)
                and node.module
                and LAYERS.index(node.module.partition(".")[0]) > own
            ):
                upward.append(f"{path.name} imports {node.module}")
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
