"""A model's predictions averaged over groups of people: the ``Evaluator`` of every regression model."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..cohort._standardization import Standardization
from ..columns._labels import Groups
from ..core._kernel import one_blas_thread
from ..core._query import Detail, Estimates
from ..core._types import Array
from ._means import RECIPES, Mean, Patients, Wanted, conditional
from ._newton import Optimum, Resample


@dataclass(frozen=True)
class Solution:
    """A fit to one resample. The covariance of ``beta`` is ``root @ root.T``."""

    beta: Array
    root: Array
    optimum: Optimum
    resample: Resample


class Model(Protocol):
    def _reached(self) -> Array:
        """A flat mask of the cells whose rates enter the likelihood."""

    def _solve(self, counts: Array | None, rates: Array | None, detail: Detail) -> Solution | None:
        """None if the fit fails."""

    def _means(self, solution: Solution, wanted: Wanted, detail: Detail) -> dict[str, Mean]:
        """The named means, with gradients along directions in which the fit's errors are independent and of size 1."""

    def _means_by_cell(self, solution: Solution, wanted: Wanted, *, direct: bool) -> dict[str, Mean] | None:
        """The same with gradients in the cells' rates, if the model has them. ``direct``: the people live by them."""


@dataclass(frozen=True)
class Averages:
    """Each group of people is taken under each scenario, and these come one after another within a group."""

    model: Model
    measures: list[str]
    times: Array
    given: float | None
    #: Sorted by group and then scenario.
    patients: Patients
    #: For each of those, the row of the data that it came from.
    rows: Array
    groups: Groups
    weight: Array
    standardization: Standardization | None
    #: Whether the people are the fitted cohort, and so are resampled with it.
    resampled: bool
    #: Whether their mortality is that of the model's own table, and so is redrawn with it.
    redrawn: bool

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        with one_blas_thread():
            return self._evaluate(counts, rates, detail)

    def _evaluate(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        shape = self.patients.n_groups, len(self.measures), len(self.times)
        solution = self.model._solve(counts, rates, detail)
        if solution is None:
            return Estimates(np.full(shape, np.nan), np.full(shape, np.nan))
        mass = self.weight * counts if self.resampled and counts is not None else self.weight
        complete = np.ones(self.groups.size, bool)
        if self.standardization is not None:
            multipliers, complete = self.standardization.multipliers(mass)
            mass = mass * multipliers
        totals = np.bincount(self.groups.codes, mass, self.groups.size)
        weight = (mass / np.where(totals > 0, totals, 1)[self.groups.codes])[self.rows]
        patients = self.patients
        if self.redrawn and patients.people is not None:
            patients = replace(patients, people=patients.people.with_rates(rates))

        names = {name for measure in self.measures for name in RECIPES[measure][0]}
        names |= {"alive"} if self.given is not None and "other" in names else set()
        wanted = Wanted(
            patients, weight, names, self.times if self.given is None else np.append(self.times, self.given)
        )
        by_cell = None
        if Detail.BY_CELL in detail:
            by_cell = self.model._means_by_cell(solution, wanted, direct=self.redrawn)
        means = by_cell or self.model._means(solution, wanted, detail)
        means = means if self.given is None else conditional(means)
        recipes = [RECIPES[measure] for measure in self.measures]
        results = [recipe(self.times, *(means[name] for name in needs)) for needs, recipe in recipes]
        value = np.stack([result.value for result in results], axis=1)
        loadings = np.stack([result.gradient for result in results], axis=1)
        value[np.repeat(~complete | (totals == 0), len(value) // len(totals))] = np.nan
        if by_cell:
            return Estimates(value, np.full(shape, np.nan), by_cell=loadings)
        if Detail.CHECKED in detail and np.isnan(value[..., np.isinf(self.times)]).any() and totals.all():
            raise ValueError(
                "Life never ends in this rate table: the rate of its last age band is 0 or nearly so. Widen that "
                "band, or give a horizon in times=."
            )
        size = len(value) // len(totals)
        first = np.arange(len(value)) // size * size if size > 1 else np.zeros(len(value), int)
        se = np.where(np.isnan(value), np.nan, np.linalg.norm(loadings, axis=-1))
        return Estimates(value, se, (loadings * loadings[first]).sum(axis=-1))

    def reached(self) -> Array:
        mask, people = self.model._reached(), self.patients.people
        return mask | people.reached(self.times.max()) if self.redrawn and people is not None else mask


@dataclass(frozen=True)
class Coefficients:
    """The ``Evaluator`` of a model's coefficients, each of which is a group."""

    model: Model
    kept: Array

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        solution = self.model._solve(counts, rates, detail)
        if solution is None:
            return Estimates(*np.full((2, self.kept.sum(), 1, 1), np.nan))
        se = np.linalg.norm(solution.root[self.kept], axis=1)
        return Estimates(solution.beta[self.kept, None, None], se[:, None, None])

    def reached(self) -> Array:
        return self.model._reached()
