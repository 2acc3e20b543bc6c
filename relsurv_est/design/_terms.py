"""Linear predictors in which each coefficient multiplies one covariate by one function of time."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core._types import Array
from ..core._warnings import CodingWarning, warn
from ..population._records import Records
from ._design import Design
from ._factors import INTERCEPT
from ._levels import Levels


class Centre(NamedTuple):
    """A column less its fitted mean. An interaction is centred only where its ``anchor``, an indicator, is 1."""

    column: int
    anchor: int
    mean: float


@dataclass(frozen=True)
class Covariates:
    """The columns of a formula, the intercept first; any that only other terms have; then any centred copies."""

    main: Design
    tvc: Design | None
    centres: tuple[Centre, ...] = ()
    #: Those of any further linear predictors.
    others: tuple[Design, ...] = ()

    @classmethod
    def learn(
        cls, formula: str, tvc: str | None, records: Records, centring: Array | None = None, others: Sequence[str] = ()
    ) -> tuple["Covariates", Array]:
        """With the weights ``centring``, the columns of ``tvc`` other than 0/1 are centred before they vary."""
        learnt = {
            text: Design.learn(text, records) for text in dict.fromkeys([formula, tvc, *others]) if text is not None
        }
        for design, _ in learnt.values():
            refuse_no_intercept(design)
        varying = None if tvc is None else learnt[tvc][0]
        covariates = cls(learnt[formula][0], varying, others=tuple(learnt[text][0] for text in others))
        covariates._warn_of_codes_as_numbers()
        matrix = covariates._joined({text: matrix for text, (_, matrix) in learnt.items()})
        if centring is not None:
            covariates = replace(covariates, centres=covariates._find_centres(matrix, centring))
        return covariates, covariates._with_centred(matrix)

    def _warn_of_codes_as_numbers(self) -> None:
        """A trend over a factor's codes is a model that some mean, so it is fitted as it is written."""
        labelled = {
            factor.variable.expression
            for factor in self.main.factors
            if isinstance(factor.coding, Levels) and len(factor.coding.levels) > 2
        }
        for factor in self.tvc.factors if self.tvc else ():
            if factor.coding is None and (codes := factor.variable.expression) in labelled:
                warn(
                    f"The formula takes {codes} as categories and tvc= takes it as a number, so their effects change "
                    f"with time in proportion to their codes. Write C({codes}) in tvc= too or, if that trend is meant, "
                    f"I({codes}).",
                    CodingWarning,
                )

    def matrix(self, records: Records) -> Array:
        return self._with_centred(self._joined({design.text: design.matrix(records) for design in self.designs}))

    def _joined(self, matrices: dict[str, Array]) -> Array:
        parts, seen = [matrices[self.main.text]], set(self.main.names)
        for design in self.designs[1:]:
            parts.append(matrices[design.text][:, [name not in seen for name in design.names]])
            seen.update(design.names)
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def _find_centres(self, matrix: Array, weight: Array) -> tuple[Centre, ...]:
        names = self.names
        binary = [a for a in self.time_varying if ((matrix[:, a] == 0) | (matrix[:, a] == 1)).all()]
        centres = []
        for a in (a for a in self.time_varying if a not in binary):
            within = [
                b
                for b in binary
                if set(names[b].split(":")) < set(names[a].split(":")) and not matrix[matrix[:, b] == 0, a].any()
            ]
            anchor = min(within, key=lambda b: matrix[:, b].sum(), default=0)
            centres.append(Centre(a, anchor, float(weight @ matrix[:, a] / max(weight @ matrix[:, anchor], 1e-300))))
        return tuple(centres)

    def _with_centred(self, matrix: Array) -> Array:
        if not self.centres:
            return matrix
        return np.column_stack([matrix, *(matrix[:, a] - mean * matrix[:, b] for a, b, mean in self.centres)])

    @property
    def designs(self) -> list[Design]:
        """Each text's, the formula's first."""
        by_text: dict[str, Design] = {}
        for design in filter(None, (self.main, self.tvc, *self.others)):
            by_text.setdefault(design.text, design)
        return list(by_text.values())

    @property
    def names(self) -> list[str]:
        """Those of the columns before the centred copies."""
        return list(dict.fromkeys(name for design in self.designs for name in design.names))

    @property
    def plain_names(self) -> list[str]:
        return self.names

    @property
    def variables(self) -> list[Hashable]:
        return list(dict.fromkeys(name for design in self.designs for name in design.variables))

    @property
    def knots(self) -> dict[str, Array]:
        return {name: knots for design in reversed(self.designs) for name, knots in design.knots.items()}

    @property
    def time_varying(self) -> list[int]:
        names = self.names
        return [names.index(name) for name in self.tvc.names[1:]] if self.tvc else []


def refuse_no_intercept(design: Design) -> None:
    if design.names[:1] != [INTERCEPT]:
        raise ValueError(
            f"The model has its own baseline, so {design.text!r} cannot drop the intercept. Remove the 0 or -1."
        )


@dataclass(frozen=True)
class Terms:
    """η(t, x) = Σₘ βₘ·x[covariate[m]]·T(t)[time[m]], where T(t)[0] and x[0] are both 1.

    In a model with several linear predictors, ``time`` numbers those instead, and T is an indicator of one of them.

    A random effect with many ``levels`` has no columns. Its coefficients follow the others, and the last column of
    x holds each person's level: -1 for one that was not fitted, whose effect is 0.
    """

    covariate: Array
    time: Array
    names: list[str]
    levels: int = 0

    @classmethod
    def of(cls, covariates: Covariates, baseline: dict[int, str], varying: dict[int, str]) -> "Terms":
        """The baseline, every covariate's own effect, and the time-varying ones by these columns of T."""
        names = covariates.names
        centred = {centre.column: len(names) + k for k, centre in enumerate(covariates.centres)}
        terms = [(0, column, name) for column, name in baseline.items()]
        terms += [(a, 0, names[a]) for a in range(1, len(names))]
        terms += [
            (centred.get(a, a), column, f"{names[a]}:{name}")
            for a in covariates.time_varying
            for column, name in varying.items()
        ]
        return cls(
            np.array([term[0] for term in terms], int),
            np.array([term[1] for term in terms], int),
            [term[2] for term in terms],
        )

    @classmethod
    def of_predictors(cls, covariates: Covariates, predictors: Sequence[str]) -> "Terms":
        """A linear predictor of each name: the first for the formula, and the rest for the ``others``."""
        names = covariates.names
        designs = zip(predictors, (covariates.main, *covariates.others), strict=True)
        terms = [
            (names.index(name), k, f"{predictor}: {name}")
            for k, (predictor, design) in enumerate(designs)
            for name in design.names
        ]
        covariate, number, labels = zip(*terms, strict=True)
        return cls(np.array(covariate, int), np.array(number, int), list(labels))

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.names) + self.levels

    @property
    def proportional(self) -> bool:
        """Whether no covariate's effect varies with time."""
        return not self.covariate[self.time > 0].any()

    def design(self, covariates: Array, times: Array) -> Array:
        """One row for each row of covariates with its own row of T."""
        result = np.empty((len(self.names), len(covariates)))
        columns, functions = np.ascontiguousarray(covariates.T), np.ascontiguousarray(times.T)
        for m, (a, b) in enumerate(zip(self.covariate, self.time, strict=True)):
            np.multiply(columns[a], functions[b], out=result[m])
        return result.T

    def table(self, beta: Array, n_covariates: int, n_functions: int) -> Array:
        """The coefficients, by covariate and function of time."""
        cell = self.covariate * n_functions + self.time
        return np.bincount(cell, beta[: len(cell)], n_covariates * n_functions).reshape(n_covariates, n_functions)

    def level_of(self, covariates: Array) -> Array:
        return covariates[:, -1].astype(np.intp)

    def level_effects(self, beta: Array, covariates: Array) -> Array | float:
        return np.append(beta[len(self.names) :], 0.0)[self.level_of(covariates)] if self.levels else 0.0

    def predictor(self, beta: Array, covariates: Array, times: Array) -> Array:
        """η for every row of covariates at every row of T."""
        result = covariates @ (self.table(beta, covariates.shape[1], times.shape[1]) @ times.T)
        return result + np.outer(self.level_effects(beta, covariates), times[:, 0]) if self.levels else result
