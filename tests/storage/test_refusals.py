"""Files that are cut, altered, oversized or newer, or that hold code; and writes that fail."""

import io
import json
import os
import zipfile

import numpy as np
import pytest
from saved import FOLDER, PEOPLE, patients, rewritten, setting, table, texts_in

import relsurv_est as rs

MODEL = FOLDER / "flexible_hazard.rsurv"


def npy(values, **options):
    np.save(buffer := io.BytesIO(), values, **options)
    return buffer.getvalue()


def test_a_file_that_is_cut_or_has_a_changed_byte_is_refused_or_unharmed(tmp_path):
    data, path = MODEL.read_bytes(), tmp_path / "bad.rsurv"
    for end in range(0, len(data), 97):
        path.write_bytes(data[:end])
        with pytest.raises(ValueError, match=r"bad\.rsurv.*cut short"):
            rs.load(path)
    expected, refusals = rs.load(MODEL).coefficients(), []
    for at in range(0, len(data), 13):
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])
        try:
            assert rs.load(path).coefficients().equals(expected)  # A zip's dates, for one, mean nothing.
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 200
    assert all("bad.rsurv" in refusal for refusal in refusals)


def test_an_edit_is_noticed_even_if_the_file_is_trusted(tmp_path):
    with zipfile.ZipFile(MODEL) as old, zipfile.ZipFile(tmp_path / "edited.rsurv", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"late"', b'"last"'))
    with pytest.raises(ValueError, match=r"edited\.rsurv.*checksums"):
        rs.load(tmp_path / "edited.rsurv", trusted=True)


VAST = npy(np.zeros((1, 1))).replace(b"(1, 1), }" + b" " * 16, b"(999999999, 999999999), }")


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("table_fixed", "version", 2, "version 2.*Upgrade"),
        ("table_fixed", "kind", "spaceship", "spaceship.*upgrade"),
        ("table_fixed", "format", "other", "not written by save"),
        ("table_fixed", "table.ages.1", 5, "ages must rise"),
        ("table_fixed", "table.strata.0.labels", ["male", "male"], "each label once"),
        ("table_fixed", "table.rates.npy", npy(-np.ones((2, 4, 8))), "0 or more"),
        ("table_fixed", "table.rates.npy", npy(np.ones((2, 4, 7))), "shape"),
        ("table_fixed", "table.rates.npy", npy(np.array([{}]), allow_pickle=True), "not a whole array"),
        ("table_fixed", "table.rates.npy", VAST, "not a whole array"),
        ("table_counts", "table.sampling.source.npy", npy(np.full((2, 4, 8), 64, "<i4")), "from -1 to 63"),
        ("table_counts", "table.sampling.person_years", "table.sampling.deaths.npy", "array of its own"),
        ("standard", "standard.age_breaks", [50, 70], "agree with age_breaks"),
        ("flexible_hazard", "options.colour", "red", "colour.*upgrade"),
        ("flexible_hazard", "options.knots", ["a" * 90_000] * 100, "formulas past its limit"),
        ("flexible_hazard", "fit.coefficients.0", "nan", "coefficients.0 must be a finite"),
        ("flexible_hazard", "fit.coefficients", [1.0], "coefficients must not have 1 items"),
        ("flexible_hazard", "fit.terms.time.0", 99, "terms.time.0"),
        ("flexible_hazard", "fit.terms.covariate.0", -1, "terms.covariate.0"),
        ("flexible_hazard", "fit.covariance_root.npy", npy(np.eye(2)), "rows"),
        ("flexible_hazard", "data.last_follow_up", 1e12, "last_follow_up"),
        ("penalized_smooths", "fit.curve.panel_edges.0", -1e9, "panel_edges"),
        ("penalized_smooths", "fit.covariates.random_levels", None, "random_levels"),
        ("multiplicative_weighted", "fit.curve.baseline.runs", None, "rows"),
        ("population_plain", "groups", [], "tell the fits apart"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_nonsense_with_right_checksums_is_refused(name, place, value, message, tmp_path):
    with pytest.raises(ValueError, match=rf"bad\.rsurv.*{message}"):
        rs.load(rewritten(FOLDER / f"{name}.rsurv", tmp_path / "bad.rsurv", setting(place, value)))


def test_an_oversized_file_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    path = rewritten(MODEL, tmp_path / "vast.rsurv", setting("table.rates.npy", bytes(65 << 20)))
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ValueError, match=r"vast\.rsurv.*too large"):
        rs.load(path)


@pytest.mark.parametrize("name", ["flexible_hazard", "penalized_smooths", "population_plain"])
def test_no_expression_can_be_code(name, tmp_path):
    source, code = FOLDER / f"{name}.rsurv", "np.savetxt('ran', [1])"
    with zipfile.ZipFile(source) as archive:
        document = json.loads(archive.read("contents.json"))
    changes = [(place, code) for place in texts_in(document) if place.endswith(("expression", "text"))]
    options = {"age", "date", "birth_date", "weights", "cluster", "exposure", "by", "tvc"} & set(document["options"])
    changes += [(f"options.{option}", code) for option in options]
    formulas = [f"~ I({code})", f"~ s(age, by={code})"]
    if name == "population_plain":
        changes += [("groups.0.name", code), ("options.by", ["sex", code])]
        formulas += [f"{code} ~ age"]
    else:
        formulas += [f"Surv({code}, dead) ~ 1", f"Surv(time, `{code}`) ~ 1", f"Surv(time, dead, entry={code})"]
    for place, value in changes + [("options.formula", formula) for formula in formulas]:
        with pytest.raises(ValueError, match=r"code\.rsurv.*trusted=True"):
            rs.load(rewritten(source, tmp_path / "code.rsurv", setting(place, value)))


@pytest.mark.parametrize("code", ["age.to_csv('ran')", "np.testing.x", "age.__class__"])
def test_code_is_not_made_harmless_by_naming_a_column_after_it(code, tmp_path):
    def change(document, members):
        document["data"]["columns"][0] = document["options"]["age"] = code

    with pytest.raises(ValueError, match="trusted=True"):
        rs.load(rewritten(MODEL, tmp_path / "code.rsurv", change))


def test_a_formula_that_needs_trust_says_so_when_it_is_saved(tmp_path):
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ I(age.apply(lambda x: x > 60))", table(), df=2).fit(patients())
    with pytest.warns(rs.FileWarning, match="only with trusted=True.*apply"):
        rs.save(model, tmp_path / "model.rsurv")
    with pytest.raises(ValueError, match="trusted=True"):
        rs.load(tmp_path / "model.rsurv")
    with pytest.raises(ValueError, match="True or False"):
        rs.load(tmp_path / "model.rsurv", trusted="no")
    loaded = rs.load(tmp_path / "model.rsurv", trusted=True)
    assert loaded.predict(PEOPLE, [2]).to_numpy() == pytest.approx(model.predict(PEOPLE, [2]).to_numpy())


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    rs.save(rs.Standard.icss(1), path := tmp_path / "kept.rsurv")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        rs.save(rs.Standard.icss(2), path)
    assert list(tmp_path.iterdir()) == [path]
    assert repr(rs.load(path)) == "Standard.icss(1)"


def test_wrong_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        rs.save(table(), tmp_path / "absent" / "table.rsurv")
    with pytest.raises(FileNotFoundError, match="absent"):
        rs.load(tmp_path / "absent.rsurv")
    for call in (lambda: rs.save(table(), tmp_path), lambda: rs.load(tmp_path)):
        with pytest.raises(ValueError, match="no file"):
            call()
