"""Keys that change whenever a value, or the code behind it, could act differently."""

import ast
import dataclasses
import dis
import hashlib
import inspect
import os
import sys
import types
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

PACKAGE = Path(__file__).parents[1]
LIBRARIES = {"numpy", "scipy", "pandas", "matplotlib", *sys.stdlib_module_names}


def key_of(value: object) -> str:
    """It also covers the numerical libraries' versions and the compiler's target."""
    parts = _surroundings(), os.environ.get("NUMBA_CPU_NAME", ""), _fingerprint(value, set())
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:24]


@cache
def _surroundings() -> str:
    return sys.version + "".join(map(version, ("numpy", "scipy", "numba")))


def code_of(path: Path) -> ast.Module:
    """A file's source without its comments, layout and docstrings."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return tree


@cache
def _module(name: str) -> tuple[str, list[str]]:
    """A hash of one module of the package, and what it might import from the others."""
    path = PACKAGE.joinpath(*name.split(".")[1:]).with_suffix(".py")
    if not name.startswith("kslit.") or not path.exists():
        return "", []
    tree = code_of(path)
    sources = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    names = [
        f"{node.module}{end}"
        for node in sources
        for end in ("", *(f".{a.name}" for a in node.names))
    ]
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest(), names


@cache
def _with_imports(name: str) -> str:
    reached = [name]
    for each in reached:
        reached += [new for new in dict.fromkeys(_module(each)[1]) if new not in reached]
    return "".join(_module(each)[0] for each in reached)


def _fingerprint(value: object, seen: set[int]) -> str:
    if callable(value):
        value = inspect.unwrap(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if value is None or isinstance(value, bool | int | float | str | range | slice | np.generic):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"[{','.join(_fingerprint(item, seen) for item in value)}]"
    if isinstance(value, dict):
        return _fingerprint(list(value.items()), seen)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return type(value).__name__ + _with_imports(value.__module__) + _fingerprint(fields, seen)
    if isinstance(value, types.ModuleType | np.ufunc):
        return value.__name__
    if inspect.ismethod(value):
        return value.__qualname__ + _fingerprint(value.__self__, seen)
    home = getattr(value, "__module__", "") or ""
    in_core = home.startswith("kslit._") or (home.startswith("kslit.") and isinstance(value, type))
    if hasattr(value, "__qualname__") and (in_core or home.split(".")[0] in LIBRARIES):
        return f"{home}.{value.__qualname__}{_with_imports(home)}"
    if isinstance(value, types.FunctionType):
        return value.__name__ if id(value) in seen else _of_function(value, seen)
    raise TypeError(
        f"a cached function cannot depend on a {type(value).__name__}, because a change to it "
        "would go unnoticed; use numbers, strings, arrays, models or plain functions"
    )


def _of_function(function: types.FunctionType, seen: set[int]) -> str:
    """Its instructions, and whatever it reads from its module or from the modules named there."""
    seen.add(id(function))
    codes = [function.__code__]
    text = list[object]()
    used = list[object]()
    for code in codes:
        owner: object = None
        for op in dis.get_instructions(code):
            if isinstance(op.argval, types.CodeType):
                codes.append(op.argval)
            else:
                text += (
                    op.opname,
                    sorted(map(repr, op.argval)) if isinstance(op.argval, frozenset) else op.argval,
                )
            ours = (
                isinstance(owner, types.ModuleType)
                and owner.__name__.split(".")[0] not in LIBRARIES
            )
            if op.opname == "LOAD_GLOBAL":
                used.append(owner := function.__globals__.get(op.argval))
            elif op.opname in ("LOAD_ATTR", "LOAD_METHOD") and ours:
                used.append(owner := getattr(owner, op.argval))
            elif op.opname != "EXTENDED_ARG":
                owner = None
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    keywords = [
        constant for code in codes for constant in code.co_consts if isinstance(constant, tuple)
    ]
    return repr([text, keywords]) + _fingerprint(
        [used, function.__defaults__, function.__kwdefaults__], seen
    )
