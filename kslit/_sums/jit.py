"""The one place that sets numba's options and decides where compiled code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# No fastmath, so NaN and inf keep their meaning. Without the runtime (_nrt) a kernel cannot
# allocate, and passing an array costs no reference count.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_WINDOWS_PATH_LIMIT = 260
_NUMBA_ADDS = 130  # characters: a hashed folder, a kernel's name and a temporary suffix


def _cache_folder() -> str | None:
    """A writable folder named after the kernels' source.

    numba notices edits to a function's own file only. Naming the folder after every file whose
    kernels are called from another makes an edit to a callee start a new cache.
    """
    package = Path(__file__).parent
    callees = sorted([*package.glob("*.py"), *package.parent.glob("_simulate/*.py")])
    sources = b"".join(path.read_bytes() for path in callees)
    name = f"kslit-{hashlib.sha256(sources).hexdigest()[:12]}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    beside = package / "__pycache__"
    shallow = len(str(beside / name)) + _NUMBA_ADDS < _WINDOWS_PATH_LIMIT
    for root in filter(None, (numba.config.CACHE_DIR, beside if shallow else None, user_cache)):
        try:
            os.makedirs(Path(root, name), exist_ok=True)
            # A name as long as numba's longest, which a deep folder on Windows refuses.
            tempfile.NamedTemporaryFile(prefix="_" * _NUMBA_ADDS, dir=Path(root, name)).close()
        except OSError:
            continue
        return str(Path(root, name))
    return None


_CACHE = _cache_folder()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _CACHE or ""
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
