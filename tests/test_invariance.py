"""Names, the order of rows and columns, the frame's library and its types change no estimator's results."""

import inspect
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import relsurv_est as rs
from relsurv_est.columns._syntax import quoted

ODD_NAMES = [
    "CD4 %",
    "CD4 #",
    "Intercept",
    "log",
    "C",
    "np",
    "class",
    "a.b",
    "a:b",
    "f0",
    "é (x)",
    "2nd",
    "x^2",
    "it's",
]
GROUPS = "Surv({time}, {dead}) ~ {stage} + I({size} > 2)"
TERMS = "Surv({time}, {dead}) ~ {stage} * {size} + rcs({age}, 2) + C({grade}) + np.log({size})"
ESTIMATORS = {
    "PoharPerme": (GROUPS, {}),
    "EdererI": (GROUPS, {}),
    "EdererII": (GROUPS, {}),
    "Hakulinen": (GROUPS, {"closing_date": "2030-01-01"}),
    "StandardizedRS": (GROUPS, {}),
    "ReferenceAdjustedCrude": (GROUPS, {}),
    "IndividualRS": ("Surv({time}, {dead}) ~ 1", {}),
    "FlexibleParametricRS": (TERMS, {"df": 2}),
    "PiecewiseExcessRS": (TERMS, {"intervals": [0, 1, 4]}),
    "MultiplicativeRS": (TERMS, {}),
    "TransformedRS": (TERMS, {}),
    "PenalizedExcessRS": ("Surv({time}, {dead}) ~ {stage} + s({age}, df=3) + {size}", {}),
}


def retyped(values, rng):
    """The same values in another of the types that can hold them."""
    if values.dtype.kind == "M":
        return values.astype(rng.choice(["datetime64[s]", "datetime64[ns]"]))
    if values.dtype.kind not in "iuf":
        return values.astype(rng.choice(["object", "category", "string"]))
    if rng.random() < 0.3:
        return values.map(lambda value: Decimal(str(value)))
    return values.astype(
        rng.choice(["Float64", "object"] if values.dtype.kind == "f" else ["int8", "UInt16", "object"])
    )


def disguised(frame, keep, seed):
    """Another form of a frame, and what its columns are to be called."""
    rng = np.random.default_rng(seed)
    names = dict(zip(frame.columns, map(str, rng.permutation(ODD_NAMES)), strict=False)) | {name: name for name in keep}
    other = frame.apply(retyped, rng=rng).rename(columns=names)
    other = other.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]
    other.index = rng.integers(0, 9, len(other))
    library = ["pandas", "polars", "arrow", "pandas on arrow", "upper case"][seed % 5]
    if library in ("pandas", "upper case"):
        return (other if library == "pandas" else other.rename(columns=str.upper)), names
    table = pytest.importorskip("pyarrow").Table.from_pandas(other, preserve_index=False).replace_schema_metadata()
    if library == "polars":
        return pytest.importorskip("polars").from_arrow(table), names
    return (table if library == "arrow" else table.to_pandas(types_mapper=pd.ArrowDtype)), names


def results(name, frame, names, table):
    formula, options = ESTIMATORS[name]
    if "reference_table" in inspect.signature(getattr(rs, name)).parameters:
        options = {**options, "reference_table": table.at_year(2010)}
    formula = formula.format(**{old: quoted(new) for old, new in names.items()})
    fit = getattr(rs, name)(formula, rate_table=table, age=names["age"], date=names["date"], **options).fit(frame)
    if name == "IndividualRS":
        return np.array(fit.population_test().statistic)
    tables = [fit.coefficients()] if hasattr(fit, "coefficients") else []
    if name not in ("MultiplicativeRS", "TransformedRS"):
        tables.append(fit.summary([1, 3]))
    return np.vstack([one[["estimate", "se"]].to_numpy() for one in tables])


@pytest.mark.filterwarnings("ignore::relsurv_est.RelativeSurvivalWarning")
@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name in rs.__all__])
def test_an_estimator_of_a_cohort(cohort, us, name):
    rng = np.random.default_rng(0)
    frame = cohort[["time", "dead", "age", "date", "sex", "stage"]][:500].astype({"dead": int})
    frame = frame.assign(
        date=frame.date.dt.floor("D"), size=rng.integers(2, 9, 500) / 2, grade=rng.choice([2, 10], 500)
    )
    frame = frame.round({"time": 6, "age": 6})
    want = results(name, frame, {column: column for column in frame}, us)
    for seed in 10 * list(ESTIMATORS).index(name) + np.arange(10):
        assert_allclose(results(name, *disguised(frame, ["sex"], seed), us), want, rtol=1e-6, atol=1e-9)


def test_the_model_of_population_mortality(counts):
    frame = counts[(counts.age % 5 == 0) & (counts.year % 10 == 0)].astype({"deaths": float, "year": float})

    def fitted(data, names):
        model = rs.PopMortModel(f"{quoted(names['deaths'])} ~ rcs(age, 3) + year + sex", exposure=names["person_years"])
        return model.fit(data).log_likelihood_

    want = fitted(frame, {column: column for column in frame})
    for seed in range(4):
        assert fitted(*disguised(frame, ["age", "year", "sex"], seed)) == pytest.approx(want)
