"""A model's predictions averaged over groups of people: the ``Evaluator`` of every regression model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..cohort._standardization import Standardization
from ..columns._labels import Groups
from ..core._influence import Matrix, Shared, Spread, Units, column_batches, spread
from ..core._kernel import one_blas_thread, slices
from ..core._query import Detail, Estimates
from ..core._types import Array
from ..fitting._estimation import Estimation, Solution
from ..fitting._fit import Fit
from ..means._means import Mean, Profiles
from ..means._options import Options
from ..population._people import People
from ._questions import Prediction, Question

#: Gradients are held for about this many groups × results × directions at once.
_HELD = 1 << 22
#: Past this many derivatives in the cells' rates, their memory outweighs the time that they save.
_MOST_DERIVATIVES = 50_000_000


class Scenario(NamedTuple):
    """The people under one setting of ``at``, sorted by group."""

    covariates: Array
    people: People | None


@dataclass(frozen=True, kw_only=True)
class TargetPopulation:
    """Those whom predictions are averaged over. All but ``scenario`` is in the order of their rows."""

    groups: Groups
    #: The rows, sorted by group.
    order: Array
    weight: Array
    standardization: Standardization | None
    scenario: Callable[[int], Scenario]
    n_scenarios: int
    #: A contrast sets each scenario against the first of its run of this many; or, if that is 1, each group against
    #: the first group.
    run: int
    #: Whether they are the fitted cohort, and so a sample that is resampled with it.
    resampled: bool
    #: Whether their mortality is that of the model's own table, and so is redrawn with it.
    redrawn: bool


@dataclass(frozen=True, kw_only=True)
class Averages:
    """The results come by group, and by scenario within a group."""

    fit: Fit
    #: None for a model that was loaded without its cohort.
    estimation: Estimation | None
    question: Question
    population: TargetPopulation
    options: Options

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        population, question = self.population, self.question
        shape = population.groups.size * population.n_scenarios, len(question.measures), question.size
        with one_blas_thread():
            solution = (
                None if self.estimation is None else self.estimation.solve(counts, rates, errors=Detail.SE in detail)
            )
            if solution is None and self.estimation is not None:
                return Estimates(np.full(shape, np.nan), np.full(shape, np.nan))
            result = _Run(self, solution, counts, rates, detail).estimates()
        if (
            Detail.CHECKED in detail
            and np.isinf(question.horizon)
            and np.isnan(result.value).any()
            and self._endless(result)
        ):
            raise ValueError(
                "Life never ends: the rate of the table's last age band is 0 or nearly so, or the model has no table "
                "and its hazard dies away. Widen that band, or give a horizon in times=."
            )
        return result

    def _endless(self, result: Estimates) -> bool:
        filled = np.bincount(self.population.groups.codes, self.population.weight).all()
        return bool(filled and np.isfinite(self.fit.beta).all() and "share_beyond_follow_up" in result.extras)

    def reached(self) -> Array:
        assert self.estimation is not None
        mask = self.estimation.reached()
        for k in range(self.population.n_scenarios if self.population.redrawn else 0):
            if (people := self.population.scenario(k).people) is not None:
                mask = mask | people.reached(self.question.horizon)
        return mask


class _Run:
    """One evaluation. It goes through the times, the scenarios and the groups in batches, to bound its memory."""

    def __init__(
        self, averages: Averages, solution: Solution | None, counts: Array | None, rates: Array | None, detail: Detail
    ) -> None:
        self.averages, self.population, self.solution, self.rates = averages, averages.population, solution, rates
        self.fit = averages.fit if solution is None else solution.fit
        self.counts = counts if self.population.resampled else None
        population, estimation, question = self.population, averages.estimation, averages.question
        groups = population.groups
        self.shape = groups.size, population.n_scenarios, len(question.measures), question.size

        mass = population.weight * (1.0 if self.counts is None else self.counts)
        self.complete = np.ones(groups.size, bool)
        if population.standardization is not None:
            multipliers, self.complete = population.standardization.multipliers(mass)
            mass = mass * multipliers
        totals = np.bincount(groups.codes, mass, groups.size)
        self.complete = self.complete & (totals > 0)
        self.weight = (mass / np.where(totals > 0, totals, 1)[groups.codes])[population.order]

        self.errors = Detail.SE in detail
        beta_by_cell = None
        self.width = self.fit.family.gradient_width
        if Detail.BY_CELL in detail and estimation is not None and self.fit.family.has_excess:
            n_cells = estimation.cohort.people.rates.size
            if n_cells * max(2 * math.prod(self.shape), self.width) <= _MOST_DERIVATIVES:
                beta_by_cell = estimation.beta_by_cell()
                self.width = n_cells
                self.errors = False
        self.prediction = Prediction(
            fit=self.fit,
            options=averages.options,
            gradients=self.errors or beta_by_cell is not None,
            each=self.errors and population.resampled,
            beta_by_cell=beta_by_cell,
            direct=population.redrawn,
        )

    def estimates(self) -> Estimates:
        population, prediction = self.population, self.prediction
        self.value, self.variance, self.cross, self.beyond = np.full((4, *self.shape), np.nan)
        self.by_cell = None if prediction.beta_by_cell is None else np.zeros((*self.shape, self.width))
        self.has_beyond = False
        held = (
            len(population.order) * prediction.each
            + prediction.gradients * population.groups.size * len(self.fit.root)
            + self.width
        )
        for times in column_batches(held * self.shape[2] * population.run, self.shape[3]):
            for first in range(0, population.n_scenarios, population.run):
                self._compare(range(first, first + population.run), times)

        size = (
            np.bincount(population.groups.codes, population.weight)[:, None, None, None]
            if self.averages.options.total
            else 1.0
        )
        self.value[~self.complete] = np.nan
        shape = -1, *self.shape[2:]
        se = np.where(np.isnan(self.value), np.nan, np.sqrt(self.variance) * size)
        result = Estimates((self.value * size).reshape(shape), se.reshape(shape), (self.cross * size**2).reshape(shape))
        if self.by_cell is not None:
            result.by_cell = (self.by_cell * np.expand_dims(size, -1)).reshape(*shape, self.width)
        if self.has_beyond:
            result.extras = {"share_beyond_follow_up": self.beyond.reshape(shape)}
        return result

    def _profiles(self, k: int) -> Profiles:
        population = self.population
        covariates, people = population.scenario(k)
        if people is not None and population.redrawn:
            people = people.with_rates(self.rates)
        return Profiles(
            covariates, people, self.weight, population.groups.codes[population.order], population.groups.size
        )

    def _compare(self, scenarios: range, times: slice) -> None:
        """Fill in the results of one run of scenarios."""
        n_groups, _, n_measures, _ = self.shape
        columns = n_measures * (times.stop - times.start)
        fitted = len(self.fit.root)
        everyone = [self._profiles(k) for k in scenarios]
        slopes = np.zeros((len(scenarios), n_groups, columns, fitted * self.prediction.each))
        each = np.zeros((len(scenarios), len(self.weight) * self.prediction.each, columns))
        first = np.empty(0)
        for groups in slices(n_groups, max(_HELD // (columns * (self.width if self.prediction.gradients else 1)), 1)):
            rows = everyone[0].rows_of(groups)
            for position, (k, profiles) in enumerate(zip(scenarios, everyone, strict=True)):
                means, beyond = self.averages.question.answer(self.prediction, profiles.take(rows), times)
                where = groups, k, slice(None), times
                self.value[where], gradient = (np.stack(part, axis=1) for part in zip(*map(_parts, means), strict=True))
                if beyond is not None:
                    self.beyond[where] = beyond
                    self.has_beyond = True
                if self.by_cell is not None:
                    self.by_cell[where] = gradient
                if not self.errors:
                    continue
                by_root = np.tensordot(gradient[..., :fitted], self.fit.root, 1)  # One product, where @ makes many.
                loadings = np.concatenate([by_root, gradient[..., fitted:]], axis=-1)
                if position == 0 and (len(scenarios) > 1 or groups.start == 0):
                    first = loadings if len(scenarios) > 1 else loadings[:1]
                self.variance[where], self.cross[where] = (loadings**2).sum(axis=-1), (loadings * first).sum(axis=-1)
                if self.prediction.each:
                    slopes[position, groups] = gradient[..., :fitted].reshape(len(gradient), columns, fitted)
                    each[position, self.population.order[rows]] = np.hstack([mean.each for mean in means])
        if self.prediction.each and np.abs(np.nan_to_num(each, copy=False, posinf=0.0, neginf=0.0)).max() > 1e-16:
            self._add_the_mix(scenarios, times, each, np.nan_to_num(slopes))

    def _add_the_mix(self, scenarios: range, times: slice, each: Array, slopes: Array) -> None:
        """The fitted cohort is a sample, so its mix of patients has an error too, and one that goes with the fit's."""
        base = self._spread(each[0], slopes[0])
        for position, k in enumerate(scenarios):
            own = self._spread(each[position], slopes[position]) if position else base
            cross = own.with_first if len(scenarios) == 1 else own.variance
            if position:
                cross = (
                    own.variance
                    + base.variance
                    - self._spread(each[position] - each[0], slopes[position] - slopes[0]).variance
                ) / 2
            where = slice(None), k, slice(None), times
            shape = self.variance[where].shape
            self.variance[where] = np.maximum(self.variance[where] + own.variance.reshape(shape), 0)
            self.cross[where] += cross.reshape(shape)

    @cached_property
    def _influence(self) -> tuple[Matrix, Array]:
        assert self.averages.estimation is not None
        assert self.solution is not None
        return self.averages.estimation.influence(self.solution)

    def _spread(self, own: Array, slopes: Array) -> Spread:
        """What the mix adds. The coefficients' own variance has been counted, so they have no loadings here."""
        assert self.averages.estimation is not None
        population = self.population
        copies = 1.0 if self.counts is None else self.counts
        own = own if self.counts is None else own / np.maximum(self.counts, 1)[:, None]
        shared: list[Shared] = []
        if population.standardization is not None:
            own, shared = population.standardization.weighting_influence(own, population.weight, copies)
        scores, bread = self._influence
        shared = [*shared, Shared(scores, np.tensordot(slopes, bread, 1), slopes[..., :0])]
        return spread(
            own,
            population.groups.codes,
            population.groups.size,
            Units(self.averages.estimation.cohort.clusters, self.counts),
            shared,
        )


def _parts(mean: Mean) -> tuple[Array, Array]:
    return mean.value, mean.gradient


@dataclass(frozen=True)
class Coefficients:
    """The ``Evaluator`` of some of a model's coefficients, each of which is a group."""

    fit: Fit
    estimation: Estimation | None
    chosen: Array

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        fit = self.fit
        if self.estimation is not None:
            if (solution := self.estimation.solve(counts, rates, errors=Detail.SE in detail)) is None:
                return Estimates(np.full((len(self.chosen), 1, 1), np.nan), np.full((len(self.chosen), 1, 1), np.nan))
            fit = solution.fit
        return Estimates(
            fit.beta[self.chosen, None, None], np.linalg.norm(fit.root[self.chosen], axis=1)[:, None, None]
        )

    def reached(self) -> Array:
        assert self.estimation is not None
        return self.estimation.reached()
