"""What an analysis reads, which is what its imputations must be predicted from."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from ..cohort._formula import sides
from ..cohort._outcome import FollowUp, read_follow_up
from ..cohort._standard import Standard, mix_of
from ..columns._formula_terms import with_factors
from ..columns._frame import as_frame, column, evaluate, loose_name
from ..columns._labels import Groups, Labels
from ..columns._numbers import numbers
from ..columns._syntax import text_of
from ..core._checks import listed
from ..core._types import Array
from ..core._warnings import held_warnings
from ..models._regression import term_options_of
from ..nonparametric.estimators._grouped import GroupedEstimator
from ..population._records import Records
from ..population._table import RateTable, mortality_of
from ._columns import FEW_VALUES, Incomplete, as_labels, as_numbers, filled
from ._formula import Formula
from ._text import columns_in

#: A term with up to this many values cuts a measurement into bands.
_MOST_BANDS = 10


def layers(estimator: BaseEstimator) -> Iterator[BaseEstimator]:
    """An estimator and those within it, through strategies and the last steps of Pipelines, to the one that fits."""
    yield estimator
    if hasattr(estimator, "steps"):
        yield from layers(estimator[-1])
    elif hasattr(estimator, "quantify"):
        yield from layers(getattr(estimator, "estimators_", [getattr(estimator, "estimator_", estimator.estimator)])[0])


def _through_pipelines(
    estimator: BaseEstimator, frames: list[pd.DataFrame], y: object, metadata: Mapping[str, Any]
) -> list[pd.DataFrame]:
    """Frames as the last step sees them, when the earlier steps are fitted to the first."""
    n_rows = len(frames[0])
    for layer in layers(estimator):
        if hasattr(layer, "steps") and len(layer) > 1:
            steps = clone(layer[:-1]).fit(frames[0].copy(), y, **_meant_for(layer[:-1], metadata))
            frames = [as_frame(steps.transform(frame.copy())) for frame in frames]
    if any(len(frame) != n_rows for frame in frames):
        raise ValueError("The Pipeline adds or removes rows, so imputed values cannot be matched. Do that before fit.")
    return frames


def _meant_for(steps: Pipeline, metadata: Mapping[str, Any]) -> dict[str, Any]:
    if get_config()["enable_metadata_routing"]:
        return {name: metadata[name] for name in steps.get_metadata_routing().consumes("fit", metadata)}
    return {name: value for name, value in metadata.items() if name.partition("__")[0] in steps.named_steps}


def _joined(names: Sequence[Hashable]) -> Hashable:
    return names[0] if len(names) == 1 else ":".join(map(str, names))


def _differing(first: pd.DataFrame, second: pd.DataFrame) -> frozenset[Hashable]:
    return frozenset(name for name in first.columns if name not in second or not first[name].equals(second[name]))


@dataclass(frozen=True)
class Analysis:
    """An estimator's view of a frame whose gaps hold stand-in values."""

    estimator: BaseEstimator
    #: The caller's frame, and what the last step gets.
    given: pd.DataFrame
    frame: pd.DataFrame
    y: object
    #: The columns of ``frame`` that depend on an imputed one.
    varying: frozenset[Hashable]
    #: For each column that is imputed here: its gaps, and the columns of ``frame`` that depend on it.
    missing: Mapping[Hashable, Array]
    changed_by: Mapping[Hashable, frozenset[Hashable]]
    has_gaps: bool
    #: The user's further predictors.
    extra: Sequence[Hashable]

    @classmethod
    def of(
        cls,
        estimator: BaseEstimator,
        given: pd.DataFrame,
        y: object,
        metadata: Mapping[str, Any],
        imputed: Sequence[Incomplete],
        extra: Sequence[Hashable],
    ) -> "Analysis":
        rng = np.random.default_rng(0)
        donors = {one.name: one.at_random(rng) for one in imputed}
        completed = filled(given, donors)
        shuffled = [filled(given, donors | {name: rng.permutation(own)}) for name, own in donors.items()]
        with held_warnings():
            frame, *others = _through_pipelines(estimator, [completed, *shuffled], y, metadata)
        changed_by = {name: _differing(frame, other) | {name} for name, other in zip(donors, others, strict=True)}
        analysis = cls(
            estimator,
            completed,
            frame,
            y,
            varying=frozenset().union(*changed_by.values()),
            missing={one.name: one.missing for one in imputed},
            changed_by=changed_by,
            has_gaps=any(one.missing.any() for one in imputed),
            extra=extra,
        )
        analysis._refuse_to_impute_the_design()
        return analysis

    @classmethod
    def of_completed(
        cls, estimator: BaseEstimator, given: list[pd.DataFrame], y: object, metadata: Mapping[str, Any]
    ) -> "Analysis":
        """The view of the first of some data sets that were completed elsewhere."""
        with held_warnings():
            frame, second = _through_pipelines(estimator, given[:2], y, metadata)
        varying = _differing(frame.reset_index(drop=True), second.reset_index(drop=True))
        return cls(estimator, given[0], frame, y, varying, missing={}, changed_by={}, has_gaps=True, extra=[])

    @cached_property
    def final(self) -> BaseEstimator:
        return list(layers(self.estimator))[-1]

    def _option(self, name: str) -> Hashable:
        return getattr(self.final, name, None)

    @cached_property
    def _outcome(self) -> str:
        """``Surv(...)``, from the formula or, for an estimator that has none, from the predictors."""
        formula = self._option("formula")
        named = [text for text in self.extra if str(text).startswith("Surv(")]
        return sides(formula)[0] if self._is_ours and isinstance(formula, str) else str(named[0]) if named else ""

    @property
    def _is_ours(self) -> bool:
        return isinstance(self._option("formula"), str) and hasattr(self.final, "rate_table")

    @cached_property
    def _formula(self) -> Formula:
        texts = []
        if self._is_ours:
            texts = [sides(self._option("formula"))[1], *map(self._option, term_options_of(type(self.final)))]
        return Formula([str(text) for text in texts if text], isinstance(self.final, GroupedEstimator))

    @cached_property
    def _in_terms(self) -> list[Hashable]:
        """The columns that the right side of the formula reads."""
        return [name for factor in self._formula.factors for name in columns_in(factor, self.frame)]

    def _varies(self, text: Hashable) -> bool:
        return not self.varying.isdisjoint(columns_in(text, self.frame))

    def _refuse_to_impute_the_design(self) -> None:
        roles: dict[str, Hashable] = {"outcome": self._outcome}
        roles |= {"date of diagnosis": self._option("date"), "sampling weight": self._option("weights")}
        for role, text in (roles | {"cluster": self._option("cluster")}).items():
            if names := [name for name in columns_in(text, self.frame) if name in self.varying]:
                raise ValueError(
                    f"{listed(names)} gives the {role}, which is never imputed. Leave it out of columns=, and correct "
                    "those rows or give the estimator missing='drop'."
                )

    @cached_property
    def _subjects(self) -> Records:
        age, date = self._option("age") or "age", self._option("date") or "date"
        return Records(self.frame, age, date, self._option("birth_date"))

    def follow_up(self) -> FollowUp | None:
        """All the follow-up that was recorded: who has gaps may depend on deaths after ``max_time`` too."""
        with held_warnings():
            if self._is_ours or self._outcome:
                return read_follow_up(self._subjects, self._outcome, self.y if self._is_ours else None)
            with suppress(ValueError):
                return read_follow_up(self._subjects, "", self.y)
        if not self.extra:
            raise ValueError(
                f"It is not known which columns {type(self.final).__name__} reads. Name them and the outcome, as in "
                "predictors=['Surv(time, dead)', 'age', 'sex']."
            )
        return None

    def clusters(self) -> Array | None:
        """The code of each row's cluster. A row with none stands alone."""
        for layer in reversed(list(layers(self.estimator))):
            if (name := getattr(layer, "cluster", None)) is not None:
                frame = self.frame if columns_in(name, self.frame) else self.given
                codes = Labels.of(evaluate(frame, name, "cluster=")).codes
                return np.unique(np.where(codes < 0, -1 - np.arange(len(codes)), codes), return_inverse=True)[1]
        return None

    def categorical(self) -> set[Hashable]:
        """The columns that the analysis takes as categories, even if they hold numbers."""
        named = [str(text) for text in self.extra if str(text).startswith(("C(", "factor("))]
        variables = (loose_name(self.frame, text) for text in self._formula.categorical())
        return {*self._strata(), *variables, *named, *self._combinations}

    @cached_property
    def _fixed_variables(self) -> dict[Hashable, pd.Series]:
        """The values under those of the formula's factors that no imputed column changes."""
        found: dict[Hashable, pd.Series] = {}
        for variable in self._formula.variables():
            if not self._varies(variable):
                with suppress(ValueError), held_warnings():  # Such as a term in time, which no row has a value of.
                    found[loose_name(self.frame, variable)] = evaluate(self.frame, variable, "the formula")
        return found

    @cached_property
    def _fixed_categories(self) -> dict[Hashable, Labels]:
        """Those of the fixed variables that are categories, of which a gap is one."""
        declared = {loose_name(self.frame, variable) for variable in self._formula.categorical()}
        labels = {name: as_labels(values) for name, values in self._fixed_variables.items()}
        return {
            name: Labels(own.codes + 1, pd.RangeIndex(len(own.levels) + 1))
            for name, own in labels.items()
            if name in declared or len(own.levels) <= FEW_VALUES or as_numbers(self._fixed_variables[name]) is None
        }

    def _categories_among(self, variables: Sequence[str]) -> list[Hashable]:
        return [name for variable in variables if (name := loose_name(self.frame, variable)) in self._fixed_categories]

    @cached_property
    def _combinations(self) -> dict[Hashable, pd.Series]:
        """A code for each combination of the fixed categories in an interaction, or in the groups."""
        found: dict[Hashable, pd.Series] = {}
        for names in map(self._categories_among, self._formula.interactions()):
            if len(names) > 1:
                groups = Groups.of({name: self._fixed_categories[name] for name in names}, len(self.frame))
                found[_joined(names)] = pd.Series(groups.codes)
        return found

    def interactions(self) -> list[list[Hashable]]:
        """The sets of predictors and imputed columns that act together. Fixed categories count as their combination."""
        found = []
        for variables in self._formula.interactions():
            categories = self._categories_among(variables)
            names = [_joined(categories)] if categories else []
            for variable in variables:
                if self._varies(variable):
                    read = columns_in(variable, self.frame)
                    names += [name for name, changed in self.changed_by.items() if not changed.isdisjoint(read)]
                elif (name := loose_name(self.frame, variable)) not in categories:
                    names.append(name)
            found.append(list(dict.fromkeys(names)))
        return found

    def classes_of(self, name: Hashable) -> list[Array]:
        """Each row's band, for each term that cuts an imputed column into a few."""
        found = []
        settled = [with_factors(text, self.settled_factors) for text in self._formula.texts]
        for variable in replace(self._formula, texts=settled).variables():
            if columns_in(variable, self.frame) == [name]:
                with suppress(ValueError), held_warnings():
                    labels = Labels.of(evaluate(self.frame, variable, "the formula"))
                    found += [labels.codes] if len(labels.levels) <= _MOST_BANDS else []
        return found

    def reads(self, name: Hashable) -> bool:
        """Whether an imputed column can change the results. Of another library's estimator, that is assumed."""
        if not self._is_ours:
            return True
        options = ("age", "birth_date", "closing_date")
        in_options = [one for option in options for one in columns_in(self._option(option), self.frame)]
        return not self.changed_by[name].isdisjoint([*self._in_terms, *self._strata(), *in_options])

    def _strata(self) -> list[Hashable]:
        names: list[Hashable] = []
        for option in self.final.get_params(deep=False).values():
            if isinstance(option, RateTable):
                names += mortality_of(option).axes.strata
            elif isinstance(option, Standard):
                names += mix_of(option).by
        return [loose_name(self.frame, name) for name in names]

    def predictors(self) -> dict[Hashable, pd.Series]:
        """All that the analysis reads, and all that was asked for, apart from the outcome and the imputed columns."""
        found: dict[Hashable, pd.Series] = {}
        said = {*self.varying, *columns_in(self._outcome, self.frame)}
        with held_warnings():
            if self._is_ours:
                found |= self._age_and_date()
                said |= {self._option("age"), self._option("date")}
            for name in [*self._strata(), *self._in_terms]:
                if name in self.frame.columns and name not in said:
                    found[name] = column(self.frame, name, "the formula")
            found |= {name: own for name, own in self._fixed_variables.items() if name not in self.frame.columns}
            found |= self._combinations
            if (weights := self._option("weights")) is not None and self._is_ours:
                weight = numbers(evaluate(self.frame, weights, "weights="))
                found[weights] = pd.Series(np.log(np.where(weight > 0, weight, np.nan)))
        for text in self.extra:
            frame = self.given if columns_in(text, self.given) or not columns_in(text, self.frame) else self.frame
            read = [name for name in columns_in(text, frame) if name in self.varying]
            if read and text not in self.varying:
                raise ValueError(
                    f"The predictor {text!r} is computed from {listed(read)}, which is imputed. Leave it out: imputed "
                    "columns predict each other already."
                )
            if not read and not str(text).startswith("Surv("):
                found.setdefault(text, evaluate(frame, text, "predictors="))
        return found

    def _age_and_date(self) -> dict[Hashable, pd.Series]:
        """If one cannot be read, then either the estimator does not need it or it will say what is wrong."""
        found: dict[Hashable, pd.Series] = {}
        with suppress(ValueError):
            if not self._varies(self._option("birth_date") or self._option("age")):
                found[self._option("age")] = pd.Series(self._subjects.age)
        with suppress(ValueError):
            found[self._option("date")] = pd.Series(self._subjects.diagnosis.year)
        return found

    @cached_property
    def settled_factors(self) -> Mapping[str, str]:
        """The factors whose knots or bands would differ between imputations, each with those of the observed values."""

        def observed(expression: str) -> Array:
            values = numbers(evaluate(self.frame, expression, "the formula"))
            rows = np.isfinite(values)
            for name in columns_in(expression, self.frame):
                for imputed, changed in self.changed_by.items():
                    rows &= ~self.missing[imputed] if name in changed else True
            return values[rows]

        return self._formula.settled(self._varies, observed) if self.has_gaps else {}

    def unsettled_terms(self) -> list[str]:
        """The terms whose columns still differ between imputations."""
        calls = self._formula.learnt_bases(self._varies) if self.has_gaps else []
        return [text for text in map(text_of, calls) if text not in self.settled_factors]

    def settled_estimator(self) -> BaseEstimator:
        """An unfitted estimator whose splines and bands are the same in every imputation."""
        estimator = clone(self.estimator)
        if self.settled_factors:
            final = list(layers(estimator))[-1]
            left, right = sides(final.formula)
            final.set_params(formula=f"{left} ~ {with_factors(right, self.settled_factors)}".strip())
            for name in filter(self._option, term_options_of(type(final))):
                final.set_params(**{name: with_factors(getattr(final, name), self.settled_factors)})
        return estimator
