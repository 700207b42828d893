import pytest
from fresh_process import run_python

import kslit

HEAVY = {"numba", "scipy", "matplotlib", "pandas", "IPython", "distributed"}
USE_THE_CORE = """
import numpy as np, kslit, kslit.paper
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
    assert [getattr(kslit, name).__name__ for name in kslit.__all__] == kslit.__all__
    assert not hasattr(kslit, "simulation")
