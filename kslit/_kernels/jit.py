"""The one place that sets numba's options and decides where compiled code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath, so NaN and inf keep their meaning. Without the runtime (_nrt) a kernel cannot
# allocate, and passing an array costs no reference count.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _cache_folder() -> str | None:
    """A writable folder named after the kernels' source.

    numba notices edits to a function's own file only. Naming the folder after every kernel file
    makes an edit to a callee start a new cache.
    """
    package = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(package.glob("*.py")))
    name = f"kslit-{hashlib.sha256(sources).hexdigest()[:16]}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (numba.config.CACHE_DIR, package / "__pycache__", user_cache)):
        try:
            os.makedirs(Path(root, name), exist_ok=True)
            tempfile.TemporaryFile(dir=Path(root, name)).close()
        except OSError:
            continue
        return str(Path(root, name))
    return None


_CACHE = _cache_folder()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE or ""
    try:
        return numba.njit(cache=_CACHE is not None, nogil=True, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a function into the body of each kernel that calls it."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)
