"""The HTML view that Jupyter shows. Everything that comes from the user or the data is escaped."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

_CELL = 'style="text-align:left;padding:1px 12px 1px 0;background:none"'
_FORMATS = {"time": "{:g}".format, "p_value": "{:.2g}".format, "n_risk": "{:,}".format, "n_effective": "{:,.0f}".format}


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
        layout = {
            "index": not isinstance(table.index, pd.RangeIndex),
            "index_names": False,
            "border": 0,
            "max_rows": 40,
        }
        # A group may have the name of a result, and its labels come before the results.
        labels = list(table.columns).index("measure") if "measure" in table.columns else 0
        numeric = [name for name, dtype in table.dtypes.iloc[labels:].items() if dtype.kind in "iuf"]
        formats = {name: _FORMATS[name] for name in numeric if name in _FORMATS}
        html = table.to_html(float_format="{:.4f}".format, formatters=formats, na_rep="", **layout)
        parts.append(html.replace("<td>", '<td style="text-align:right;padding-left:12px">'))
    parts += [f"<p><em>{text(note)}</em></p>" for note in notes]
    # The classes tell MathJax that dollar signs in labels are not mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
