"""Results on disk, in a folder that is named after the code that made them."""

import ast
import dis
import hashlib
import inspect
import io
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from kslit._data.storage import atomic_write

Function = TypeVar("Function", bound=Callable[..., object])

MOST_BYTES = 2e9
PACKAGE = Path(__file__).parents[1]

# A layer is the folders and modules of kslit that a result can depend on.
SIMULATOR = "_data _sums _model _simulate measures _cases _experiments"
ESTIMATOR = f"{SIMULATOR} _infer _diagnose _results _select _readers _ablation"

# These are known by their version or by their layer, so a key needs only their functions' names.
LIBRARIES = {"kslit", "numba", "numpy", "scipy", "pandas", "matplotlib", *sys.stdlib_module_names}


def cached(function: Function) -> Function:
    """Keep a function's results on disk, in ``$KSLIT_CACHE`` or ``~/.cache/kslit``.

    A result is computed again after a change to the arguments (except one named ``executor``), to
    the function, to the globals and functions that it names, or to the parts of kslit that
    simulate, read and learn. So is a damaged one. Results are pickled, so keep the folder where
    only you can write.
    """
    return cached_in(ESTIMATOR, function)


def cached_in(layer: str, function: Callable[..., object]) -> Any:
    """`cached`, for a function that uses no more of kslit than the `layer`."""

    @wraps(function)
    def wrapper(*args: object, **kwargs: object) -> object:
        call = inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        call.arguments.pop("executor", None)
        path = _root() / _layer_name(layer) / _key(function, call.arguments)
        with suppress(Exception):  # a damaged pickle can raise anything
            with suppress(OSError):
                os.utime(path)  # so that `_prune` sees it in use
            return pickle.loads(path.read_bytes())
        value = function(*args, **kwargs)
        _prune()
        try:
            with atomic_write(path) as file:
                cloudpickle.dump(value, file)  # a fit may hold a lambda, which pickle refuses
        except OSError as error:
            warnings.warn(f"result not cached ({error}); set KSLIT_CACHE", stacklevel=2)
        return value

    return wrapper


def code_of(path: Path) -> bytes:
    """A file's source without its comments, layout and docstrings."""
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        with suppress(TypeError):  # most nodes cannot have a docstring
            if ast.get_docstring(node):  # type: ignore[arg-type]
                del node.body[0]  # type: ignore[attr-defined]
    return ast.dump(tree).encode()


def _root() -> Path:
    user_cache = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "kslit")
    return Path(os.getenv("KSLIT_CACHE") or user_cache, "kslit-results")


def _files(layer: str) -> Iterator[Path]:
    for name in layer.split():
        yield from sorted(PACKAGE.glob(f"{name}/**/*.py"))
        yield from PACKAGE.glob(f"*/{name}.py")


@cache
def _layer_name(layer: str) -> str:
    """A hash of the layer's source, and of what else could change the last digits."""
    sources = map(code_of, _files(layer))
    versions = map(version, ["numpy", "scipy", "numba"])
    return _key(*sources, *versions, sys.version, os.getenv("NUMBA_CPU_NAME"))


def _key(*values: object) -> str:
    description = io.BytesIO()
    _Describer(description).dump(values)
    return hashlib.sha256(description.getvalue()).hexdigest()[:24]


class _Describer(pickle.Pickler):
    """Pickles what a value is made of, so that equal values give equal bytes in any process."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # or two names for one object would differ from two equal objects
        self.described: set[object] = set()

    def reducer_override(self, value: Any) -> Any:
        parts: Iterable[object]
        if isinstance(value, np.ndarray) and value.dtype != object:
            parts = value.dtype.str, value.shape, value.tobytes()
        elif is_dataclass(type(value)):
            parts = type(value), *(getattr(value, field.name) for field in fields(value))
        elif isinstance(value, CodeType):
            parts = value.co_code, value.co_consts, value.co_names
        elif isinstance(value, ModuleType):
            parts = [value.__name__ if _is_library(value.__name__) else inspect.getsource(value)]
        elif inspect.isroutine(value) and hasattr(value, "__wrapped__"):
            parts = [value.__wrapped__]
        elif inspect.isfunction(value):
            parts = [value.__qualname__]
            if not _is_library(value.__module__) and value not in self.described:
                self.described.add(value)  # it may call itself
                used = map(value.__globals__.get, _globals_named(value.__code__))
                captured = inspect.getclosurevars(value).nonlocals
                parts = value.__code__, value.__defaults__, value.__kwdefaults__, captured, *used
        else:
            return NotImplemented
        return list, (tuple(parts),)


def _is_library(module: str) -> bool:
    return module.split(".")[0] in LIBRARIES


def _globals_named(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
        elif isinstance(instruction.argval, CodeType):  # a comprehension, or a function within
            yield from _globals_named(instruction.argval)


def _prune() -> None:
    """Remove what was used longest ago, until the rest is small enough."""
    with suppress(OSError):  # another process may be at it too
        total = 0
        for path in sorted(_root().glob("*/*"), key=os.path.getmtime, reverse=True):
            total += path.stat().st_size
            if total > MOST_BYTES:
                path.unlink()
