"""Fitting a population model at every combination of some degrees of freedom."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import pandas as pd
from sklearn.base import clone

from ..core._types import Frame
from ..core._warnings import held_warnings, warn

if TYPE_CHECKING:
    from ._popmort import PopMortModel

MOST_FITS = 1000


def grid_of_fits(model: "PopMortModel", X: Frame, df: Mapping[str, Iterable[int]]) -> pd.DataFrame:
    if not df or any(f"{{{name}}}" not in model.formula for name in df):
        raise ValueError(
            "Each keyword needs its placeholder in the formula: df_grid(X, a=range(1, 6)) for 'rcs(age, {a})'."
        )
    choices = [
        list(itertools.islice(own, MOST_FITS + 1)) if isinstance(own, Iterable) else [own] for own in df.values()
    ]
    if math.prod(map(len, choices)) > MOST_FITS:
        raise ValueError(
            f"This grid has over {MOST_FITS:,} combinations, which is the limit. Try fewer, or let the data "
            "choose, with s(age) or te(age, year)."
        )
    results = []
    for values in itertools.product(*choices):
        formula, chosen = model.formula, dict(zip(df, values, strict=True))
        for name, value in chosen.items():
            formula = formula.replace(f"{{{name}}}", str(value))
        with held_warnings() as notices:
            fit = clone(model).set_params(formula=formula).fit(X)
        for notice in notices:
            if not notice.message.startswith("Dropped as aliased"):  # n_parameters says as much.
                warn(*notice)
        results.append(
            {**chosen, "n_parameters": fit.n_parameters_, "deviance": fit.deviance_, "aic": fit.aic_, "bic": fit.bic_}
        )
    table = pd.DataFrame(results)
    return table.assign(delta_aic=table["aic"] - table["aic"].min(), delta_bic=table["bic"] - table["bic"].min())
