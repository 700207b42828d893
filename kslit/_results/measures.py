"""The distribution of pair distances, and the errors of a learned profile."""

import math
from collections.abc import Callable

import numpy as np

from kslit._data.arguments import Floats, one_of, positive
from kslit._data.density import PairDensity
from kslit._data.recording import flatten
from kslit._data.species import place_of
from kslit._data.tracks import Tracks
from kslit._data.trajectories import Trajectories
from kslit._sums.distances import densities_of_batches


def pair_density(
    data: Trajectories | Tracks,
    max_distance: float | None = None,
    between: tuple[object, object] | None = None,
) -> PairDensity:
    """rho over all frames, t = 0 too, on bins about 0.3% of r wide.

    Parameters
    ----------
    data : Trajectories or Tracks
    max_distance : float, optional
        Leave out the pairs that are further apart.
    between : (label, label), optional
        Count only the pairs with one particle of each of these species.
    """
    reach = math.inf if max_distance is None else positive("max_distance", max_distance)
    recording = flatten(data, by_species=between is not None)
    pooled, by_pair = densities_of_batches(recording.batches(reach), reach, len(recording.species))
    if between is None:
        return pooled
    one, other = (place_of(name, recording.species) for name in between)
    if (density := by_pair[one][other]) is None:
        raise ValueError(f"no frame holds a pair of the species {between}; choose others")
    return density


def profile_error(
    estimate: Callable[[Floats], Floats],
    truth: Callable[[Floats], Floats],
    density: PairDensity | Trajectories | Tracks,
) -> float:
    """Err_phi: the relative error of the force phi(r) r in L2(rho), not squared.

    Parameters
    ----------
    estimate, truth : callable
        Vectorised profiles.
    density : PairDensity, Trajectories or Tracks
        rho, or the data to take it from.
    """
    if not isinstance(density, PairDensity):
        density = pair_density(density)
    size = density.norm(truth)
    error = density.norm(lambda r: estimate(r) - truth(r))
    if not (size > 0 and math.isfinite(error)):
        raise ValueError(
            "a relative error needs profiles that are finite where there are pairs, and a truth "
            "that is not zero; use density.norm for an absolute error"
        )
    return error / size


def trajectory_error(
    estimate: Trajectories, truth: Trajectories, relative_to: str = "positions"
) -> float:
    """Err_traj: the mean over runs of the L2 distance between paths, relative to the true paths.

    Parameters
    ----------
    estimate, truth : Trajectories
        From the same starts, at the same times and, with noise, from the same seed.
    relative_to : {"positions", "displacement"}
        Divide by the size of the positions, as the paper does, or by the distance moved from the
        start, which does not depend on the origin.
    """
    one_of("relative_to", relative_to, ("positions", "displacement"))
    if estimate.positions.shape != truth.positions.shape or not np.allclose(
        estimate.times, truth.times, rtol=1e-9, atol=0
    ):
        raise ValueError("the two sets of trajectories must have the same shape and times")

    def size(paths: Floats) -> float:
        """The mean over runs of sqrt(sum_t dt sum_i |x_i(t)|^2)."""
        return float(np.sqrt((paths[:, 1:] ** 2).sum(axis=(2, 3)) @ np.diff(truth.times)).mean())

    origin = truth.positions[:, :1] if relative_to == "displacement" else 0.0
    reference = size(truth.positions - origin)
    if reference == 0:
        raise ValueError(
            f"the true {relative_to} are zero after t = 0, so no relative error exists"
        )
    return size(estimate.positions - truth.positions) / reference
