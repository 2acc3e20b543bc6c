"""A model's standard errors by finite differences, to check its gradients against."""

import copy
from dataclasses import replace

import numpy as np

from relsurv_est.models._regression import predictor_of, restore


def delta_method_errors(model, estimates):
    """``estimates`` makes a summary of a model, whose coefficients are moved along each column of their root."""
    predictor = predictor_of(model)

    def moved(step):
        fit = copy.copy(model)
        restore(
            fit, replace(predictor, estimation=None, fit=replace(predictor.fit, beta=predictor.fit.beta + step)), {}
        )
        return estimates(fit).estimate.to_numpy()

    slopes = [(moved(1e-4 * column) - moved(-1e-4 * column)) / 2e-4 for column in predictor.fit.root.T]
    return np.linalg.norm(slopes, axis=0)
