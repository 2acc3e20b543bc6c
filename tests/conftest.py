import importlib.util
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import relsurv_est as rs

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("lifelines") and importlib.util.find_spec("lifelines") is None:
        pytest.skip("lifelines is not installed")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def us():
    return rs.datasets.load_us_rates()


@pytest.fixture(scope="session")
def _cohort(us):
    excess = rs.datasets.ExcessHazard(ratios={"stage": {"late": 2.0}})
    shares = {"stage": {"early": 0.6, "late": 0.4}}
    return rs.datasets.simulate_cohort(
        1200, us, excess=excess, shares=shares, age_mean=66, age_range=(20, 84), random_state=1
    )


@pytest.fixture
def cohort(_cohort):
    return _cohort.copy()


@pytest.fixture(scope="session")
def counts(us):
    return rs.datasets.simulate_population(us, 20_000, random_state=2)


@pytest.fixture(scope="session")
def smooth(counts):
    return rs.PopMortModel("deaths ~ rcs(age, 3) + year + sex").fit(counts).rate_table()


@pytest.fixture
def public_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not here")
    return folder
