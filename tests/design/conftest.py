import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 200
    return pd.DataFrame(
        {
            "age": rng.uniform(20, 90, n),
            "nodes": rng.integers(0, 4, n),
            "tied": np.maximum(rng.normal(size=n), 0),
            "sex": rng.choice(["female", "male"], n),
            "stage": rng.choice(["I", "II", "III"], n),
            "flag": rng.random(n) < 0.5,
            "date": pd.Timestamp("2000") + pd.to_timedelta(rng.integers(0, 4, n) * 400, "D"),
        }
    )
