"""The saved forms of a fit: its design, its family, and its coefficients with their covariance."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..core._types import Array
from ..design._additive import AdditiveDesign
from ..design._saved import read_additive, read_plain, read_terms, write_covariates, write_terms
from ..documents._archive import Document
from ..documents._entry import Entry
from ..fitting._basis import OrthogonalBasis
from ..fitting._counts import CountFit
from ..fitting._family import Family
from ..fitting._fit import Fit
from ..fitting._penalised import SmoothResult

_SMOOTH_RESULTS = ("edf", "statistic", "df", "p_value", "sd", "sd_lower", "sd_upper")


def write_fit(fit: Fit) -> Document:
    return {
        "covariates": write_covariates(fit.design),
        "curve": fit.family.to_state(),
        "terms": write_terms(fit.family.terms),
        **_write_estimates(fit),
    }


def read_fit(entry: Entry, families: Mapping[str, type[Family]], *, converged: bool) -> Fit:
    """``families`` are those that this model can have. Only a fit that converged is sure to have a covariance."""
    kind = families[entry["curve"]["kind"].choice(families)]
    design = kind.read_design(entry["covariates"])
    family = kind.from_state(entry["curve"], entry["terms"], design, converged=converged)
    estimates = _read_estimates(entry, family.terms.size, len(design.plain_names), converged=converged)
    rows = family.n_correlated if np.isfinite(estimates.root).all() else family.terms.size
    entry["covariance_root"].require(len(estimates.root) == rows, f"have {rows} rows")
    entry["reported"].require(not estimates.shown[len(family.terms.names) :].any(), "leave out the random levels")
    return Fit(design=design, family=family, **estimates._asdict())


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
