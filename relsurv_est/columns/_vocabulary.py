"""The functions and modules that an expression can name."""

import ast
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ._kinds import Contrast, categories

CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
MODULES = {"np": np, "pd": pd, "contr": SimpleNamespace(**{name: Contrast(name) for name in CONTRASTS})}
FUNCTIONS: dict[str, Any] = {
    "I": lambda values: values,
    "C": categories,
    "factor": lambda values, levels=None: categories(values, levels=levels),
    "exp10": lambda values: 10.0**values,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "sqrt")},
    **{name: Contrast(name.lower()) for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{builtin.__name__: builtin for builtin in (abs, bool, float, int, round, str)},
}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: Functions of numbers that work row by row.
MATHEMATICS = _words(
    "abs absolute ceil clip cos exp exp2 exp10 expm1 floor fmax fmin log log10 log1p log2 maximum minimum power rint "
    "round sign sin sqrt square tanh trunc"
)
#: Functions that give each row something of the others.
SUMMARIES = _words("average max mean median min nanmean nanmedian percentile quantile rank std sum var qcut")
OF_NUMBERS = MATHEMATICS | (SUMMARIES - {"min", "max", "rank"}) | _words("cut digitize center scale standardize")
#: An expression that calls one of these has said what a missing value means.
MISSING_AWARE = _words("isna isnull notna notnull isnan isnat fillna combine_first nan_to_num fmin fmax")


def module_of(node: ast.AST, *, has_arguments: bool = True) -> str | None:
    """The module that an attribute belongs to. A column may be called ``pd`` too, as in ``pd.fillna(0)``."""
    match node:
        case ast.Attribute(ast.Name(name), attribute) if name in MODULES:
            if not hasattr(pd.Series, attribute) or (hasattr(MODULES[name], attribute) and has_arguments):
                return name
    return None
