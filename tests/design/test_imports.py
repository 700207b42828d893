import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from fresh_process import run_python

import kslit

HEAVY = {"numba", "scipy", "matplotlib", "pandas", "IPython", "distributed"}
LAYERS = ["_data", "_sums", "_model", "_simulate", "_infer", "_results", "_diagnose", "_select"]
USE_THE_CORE = """
import numpy as np, kslit
assert kslit.paper.result and kslit.paper.reproduce and kslit.paper.ablation
x0 = np.random.default_rng(0).random((2, 10, 2))
kslit.learn(kslit.simulate(kslit.stochastic_keller_segel(), x0, 0.002))
"""


@pytest.mark.parametrize(
    "code, expected",
    [("import kslit", set()), (USE_THE_CORE, {"numba", "scipy"})],
    ids=["import", "core"],
)
def test_only_what_is_needed_is_imported(code, expected):
    modules = run_python("-c", f"{code}\nimport sys; print(*sys.modules)").split()
    assert HEAVY.intersection(modules) == expected


def test_every_public_name_resolves_and_no_other():
    names = [getattr(kslit, name).__name__.removeprefix("kslit.") for name in kslit.__all__]
    assert names == kslit.__all__
    assert not hasattr(kslit, "simulation")


def test_imports_run_one_way():
    """Imports inside functions and for type checking count too. A cycle raises `CycleError`."""
    root = Path(kslit.__file__).parents[1]
    files = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (root / "kslit").rglob("*.py")
    }
    del files["kslit"]  # it only names what the others define
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                wanted = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {w if w in files else node.module for w in wanted} & files.keys()
    TopologicalSorter(graph).prepare()
    for name, imported in graph.items():
        folder, folders = name.split(".")[1], {each.split(".")[1] for each in imported}
        if folder in LAYERS:
            assert folders <= set(LAYERS[: LAYERS.index(folder) + 1]), name
        if folder == "_readers":
            assert folders <= {"_data", "_readers"}, name
