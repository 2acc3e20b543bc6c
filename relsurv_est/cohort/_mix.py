"""The value inside a ``Standard``, and how patients are placed in its strata."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..columns._labels import Groups, Labels, match_levels
from ..core._checks import counted, listed, refuse_rows
from ..core._types import TIE, Array
from ..core._warnings import DroppedRowsWarning, warn
from ..population._records import Records

AGE = "age_group"


@dataclass(frozen=True)
class Mix:
    name: str
    breaks: Array | None
    by: list[Hashable]
    #: The labels of each variable, and the weight of each combination of them (NaN if it was not given).
    #: An internal standard has neither.
    levels: dict[Hashable, pd.Index] = field(default_factory=dict)
    weights: Array | None = None
    #: Whether an internal standard is the whole cohort's, and whether only strata that all groups have are kept.
    pooled: bool = True
    common: bool = False

    def all_strata(self) -> dict[Hashable, pd.Index]:
        product = pd.MultiIndex.from_product(list(self.levels.values()))
        return {name: product.get_level_values(k) for k, name in enumerate(self.levels)}

    def age_groups(self, age: Array) -> Labels:
        assert self.breaks is not None
        gap = 1 if (self.breaks % 1 == 0).all() else 0
        inner = [f"{low:g}-{high - gap:g}" for low, high in zip(self.breaks[:-1], self.breaks[1:], strict=True)]
        names = [f"<{self.breaks[0]:g}", *inner, f"{self.breaks[-1]:g}+"]
        return Labels(np.searchsorted(self.breaks, age + TIE, side="right"), pd.Index(names))

    def labels(self, records: Records) -> dict[Hashable, Labels]:
        """Each patient's labels. Any gaps in them are noted."""
        labels: dict[Hashable, Labels] = {} if self.breaks is None else {AGE: self.age_groups(records.age)}
        return labels | {name: records.named_labels(name, "a stratum of the standard")[1] for name in self.by}

    def strata(self, records: Records) -> Groups:
        labels = self.labels(records)
        records.refuse_gaps()
        if self.weights is None:
            return Groups.of(labels, len(records.frame))
        codes = np.zeros(len(records.frame), np.intp)
        for name, known in self.levels.items():
            position = labels[name].spread(match_levels(name, list(labels[name].levels), list(known)), -1)
            if name in self.by:
                remedy = f"The standard has {listed(known)}. Relabel the data, or add the label with weight 0."
                refuse_rows(position < 0, records.named_labels(name, "")[0], "is not in the standard", remedy)
            codes = codes * len(known) + position
        strata = Groups(codes, self.all_strata(), len(self.weights))
        if np.isnan(self.weights).any() and (unlisted := np.isnan(self.weights)[codes]).any():
            names = listed((strata.name(code) for code in np.unique(codes[unlisted])), 3, quote=False, separator="; ")
            warn(
                f"The standard has nobody in {names}, which gives weight 0 to "
                f"{counted(int(unlisted.sum()), 'patient')}.",
                DroppedRowsWarning,
            )
        return strata

    def describe(self) -> str:
        variables = ([] if self.breaks is None else [f"age at {listed(self.breaks)}"]) + [str(name) for name in self.by]
        variables += [] if self.pooled else ["within each group"]
        call = self.name if self.name.startswith("icss") else f"{self.name}({'; '.join(variables)})"
        return f"Standard.{call}{'.on_common_support()' if self.common else ''}"
