import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, gammaln, log_expit, log_ndtr

from relsurv_est.families._jets import Jet

T = np.array([0.3, 1.0, 4.0])
FORMULAS = {
    "arithmetic": lambda a, b: (2 - a * b) / (a + T) - b / 3 + 1 / b,
    "powers": lambda a, b: T**a + a**b + (-b) ** 2,
    "exponentials": lambda a, b: np.exp(a * b) + np.expm1(-a * T) * np.log(b) + np.log1p(a * b),
    "links": lambda a, b: expit(a - b) + log_expit(a * b - T) * log_ndtr(b - a * T) + gammaln(a + b),
    "log of a sum": lambda a, b: np.logaddexp(a * T, b**2) + np.logaddexp(0.0, a) + np.logaddexp(b, -1e30 * a),
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_derivatives_agree_with_differences(formula):
    point, steps = np.array([[0.7, 1.1, 2.0], [1.3, 0.4, 0.9]]), 1e-4 * np.eye(2)[:, :, None]
    jet = formula(*Jet.variables(point, second=True))
    assert_allclose(jet.value, formula(*point), rtol=1e-12)
    for j, a in enumerate(steps):
        assert_allclose(jet.first[j], (formula(*point + a) - formula(*point - a)) / 2e-4, rtol=1e-6)
        for k, b in list(enumerate(steps))[j:]:
            corners = [formula(*point + one * a + other * b) * one * other for one in (1, -1) for other in (1, -1)]
            assert_allclose(jet.second[j, k], sum(corners) / 4e-8, rtol=1e-4, atol=1e-6)


def test_a_function_without_a_rule_is_refused():
    with pytest.raises(TypeError, match="sin"):
        np.sin(*Jet.variables([T], second=False))
