"""An orthogonal basis for a design, found without the columns that earlier ones already span."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..core._checks import counted
from ..core._kernel import slices
from ..core._types import Array
from ..core._warnings import PredictionWarning, warn

#: A column is aliased if less than this share of its length lies outside the span of those before it.
_ALIASED = 1e-9


def triangle(design: Array) -> Array:
    """A small matrix with the same inner products between its columns: the R of a QR decomposition."""
    products = design.T @ design
    length = np.sqrt(products.diagonal())
    # Cholesky's factor is the same and far quicker, but it can be trusted only where no column is close to aliased.
    with suppress(np.linalg.LinAlgError):
        if length.size and length.all():
            factor = np.linalg.cholesky(products / np.outer(length, length)).T
            if factor.diagonal().min(initial=1.0) > 1e-3 and np.linalg.cond(factor) < 1e5:
                return np.asarray(factor * length)
    stacked = np.vstack([np.linalg.qr(design[part], mode="r") for part in slices(len(design), 2048)])
    return np.asarray(np.linalg.qr(stacked, mode="r"))


@dataclass(frozen=True)
class OrthogonalBasis:
    """Coordinates θ in which the design has orthogonal columns of mean square 1, whatever its units and origins.

    The coefficients are ``transform @ θ``, with 0 for an aliased column.
    """

    kept: Array
    transform: Array
    #: Takes any coefficients to the θ that gives the same fitted values.
    inverse: Array

    @classmethod
    def of(cls, design: Array, n_rows: int) -> "OrthogonalBasis":
        """From the design of ``n_rows`` rows, or from any matrix with the same inner products."""
        columns = triangle(design) / np.sqrt(n_rows)
        kept = np.zeros(columns.shape[1], bool)
        directions = np.empty((len(columns), 0))
        for j, column in enumerate(columns.T):
            rest = column
            for _ in range(2):  # The second pass removes the rounding error of the first.
                rest = rest - directions @ (directions.T @ rest)
            if (length := np.linalg.norm(rest)) > _ALIASED * np.linalg.norm(column):
                kept[j] = True
                directions = np.column_stack([directions, rest / length])
        inverse = directions.T @ columns
        transform = np.zeros((len(kept), kept.sum()))
        transform[kept] = np.linalg.inv(np.triu(inverse[:, kept]))
        return cls(kept, transform, inverse)

    def warn_if_not_estimable(self, design: Array) -> None:
        """Warn of new rows that break the relations by which columns were aliased, such as an unseen combination."""
        if self.kept.all():
            return
        relations = self.transform @ self.inverse[:, ~self.kept]
        scale = np.abs(design) @ np.abs(relations) + np.linalg.norm(self.inverse[:, ~self.kept], axis=0)
        if (broken := (np.abs(design[:, ~self.kept] - design @ relations) > 1e-6 * scale).any(axis=1)).any():
            warn(
                f"The fitted data cannot determine the prediction for {counted(int(broken.sum()), 'row')}: it depends "
                "on a term that was dropped as aliased, and takes that term's effect to be 0. Simplify the formula.",
                PredictionWarning,
            )
