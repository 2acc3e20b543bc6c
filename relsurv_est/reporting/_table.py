"""A summary as a table to publish."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..core._checks import check_number, listed, suggestion
from ..core._types import Array
from ._formatted import FormattedTable
from ._notes import own_column
from ._results import NOT_ESTIMABLE, Results

SUPPRESSED = "*"

#: The entries of a summary's ``attrs`` that the note repeats.
_FACTS = (
    *("method", "model", "options", "standard", "strata", "people", "prediction"),
    *("life table", "reference table", "period", "uncertainty"),
)
#: Those facts of a life table that tell how its file was read, which a reader of the note does not need.
_READING = ("sheet ", "column ", "unit ", "checked against ", "left out ")
_METHODS = {
    "PoharPerme": "net survival by the Pohar Perme estimator",
    "EdererI": "Ederer I",
    "EdererII": "Ederer II",
    "StandardizedRS": "standardised relative survival of Sasieni and Brentnall",
    "ReferenceAdjustedCrude": "non-parametric crude probabilities",
    "FlexibleParametricRS": "flexible parametric model",
    "PiecewiseExcessRS": "piecewise constant excess hazard model",
    "PenalizedExcessRS": "penalised excess hazard model",
    "MultiplicativeRS": "multiplicative model",
    "TransformedRS": "regression on the transformed time scale",
    "IndividualRS": "individual relative survival",
}
_COUNTS = {
    "n_risk": "patients at risk",
    "n_effective": "effective patients at risk",
    "n_patients": "patients",
    "n_deaths": "deaths",
}


def format_table(
    summary: pd.DataFrame,
    *,
    by: Hashable | Sequence[Hashable] | None = None,
    digits: int | None = None,
    intervals: bool = True,
    suppress_below: float | None = None,
    count: Hashable = "n_risk",
    flags: bool = True,
    show_counts: bool = False,
) -> FormattedTable:
    """Lay out a summary for publication: a row for each group, a column for each time, and a note.

    Probabilities are in per cent and their differences in percentage points. Years, hazards, ratios and totals keep
    their own units, and coefficients are shown as ratios where they have one. A number that could not be estimated
    is shown as ``NE``.

    Parameters
    ----------
    summary : DataFrame
        From ``summary``, ``contrast``, ``quantile`` or ``coefficients`` of any estimator or strategy. Its ``attrs``
        give the note.
    by : str or list of str, optional
        The columns that label the rows. By default those before ``estimate``, and any later ones that hold text.
    digits : int, optional
        Decimal places. By default 1 for per cent and totals, 2 for years and ratios, and 4 for hazards.
    intervals : bool
        Whether each estimate is followed by its confidence interval.
    suppress_below : float, optional
        Show ``*`` in place of every cell whose ``count`` is less than this.
    count : str
        The column that ``suppress_below`` reads: ``"n_risk"``, ``"n_effective"``, ``"n_patients"``, ``"n_deaths"``
        or one that you added.
    flags : bool
        Whether a flagged cell gets a mark for each reason, which the note explains.
    show_counts : bool
        Whether to add columns with the number of patients, and of deaths by each time.

    Returns
    -------
    DataFrame
        Of strings, with the attribute ``note``, which you may change. Its ``to_excel``, ``to_html``, ``to_latex``
        and ``to_markdown`` write the note under the table. They and ``to_csv`` keep every label as plain text.

    Examples
    --------
    >>> summary = pd.DataFrame({"sex": ["female", "male"], "measure": "relative_survival", "time": 5.0})
    >>> format_table(summary.assign(estimate=[0.721, 0.68], lower=[0.7, 0.655], upper=[0.742, 0.704]))
                     5 years
    sex
    female  72.1 (70.0-74.2)
    male    68.0 (65.5-70.4)
    <BLANKLINE>
    Relative survival (%), with confidence intervals.
    """
    results = Results.read(summary, by)
    intervals = intervals and bool(results.rows[["lower", "upper"]].notna().any(axis=None))
    cells = results.cells(digits, intervals=intervals)
    hidden = pd.Series(False, cells.index)
    if suppress_below is not None:
        hidden = _counts(results.source, count) < check_number("suppress_below", suppress_below)
    marks: list[str] = []
    if flags:
        each, marks = results.marks(~hidden)
        cells = cells + each
    cells = cells.mask(hidden, SUPPRESSED)
    if hidden.any():
        what = _COUNTS.get(str(count), f"in {count}")
        marks.append(f"Cells marked {SUPPRESSED} are suppressed: fewer than {suppress_below:g} {what}.")
    if cells.str.contains(NOT_ESTIMABLE).any():
        reached = " or not reached" if results.rows["probability"].notna().any() else ""
        marks.append(f"{NOT_ESTIMABLE}: not estimable{reached}.")
    table = _laid_out(results, cells)
    if show_counts:
        _add_counts(table, results, hidden)
    table.note = " ".join([_contents(results, intervals), *_provenance(results.about), *marks])
    return table


def _counts(source: pd.DataFrame, count: Hashable) -> pd.Series:
    """A cell whose count is unknown can be neither shown nor hidden in good faith."""
    remedy = (
        "Models and contrasts give no counts. Add your own, as in "
        "summary.assign(patients=summary['area'].map(data['area'].value_counts())), and pass count='patients'."
    )
    if count not in source.columns:
        raise ValueError(
            f"suppress_below needs counts, and the summary has no column {count!r}.{suggestion(count, source.columns)} "
            + remedy
        )
    counts = pd.to_numeric(source[count].astype(object), errors="coerce").astype(float)
    if counts.isna().any():
        raise ValueError(
            f"suppress_below needs a count in every row, and {count!r} holds "
            f"{listed(source[count][counts.isna()].unique())}. {remedy}"
        )
    return counts


def _add_counts(table: FormattedTable, results: Results, hidden: pd.Series) -> None:
    """The counts behind a suppressed cell are suppressed too, and so is the size of a group that shows nothing."""

    def laid_out(name: str) -> FormattedTable:
        counts = own_column(results.source, name)
        if counts is None:
            raise ValueError(
                f"show_counts=True needs the column {name!r}, which only the summaries and centiles of non-parametric "
                "estimators have. Leave it out, or add your own."
            )
        texts = counts.map(lambda count: "" if pd.isna(count) else f"{count:,.0f}")
        return _laid_out(results, texts.astype(object).mask(hidden, SUPPRESSED))

    def size(texts: Array) -> str:
        return " / ".join(dict.fromkeys(text for text in texts if text not in ("", SUPPRESSED))) or SUPPRESSED

    table.insert(0, "Patients", [size(texts) for texts in laid_out("n_patients").to_numpy()])
    for heading, deaths in laid_out("n_deaths").items():
        table[f"Deaths, {str(heading).lower()}"] = deaths.to_numpy()


def _laid_out(results: Results, cells: pd.Series) -> FormattedTable:
    """Groups keep the summary's order and times ascend. The measure labels the rows if there are several."""
    rows, labels = results.rows, results.groups
    measures = rows["unit"].map(lambda unit: unit.label)
    if measures.nunique() > 1 or labels.columns.empty:
        labels = pd.concat([labels, measures.rename("measure")], axis=1)
    codes, levels = zip(*(pd.factorize(labels[name]) for name in labels), strict=True)
    index = pd.MultiIndex(levels, codes, names=[str(name) for name in labels])
    headings = rows["heading"].replace("", "Overall" if rows["heading"].any() else "Estimate")
    columns = headings[rows.sort_values(["given", "time", "probability"]).index].unique()
    lines = index.take(pd.DataFrame(dict(enumerate(codes))).sort_values(list(range(len(codes)))).index).unique()
    table = FormattedTable("", lines if lines.nlevels > 1 else lines.get_level_values(0), columns, dtype=object)
    for position, heading in enumerate(columns):
        own = (headings == heading).to_numpy()
        table.iloc[lines.get_indexer(index[own]), position] = cells[own].to_numpy()
    return table


def _contents(results: Results, intervals: bool) -> str:
    """The note's first words: what the numbers are."""
    labels = results.rows["unit"].map(lambda unit: unit.label).unique()
    words = (
        (labels[0] if len(labels) == 1 else "Estimates")
        + results.condition
        + (f", with {results.interval_name}." if intervals else ".")
    )
    if (results.rows["comparison"] == "").all():
        return words
    return f"{words} Each group is compared with {results.reference or 'a reference group'}."


def _provenance(about: Mapping[Hashable, Any]) -> list[str]:
    """A sentence for each fact that the summary carries."""
    facts = {name: str(about[name]) for name in _FACTS if name in about}
    for name, text in facts.items():
        if text.startswith("RateTable(") and text.endswith(")"):
            parts = text.removeprefix("RateTable(")[:-1].replace("'", "").split("; ")
            facts[name] = "; ".join(part for part in parts if not part.startswith(_READING))
        elif name == "method":
            facts[name] = _METHODS.get(text, text)
        elif text.startswith("Standard.icss("):
            facts[name] = f"International Cancer Survival Standard {text.removeprefix('Standard.icss(')[0]}"
    return [f"{name.capitalize()}: {text}." for name, text in facts.items()]
