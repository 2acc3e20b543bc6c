"""The options of a model's predictions. One object carries them from ``summary`` to where each of them acts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..cohort._estimator import time_survived
from ..cohort._standard import Standard
from ..core._checks import check_choice, check_choices, check_number, counted
from ..core._fitted_options import as_written, chosen_options
from ..core._types import Array

#: Values that everyone is given, by column.
Setting = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Options:
    """``RegressionModel.summary`` says what each means."""

    data: Any = None
    by: str | Sequence[str] | None = None
    at: Setting | Sequence[Setting] | None = None
    standard: Standard | None = None
    reference_table: object = None
    given: float | None = None
    total: bool = False
    excess_only: bool = False
    excess_until: float | None = None

    def __post_init__(self) -> None:
        if self.given is not None:
            object.__setattr__(self, "given", time_survived(self.given))
        check_choices(self)
        if self.excess_until is not None:
            check_number("excess_until", self.excess_until)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Options":
        for name in options:
            check_choice("option", name, [own.name for own in fields(cls)])
        return cls(**options)

    def without_people(self) -> "Options":
        """What is left once the people have been read, which is small enough to send to every worker."""
        return replace(self, data=None, at=None, standard=None, reference_table=None)

    def about(self, n_people: int) -> dict[str, str]:
        """For the note under a table, the options that no other sentence of it names."""
        told = ("data", "by", "standard", "reference_table", "given", "total")
        own = {name: value for name, value in vars(self).items() if name not in told}
        about = {
            "people": "" if self.data is None else f"{counted(n_people, 'row')} given as data",
            "prediction": as_written(chosen_options(type(self), own)),
            "total": "sums over people" if self.total else "",
        }
        return {name: fact for name, fact in about.items() if fact}

    @property
    def start(self) -> float:
        return self.given or 0.0

    def years_until(self, t: Array) -> Array:
        """The years from the start. Every measure in years, and each of its derivatives, counts time by this."""
        return t - self.start

    def worth_at(self, t: Array) -> Array:
        """The slope of `years_until`."""
        return np.ones_like(t)
