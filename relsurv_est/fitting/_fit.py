"""What fitting gives: an immutable value with no patients in it."""

from dataclasses import dataclass

import numpy as np

from ..core._types import Array
from ..design._term_kinds import TermKinds
from ..population._records import Records
from ._basis import OrthogonalBasis
from ._family import Family, ModelDesign
from ._penalised import SmoothResult


@dataclass(frozen=True)
class Fit:
    design: ModelDesign
    family: Family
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

    @property
    def term_kinds(self) -> TermKinds:
        return self.family.term_kinds(self.design)
