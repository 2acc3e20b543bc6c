"""The saved forms of the fitted models."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..cohort._cohort import check_table
from ..cohort._formula import sides
from ..cohort._recording import PARTS
from ..columns._frame import loose_name
from ..columns._label_state import label_to_state
from ..columns._labels import Groups
from ..design._ranges import Extent, Range
from ..documents._archive import MAX_MEMBERS, Document
from ..documents._entry import MOST_YEARS, Entry, folded, read_columns, write_columns
from ..models._excess_model import ExcessHazardModel
from ..models._popmort import PopMortModel, PopulationFit, population_fit_of, restore_population
from ..models._regression import RegressionModel, SavedAs, SavedResults, predictor_of, restore, term_options_of
from ..population._records import Completion, PersonColumns
from ..population._table import table_of
from ..prediction._predictor import Predictor
from ._fits import read_count_fit, read_fit, write_count_fit, write_fit
from ._options import read_options, write_options
from ._populations import read_table, write_table

_OF_ANY_MODEL: SavedResults = {
    **dict.fromkeys(("log_likelihood", "aic", "bic"), Entry.any_number),
    "n_parameters": Entry.count,
    "converged": Entry.flag,
    "aliased": Entry.texts,
}
_OF_A_COHORT: SavedResults = {
    **_OF_ANY_MODEL,
    **dict.fromkeys(("n_patients", "n_deaths", "n_dropped", "n_unobserved", "n_iter"), Entry.count),
}
_OF_COUNTS: SavedResults = {
    **_OF_ANY_MODEL,
    **dict.fromkeys(("deviance", "dispersion", "edf"), Entry.any_number),
    "n_cells": Entry.count,
}


def _write_results(model: object, names: SavedResults) -> Document:
    values = {name: getattr(model, f"{name}_") for name in names}
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in values.items()}


def _read_results(entry: Entry, results: SavedResults) -> dict[str, Any]:
    return {f"{name}_": read(entry[name]) for name, read in results.items()}


def _write_header(name: Hashable) -> Any:
    """The name of a column that the model may not even use is no reason to refuse it."""
    try:
        return label_to_state(name)
    except ValueError:
        return str(name)


def write_regression(model: RegressionModel, options: Mapping[str, object], saved_as: SavedAs) -> Document:
    predictor = predictor_of(model).without_patients()
    completion = predictor.person.completion
    return {
        "options": write_options(options),
        "results": _write_results(model, {**_OF_A_COHORT, **saved_as.results}),
        "data": {
            "columns": [_write_header(name) for name in model.feature_names_in_],
            "last_follow_up": predictor.last_follow_up,
            **({"poor_fit": True} if predictor.poor_fit else {}),
            "completed": sorted(completion.parts),
            "units": dict(completion.units),
            "ranges": [
                {"name": name, "low": span.low, "high": span.high, "whole": span.whole}
                for name, span in predictor.ranges.items()
            ],
            "extents": [
                {"name": label_to_state(name), **extent._asdict()} for name, extent in predictor.extents.items()
            ],
        },
        "all_cause": options["rate_table"] is None,
        "table": write_table(predictor.table),
        "fit": write_fit(predictor.fit),
    }


def read_regression(entry: Entry, kind: type[RegressionModel], saved_as: SavedAs) -> RegressionModel:
    data = entry["data"]
    columns = [column.label() for column in data["columns"].items(most=200_000)]
    options = read_options(entry["options"], kind, folded(columns), term_options_of(kind), survival=True)
    results = _read_results(entry["results"], {**_OF_A_COHORT, **saved_as.results})
    table = table_of(read_table(entry["table"]))
    all_cause = entry["all_cause"].flag()
    entry["all_cause"].require(not all_cause or issubclass(kind, ExcessHazardModel), "be false")
    model = kind(rate_table=None if all_cause else table, **options)
    completion = Completion(
        frozenset(part.choice(PARTS) for part in data["completed"].items()),
        {name: unit.number(0, MOST_YEARS) for name, unit in data["units"].fields().items()},
    )
    predictor = Predictor(
        fit=read_fit(entry["fit"], saved_as.families, converged=results["converged_"]),
        table=check_table(table, "Its life table"),
        person=PersonColumns(model.age, model.date, model.birth_date, completion),
        weights=model.weights,
        outcome=sides(model.formula)[0],
        cluster=model.cluster,
        last_follow_up=data["last_follow_up"].number(0, MOST_YEARS),
        estimation=None,
        poor_fit=("poor_fit" in data.value and data["poor_fit"].flag()) or not results["converged_"],
        ranges={
            span["name"].text(): Range(span["low"].any_number(), span["high"].any_number(), span["whole"].flag())
            for span in data["ranges"].items()
        },
        saved_extents={
            one["name"].label(): Extent(one["low"].number(), one["high"].number())
            for one in (data["extents"].items() if "extents" in data.value else [])  # Files of 0.2 have none.
        },
    )
    results["feature_names_in_"] = np.fromiter(columns, object)
    results["n_features_in_"] = len(columns)
    restore(model, predictor, results | {"covariate_knots_": predictor.fit.design.knots})
    return model


def write_population_model(model: PopMortModel, options: Mapping[str, object]) -> Document:
    fit = population_fit_of(model)
    return {
        "options": write_options(options),
        "results": _write_results(model, _OF_COUNTS),
        "groups": write_columns(fit.groups.labels.items()),
        "fits": [write_count_fit(own) for own in fit.fits],
        "cells": write_columns(fit.layout.drop_duplicates(keep="last").items()),
    }


def read_population_model(entry: Entry) -> PopMortModel:
    results = _read_results(entry["results"], _OF_COUNTS)
    cells = read_columns(entry["cells"])
    entry["cells"].require(len(set(map(len, cells.values()))) <= 1, "be of one length")
    model = PopMortModel(**read_options(entry["options"], PopMortModel, folded(cells), (), survival=False))
    entry["options"].require(isinstance(model.population_fraction, int | float), "have a population_fraction")
    fits = tuple(read_count_fit(fit, converged=results["converged_"]) for fit in entry["fits"].items(1, MAX_MEMBERS))
    labels = read_columns(entry["groups"], len(fits))
    distinct = pd.MultiIndex.from_arrays(list(labels.values())).is_unique if labels else len(fits) == 1
    entry["groups"].require(distinct, "tell the fits apart")
    labels = {
        replace(entry, value=name).expression(folded(cells)) if isinstance(name, str) else name: own
        for name, own in labels.items()
    }
    layout = pd.DataFrame({name: values.array for name, values in cells.items()})
    needed = [*fits[0].design.variables, *(loose_name(layout, name) for name in labels)]
    entry["cells"].require(set(needed) <= set(cells), "have the columns that the model reads")
    fit = PopulationFit(fits, Groups(np.empty(0, np.intp), labels, len(fits)), layout)
    restore_population(model, fit, results | {"covariate_knots_": fits[0].design.knots})
    return model
