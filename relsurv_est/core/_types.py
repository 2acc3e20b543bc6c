"""Type aliases and constants shared by every folder."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]


class ForeignFrame(Protocol):
    """A frame of Polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame: ...


#: What users pass: one row a person; their outcomes, if those are not in the formula; years; and names of measures.
Frame: TypeAlias = pd.DataFrame | ForeignFrame
Outcomes: TypeAlias = Frame | Array | None
Times: TypeAlias = float | Sequence[float] | Array | None
Measures: TypeAlias = str | Sequence[str] | None

PACKAGE = __name__.partition(".")[0]

DAYS_PER_YEAR = 365.241

#: Times closer than this many years (3 ms) are one time: they differ only by rounding.
TIE = 1e-10
