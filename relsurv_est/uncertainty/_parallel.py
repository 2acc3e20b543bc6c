"""Running many evaluations through joblib, in batches, with results that do not depend on who ran them."""

import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np
import sklearn
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from ..core._kernel import one_blas_thread, slices, thread_map
from ..core._warnings import Notice, UncertaintyWarning, held_warnings, warn

if TYPE_CHECKING:
    from tqdm import tqdm

Result = TypeVar("Result")

#: Patients × evaluations in a batch: long enough to hide joblib's overhead, short enough for Ctrl-C to be prompt.
_BATCH_WORK = 100_000
#: The progress bar appears after this many seconds.
_PATIENCE = 3
#: The seconds between its updates on a terminal, and in a log, where each one stays.
_ON_TERMINAL, _IN_LOG = 0.1, 5.0


class FailureWarning(UncertaintyWarning):
    """A resample raised an exception. Of the warnings that tasks give, only the first of these reaches the user."""


class _Outputs(NamedTuple, Generic[Result]):
    results: list[Result]
    failure: Notice | None


def _batch(task: Callable[[int], Result], indices: slice, config: Mapping[str, object]) -> _Outputs[Result]:
    # A refitted estimator would repeat, for every resample, the warnings that its first fit gave.
    with one_blas_thread(), sklearn.config_context(**config), held_warnings() as notices:
        results = [task(index) for index in range(indices.start, indices.stop)]
    return _Outputs(results, next((notice for notice in notices if notice.category is FailureWarning), None))


@cache
def _bar_class() -> "type[tqdm]":
    """tqdm's own class would start a thread that never ends, and fix the start method of ``multiprocessing``."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


def progress_bar(total: int, unit: str, *, shown: bool) -> "tqdm":
    """A bar that appears once a run has proved long."""
    pause = _ON_TERMINAL if getattr(sys.stderr, "isatty", bool)() else _IN_LOG
    hidden = not shown or sys.stderr is None
    return _bar_class()(
        total=total, unit=unit, delay=_PATIENCE, mininterval=pause, miniters=1, leave=False, disable=hidden
    )


@dataclass(frozen=True)
class Workers:
    """The kernels release the GIL, so the default is a thread for each core; ``joblib.parallel_config`` overrides."""

    n_jobs: int | None
    progress: bool

    def map(
        self, task: Callable[[int], Result], count: int, *, cost: int, unit: str = "fit", units: int | None = None
    ) -> list[Result]:
        """``task(0)`` to ``task(count − 1)``, each about as much work as an estimate from ``cost`` patients.

        Together they make so many ``units`` on the progress bar; by default, one each.
        """
        results: list[Result] = []
        failure = None
        units = units or count
        with progress_bar(units, unit, shown=self.progress) as bar, one_blas_thread():
            for batch in self._batches(task, count, cost):
                results += batch.results
                failure = failure or batch.failure
                bar.update(len(results) * units // count - bar.n)
        if failure is not None:
            warn(*failure)
        return results

    def _batches(self, task: Callable[[int], Result], count: int, cost: int) -> Iterator[_Outputs[Result]]:
        # Asked with a preference, joblib would report one job even when none is configured.
        backend, configured = get_active_backend(prefer="threads")[0], get_active_backend()[1]
        n_jobs = next(jobs for jobs in (self.n_jobs, configured, -1) if jobs is not None)
        if (client := getattr(backend, "client", None)) is not None:
            # As a Dask task, the cohort goes to each worker once and, unlike scattered data, outlives a dead worker.
            import cloudpickle

            task = client.submit(pickle.loads, cloudpickle.dumps(task), pure=False)
        size = int(np.clip(_BATCH_WORK // cost, 1, 10))
        config = sklearn.get_config()
        if not getattr(backend, "supports_sharedmem", False):
            size = min(5 * size, max(1, count // (4 * effective_n_jobs(n_jobs))))
        parts = slices(count, size)
        if len(parts) == 1 and getattr(backend, "supports_sharedmem", False):
            # So little work would be done before joblib next looked. A lone task stays here, with every core.
            yield from thread_map(partial(_batch, task, config=config), slices(count, 1 if n_jobs == -1 else count))
            return
        if backend.supports_return_generator:
            parallel = Parallel(n_jobs, prefer="threads", return_as="generator", batch_size=1)
            yield from parallel(delayed(_batch)(task, part, config) for part in parts)
            return
        # This backend returns only when all is done, so it gets the work in rounds, between which the bar moves.
        with Parallel(n_jobs, prefer="threads", batch_size=1) as parallel:
            for some in slices(len(parts), 8 * effective_n_jobs(n_jobs)):
                yield from parallel(delayed(_batch)(task, part, config) for part in parts[some])
