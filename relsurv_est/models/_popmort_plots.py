"""Raw rates against redrawn ones."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns._bands import bands
from ..core._checks import check_choice, check_count
from ..core._types import Array
from ..population._records import Records
from ..population._surface import RATE_LABEL
from ..population._table import RateTable, mortality_of
from ..reporting._style import PALETTE, group_label, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RawCounts(NamedTuple):
    cells: pd.DataFrame
    deaths: Array
    exposure: Array


def plot_draws(
    table: RateTable,
    raw_counts: RawCounts,
    over: str,
    where: dict[str, Any],
    *,
    n_draws: int,
    random_state: int | None,
    ax: "Axes | None",
) -> "Axes":
    counts, deaths, exposure = raw_counts
    axes = {"age": table.ages} if table.years is None else {"age": table.ages, "year": table.years}
    check_choice("over", over, list(axes))
    fixed: dict[Any, Any] = {name: levels[0] for name, levels in table.strata.items()}
    fixed |= {name: int(values[len(values) * 3 // 4]) for name, values in axes.items() if name != over}
    for name in where:
        check_choice("A keyword", name, list(fixed))
    fixed |= where

    def cells(frame: pd.DataFrame) -> Array:
        return Records(frame, "age", "year", None).place(mortality_of(table).axes, mortality_of(table).rates).cells(0.0)

    line = cells(pd.DataFrame({over: axes[over], **fixed}))
    observed = cells(counts.assign(**{name: bands(counts[name])[0] for name in axes}))
    died, lived = (np.bincount(observed, amount, mortality_of(table).rates.size)[line] for amount in (deaths, exposure))
    rng = np.random.default_rng(random_state)
    draws = [
        mortality_of(table).drawn(rng).rates.ravel()[line] for _ in range(check_count("n_draws", n_draws, 1, 10_000))
    ]

    ax = new_axes(ax)
    drawn = ax.plot(axes[over], np.transpose(draws), color=PALETTE[0], alpha=max(0.06, 1 / n_draws), linewidth=0.8)
    fitted = ax.plot(axes[over], mortality_of(table).rates.ravel()[line], color="black", linewidth=1)
    # On the log axis that ages need, a cell with no deaths has no place.
    shown = (lived > 0) & ((died > 0) | (over == "year"))
    raw = ax.plot(axes[over][shown], died[shown] / lived[shown], "o", color=PALETTE[1], markersize=3)
    hidden = int(((lived > 0) & ~shown).sum())
    legend = ax.legend(
        [raw[0], fitted[0], drawn[0]],
        ["Raw" + (f" ({hidden} zeros not shown)" if hidden else ""), "Fitted", "Redrawn"],
        frameon=False,
    )
    legend.get_lines()[-1].set_alpha(1)
    ax.set(xlabel="Age (years)" if over == "age" else "Calendar year", ylabel=RATE_LABEL, title=group_label(fixed))
    ax.set_yscale("log" if over == "age" else "linear")
    ax.locator_params(axis="x", integer=True)
    return ax
