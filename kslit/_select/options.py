"""What `learn` was given, once it has been checked, and what follows from that alone."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from kslit._data.arguments import Floats, finite_array, one_of, whole
from kslit._data.recording import Recording
from kslit._infer.levels import FEWEST
from kslit._infer.problem import Problem
from kslit._model.blob import BlobDiffusion
from kslit._model.external import KnownPotential
from kslit._results.fit import Fit

PAPER_METHODS = "velocities", "differences"
MOST_KNOTS = 1000  # the most knots that a caller may ask for


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """See `learn`."""

    recording: Recording
    method: str
    blob: BlobDiffusion | None
    blob_diffusion: float
    exponent: float
    potential: KnownPotential | None
    learn_bandwidth: bool
    knots: int | str | ArrayLike | None
    form: object
    scaling: str
    max_distance: float
    field: bool | None
    diffusion: float | None
    cell_size: float | None
    euler_step: float
    all_steps: bool
    tolerance: float
    rounds: int
    executor: Executor | None
    bar: tqdm

    def problem(self, recording: Recording, history: int = 0) -> Problem:
        """The recording, or what is left of it, in batches that carry so many earlier frames."""
        bandwidth = self.blob.bandwidth if self.blob else None
        return Problem.of(recording, bandwidth, self.max_distance, history, self.executor, self.bar)

    def break_points(self, problem: Problem) -> Floats | None:
        """The requested knots, or None where the estimator is to place its own."""
        knots = self.knots
        paper = self.method in PAPER_METHODS
        if isinstance(knots, str):
            one_of("knots, as a word,", knots, ["adaptive"])
            if not paper:
                raise ValueError(
                    "knots='adaptive' is the paper's algorithm and needs method='velocities' or "
                    "'differences'; the other methods adapt their knots unless you give some"
                )
            return None
        if knots is None:
            return np.linspace(*problem.interval(), 30) if paper else None
        count = whole("knots", knots, at_least=2) if np.ndim(knots) == 0 else np.shape(knots)[0]
        if count > MOST_KNOTS:
            raise ValueError(f"{count} knots are more than the limit of {MOST_KNOTS}; use fewer")
        if np.ndim(knots) == 0:
            return np.linspace(*problem.interval(), count)
        points = finite_array("knots", knots, "knots").copy()
        if count < 2 or points[0] < 0 or np.any(np.diff(points) <= 0):
            raise ValueError("knots must be two or more distances in strictly increasing order")
        if points[-1] > problem.max_distance:
            raise ValueError(
                "the last knot lies beyond max_distance; lower it or raise max_distance"
            )
        if points[-1] < problem.density.edges[-1] * (1 - 1e-12):
            raise ValueError(
                f"the knots end at {points[-1]:g} but pairs are up to "
                f"{problem.density.edges[-1]:.6g} apart; extend them, or pass "
                f"max_distance={points[-1]:g} to ignore the further pairs"
            )
        return points

    def no_fit(self, problem: Problem, by: int, counts: dict[str, float]) -> Fit:
        """What is known before any fit of the force `by` one species: it is zero, within a band
        that holds any force that could be followed from frame to frame."""
        frames = self.recording.frames
        density = problem.densities[by]
        basis = problem.basis(np.array(problem.interval(by)))
        interval = (frames.durations if len(frames.steps) else np.abs(np.diff(frames.times))).mean()
        fastest = 1 / (frames.weights.min() * interval)
        tail = min(FEWEST / density.pairs, 0.25)
        coincident = density.mass[0] if density.edges[0] == 0 else 0.0  # these exert no force
        low, high = density.quantile([min(coincident + tail, 1 - tail), 1 - tail])
        # Bins of equal width in r plus bins of equal mass resolve both clusters and the far field.
        edges = density.edges
        bins = int(np.clip(math.sqrt(density.pairs) / 8, 8, 200))
        along = density.below(edges) + (edges - edges[0]) / np.ptp(edges)
        diagnostics = {
            "steps_used": 0,
            "steps_available": int((frames.species[frames.steps] == problem.on).sum()),
            "particles_per_frame": self.recording.particles_per_frame,
            "bridged_gaps": self.recording.bridged,
        } | ({"known_potential": 1} if self.potential else {})
        return Fit(
            profile=basis.profile(np.zeros(basis.size)),
            covariance=np.full((basis.size,) * 2, fastest**2),
            support=(float(low), float(high)),
            density=density.rebinned(
                np.unique(np.interp(np.linspace(0, 2, bins + 1), along, edges))
            ),
            method="linear",
            interaction_detected=False,
            diffusion=0.0,
            diagnostics=diagnostics | counts,
            dim=frames.dim,
            bandwidth=self.blob.bandwidth if self.blob else None,
            blob_diffusion=self.blob_diffusion,
            exponent=self.exponent,
            potential=self.potential.potential if self.potential else None,
            scaling=self.scaling,
            box=frames.box,
            max_distance=self.max_distance if self.max_distance < math.inf else None,
        )
