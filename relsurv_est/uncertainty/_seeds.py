"""Random numbers that depend on a seed and on their use, but not on who draws them."""

import numbers

import numpy as np

#: Each use of random numbers has its own stream, so that resample i has the same patients with and without
#: redrawn rates, and the same rates with and without resampled patients.
COHORT, RATES, JACKKNIFE, IMPUTATION = range(4)

Seed = int | np.random.Generator | np.random.RandomState | None


def stream(entropy: int, use: int, index: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(use, index)))


def entropy_of(random_state: Seed) -> int:
    """The number from which every stream of a fit is made."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(16))
    if random_state is None:
        return int.from_bytes(np.random.default_rng().bytes(16))
    if not (isinstance(random_state, numbers.Integral) and int(random_state) >= 0):
        raise ValueError(
            f"random_state must be None, a whole number of 0 or more, or a NumPy generator, not {random_state!r}."
        )
    return int(random_state)
