"""Simulate Keller-Segel particle systems and learn their interaction profile from tracks.

Names load on first use, so that ``import kslit`` does not wait for numba, scipy or pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from kslit._data.density import PairDensity as PairDensity
    from kslit._data.tracks import Tracks as Tracks
    from kslit._data.trajectories import Trajectories as Trajectories
    from kslit._data.unlinked import Densities as Densities
    from kslit._data.unlinked import Snapshots as Snapshots
    from kslit._model.chemical import Chemical as Chemical
    from kslit._model.external import Potential as Potential
    from kslit._model.keller_segel import keller_segel as keller_segel
    from kslit._model.keller_segel import stochastic_keller_segel as stochastic_keller_segel
    from kslit._model.model import Model as Model
    from kslit._readers import read_tracks as read_tracks
    from kslit._results.comparison import Comparison as Comparison
    from kslit._results.fit import Fit as Fit
    from kslit._results.fit import MixtureFit as MixtureFit
    from kslit._results.measures import pair_density as pair_density
    from kslit._results.measures import profile_error as profile_error
    from kslit._results.measures import trajectory_error as trajectory_error
    from kslit._results.parameter import Parameter as Parameter
    from kslit._results.reciprocity import Reciprocity as Reciprocity
    from kslit._select.compare import compare as compare
    from kslit._select.learn import learn as learn
    from kslit._simulate.plan import SimulationError as SimulationError
    from kslit._simulate.simulate import simulate as simulate

_HOMES = {
    "Chemical": "_model.chemical",
    "Comparison": "_results.comparison",
    "Densities": "_data.unlinked",
    "Fit": "_results.fit",
    "MixtureFit": "_results.fit",
    "Model": "_model.model",
    "PairDensity": "_data.density",
    "Parameter": "_results.parameter",
    "Potential": "_model.external",
    "Reciprocity": "_results.reciprocity",
    "SimulationError": "_simulate.plan",
    "Snapshots": "_data.unlinked",
    "Tracks": "_data.tracks",
    "Trajectories": "_data.trajectories",
    "compare": "_select.compare",
    "keller_segel": "_model.keller_segel",
    "learn": "_select.learn",
    "pair_density": "_results.measures",
    "profile_error": "_results.measures",
    "read_tracks": "_readers",
    "simulate": "_simulate.simulate",
    "stochastic_keller_segel": "_model.keller_segel",
    "trajectory_error": "_results.measures",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'kslit' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"kslit.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
