"""A release of numba that changes its private interfaces may cost time, and nothing more.

Numba uses those interfaces itself, so they are changed only as this library sees them, each time in a new process.
"""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from relsurv_est.core._kernel import is_tuned, kernel

PRELUDE = """
import builtins, json, types
import numba, numba.core.caching, numba.core.cgutils, numba.extending
import numpy as np

def refuse(*arguments, **keywords):
    raise TypeError("This interface has changed.")

def change(module, **names):
    '''Give the library a copy of a module with other values for some names, or without those that are None.'''
    real_import = builtins.__import__

    def changed_import(name, scope=None, locals=None, fromlist=(), level=0):
        found = real_import(name, scope, locals, fromlist, level)
        if name != module or not (scope or {}).get("__name__", "").startswith("relsurv_est"):
            return found
        changed = vars(found) | names | {"__name__": "changed"}
        return types.SimpleNamespace(**{key: value for key, value in changed.items() if value is not None})

    builtins.__import__ = changed_import

def rename(options, name):
    return {key + "_gone" * (key == name): value for key, value in options.items()}
"""

#: A resample's sums pass through every kind of helper, `add_to_row` and the lanes.
BOOTSTRAP = """
import relsurv_est as rs

table = rs.datasets.load_us_rates()
patients = rs.datasets.simulate_cohort(200, table, age_mean=60, age_range=(40, 80), random_state=1)
crude = rs.ReferenceAdjustedCrude("Surv(time, dead) ~ 1", table)
resamples = rs.CohortBootstrap(crude, 20, random_state=1).fit(patients).resamples([1, 3])
result = resamples.estimate.tolist()
"""

#: Much quicker to compile. One kernel calls another, and that calls a helper.
SMALL = """
from relsurv_est.core._kernel import add_to_row, inline, kernel

@inline
def helper(table):
    add_to_row(table, np.uint64(1), (1.0, 2.0), 3.0)

@kernel
def inner(table):
    helper(table)

@kernel
def outer(table):
    table += 1
    inner(table)

table = np.zeros((2, 3))
outer(table)
result = table.tolist()
"""

NO_TUNING = "no tuned kernels"
NO_CACHE = "no cache of compiled code"
NO_LANES = "no batches of resamples"

#: Changes to numba, and what the library should say that it does without.
FOR_KERNELS = {
    "nothing": ("", []),
    "modules are gone": (
        """
change("numba.core.caching", FunctionCache=None)
change("numba.extending", lower_builtin=None)
""",
        [NO_CACHE, NO_LANES],
    ),
    "the intrinsic cannot be imported": ('change("numba.core", cgutils=None)', [NO_TUNING]),
    "a kernel's option is unknown": (
        'change("numba", njit=lambda **options: numba.njit(**rename(options, "no_cfunc_wrapper")))',
        [NO_TUNING],
    ),
    "a kernel's option is refused at once": (
        'change("numba", njit=lambda **options: (refuse if "no_cfunc_wrapper" in options else numba.njit)(**options))',
        [NO_TUNING, NO_LANES],
    ),
    "a helper's option is unknown": (
        """
def overload(function, jit_options, **others):
    return numba.extending.overload(function, jit_options=rename(jit_options, "_nrt"), **others)

change("numba.extending", overload=overload)
""",
        [NO_TUNING],
    ),
    "the cache cannot be set up": ("numba.core.caching.FunctionCache.__init__ = refuse", [NO_CACHE]),
    "the cache cannot be used": (
        """
numba.core.caching.FunctionCache._index_key = refuse
change("numba.core.serialize", dumps=refuse)
""",
        [],
    ),
}
FOR_ESTIMATES = {
    "the intrinsic cannot be compiled": (
        'change("numba.core", cgutils=types.SimpleNamespace(get_item_pointer=refuse))',
        [NO_TUNING],
    ),
    "the lanes cannot be imported": ('change("numba.extending", register_model=None)', [NO_LANES]),
    "the lanes cannot be compiled": (
        'change("numba.extending", lower_builtin=lambda *kinds: lambda generate: generate)',
        [NO_LANES],
    ),
}

#: Code that is already on disk would hide a change that only a compilation meets.
NOT_FROM_DISK = """
load = numba.core.caching.FunctionCache.load_overload
numba.core.caching.FunctionCache.load_overload = lambda cache, *arguments: (
    None if {condition} else load(cache, *arguments)
)
"""


def run(folder, *parts):
    """The ``result`` of a script, and the things that the library said it does without."""
    script = folder / "script.py"
    script.write_text("\n".join([PRELUDE, *parts, "print(json.dumps(result))"]))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), [lost for lost in (NO_TUNING, NO_CACHE, NO_LANES) if lost in done.stderr]


@pytest.fixture(scope="module")
def usual():
    names = {}
    exec(BOOTSTRAP, names)
    assert is_tuned()
    return names["result"]


@pytest.mark.parametrize("case", FOR_KERNELS)
def test_a_kernel_runs_once_whatever_has_changed(case, tmp_path):
    change, lost = FOR_KERNELS[case]
    assert run(tmp_path, change, SMALL) == ([[1, 1, 1], [4, 7, 1]], lost)


@pytest.mark.parametrize("case", FOR_ESTIMATES)
def test_resamples_are_the_same_whatever_has_changed(case, usual, tmp_path):
    change, lost = FOR_ESTIMATES[case]
    condition = "True" if NO_TUNING in lost else "cache.function.__name__ == 'lane_sums'"
    result, said = run(tmp_path, NOT_FROM_DISK.format(condition=condition), change, BOOTSTRAP)
    assert said == lost
    assert_allclose(result, usual, rtol=0, atol=1e-10, equal_nan=False)


def test_an_error_in_a_running_kernel_is_raised_and_the_kernel_is_not_run_again():
    @kernel
    def count_and_fail(calls):
        calls[0] += 1
        raise ValueError("The kernel's own.")

    calls = np.zeros(1)
    with pytest.raises(ValueError, match="own"):
        count_and_fail(calls)
    assert calls[0] == 1
    assert is_tuned()
