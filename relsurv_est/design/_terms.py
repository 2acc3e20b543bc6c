"""Linear predictors in which each coefficient multiplies one covariate by one function of time."""

from dataclasses import dataclass

import numpy as np

from ..core._types import Array
from ..population._subjects import Subjects
from ._design import INTERCEPT, Design


@dataclass(frozen=True)
class Covariates:
    """The columns of a model's formula, the intercept first, followed by any that only ``tvc`` has."""

    main: Design
    tvc: Design | None

    @classmethod
    def learn(cls, formula: str, tvc: str | None, subjects: Subjects) -> tuple["Covariates", Array]:
        learnt = {text: Design.learn(text, subjects) for text in dict.fromkeys([formula, tvc]) if text is not None}
        for design, _ in learnt.values():
            if design.names[:1] != [INTERCEPT]:
                raise ValueError(
                    f"The model has its own baseline, so {design.text!r} cannot drop the intercept. Remove the 0 or -1."
                )
        covariates = cls(learnt[formula][0], None if tvc is None else learnt[tvc][0])
        return covariates, covariates._joined({text: matrix for text, (_, matrix) in learnt.items()})

    def matrix(self, subjects: Subjects) -> Array:
        designs = {design.text: design for design in (self.main, self.tvc) if design is not None}
        return self._joined({text: design.matrix(subjects) for text, design in designs.items()})

    def _joined(self, matrices: dict[str, Array]) -> Array:
        if self.tvc is None or len(matrices) == 1:
            return matrices[self.main.text]
        extra = matrices[self.tvc.text][:, [name not in self.main.names for name in self.tvc.names]]
        return np.hstack([matrices[self.main.text], extra])

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.main.names + (self.tvc.names if self.tvc else [])))

    @property
    def time_varying(self) -> list[int]:
        return [self.names.index(name) for name in self.tvc.names[1:]] if self.tvc else []


@dataclass(frozen=True)
class Terms:
    """η(t, x) = Σₘ βₘ·x[covariate[m]]·T(t)[time[m]], where T(t)[0] and x[0] are both 1."""

    covariate: Array
    time: Array
    names: list[str]

    @classmethod
    def of(cls, covariates: Covariates, baseline: dict[int, str], varying: dict[int, str]) -> "Terms":
        """The baseline, every covariate's own effect, and the time-varying ones by these columns of T."""
        names = covariates.names
        terms = [(0, column, name) for column, name in baseline.items()]
        terms += [(a, 0, names[a]) for a in range(1, len(names))]
        terms += [
            (a, column, f"{names[a]}:{name}") for a in covariates.time_varying for column, name in varying.items()
        ]
        return cls(
            np.array([term[0] for term in terms], int),
            np.array([term[1] for term in terms], int),
            [term[2] for term in terms],
        )

    def design(self, covariates: Array, times: Array) -> Array:
        """One row for each row of covariates with its own row of T."""
        result = np.empty((len(self.names), len(covariates)))
        for m, (a, b) in enumerate(zip(self.covariate, self.time, strict=True)):
            np.multiply(covariates[:, a], times[:, b], out=result[m])
        return result.T

    def predictor(self, beta: Array, covariates: Array, times: Array) -> Array:
        """η for every row of covariates at every row of T."""
        table = np.zeros((covariates.shape[1], times.shape[1]))
        table[self.covariate, self.time] = beta
        return covariates @ (table @ times.T)
