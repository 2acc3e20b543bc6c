"""The options with which an estimator was fitted, which ``set_params`` may change afterwards."""

import copy
import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ._checks import listed


def present_options(estimator: BaseEstimator) -> dict[str, Any]:
    """They are safe from later changes to the caller's lists."""
    options = estimator.get_params(deep=False).items()
    return {name: copy.copy(value) if isinstance(value, list | np.ndarray) else value for name, value in options}


def chosen_options(kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that have a default, and differ from it."""
    defaults = _defaults(kind)
    return {
        name: value
        for name, value in options.items()
        if name in defaults and value is not defaults[name] and repr(value) != repr(defaults[name])
    }


@cache
def _defaults(kind: type) -> dict[str, Any]:
    parameters = inspect.signature(kind).parameters
    return {name: own.default for name, own in parameters.items() if own.default is not own.empty}


def as_written(options: Mapping[str, Any]) -> str:
    """Such as "df=3, knots=[0.1, 2, 10]". The words do not depend on which kind of sequence or number held a value."""

    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"{{{as_written(value)}}}"
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.asarray(value, object)):
            return f"[{listed(map(text, value), 12, quote=False)}]"
        return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)

    return ", ".join(f"{name}={text(value)}" for name, value in options.items())
