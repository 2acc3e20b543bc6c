"""What fitting gives: an immutable value with no patients in it."""

from dataclasses import dataclass

import numpy as np

from ..core._types import Array
from ..curves._curve import ExcessCurve
from ..curves._relative import RelativeCurve
from ..design._additive import AdditiveDesign
from ..design._terms import Covariates
from ..population._records import Records
from ._basis import OrthogonalBasis
from ._penalised import SmoothResult

Curve = ExcessCurve | RelativeCurve


@dataclass(frozen=True)
class Fit:
    design: Covariates | AdditiveDesign
    curve: Curve
    #: 0 for a term that was dropped as aliased.
    beta: Array
    #: Their covariance is ``root @ root.T``. A robust Cox baseline has further rows.
    root: Array
    #: Which coefficients a table of them shows.
    shown: Array
    #: The relations among the columns of the ordinary terms, which new rows must keep to. None if there are none.
    aliasing: OrthogonalBasis | None
    smooths: tuple[SmoothResult, ...] = ()

    def covariates(self, records: Records) -> Array:
        """Those of new people."""
        matrix = self.design.matrix(records)
        if self.aliasing is not None:
            self.aliasing.warn_if_not_estimable(matrix[:, : len(self.aliasing.kept)])
        return np.ascontiguousarray(matrix)
