"""Files in version 1 of the format open, and give the numbers that they gave before they were saved."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from saved import FOLDER, KINDS, NUMBERS, numbers

import relsurv_est as rs


@pytest.mark.parametrize("name", KINDS)
def test_a_file_gives_the_numbers_of_what_was_saved(name):
    assert numbers(rs.load(FOLDER / f"{name}.rsurv")) == pytest.approx(json.loads(NUMBERS.read_text())[name], rel=1e-7)


def test_every_class_that_can_be_saved_has_a_file():
    classes = [own for own in map(vars(rs).get, rs.__all__) if isinstance(own, type) and ".models." in own.__module__]
    assert {type(rs.load(path)) for path in FOLDER.glob("*.rsurv")} == {*classes, rs.RateTable, rs.Standard}


def test_the_manuals_r_code_gives_the_same_prediction(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(jsonlite)"]).returncode:
        pytest.skip("R with jsonlite is not installed")
    page = (Path(__file__).parents[2] / "docs" / "saving.md").read_text(encoding="utf-8")
    code = re.search(r"```r\n(.*?)```", page, re.DOTALL)[1].replace('sex = "male"', 'stage = "late"')
    (tmp_path / "predict.R").write_text(code)
    path = shutil.copy(FOLDER / "flexible_hazard.rsurv", tmp_path / "model.rsurv")
    printed = subprocess.run(["Rscript", "predict.R"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    expected = rs.load(path).summary([5], data=pd.DataFrame({"stage": ["late"], "age": 75.5}))
    assert list(map(float, printed.split())) == pytest.approx(expected.loc[0, ["estimate", "se"]].tolist(), rel=1e-8)
