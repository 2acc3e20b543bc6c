"""The ways in which one column of numbers becomes several: what each learns, and how it is evaluated anew."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..core._checks import check_choice, check_count, refuse_rows
from ..core._types import Array
from ._splines import MAX_DF, centile_knots, centiles, check_knots, spline_basis

MAX_DEGREE = 20
Floats = tuple[float, ...]


class Basis:
    """Columns of numbers. The fields of each kind are what is saved, and are checked however they were made."""

    kind: ClassVar[str]
    #: Whether the columns add up to 1, so that one is dropped beside an intercept.
    spans_intercept = False

    @property
    def fields(self) -> range:
        """What the columns are numbered."""
        raise NotImplementedError

    @property
    def distinct_knots(self) -> Array | None:
        return np.unique(self.knots) if hasattr(self, "knots") else None

    def columns(self, x: pd.Series) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Restricted(Basis):
    """``rcs(x, df)`` or ``rcs(x, knots=[...])``, of values that ``winsor=`` may clip at two of their centiles."""

    kind = "rcs"
    knots: Floats
    clip: Floats | None

    def __post_init__(self) -> None:
        check_knots(self.knots, "knots")
        if self.clip is not None:
            _check_range(self.clip)

    @classmethod
    def learn(cls, x: pd.Series, df: int | None = None, knots: Any = None, *, winsor: Any = None) -> Basis:
        if (df is None) == (knots is None):
            raise ValueError("Write rcs(x, df) or rcs(x, knots=[...]).")
        values = x.to_numpy()
        clip = None
        if winsor is not None:
            pair = isinstance(winsor, tuple | list) and len(winsor) == 2
            if not (pair and all(isinstance(one, int | float) for one in winsor) and 0 <= winsor[0] < winsor[1] <= 100):
                raise ValueError(f"winsor must be two rising centiles from 0 to 100, such as (1, 99), not {winsor!r}.")
            if winsor[1] <= 1:
                raise ValueError(f"winsor is in percent: write (1, 99), not {winsor!r}.")
            clip = centiles(values, (winsor[0], winsor[1]))
            values = np.clip(values, *clip)
        placed = check_knots(knots, "knots") if df is None else centile_knots(values, df, repr(x.name))
        return cls(_floats(placed), clip)

    @property
    def fields(self) -> range:
        return range(1, len(self.knots))

    def columns(self, x: pd.Series) -> Array:
        values = x.to_numpy() if self.clip is None else np.clip(x.to_numpy(), self.clip[0], self.clip[1])
        return spline_basis(values, np.array(self.knots))


@dataclass(frozen=True)
class BSpline(Basis):
    """``bs()``, with formulaic's arguments. The knots hold each boundary once."""

    kind = "bs"
    knots: Floats
    degree: int
    include_intercept: bool
    extrapolation: str

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 0, MAX_DEGREE)
        check_count("The number of knots", len(self.knots), 2, MAX_DF + 2)
        check_choice("extrapolation", self.extrapolation, _EXTRAPOLATIONS)
        _check_range((self.knots[0], self.knots[-1]))
        if not (np.diff(self.knots) >= 0).all():
            raise ValueError("The knots of bs() must rise, and lie within the range of the values.")

    @classmethod
    def learn(
        cls,
        x: pd.Series,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        extrapolation: str = "raise",
    ) -> Basis:
        low, high = _bounds(x, lower_bound, upper_bound)
        if df is not None:
            if knots is not None:
                raise ValueError("Give bs() either df or knots.")
            least = check_count("degree", degree, 0, MAX_DEGREE) + bool(include_intercept)
            inner = check_count("df", df, max(least, 1), MAX_DF) - least
            values = x if extrapolation == "extend" else x[x.between(low, high)]
            knots = np.quantile(values, np.linspace(0, 1, inner + 2))[1:-1]
        return cls(
            _floats([low, *(() if knots is None else knots), high]), degree, bool(include_intercept), extrapolation
        )

    @property
    def spans_intercept(self) -> bool:  # type: ignore[override]
        return self.include_intercept

    @property
    def fields(self) -> range:
        return range(0 if self.include_intercept else 1, len(self.knots) + self.degree - 1)

    def columns(self, x: pd.Series) -> Array:
        from scipy import interpolate

        # A knot that ties with a boundary has a column of zeros, and SciPy must not see it.
        low, high = self.knots[0], self.knots[-1]
        inner = [knot for knot in self.knots if low < knot < high]
        knots = np.pad([low, *inner, high], self.degree, mode="edge")
        weights = np.eye(len(inner) + self.degree + 1, self.fields.stop, self.knots.count(low) - 1)
        spline = interpolate.BSpline(knots, weights[:, self.fields.start :], self.degree)
        return _extrapolated(spline, x, (low, high), self.extrapolation)


@dataclass(frozen=True)
class Cardinal(Basis):
    """``cr()`` and ``cc()``: natural or cyclic cubic splines, each given by its values at the knots."""

    kind = "cardinal"
    knots: Floats
    #: One row a knot, and one entry a column.
    values: tuple[Floats, ...]
    cyclic: bool
    extrapolation: str

    def __post_init__(self) -> None:
        check_knots(self.knots, "knots")
        check_choice("extrapolation", self.extrapolation, _EXTRAPOLATIONS)
        if (
            np.ndim(self.values) != 2
            or len(self.values) != len(self.knots)
            or not 0 < len(self.values[0]) <= MAX_DF + 1
        ):
            raise ValueError("A cubic spline needs its values at each knot.")

    @classmethod
    def learn(
        cls,
        x: pd.Series,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
        cyclic: bool = False,
        extrapolation: str = "extend",
    ) -> Basis:
        if (df is None) == (knots is None):
            raise ValueError("Give a cubic spline either df or knots.")
        low, high = _bounds(x, lower_bound, upper_bound)
        centred = isinstance(constraints, str) and constraints == "center"
        fixed = 0 if constraints is None else 1 if centred else len(np.atleast_2d(np.array(constraints, float)))
        if df is not None:
            count = check_count("df", df, 1 if cyclic or fixed else 2, MAX_DF) + fixed + bool(cyclic)
            knots = np.quantile(np.unique(x[x.between(low, high)]), np.linspace(0, 1, count))[1:-1]
        placed = _floats(check_knots([low, *np.unique(knots), high], "knots"))
        values = np.eye(len(placed) - bool(cyclic))[np.arange(len(placed)) % (len(placed) - bool(cyclic))]
        free = cls(placed, tuple(map(_floats, values)), bool(cyclic), extrapolation)
        if not fixed:
            return free
        sums = np.atleast_2d(free.columns(x).mean(axis=0) if centred else np.array(constraints, float))
        values = values @ np.linalg.qr(sums.T, mode="complete")[0][:, fixed:]
        return cls(placed, tuple(map(_floats, values)), bool(cyclic), extrapolation)

    @property
    def fields(self) -> range:
        return range(1, len(self.values[0]) + 1)

    def columns(self, x: pd.Series) -> Array:
        from scipy import interpolate

        ends = self.knots[0], self.knots[-1]
        spline = interpolate.CubicSpline(self.knots, self.values, bc_type="periodic" if self.cyclic else "natural")

        def straight_beyond(values: Array) -> Array:
            inside = np.clip(values, *ends)
            return spline(inside) + spline(inside, 1) * (values - inside)[:, None]

        return _extrapolated(spline if self.cyclic else straight_beyond, x, ends, self.extrapolation)


@dataclass(frozen=True)
class Polynomial(Basis):
    """``poly()``: Pₖ₊₁ = (x − alphaₖ)·Pₖ − (normₖ / normₖ₋₁)·Pₖ₋₁, each over √normₖ. With no norms, plain powers."""

    kind = "poly"
    degree: int
    alpha: Floats | None
    norm: Floats | None

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, MAX_DEGREE)
        if self.norm is not None and not (
            len(self.alpha or ()) == self.degree == len(self.norm) - 1 and min(self.norm) > 0
        ):
            raise ValueError("An orthogonal polynomial needs a centre and a positive norm for each degree.")

    @classmethod
    def learn(cls, x: pd.Series, degree: int = 1, raw: bool = False) -> Basis:
        if check_count("degree", degree, 1, MAX_DEGREE) and raw:
            return cls(degree, None, None)
        if x.nunique() <= degree:
            raise ValueError(f"{x.name!r} has too few distinct values for a polynomial of degree {degree}. Lower it.")
        values = x.to_numpy()
        alpha = []
        norm = [float(len(x))]
        before = np.zeros(len(x))
        current = np.ones(len(x))
        for k in range(degree):
            alpha.append(values @ current**2 / norm[k])
            before, current = current, (values - alpha[k]) * current - norm[k] / norm[k - 1] * before
            norm.append(current @ current)
        return cls(degree, _floats(alpha), _floats(norm))

    @property
    def fields(self) -> range:
        return range(self.degree) if self.norm is None else range(1, self.degree + 1)

    def columns(self, x: pd.Series) -> Array:
        values = x.to_numpy()
        if self.norm is None or self.alpha is None:
            return values[:, None] ** np.arange(1, self.degree + 1)
        terms = [np.zeros(len(x)), np.ones(len(x))]
        for k in range(self.degree):
            terms.append((values - self.alpha[k]) * terms[-1] - self.norm[k] / self.norm[k - 1] * terms[-2])
        return np.column_stack(terms[2:]) / np.sqrt(self.norm[1:])


def _cyclic(x: pd.Series, *args: Any, **options: Any) -> Basis:
    return Cardinal.learn(x, *args, **{"cyclic": True, **options})


LEARNERS: dict[str, Callable[..., Basis]] = {
    "rcs": Restricted.learn,
    "bs": BSpline.learn,
    "cr": Cardinal.learn,
    "cs": Cardinal.learn,
    "cc": _cyclic,
    "poly": Polynomial.learn,
}
KINDS: dict[str, type[Basis]] = {basis.kind: basis for basis in (Restricted, BSpline, Cardinal, Polynomial)}
_EXTRAPOLATIONS = ("raise", "clip", "na", "zero", "extend")


def _floats(values: Any) -> Floats:
    return tuple(map(float, values))


def _check_range(ends: Floats) -> None:
    if len(ends) != 2 or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(f"A spline needs two or more distinct values, but its range is {ends}. Use no spline.")


def _bounds(x: pd.Series, lower: float | None, upper: float | None) -> Floats:
    ends = _floats([x.min() if lower is None else lower, x.max() if upper is None else upper])
    _check_range(ends)
    if not x.between(*ends).any():
        raise ValueError(f"No value of {x.name!r} lies within the bounds {ends} of its spline. Widen them.")
    return ends


def _extrapolated(spline: Callable[[Array], Array], x: pd.Series, ends: tuple[float, float], how: str) -> Array:
    values = x.to_numpy()
    outside = (values < ends[0]) | (values > ends[1])
    if how in ("raise", "na"):
        problem = f"is beyond the bounds of its spline, {ends[0]:g} and {ends[1]:g},"
        refuse_rows(outside, x, problem, "Use rcs(x, df), which goes on as a straight line, or pass extrapolation=.")
    result = spline(np.clip(values, *ends) if how == "clip" else values)
    return result * ~outside[:, None] if how == "zero" else result
