"""Results on disk, keyed by their arguments and by the code that they use."""

import inspect
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import TypeVar, cast

from kslit._data.storage import load_record, save_record
from kslit._data.trajectories import Trajectories
from kslit._results.fit import Fit, MixtureFit
from kslit.paper._keys import key_of

Function = TypeVar("Function", bound=Callable[..., object])

MOST_BYTES = 2e9
STORED_CLASSES: dict[str, type[Fit | Trajectories]] = {
    "Fit": Fit,
    "MixtureFit": Fit,
    "Trajectories": Trajectories,
}


def folder() -> Path:
    """A folder under ``$KSLIT_CACHE``, or else under the user's cache folder."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "kslit")
    return Path(os.environ.get("KSLIT_CACHE") or user_cache, "kslit-results")


def _prune() -> None:
    """Remove what was used longest ago, until the rest is small enough."""
    with suppress(OSError):  # another process may be at it too
        total = 0
        for path in sorted(folder().glob("*.npz"), key=os.path.getmtime, reverse=True):
            if (total := total + path.stat().st_size) > MOST_BYTES:
                path.unlink()


def cached(function: Function) -> Function:
    """Keep a function's results on disk, in ``$KSLIT_CACHE`` or ``~/.cache/kslit``.

    The key covers the arguments (except one named ``executor``), the function's code, the globals
    and functions it refers to, and the parts of kslit that those import. A damaged entry is
    computed again. Results may be numbers, strings, arrays, fits and trajectories, in lists and in
    dicts with string keys.
    """

    @wraps(function)
    def wrapper(*args: object, **kwargs: object) -> object:
        call = inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        arguments = {name: value for name, value in call.arguments.items() if name != "executor"}
        key = key_of([function, arguments])
        path = folder() / f"{function.__name__.strip('_<>')[:20]}-{key}.npz"
        with suppress(OSError, ValueError):
            return _entry(path)
        value = function(*args, **kwargs)
        _prune()
        try:
            save_record(path, "cache entry", {"value": _storable(value)})
        except OSError as error:
            warnings.warn(f"result not cached ({error}); set KSLIT_CACHE", stacklevel=2)
            return value
        # Read it back, so that the first call returns exactly what later calls will.
        return _entry(path)

    return cast(Function, wrapper)


def _entry(path: Path) -> object:
    with suppress(OSError):
        os.utime(path)
    return load_record(path, lambda fields: _restored(fields["value"]), "cache entry")


def _storable(value: object) -> object:
    if isinstance(value, Fit | MixtureFit | Trajectories):
        return {"__class__": type(value).__name__, "fields": value}
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise TypeError("a cached dict needs strings as keys; return a list of records instead")
        return {key: _storable(item) for key, item in value.items()}
    return [_storable(item) for item in value] if isinstance(value, list | tuple) else value


def _restored(value: object) -> object:
    if isinstance(value, dict) and "__class__" in value:
        return STORED_CLASSES[value["__class__"]]._from_record(value["fields"])
    if isinstance(value, dict):
        return {key: _restored(item) for key, item in value.items()}
    return [_restored(item) for item in value] if isinstance(value, list) else value
