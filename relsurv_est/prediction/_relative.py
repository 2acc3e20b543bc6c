"""Predictions from the models that multiply the population's hazard."""

import numpy as np

from ..core._influence import summing
from ..core._kernel import slices
from ..core._types import TIE, Array
from ..core._warnings import PredictionWarning, SparseDataWarning, warn
from ..curves._relative import Baseline, RelativeCurve, from_the_end
from ..population._people import People
from ._means import Mean, Profiles, Wanted

_BATCH = 50_000


def gradient_width(curve: RelativeCurve) -> int:
    """A gradient is along the rows of the fit's ``root``, and then along the independent errors of the jumps."""
    baseline, size = curve.baseline, curve.terms.size
    if baseline is None:
        return size
    return size + len(baseline.times) + (0 if baseline.runs is None else int(baseline.runs[-1]) + 1)


def relative_means(curve: RelativeCurve, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[str, Mean]:
    assert profiles.people is not None
    baseline, size, times = curve.baseline, profiles.n_groups, wanted.times
    shape = (size, len(times))
    group = profiles.group[: len(profiles.group) * wanted.each]
    means = {
        name: Mean(
            np.zeros(shape),
            np.zeros((*shape, gradient_width(curve) * wanted.gradients)),
            np.zeros((len(group), len(times))),
            group,
        )
        for name in ("expected", "alive")
    }
    for part in slices(len(profiles.group), _BATCH):
        people = profiles.people.take(part)
        x = curve.centred(profiles.covariates[part])
        adding = summing(profiles.group[part], size, profiles.weight[part])
        risk = np.exp(x @ beta)
        for k, t in enumerate(times):
            hazard, differences = curve.exposure(people, np.zeros(len(risk)), np.full(len(risk), t))
            values = {"expected": np.exp(-people.hazard_at(times[k : k + 1])[:, 0]), "alive": np.exp(-risk * hazard)}
            for name, mean in means.items():
                mean.value[:, k] += adding @ values[name]
                if wanted.each:
                    mean.each[part, k] = values[name]
            if wanted.gradients:
                pull = summing(profiles.group[part], size, -profiles.weight[part] * values["alive"] * risk)
                gradient = pull @ (x * hazard[:, None])
                if baseline is not None:
                    gradient = _with_jumps(gradient, from_the_end((differences @ pull.T).toarray()).T, baseline)
                means["alive"].gradient[:, k] += gradient
    for mean in means.values() if wanted.each else []:
        mean.each[:] = profiles.weight[:, None] * (mean.each - mean.value[group])
    if baseline is not None:
        means["alive"].value[:, times > baseline.last_time + TIE] = np.nan
    return means


def _with_jumps(by_beta: Array, by_jump: Array, baseline: Baseline) -> Array:
    by_beta = by_beta + by_jump @ baseline.slopes
    if baseline.runs is None:
        return np.hstack([by_beta, by_jump * baseline.se])
    # What is the same for a whole run of jumps has the robust variance. The little that is left is taken as
    # independent.
    by_run = (summing(baseline.runs, int(baseline.runs[-1]) + 1, baseline.jumps) @ by_jump.T).T
    left = by_jump - (by_run / np.bincount(baseline.runs, baseline.jumps))[:, baseline.runs]
    return np.hstack([by_beta, by_run, left * baseline.se])


def warn_beyond_baseline(curve: RelativeCurve, people: People, horizon: float) -> None:
    """Warn of a gap in the follow-up, and of people whose place on the baseline's axis is past all of it."""
    if (baseline := curve.baseline) is None:
        return
    if baseline.gap < horizon:
        warn(
            f"Nobody is at risk for a while from {baseline.gap:.3g} years. The baseline hazard cannot be estimated in "
            "that gap and is taken as 0. Widen the period, or condition on surviving past the gap with given=.",
            SparseDataWarning,
        )
    if curve.axis == "population" and (
        share := (people.hazard_at(np.array([horizon])) > baseline.furthest + TIE).mean()
    ):
        warn(
            f"By time {horizon:g}, {100 * share:.2g}% of the people pass y = {-np.expm1(-baseline.furthest):.4g}, the "
            "highest that any patient was followed to. Their survival is held at its last value, which overstates it. "
            "Use earlier times, or model='power'.",
            PredictionWarning,
        )
