"""The saved forms of a fit: its curve, and its coefficients with their covariance."""

from typing import NamedTuple

import numpy as np

from ..core._types import Array
from ..curves._grid import TimeGrid
from ..curves._log_hazard import LogHazardCurve
from ..curves._relative import Baseline, RelativeCurve
from ..curves._spline import LINKS, LogTimeSplines, SplineCurve
from ..curves._step import StepCurve
from ..design._additive import AdditiveDesign
from ..design._saved import read_additive, read_linear, read_plain, read_terms, write_covariates, write_terms
from ..design._splines import MAX_DF
from ..design._terms import Covariates
from ..documents._archive import Document
from ..documents._entry import Entry
from ..fitting._basis import OrthogonalBasis
from ..fitting._counts import CountFit
from ..fitting._fit import Curve, Fit
from ..fitting._penalised import SmoothResult

#: No follow-up is longer, in years.
LONGEST = 1000
#: What each curve that is built on the population's hazard is called, by its axis.
_RELATIVE = {"constant": "constant_ratio", "time": "cox_ratio", "population": "cox_transformed"}
_SMOOTH_RESULTS = ("edf", "statistic", "df", "p_value", "sd", "sd_lower", "sd_upper")


def write_fit(fit: Fit) -> Document:
    return {
        "covariates": write_covariates(fit.design),
        "curve": _write_curve(fit.curve),
        "terms": write_terms(fit.curve.terms),
        **_write_estimates(fit),
    }


def read_fit(entry: Entry, curves: tuple[str, ...], *, converged: bool) -> Fit:
    """``curves`` are the kinds that this model can have. Only a fit that converged is sure to have a covariance."""
    kind = entry["curve"]["kind"].choice(curves)
    covariates = entry["covariates"]
    additive = covariates["kind"].choice(["additive" if kind == "additive_log_hazard" else "linear"]) == "additive"
    design = read_additive(covariates) if additive else read_linear(covariates)
    curve = _read_curve(entry["curve"], entry["terms"], design, converged=converged)
    runs = curve.baseline.runs if isinstance(curve, RelativeCurve) and curve.baseline else None
    plain = design.plain if isinstance(design, AdditiveDesign) else design
    estimates = _read_estimates(entry, curve.terms.size, len(plain.names), converged=converged)
    rows = curve.terms.size + (0 if runs is None or not np.isfinite(estimates.root).all() else runs[-1] + 1)
    entry["covariance_root"].require(len(estimates.root) == rows, f"have {rows} rows")
    entry["reported"].require(not estimates.shown[len(curve.terms.names) :].any(), "leave out the random levels")
    return Fit(design=design, curve=curve, **estimates._asdict())


def write_count_fit(fit: CountFit) -> Document:
    terms = write_terms(fit.design.layout[0]) if isinstance(fit.design, AdditiveDesign) else None
    return {"covariates": write_covariates(fit.design), "terms": terms, **_write_estimates(fit)}


def read_count_fit(entry: Entry, *, converged: bool) -> CountFit:
    if entry["covariates"]["kind"].choice(("plain", "additive")) == "plain":
        plain = read_plain(entry["covariates"])
        design = None
        size = len(plain.names)
    else:
        design = read_additive(entry["covariates"])
        timeless = design.sparse is None and not any(block.times for block in design.blocks)
        entry["covariates"].require(timeless, "have no functions of time and no random_levels")
        plain = design.plain
        size = read_terms(entry["terms"], design, 1).size
    estimates = _read_estimates(entry, size, len(plain.names), converged=converged)
    entry["covariance_root"].require(len(estimates.root) == size, f"have {size} rows")
    return CountFit(design=design or plain, **estimates._asdict())


class _SavedEstimates(NamedTuple):
    beta: Array
    root: Array
    shown: Array
    aliasing: OrthogonalBasis | None
    smooths: tuple[SmoothResult, ...]


def _write_estimates(fit: Fit | CountFit) -> Document:
    basis = fit.aliasing
    return {
        "coefficients": fit.beta.tolist(),
        "covariance_root": fit.root,
        "reported": fit.shown.tolist(),
        "aliasing": basis and {"kept": basis.kept.tolist(), "to_basis": basis.transform, "from_basis": basis.inverse},
        "smooths": [{key: getattr(smooth, key) for key in ("name", *_SMOOTH_RESULTS)} for smooth in fit.smooths],
    }


def _read_estimates(entry: Entry, size: int, n_plain: int, *, converged: bool) -> _SavedEstimates:
    basis = None
    if saved := entry["aliasing"]:
        kept = saved["kept"].flags(n_plain)
        rank = int(kept.sum())
        basis = OrthogonalBasis(
            kept, saved["to_basis"].array((n_plain, rank)), saved["from_basis"].array((rank, n_plain))
        )
    return _SavedEstimates(
        beta=entry["coefficients"].numbers(size),
        root=entry["covariance_root"].array((None, None), finite=converged),
        shown=entry["reported"].flags(size),
        aliasing=basis,
        smooths=tuple(
            SmoothResult(smooth["name"].text(), **{key: smooth[key].any_number() for key in _SMOOTH_RESULTS})
            for smooth in entry["smooths"].items()
        ),
    )


def _write_curve(curve: Curve) -> Document:
    if isinstance(curve, RelativeCurve):
        return {"kind": _RELATIVE[curve.axis], "baseline": curve.baseline and _write_baseline(curve.baseline)}
    if isinstance(curve, StepCurve):
        return {"kind": "piecewise", "breaks": curve.breaks.tolist()}
    if isinstance(curve, SplineCurve):
        return {"kind": "spline", "scale": curve.scale, **_write_splines(curve.splines), "earliest": curve.earliest}
    assert isinstance(curve, LogHazardCurve)
    grid = {"panel_edges": curve.grid.edges.tolist(), "panel_offset": curve.grid.offset, "earliest": curve.earliest}
    if isinstance(curve.functions, LogTimeSplines):
        return {"kind": "spline_log_hazard", **_write_splines(curve.functions), **grid}
    return {"kind": "additive_log_hazard", **grid}


def _write_splines(splines: LogTimeSplines) -> Document:
    return {"log_knots": [knots.tolist() for knots in splines.knots], "cure": splines.cure}


def _read_curve(entry: Entry, saved_terms: Entry, design: Covariates | AdditiveDesign, *, converged: bool) -> Curve:
    kind = entry["kind"].text()
    if isinstance(design, AdditiveDesign):
        return LogHazardCurve(read_terms(saved_terms, design, 0), design, _read_grid(entry), _read_earliest(entry))
    if kind == "piecewise":
        breaks = entry["breaks"].rising(2, 1000, 0)
        entry["breaks"].require(breaks[0] == 0, "start at 0")
        return StepCurve(read_terms(saved_terms, design, len(breaks)), breaks)
    if axis := next((axis for axis, name in _RELATIVE.items() if name == kind), None):
        terms = read_terms(saved_terms, design, 1)
        cox = axis != "constant"
        in_order = terms.covariate.tolist() == list(range(cox, len(design.names)))
        saved_terms.require(in_order and not design.centres, "be the covariates in their order")
        baseline = _read_baseline(entry["baseline"], terms.size, converged=converged) if cox else None
        return RelativeCurve(terms, axis, baseline)
    cure = entry["cure"].flag()
    knots = tuple(own.rising(2 + cure, MAX_DF + 2, -100, 100) for own in entry["log_knots"].items(1, 2))
    splines = LogTimeSplines(knots, cure)
    terms = read_terms(saved_terms, design, 1 + sum(splines.widths))
    if kind == "spline":
        return SplineCurve(terms, entry["scale"].choice(LINKS), splines, _read_earliest(entry))
    return LogHazardCurve(terms, splines, _read_grid(entry), _read_earliest(entry))


def _read_earliest(entry: Entry) -> float:
    return entry["earliest"].number(0, LONGEST)


def _read_grid(entry: Entry) -> TimeGrid:
    return TimeGrid(entry["panel_edges"].rising(2, 1000, -200, np.log(LONGEST)), entry["panel_offset"].number(0, 1))


def _write_baseline(baseline: Baseline) -> Document:
    return {
        "times": baseline.times,
        "jumps": baseline.jumps,
        "jump_errors": baseline.se,
        "jump_slopes": baseline.slopes,
        "centre": baseline.centre.tolist(),
        "runs": baseline.runs,
        "furthest": baseline.furthest,
        "last_time": baseline.last_time,
        "first_gap": baseline.gap,
    }


def _read_baseline(entry: Entry, n_terms: int, *, converged: bool) -> Baseline:
    times = entry["times"].array((None,))
    entry["times"].require(len(times) and times[0] >= 0 and (np.diff(times) >= 0).all(), "rise from 0 or more")
    jumps, se = (entry[key].array(times.shape, finite=converged) for key in ("jumps", "jump_errors"))
    entry.require(not ((jumps < 0) | (se < 0)).any(), "have no negative jumps or errors")
    runs = entry["runs"].positions(times.shape, len(times)) if entry["runs"] else None
    in_order = runs is None or (runs[0] == 0 and np.isin(np.diff(runs), (0, 1)).all())
    entry["runs"].require(in_order, "count up from 0")
    return Baseline(
        times=times,
        jumps=jumps,
        se=se,
        slopes=entry["jump_slopes"].array((len(times), n_terms), finite=converged),
        centre=entry["centre"].numbers(n_terms),
        runs=runs,
        furthest=entry["furthest"].number(0),
        last_time=entry["last_time"].number(0, LONGEST),
        gap=entry["first_gap"].any_number(),
    )
