import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, gammaln, log_expit, log_ndtr

from relsurv_est.families._jets import Jet

T = np.array([0.3, 1.0, 4.0])
FORMULAS = {
    "arithmetic": lambda a, b: (2 - a * b) / (a + T) - b / 3 + 1 / b,
    "powers": lambda a, b: T**a + a**b + (-b) ** 2,
    "roots": lambda a, b: np.sqrt(a + b) * np.square(a),
    "a sum with nothing": lambda a, b: np.logaddexp(a * b, -np.inf) + np.logaddexp(np.array([-np.inf, 0, 1]), b**3),
    "exponentials": lambda a, b: np.exp(a * b) + np.expm1(-a * T) * np.log(b) + np.log1p(a * b),
    "links": lambda a, b: expit(a - b) + log_expit(a * b - T) * log_ndtr(b - a * T) + gammaln(a + b),
    "log of a sum": lambda a, b: np.logaddexp(a * T, b**2) + np.logaddexp(0.0, a) + np.logaddexp(b, -1e30 * a),
}


@np.errstate(invalid="ignore")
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


@pytest.mark.parametrize("function", [np.sin, lambda x: np.where(T > 1, x, 0), lambda x: np.add(T, x, out=T.copy())])
def test_a_function_without_a_rule_is_refused(function):
    with pytest.raises(TypeError, match="may use add, multiply"):
        function(*Jet.variables([T], second=False))


def test_whole_powers_have_derivatives_at_0_and_a_sum_in_place_leaves_the_variable():
    (x,) = Jet.variables([np.zeros(1)], second=True)
    total = x
    total += x**0 + x**1 + x**2
    assert (total.value, total.first[0], total.second[0, 0], x.value) == (1, 2, 2, 0)
