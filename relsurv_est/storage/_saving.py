"""``save`` and ``load``."""

import importlib.metadata
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from sklearn.pipeline import Pipeline

from ..cohort._estimator import SurvivalEstimator
from ..cohort._standard import Standard, mix_of, standard_of
from ..columns._safety import Unsafe
from ..core._checks import first_line, listed
from ..core._warnings import FileWarning, warn
from ..documents import _archive
from ..documents._archive import CONTENTS, FORMAT, Damaged, Document
from ..documents._entry import Entry, OpenFile
from ..models._popmort import PopMortModel, population_options_of
from ..models._regression import RegressionModel, options_of, savable_models
from ..population._table import RateTable, mortality_of, table_of
from ..uncertainty._base import Uncertainty
from ._models import read_population_model, read_regression, write_population_model, write_regression
from ._options import write_options
from ._populations import read_standard, read_table, write_standard, write_table

Saved = RateTable | Standard | PopMortModel | RegressionModel
#: What the readers of zips, JSON, arrays and labels raise on meeting nonsense.
_NONSENSE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ArithmeticError, SyntaxError),
)


def save(thing: Saved, path: str | PathLike[str]) -> None:
    """Write a life table, a standard or a fitted model to a file that every later release can `load`.

    The file holds no patients' rows. It does hold the labels of categories and a few values that are someone's own:
    the outer knots of each spline, the longest follow-up and, in a Cox model, the times of the deaths.

    Parameters
    ----------
    thing : RateTable, Standard, PopMortModel or regression model
        A table keeps its sampling distribution, and a regression model its table.
    path : str or path
        By custom it ends in ``.rsurv``. A file of that name is replaced, but only once the new one is complete.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import relsurv_est as rs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rs.save(rs.Standard.icss(1), pathlib.Path(folder, "standard.rsurv"))
    ...     rs.load(pathlib.Path(folder, "standard.rsurv"))
    Standard.icss(1)
    """
    document = _document(thing)
    target = _path(path, "save(thing, path)")
    try:
        members = _archive.members_of({"written_by": _release(), **document})
        code = _needs_trust(members)
    except ValueError as error:
        reason = f"{error.fault}." if isinstance(error, Damaged) else error
        raise ValueError(f"This {type(thing).__name__} cannot be saved, as it would not load again: {reason}") from None
    if code:
        warn(
            f"{target.name!r} will load only with trusted=True. {code} For a file that anyone can load safely, "
            "compute that as a column and fit the model again.",
            FileWarning,
        )
    _archive.write(members, target)


def load(path: str | PathLike[str], trusted: bool = False) -> Any:
    """Read what `save` wrote.

    A loaded model predicts as the original did. It has no patients, so give ``data=`` to ``summary``, ``contrast``,
    ``quantile`` and ``plot``.

    Parameters
    ----------
    path : str or path
    trusted : bool
        A formula is code. By default it may hold only columns, literals, operators and a fixed list of harmless
        functions. True accepts any, which can then do whatever a Python program can.

    Returns
    -------
    RateTable, Standard, PopMortModel or regression model

    Raises
    ------
    ValueError
        If the file is cut short, altered, oversized or in a newer format, or holds code and is not ``trusted``.
    """
    source = _path(path, "load(path)")
    if not isinstance(trusted, bool):
        raise ValueError(f"trusted must be True or False, not {trusted!r}.")
    refusal = f"Cannot load {str(source)!r}."
    if source.exists() and not source.is_file():
        raise ValueError(f"{refusal} It is no file. Give the name that was passed to save().")
    with source.open("rb") as file:
        try:
            return _thing(_archive.read(file), trusted=trusted)
        except ValueError as error:
            raise ValueError(f"{refusal} {error}") from None
        except _NONSENSE as error:
            raise ValueError(f"{refusal} {Damaged(f'{type(error).__name__}, {first_line(error):.200}')}") from error


def _path(path: object, call: str) -> Path:
    if not isinstance(path, str | PathLike):
        raise ValueError(f"The path in {call} is a file's name, such as 'model.rsurv', not a {type(path).__name__}.")
    return Path(path).expanduser()


def _release() -> str | None:
    try:
        return importlib.metadata.version(FORMAT)
    except importlib.metadata.PackageNotFoundError:
        return None


def _document(thing: object) -> Document:
    if isinstance(thing, RateTable):
        return {"kind": "rate_table", "table": write_table(mortality_of(thing))}
    if isinstance(thing, Standard):
        return {"kind": "standard", "standard": write_standard(mix_of(thing))}
    if type(thing) is PopMortModel:
        return {"kind": "population_model", **write_population_model(thing, _fitted_options(thing))}
    for kind, saved_as in savable_models().values():
        if isinstance(thing, RegressionModel) and type(thing) is kind:
            return {"kind": saved_as.name, **write_regression(thing, _fitted_options(thing), saved_as)}
    raise ValueError(f"A {type(thing).__name__} cannot be saved. {_advice(thing)}")


def _advice(thing: object) -> str:
    keep = "Keep its results instead, as in summary(...).to_csv('results.csv')."
    if isinstance(thing, RegressionModel | PopMortModel):
        return (
            "A file holds no code, so it cannot hold a class of your own. Fit the library's class that it extends or, "
            "for a new family, give the model a _saved_as."
        )
    if isinstance(thing, SurvivalEstimator):
        return f"A non-parametric estimate is computed from the patients' own rows, which no saved file holds. {keep}"
    if isinstance(thing, Uncertainty):
        return (
            f"A strategy needs the patients for each interval. {keep} A model within it can be saved, but then gives "
            "its conventional intervals."
        )
    if isinstance(thing, Pipeline):
        return "Its steps are code. Save the model at its end, pipeline[-1], and prepare new data in the same way."
    return "Call save(thing, path) with a RateTable, a Standard, a PopMortModel or a regression model."


def _fitted_options(model: PopMortModel | RegressionModel) -> Mapping[str, object]:
    fitted = population_options_of(model) if isinstance(model, PopMortModel) else options_of(model)
    now = model.get_params(deep=False)

    def same(name: str) -> bool:
        if isinstance(fitted[name], RateTable) and isinstance(now[name], RateTable):
            return mortality_of(fitted[name]) is mortality_of(now[name])
        if name == "rate_table":
            return fitted[name] is now[name]
        return write_options({name: fitted[name]}) == write_options({name: now[name]})

    if changed := [name for name in fitted if not same(name)]:
        warn(
            f"{listed(changed)} changed after the fit. The model is saved with the options that it was fitted with. "
            "To save one with the new options, fit it again first.",
            FileWarning,
        )
    return fitted


def _needs_trust(members: Mapping[str, bytes]) -> str:
    """Read back what is about to be written. Returns the reason, if any, why that takes ``trusted=True``."""
    try:
        _thing(members, trusted=False)
    except ValueError as error:
        _thing(members, trusted=True)
        return error.reason if isinstance(error, Unsafe) else str(error)
    return ""


def _thing(members: Mapping[str, bytes], *, trusted: bool) -> Saved:
    entry = Entry(_archive.parsed(members[CONTENTS]), "", OpenFile(dict(members), trusted))
    models = savable_models()
    kind = entry["kind"].choice(("rate_table", "standard", "population_model", *models))
    if kind == "rate_table":
        return table_of(read_table(entry["table"]))
    if kind == "standard":
        return standard_of(read_standard(entry["standard"]))
    return read_population_model(entry) if kind == "population_model" else read_regression(entry, *models[kind])
