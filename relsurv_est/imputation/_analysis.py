"""What an analysis reads, which is what its imputations must be predicted from."""

import ast
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from ..cohort._formula import sides
from ..cohort._outcome import FollowUp, read_follow_up
from ..cohort._standard import Standard, mix_of
from ..columns._formula_terms import expand, with_factors
from ..columns._frame import as_frame, column, evaluate, loose_name
from ..columns._labels import Labels
from ..columns._numbers import numbers
from ..columns._syntax import called, name_or_text, text_of
from ..core._checks import listed
from ..core._types import Array
from ..core._warnings import held_warnings
from ..design._splines import centile_knots
from ..population._subjects import Subjects
from ..population._table import RateTable, mortality_of
from ._columns import Incomplete, filled
from ._text import calls_in, columns_in

#: The functions whose columns depend on the centiles or the spread of their argument.
_LEARNT = ("rcs", "bs", "ns", "cr", "cs", "cc", "poly")


def layers(estimator: BaseEstimator) -> Iterator[BaseEstimator]:
    """An estimator and those within it, through strategies and the last steps of Pipelines, to the one that fits."""
    yield estimator
    if hasattr(estimator, "steps"):
        yield from layers(estimator[-1])
    elif hasattr(estimator, "quantify"):
        yield from layers(getattr(estimator, "estimators_", [getattr(estimator, "estimator_", estimator.estimator)])[0])


def _through_pipelines(estimator: BaseEstimator, frames: list[pd.DataFrame], y: object) -> list[pd.DataFrame]:
    """Frames as the last step sees them, when the earlier steps are fitted to the first."""
    n_rows = len(frames[0])
    for layer in layers(estimator):
        if hasattr(layer, "steps") and len(layer) > 1:
            steps = clone(layer[:-1]).fit(frames[0].copy(), y)
            frames = [as_frame(steps.transform(frame.copy())) for frame in frames]
    if any(len(frame) != n_rows for frame in frames):
        raise ValueError("The Pipeline adds or removes rows, so imputed values cannot be matched. Do that before fit.")
    return frames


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
    #: The rows that had no gap.
    observed: Array
    has_gaps: bool
    #: The user's further predictors.
    extra: Sequence[Hashable]

    @classmethod
    def of(
        cls,
        estimator: BaseEstimator,
        given: pd.DataFrame,
        y: object,
        imputed: Sequence[Incomplete],
        extra: Sequence[Hashable],
    ) -> "Analysis":
        rng = np.random.default_rng(0)
        donors = {one.name: one.at_random(rng) for one in imputed}
        frames = [filled(given, donors), filled(given, {name: rng.permutation(own) for name, own in donors.items()})]
        with held_warnings():
            frame, shuffled = _through_pipelines(estimator, frames, y)
        observed = ~np.any([one.missing for one in imputed], axis=0)
        varying = _differing(frame, shuffled).union(donors)
        analysis = cls(
            estimator, frames[0], frame, y, varying, observed=observed, has_gaps=not observed.all(), extra=extra
        )
        analysis._refuse_to_impute_the_design()
        return analysis

    @classmethod
    def of_completed(cls, estimator: BaseEstimator, given: list[pd.DataFrame], y: object) -> "Analysis":
        """The view of the first of some data sets that were completed elsewhere."""
        with held_warnings():
            frame, second = _through_pipelines(estimator, given[:2], y)
        varying = _differing(frame.reset_index(drop=True), second.reset_index(drop=True))
        return cls(estimator, given[0], frame, y, varying, observed=np.ones(len(frame), bool), has_gaps=True, extra=[])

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
    def _factors(self) -> list[str]:
        """Those of the formula and of ``tvc``."""
        if not self._is_ours:
            return []
        texts = [text for text in (sides(self._option("formula"))[1], self._option("tvc")) if text]
        return list(dict.fromkeys(factor for text in texts for factor in expand(text).factors))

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
    def _subjects(self) -> Subjects:
        age, date = self._option("age") or "age", self._option("date") or "date"
        return Subjects(self.frame, age, date, self._option("birth_date"))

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
        wrapped = [name_or_text(call.args[0]) for call in calls_in(self._factors, ("C", "factor", "re"))]
        return {*self._strata(), *(loose_name(self.frame, text) for text in wrapped)}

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
            in_terms = [name for factor in self._factors for name in columns_in(factor, self.frame)]
            for name in [*self._strata(), *in_terms]:
                if name in self.frame.columns and name not in said:
                    found[name] = column(self.frame, name, "the formula")
            for term in map(text_of, calls_in(self._factors, ["I"])):
                if not self._varies(term):
                    with suppress(ValueError):  # Such as a term in time, which no row has a value of.
                        found[term] = evaluate(self.frame, term, "the formula")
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
    def fixed_knots(self) -> Mapping[str, str]:
        """Each ``rcs(x, df)`` of an imputed column, and the same with knots at the centiles of the observed values."""
        fixed = {}
        for call in self._learnt():
            match call:
                case ast.Call(ast.Name("rcs"), [x, ast.Constant(int(df))], []) | ast.Call(
                    ast.Name("rcs"), [x], [ast.keyword("df", ast.Constant(int(df)))]
                ):
                    values = numbers(evaluate(self.frame, name_or_text(x), "the formula"))
                    few_observed = self.observed.sum() < 10 * df
                    values = values[np.isfinite(values) & (self.observed | few_observed)]
                    knots = centile_knots(values, df, repr(name_or_text(x)))
                    fixed[text_of(call)] = f"rcs({text_of(x)}, knots={knots.tolist()})"
        return fixed

    def _learnt(self) -> list[ast.Call]:
        calls = calls_in(self._factors, _LEARNT) if self.has_gaps else []
        return [
            call
            for call in calls
            if self._varies(text_of(call.args[0]))
            and not (called(call) == "rcs" and any(keyword.arg == "knots" for keyword in call.keywords))
        ]

    def unsettled_terms(self) -> list[str]:
        """The terms whose columns still differ between imputations."""
        return [text for text in map(text_of, self._learnt()) if text not in self.fixed_knots]

    def with_fixed_knots(self) -> BaseEstimator:
        """An unfitted estimator whose splines have the same knots in every imputation."""
        estimator = clone(self.estimator)
        if self.fixed_knots:
            final = list(layers(estimator))[-1]
            left, right = sides(final.formula)
            final.set_params(formula=f"{left} ~ {with_factors(right, self.fixed_knots)}".strip())
            if self._option("tvc"):
                final.set_params(tvc=with_factors(final.tvc, self.fixed_knots))
        return estimator
