"""Imputation by chained equations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..columns._labels import Labels
from ..core._checks import listed
from ..core._types import Array
from ..core._warnings import SparseDataWarning, UncertaintyWarning, warn
from ._analysis import Analysis
from ._columns import Donors, Incomplete, as_labels, as_numbers
from ._features import Feature, OutcomeFeatures, of_codes, of_column, of_numbers
from ._predictors import Predictors, design
from ._regression import Posterior
from ._response import Response

#: A group with no known value draws a warning if it has so many gaps.
_MANY_GAPS = 10


@dataclass(frozen=True)
class _Equation:
    """The model for one column. Its units are rows, or clusters if the column is the same throughout each."""

    column: Incomplete
    #: The unit of each row; the row whose predictors stand for each unit; and a row that holds its value, or −1.
    unit: Array
    row: Array
    holder: Array
    #: The column as a predictor of the others: a row's feature is that of its donor.
    feature: Feature

    @classmethod
    def of(cls, column: Incomplete, clusters: Array | None, exit_time: Array) -> "_Equation":
        codes = column.labels.codes
        seen = np.flatnonzero(~column.missing)
        unit = np.arange(len(codes))
        if clusters is not None and (pd.Series(codes[seen]).groupby(clusters[seen]).nunique() == 1).all():
            unit = clusters
        order = np.lexsort((exit_time, unit))
        last = order[np.flatnonzero(np.diff(unit[order], append=-1))]
        holder = np.full(len(last), -1)
        holder[unit[seen]] = seen
        own = of_codes(codes[seen]) if column.numbers is None else of_numbers(column.numbers[seen])
        return cls(column, unit, last, holder, own.take(np.maximum(np.cumsum(~column.missing) - 1, 0)))

    @property
    def known(self) -> Array:
        return self.holder >= 0

    @property
    def is_settled(self) -> bool:
        """Whether every gap has just one possible value."""
        return bool(self.known.all()) or len(self.column.labels.levels) == 1

    def response(self, classes: Sequence[Array]) -> Response:
        """``classes`` hold each row's band, for each way in which the analysis cuts a measurement."""
        holders = self.holder[self.known]
        if self.column.numbers is None:
            return Response.of_labels(self.column.labels.codes[holders], len(self.column.labels.levels))
        return Response.of_numbers(self.column.numbers[holders], [own[holders] for own in classes])

    def donors(self, chosen: Array) -> Array:
        """Each row's donor, given that of each unit with no value."""
        holder = self.holder.copy()
        holder[~self.known] = chosen
        return np.where(self.column.missing, holder[self.unit], np.arange(len(self.unit)))

    def at_random(self, rng: np.random.Generator) -> Array:
        return self.donors(rng.choice(self.holder[self.known], (~self.known).sum()))

    def draw(self, model: "_FittedEquation", weights: Array, rng: np.random.Generator) -> Array:
        holders = self.holder[self.known]
        fit = model.posterior
        weights = weights[self.row[self.known]]
        chances = fit.response.chances(model.wanted.times(fit.draw(model.known, weights, rng)))
        levels = (rng.random(chances.shape[1]) > chances.cumsum(axis=0)[:-1]).sum(axis=0)
        order = np.argsort(fit.response.codes, kind="stable")
        first, end = (np.searchsorted(fit.response.codes[order], levels, side) for side in ("left", "right"))
        if self.column.numbers is None:
            return self.donors(holders[order[first]])
        # Any value in the bin. The donors have the weights too, since their distribution is not known exactly.
        mass = np.append(0.0, np.cumsum(weights[order]))
        chosen = np.searchsorted(mass, rng.uniform(mass[first], mass[end]), side="right") - 1
        return self.donors(holders[order[np.minimum(chosen, end - 1)]])


@dataclass(frozen=True)
class _FittedEquation:
    """A fitted equation, with the predictors of the units that have a value and of those that want one."""

    posterior: Posterior
    known: Predictors
    wanted: Predictors


class Imputer:
    """Draws one set of values for the gaps at each call."""

    def __init__(self, analysis: Analysis, columns: Sequence[Incomplete], n_iterations: int) -> None:
        follow_up, predictors, categorical = analysis.follow_up(), analysis.predictors(), analysis.categorical()
        self._n_rows = len(analysis.frame)
        self._clusters = analysis.clusters()
        self._outcome = None if follow_up is None else OutcomeFeatures.of(follow_up)
        self._features = {
            name: of_column(own, self._outcome, categories=name in categorical) for name, own in predictors.items()
        }
        exit_time = np.zeros(self._n_rows) if follow_up is None else np.nan_to_num(follow_up.exit)
        self._equations = {one.name: _Equation.of(one, self._clusters, exit_time) for one in columns}
        self._interactions = analysis.interactions()
        self.predictors = [*predictors, *self._equations]

        unsettled = {name: one for name, one in self._equations.items() if not one.is_settled}
        groups = {name: own for name, own in predictors.items() if name in categorical or as_numbers(own) is None}
        groups |= {} if follow_up is None else {"the event": pd.Series(follow_up.event)}
        for equation in unsettled.values():
            _warn_of_blind_spots(equation, {name: as_labels(own) for name, own in groups.items()})
        self._responses = {name: one.response(analysis.classes_of(name)) for name, one in unsettled.items()}
        self._n_iterations = n_iterations if len(unsettled) > 1 else 1
        # The priors are estimated once the other columns hold values that have the right associations.
        rng = np.random.default_rng(0)
        donors = self._start(rng)
        self._models = {}
        for _ in range(min(self._n_iterations, 3)):
            for name, equation in unsettled.items():
                self._models[name] = self._model(name, donors, None)
                donors[name] = equation.draw(self._models[name], np.ones(self._n_rows), rng)
        for name, model in self._models.items():
            _warn_of_missing_products(name, model.known.left_out)

    def _start(self, rng: np.random.Generator) -> dict[Hashable, Array]:
        return {name: equation.at_random(rng) for name, equation in self._equations.items()}

    def _model(self, name: Hashable, donors: Donors, earlier: Posterior | None) -> _FittedEquation:
        equation, response = self._equations[name], self._responses[name]

        def design_of(rows: Array) -> Predictors:
            others = {other: own for other, own in self._equations.items() if other != name}
            features = {other: own.feature.take(donors[other][rows]) for other, own in others.items()}
            features |= {other: feature.take(rows) for other, feature in self._features.items()}
            outcome = self._outcome and self._outcome.take(rows)
            return design(len(rows), outcome, features, response.n_equations, self._interactions)

        known, wanted = design_of(equation.row[equation.known]), design_of(equation.row[~equation.known])
        return _FittedEquation(earlier or Posterior.fit(known, response), known, wanted)

    def __call__(self, rng: np.random.Generator) -> Donors:
        donors = self._start(rng)
        for _ in range(self._n_iterations):
            for name, model in self._models.items():
                current = self._model(name, donors, model.posterior) if len(self._models) > 1 else model
                weights = rng.exponential(size=self._n_rows)
                weights = weights if self._clusters is None else weights[self._clusters]
                donors[name] = self._equations[name].draw(current, weights, rng)
        return donors


def _warn_of_blind_spots(equation: _Equation, groups: Mapping[Hashable, Labels]) -> None:
    for name, labels in groups.items():
        codes = labels.codes[equation.row] + 1
        size = len(labels.levels) + 1
        known, wanted = (np.bincount(codes[own], minlength=size)[1:] for own in (equation.known, ~equation.known))
        if (blind := (known == 0) & (wanted >= _MANY_GAPS)).any():
            warn(
                f"{equation.column.name!r} is never observed where {name} is {listed(labels.levels[blind])}. Its "
                f"{wanted[blind].sum():,} values there are imputed from the other patients, and the data cannot show "
                "whether those are alike. Consider leaving these patients out.",
                SparseDataWarning,
            )


def _warn_of_missing_products(name: Hashable, predictors: Sequence[Hashable]) -> None:
    if predictors:
        warn(
            f"The model that imputes {name!r} is too large to let its link with survival differ by "
            f"{listed(predictors, 3)}. Differences of that kind are drawn towards the average. Merge levels of these "
            "columns, or impute and analyse parts of the cohort by themselves.",
            UncertaintyWarning,
        )
