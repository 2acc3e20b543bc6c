"""Fitting a population model at every combination of some degrees of freedom."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping

import pandas as pd

MOST_FITS = 1000


def grid_of_fits(
    template: str, df: Mapping[str, Iterable[int]], figures: Callable[[str], Mapping[str, float]]
) -> pd.DataFrame:
    """``figures`` fits a formula, and gives its row of the table."""
    if not df or any(f"{{{name}}}" not in template for name in df):
        raise ValueError(
            "Each keyword needs its placeholder in the formula: df_grid(X, a=range(1, 6)) for 'rcs(age, {a})'."
        )
    choices = [
        list(itertools.islice(own, MOST_FITS + 1)) if isinstance(own, Iterable) else [own] for own in df.values()
    ]
    if math.prod(map(len, choices)) > MOST_FITS:
        raise ValueError(
            f"This grid has over {MOST_FITS:,} combinations, which is the limit. Try fewer, or let the data "
            "choose, with s(age) or te(age, year)."
        )
    results = []
    for values in itertools.product(*choices):
        formula = template
        chosen = dict(zip(df, values, strict=True))
        for name, value in chosen.items():
            formula = formula.replace(f"{{{name}}}", str(value))
        results.append({**chosen, **figures(formula)})
    table = pd.DataFrame(results)
    return table.assign(delta_aic=table["aic"] - table["aic"].min(), delta_bic=table["bic"] - table["bic"].min())
