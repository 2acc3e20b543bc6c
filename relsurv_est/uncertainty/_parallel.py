"""Running many evaluations through joblib, in batches, with results that do not depend on who ran them."""

import pickle
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from ..core._kernel import one_blas_thread, slices
from ..core._types import Array

#: Patients × evaluations in a batch: long enough to hide joblib's overhead, short enough for Ctrl-C to be prompt.
_BATCH_WORK = 100_000
#: The progress bar appears after this many seconds.
_PATIENCE = 3


def _batch(task: Callable[[int], Array], indices: slice) -> Array:
    with one_blas_thread():
        return np.array([task(index) for index in range(indices.start, indices.stop)])


def run(task: Callable[[int], Array], count: int, n_patients: int, n_jobs: int | None, progress: bool) -> Array:
    """``task(0)`` to ``task(count − 1)``, stacked.

    The kernels release the GIL, so the default is a thread for each core; ``joblib.parallel_config`` overrides it.
    """
    from tqdm import tqdm

    # Asked with a preference, joblib would report one job even when none is configured.
    backend, configured = get_active_backend(prefer="threads")[0], get_active_backend()[1]
    if n_jobs is None:
        n_jobs = -1 if configured is None else configured
    shared: Any = task
    if (client := getattr(backend, "client", None)) is not None:
        # As a Dask task, the cohort goes to each worker once and, unlike scattered data, outlives a dead worker.
        import cloudpickle

        shared = client.submit(pickle.loads, cloudpickle.dumps(task), pure=False)
    size = int(np.clip(_BATCH_WORK // n_patients, 1, 10))
    if not getattr(backend, "supports_sharedmem", False):
        size = min(5 * size, max(1, count // (4 * effective_n_jobs(n_jobs))))
    results = []
    bar = tqdm(total=count, unit="fit", delay=_PATIENCE, leave=False, disable=not progress)
    # A refitted estimator would repeat, for every resample, the warnings that its first fit gave.
    with bar, one_blas_thread(), warnings.catch_warnings(action="ignore"):
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)
        for result in parallel(delayed(_batch)(shared, indices) for indices in slices(count, size)):
            results.append(result)
            bar.update(len(result))
    return np.concatenate(results)
