"""The options with which a model was fitted, which ``set_params`` may change afterwards."""

import copy
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator


def present_options(model: BaseEstimator) -> dict[str, Any]:
    """They are safe from later changes to the caller's lists."""
    options = model.get_params(deep=False).items()
    return {name: copy.copy(value) if isinstance(value, list | np.ndarray) else value for name, value in options}
