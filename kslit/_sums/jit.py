"""The one place that sets numba's options."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# No fastmath, so NaN and inf keep their meaning. Without the runtime (_nrt) a kernel cannot
# allocate, and passing an array costs no reference count.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_PACKAGE = Path(__file__).parents[1]
_SOURCES = sorted([*_PACKAGE.glob("_sums/*.py"), *_PACKAGE.glob("_simulate/*.py")])
_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and run without the GIL.

    numba finds a writable folder, and names the files there after the function. It notices edits
    to the function's own file only. So the name gets a digest of every file that holds kernels,
    and an edit to a callee starts a new cache.
    """
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(nogil=True, **OPTIONS)(function)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a function into the body of each kernel that calls it."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)
