"""The HTML view that Jupyter shows. Everything that comes from the user or the data is escaped."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

_CELL = 'style="text-align:left;padding:1px 12px 1px 0;background:none"'


def html_view(
    title: str, facts: Mapping[str, object], table: pd.DataFrame | None = None, notes: Sequence[str] = ()
) -> str:
    """A title, a list of facts, a table and some notes."""

    def text(value: object) -> str:
        return escape(str(value))

    lines = "".join(
        f'<tr style="background:none"><th {_CELL}>{text(name)}</th><td {_CELL}>{text(value)}</td></tr>'
        for name, value in facts.items()
    )
    parts = [f"<p><strong>{text(title)}</strong></p>", f'<table style="margin:0 0 8px 0">{lines}</table>']
    if table is not None:
        index = not isinstance(table.index, pd.RangeIndex)
        parts.append(table.to_html(index=index, index_names=False, border=0, max_rows=40, float_format=_number))
    parts += [f"<p><em>{text(note)}</em></p>" for note in notes]
    # The classes tell MathJax that dollar signs in labels are not mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _number(value: float) -> str:
    return f"{value:.4f}" if 1e-3 <= abs(value) < 100 else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.2g}"
