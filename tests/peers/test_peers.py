"""Agreement with the results of relsurv and popEpi that freeze.py recorded. It needs no R.

Each tolerance is what one difference of convention comes to in this cohort, rounded up to one digit. The first three
conventions are under "Why other tools differ" in docs/methods.md.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from peers.counterparts import side_by_side

HERE = Path(__file__).parent


class Tolerance(NamedTuple):
    #: Absolute.
    estimate: float
    #: As a share of the peer's, or None where the two are not the same quantity or there is none.
    se: float | None


TOLERANCES = {
    # relsurv folds the population's hazard into each step, where it is integrated exactly here: the fourth decimal.
    # The standard error of a curve is the curve times that of its logarithm, and so it moves by the same share.
    "rs.surv pohar-perme": Tolerance(6e-5, 9e-5),
    "rs.surv ederer2": Tolerance(2e-4, 4e-4),
    "rs.surv hakulinen": Tolerance(6e-5, 1e-4),
    "rs.diff": Tolerance(3e-4, None),
    "rs.diff stratified": Tolerance(2e-4, None),
    # relsurv counts the calendar in days, and this library in years of 365.241 days, so a patient changes period up to
    # a day apart: the fifth decimal at most. With rates that are the same in every year, these agree to 1e-11.
    "rs.surv ederer1": Tolerance(9e-7, 2e-6),
    "cmp.rel disease": Tolerance(2e-6, 2e-6),
    "cmp.rel other": Tolerance(2e-6, None),
    "rstrans": Tolerance(1e-5, 2e-5),
    # Within an interval each tool has its own approximation to the rates and weights of exact time. That is the third
    # decimal with annual intervals, and these are monthly.
    "survtab e2": Tolerance(3e-6, 6e-6),
    "survtab pp": Tolerance(2e-4, 2e-3),
    # rsmul holds one rate through each piece of follow-up. In 3% of its pieces here, that is a neighbouring cell's.
    "rsmul": Tolerance(5e-4, 5e-5),
    # Only the rates at the deaths enter this likelihood, and they are the same. That leaves the optimisers' precision.
    "rsadd": Tolerance(1e-8, 1e-8),
}
#: Their partial likelihoods do not change if all rates are multiplied by one factor.
COX_MODELS = {"rstrans", "rsmul"}


@pytest.fixture(scope="module")
def peers():
    return pd.read_csv(HERE / "results.csv", comment="#")


@pytest.fixture(scope="module")
def compare(peers):
    """Both sides' results, after this library's rates for women and for men are multiplied by some factors."""
    patients = pd.read_csv(HERE / "patients.csv", parse_dates=["diagnosis"])
    rates = pd.read_csv(HERE / "rates.csv")

    def with_factors(women, men):
        factor = np.where(rates.sex == "female", women, men)
        return side_by_side(peers, patients, rates.assign(rate=rates.rate * factor))

    return with_factors


@pytest.fixture(scope="module")
def pairs(compare):
    return compare(1, 1)


def gaps_in_estimates(pairs, method):
    rows = pairs.loc[method]
    return (rows.estimate - rows.peer_estimate).abs()


def gaps_in_standard_errors(pairs, method):
    rows = pairs.loc[method]
    return (rows.se / rows.peer_se - 1).abs()


def test_every_recorded_result_is_compared(peers, pairs):
    assert len(pairs) == len(peers)
    assert set(peers.method) == set(TOLERANCES)


@pytest.mark.parametrize("method", TOLERANCES)
def test_estimates_agree(pairs, method):
    assert gaps_in_estimates(pairs, method).max(skipna=False) < TOLERANCES[method].estimate


@pytest.mark.parametrize("method", [method for method, tolerance in TOLERANCES.items() if tolerance.se])
def test_standard_errors_agree(pairs, method):
    assert gaps_in_standard_errors(pairs, method).max(skipna=False) < TOLERANCES[method].se


def test_the_standard_error_for_other_causes_is_larger_since_it_counts_the_mix_of_ages(pairs):
    rows = pairs.loc["cmp.rel other"]
    assert (rows.se > rows.peer_se).all()


@pytest.mark.parametrize(("women", "men"), [(1.05, 1.05), (0.95, 0.95), (1.05, 1)])
def test_an_error_of_five_per_cent_in_the_life_table_would_fail(compare, women, men):
    wrong = compare(women, men)
    for method, tolerance in TOLERANCES.items():
        if method in COX_MODELS and women == men:
            continue
        assert (gaps_in_estimates(wrong, method) > tolerance.estimate).any(), method
        # A factor for one sex only shifts the coefficient of sex in rsmul, and leaves its standard errors.
        if tolerance.se and method != "rsmul":
            assert (gaps_in_standard_errors(wrong, method) > tolerance.se).any(), method
