"""The data in batches, with their pair distances, as every estimator receives them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from tqdm import tqdm

from kslit._data.arguments import LARGEST_VALUE, Floats
from kslit._data.density import PairDensity
from kslit._data.frames import Frames, squared
from kslit._data.recording import Recording
from kslit._model.profiles import Profile
from kslit._model.splines import Basis, Scale
from kslit._sums.distances import densities_of_batches
from kslit._sums.parallel import Result, Task, in_parcels

MOST_PAIRS = 1e7  # of one frame that are counted for the density of distances
BLOB_REACH = 18  # bandwidths: a particle feels its neighbours' neighbours through their density


@dataclass(frozen=True, eq=False)
class Problem:
    """Batches with at least one step each, in a fixed shuffled order: any prefix is a sample."""

    recording: Recording
    batches: list[Frames]
    density: PairDensity  # rho, of the distances between all pairs
    by_pair: list[list[PairDensity | None]]  # of species; empty unless they are told apart
    spacing: float  # the distance within which a particle has, on average, one other
    max_distance: float
    history: int  # frames that a batch carries from before its own
    executor: Executor | None
    bar: tqdm
    on: int = 0  # the species whose steps are fitted

    @classmethod
    def of(
        cls,
        recording: Recording,
        bandwidth: float | None,
        max_distance: float,
        history: int,
        executor: Executor | None,
        bar: tqdm,
    ) -> Self:
        """Cut a recording into batches, each with all the particles that act on its own."""
        batches = recording.batches(max(max_distance, BLOB_REACH * (bandwidth or 0)), history)
        # By time and by how far the particles move, which no label, origin or axis can change.
        batches.sort(key=lambda batch: (batch.times[0], squared(batch.displacements).sum()))
        density, by_pair = densities_of_batches(
            batches, max_distance, len(recording.species), MOST_PAIRS
        )
        # N particles have one neighbour each within the distance of the closest N / 2 pairs.
        spacing = float(density.quantile(len(recording.frames.own) / 2 / density.pairs))
        unlinked = not len(recording.frames.steps)
        order = np.random.default_rng(0).permutation(len(batches))
        batches = [batches[k] for k in order if len(batches[k].steps) or unlinked]
        return cls(
            recording, batches, density, by_pair, spacing, max_distance, history, executor, bar
        )

    def for_bandwidth(self, bandwidth: float) -> Self:
        """The problem in batches that reach far enough for such a blob term."""
        if BLOB_REACH * bandwidth <= self.max_distance:
            return self
        return self.of(
            self.recording, bandwidth, self.max_distance, self.history, self.executor, self.bar
        )

    def of_species(self, on: int) -> Self:
        """The steps of one species alone. All the particles still act."""
        frames = self.recording.frames.of_species(on)
        batches = [own for batch in self.batches if len((own := batch.of_species(on)).steps)]
        return replace(
            self, recording=replace(self.recording, frames=frames), batches=batches, on=on
        )

    @property
    def runs(self) -> int:
        """How many runs the batches come from."""
        return len({batch.run for batch in self.batches})

    @cached_property
    def densities(self) -> list[PairDensity]:
        """Of the distances to each species that acts. One never met has next to no pairs."""
        unmet = replace(self.density, pairs=1 / LARGEST_VALUE)
        return [each or unmet for each in self.by_pair[self.on]] if self.by_pair else [self.density]

    def norm(self, profiles: Sequence[Profile]) -> float:
        """The norm in L2(rho) of the forces with these profiles, one for each species that acts.

        Its square is the mean of (phi(r) r)^2 over the pairs of all those species.
        """
        pairs = np.array([density.pairs for density in self.densities])
        norms = [density.norm(phi) for density, phi in zip(self.densities, profiles, strict=True)]
        return math.hypot(*np.sqrt(pairs / pairs.sum()) * norms)

    def interval(self, by: int = 0) -> tuple[float, float]:
        """The distances that the knots must span, for the force `by` one species.

        They are those of the pairs that were seen. Under a `max_distance` they go 5% further, as
        far as it allows.
        """
        low, high = self.densities[by].edges[[0, -1]]
        if self.max_distance < math.inf:
            high = min(self.max_distance, 1.05 * high)
        return min(low, 0.99 * high), high

    def basis(self, knots: Floats, scale: Scale | None = None) -> Basis:
        """Splines on `knots` whose profiles fade out by twice the last, or by `max_distance`."""
        return Basis(knots, max(knots[-1], min(2 * knots[-1], self.max_distance)), scale or Scale())

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Run `function`, which must pickle, on each task."""
        for result in in_parcels(function, list(tasks), self.executor):
            self.bar.update()
            yield result


def leading(batches: list[Frames], steps: float) -> list[Frames]:
    """The first batches, with at least so many steps if there are so many."""
    return batches[: np.searchsorted(np.cumsum([len(b.steps) for b in batches]), steps) + 1]


def steps_in(batches: list[Frames]) -> int:
    """How many steps the batches answer for."""
    return sum(len(batch.steps) for batch in batches)
