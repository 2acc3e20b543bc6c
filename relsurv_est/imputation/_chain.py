"""Imputation by chained equations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..columns._labels import Labels
from ..core._checks import listed
from ..core._types import Array
from ..core._warnings import SparseDataWarning, warn
from ._analysis import Analysis
from ._columns import Donors, Incomplete, as_labels, as_numbers
from ._features import Design, Feature, Outcome, design, of_codes, of_column, of_numbers
from ._regression import Categories, Posterior, Response, Scores

#: A number is taken from one of this many patients whose predicted values are nearest.
_DONORS = 10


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
        codes, seen = column.labels.codes, np.flatnonzero(~column.missing)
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

    def response(self) -> Response:
        holders = self.holder[self.known]
        if self.column.numbers is None:
            return Categories(self.column.labels.codes[holders], len(self.column.labels.levels))
        ranks = pd.Series(self.column.numbers[holders]).rank().to_numpy()
        return Scores(ndtri(ranks / (len(ranks) + 1)))

    def donors(self, chosen: Array) -> Array:
        """Each row's donor, given that of each unit with no value."""
        holder = self.holder.copy()
        holder[~self.known] = chosen
        return np.where(self.column.missing, holder[self.unit], np.arange(len(self.unit)))

    def at_random(self, rng: np.random.Generator) -> Array:
        return self.donors(rng.choice(self.holder[self.known], (~self.known).sum()))

    def draw(self, model: "_Model", weights: Array, rng: np.random.Generator) -> Array:
        holders, fit = self.holder[self.known], model.posterior
        weights = weights[self.row[self.known]]
        eta = fit.draw(model.known, weights, rng) @ model.wanted.T
        if isinstance(fit.response, Categories):
            chances = np.exp(fit.response.log_chances(eta)).cumsum(axis=0)
            levels = (rng.random(eta.shape[1]) > chances[:-1]).sum(axis=0)
            return self.donors(holders[np.unique(fit.response.codes, return_index=True)[1][levels]])
        # Predictive mean matching. The donors have the weights too, since their distribution is not known exactly.
        predicted = model.known @ fit.mode[0]
        order, count = np.lexsort((rng.random(len(holders)), predicted)), min(_DONORS, len(holders))
        # Among equal predictions any donor is as near as any other.
        near = np.searchsorted(predicted[order], eta[0]).clip(1, len(order) - 1)
        nearest = predicted[order][near - (eta[0] - predicted[order][near - 1] < predicted[order][near] - eta[0])]
        low, high = (np.searchsorted(predicted[order], nearest, side) for side in ("left", "right"))
        first = np.clip(near - count // 2, 0, len(order) - count)
        low, high = np.where(high - low > count, [low, high], [first, first + count])
        mass = np.append(0.0, np.cumsum(weights[order]))
        chosen = np.searchsorted(mass, rng.uniform(mass[low], mass[high]), side="right") - 1
        return self.donors(holders[order[np.minimum(chosen, high - 1)]])


@dataclass(frozen=True)
class _Model:
    """A fitted equation, with the predictors of the units that have a value and of those that want one."""

    posterior: Posterior
    known: Array
    wanted: Array


class Imputer:
    """Draws one set of values for the gaps at each call."""

    def __init__(self, analysis: Analysis, columns: Sequence[Incomplete], n_iterations: int) -> None:
        follow_up, predictors, categorical = analysis.follow_up(), analysis.predictors(), analysis.categorical()
        self._n_rows, self._clusters = len(analysis.frame), analysis.clusters()
        self._outcome = None if follow_up is None else Outcome.of(follow_up)
        self._features = {name: of_column(own, categories=name in categorical) for name, own in predictors.items()}
        exit_time = np.zeros(self._n_rows) if follow_up is None else np.nan_to_num(follow_up.exit)
        self._equations = {one.name: _Equation.of(one, self._clusters, exit_time) for one in columns}
        self.predictors = [*predictors, *self._equations]

        unsettled = {name: one for name, one in self._equations.items() if not one.is_settled}
        groups = {name: own for name, own in predictors.items() if name in categorical or as_numbers(own) is None}
        groups |= {} if follow_up is None else {"the event": pd.Series(follow_up.event)}
        for equation in unsettled.values():
            _warn_of_blind_spots(equation, {name: as_labels(own) for name, own in groups.items()})
        self._n_iterations = n_iterations if len(unsettled) > 1 else 1
        # The priors are estimated once the other columns hold values that have the right associations.
        rng = np.random.default_rng(0)
        donors, self._models = self._start(rng), {}
        for _ in range(min(self._n_iterations, 3)):
            for name, equation in unsettled.items():
                self._models[name] = self._model(name, donors, None)
                donors[name] = equation.draw(self._models[name], np.ones(self._n_rows), rng)

    def _start(self, rng: np.random.Generator) -> dict[Hashable, Array]:
        return {name: equation.at_random(rng) for name, equation in self._equations.items()}

    def _model(self, name: Hashable, donors: Donors, earlier: Posterior | None) -> _Model:
        equation = self._equations[name]
        rows, response = equation.row, equation.response() if earlier is None else earlier.response
        features = {other: own.feature.take(donors[other][rows]) for other, own in self._equations.items()}
        del features[name]
        features |= {other: feature.take(rows) for other, feature in self._features.items()}
        full = design(len(rows), self._outcome and self._outcome.take(rows), features, response.n_equations)
        known = full.matrix[equation.known]
        if earlier is None:
            earlier = Posterior.fit(Design(known, full.blocks), response)
        elif isinstance(response, Scores):  # Only the matching of numbers needs the mode itself.
            earlier = earlier.refit(known)
        return _Model(earlier, known, full.matrix[~equation.known])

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
        codes, size = labels.codes[equation.row] + 1, len(labels.levels) + 1
        known, wanted = (np.bincount(codes[own], minlength=size)[1:] for own in (equation.known, ~equation.known))
        if (blind := (known == 0) & (wanted >= 10)).any():
            warn(
                f"{equation.column.name!r} is never observed where {name} is {listed(labels.levels[blind])}. Its "
                f"{wanted[blind].sum():,} values there are imputed from the other patients, and the data cannot show "
                "whether those are alike. Consider leaving these patients out.",
                SparseDataWarning,
            )
