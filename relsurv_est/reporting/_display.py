"""The base of every estimator: whether it is fitted, and how Jupyter shows it."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ..core._warnings import held_warnings
from ._html import html_view


class Displayed(BaseEstimator):
    """An estimator that Jupyter shows with its results once it is fitted."""

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} has not been fitted. Call fit(X) first.")

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_fitted", False)

    def _forget(self) -> None:
        """Start a fit. If it fails, no earlier result can be taken for the new one."""
        for name in [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]:
            delattr(self, name)
        self._fitted = False

    def _facts(self) -> Mapping[str, object]:
        raise NotImplementedError

    def _preview(self) -> pd.DataFrame | None:
        return None

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return html_view(type(self).__name__, self.get_params(deep=False), notes=["Not fitted."])
        with held_warnings() as notices:
            try:
                table = self._preview()
                refusals = []
            except ValueError as refusal:
                table = None
                refusals = [str(refusal)]
        return html_view(type(self).__name__, self._facts(), table, refusals + [notice.message for notice in notices])

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


def facts_of(estimator: object) -> Mapping[str, object]:
    """What the HTML view of a fitted estimator lists; nothing for a foreign one."""
    return estimator._facts() if isinstance(estimator, Displayed) else {}
