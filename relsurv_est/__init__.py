"""Relative and net survival, with intervals that count the life table's own error."""

from ._checks import RelativeSurvivalWarning
from .population._table import RateTable

__version__ = "0.1.0"

__all__ = ["RateTable", "RelativeSurvivalWarning"]
