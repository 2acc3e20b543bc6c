"""What every model fitted by maximum likelihood reports in the same way."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..core._checks import as_list, check_choice
from ..core._intervals import interval
from ..core._significance import ChiSquaredTest, chi_squared_test
from ..core._types import Array
from ..design._additive import AdditiveDesign
from ..fitting._penalised import SmoothResult
from ..reporting._coefficients import plot_coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Maximum(NamedTuple):
    log_likelihood: float
    n_parameters: int
    converged: bool
    penalised: bool


def information_criteria(log_likelihood: float, edf: float, n_observations: int) -> tuple[float, float]:
    """AIC and BIC."""
    return -2 * log_likelihood + 2 * edf, -2 * log_likelihood + float(np.log(n_observations)) * edf


def refuse_other_class(one: object, other: object) -> None:
    if type(other) is not type(one):
        raise ValueError(f"A {type(one).__name__} can be tested only against another, not a {type(other).__name__}.")


def likelihood_ratio(small: Maximum, large: Maximum, dispersion: float = 1.0) -> ChiSquaredTest:
    if small.penalised or large.penalised:
        raise ValueError(
            "With smooths or random effects the likelihood ratio is not chi-squared. Compare aic_, or see smooths()."
        )
    if not (small.converged and large.converged):
        raise ValueError("One of the fits did not converge, so its likelihood is no maximum. Simplify that model.")
    statistic = 2 * (large.log_likelihood - small.log_likelihood) / dispersion
    if small.n_parameters == large.n_parameters or statistic < -1e-6:
        raise ValueError("Neither fit is nested in the other, so the test does not apply. Compare their aic_.")
    return chi_squared_test(max(statistic, 0), large.n_parameters - small.n_parameters)


def coefficient_plot(
    table: pd.DataFrame,
    terms: str | Sequence[str] | None,
    baseline: Collection[str],
    ratio_label: str | None,
    ax: "Axes | None",
) -> "Axes":
    """By default the terms that are ratios and not the ``baseline``'s; or, if there are none, the other effects."""
    effects = ~table.index.get_level_values("term").isin(list(baseline))
    table = table.set_axis([" ".join(map(str, key)) if isinstance(key, tuple) else key for key in table.index])
    for term in as_list(terms):
        check_choice("terms", term, list(table.index))
    ratios = table.index[effects & table["ratio"].notna()]
    table = table.loc[as_list(terms) or list(ratios) or list(table.index[effects]) or list(table.index)]
    return plot_coefficients(table, ratio_label if table["ratio"].notna().all() else None, ax)


def smooths_table(results: Sequence[SmoothResult]) -> pd.DataFrame:
    return pd.DataFrame(list(results), columns=SmoothResult._fields).set_index("name").rename_axis("term").astype(float)


def random_effects_table(design: object, beta: Array, root: Array, term: str | None, level: float) -> pd.DataFrame:
    """One row a level, indexed by the level or, if there are several random effects, by the term and the level."""
    tables = {}
    for smooth in design.layout[1] if isinstance(design, AdditiveDesign) else []:
        if isinstance(design, AdditiveDesign) and (groups := design.random_levels(smooth)) is not None:
            estimate = beta[smooth.columns]
            se = np.linalg.norm(root[smooth.columns], axis=1)
            lower, upper = interval(estimate, se, "amount", level)
            columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
            tables[smooth.name] = pd.DataFrame(columns, index=pd.Index(groups.shown_levels, name=groups.label))
    if not tables:
        raise ValueError("This model has no random effects. Add one to the formula, as in re(hospital).")
    if term is not None:
        check_choice("term", term, list(tables))
    if term is not None or len(tables) == 1:
        return tables[term or next(iter(tables))]
    return pd.concat(tables, names=["term", "level"])
