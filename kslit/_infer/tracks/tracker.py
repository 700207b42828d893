"""Forces that a tracker makes. Where it loses close pairs, or will not let their tracks cross,
the steps that survive point apart, and any regression finds a repulsion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, bdtrc

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Frames, nearest_image, squared
from kslit._infer.levels import FEWEST, RARE, SIGNIFICANCE, SURE
from kslit._infer.tracks.margin import followed
from kslit._infer.tracks.steps import Steps
from kslit._sums.trees import nearest, nearest_other

OVERLAP = 2.0  # spots that merge at one distance still shift each other's centres at twice that
FEW_CROSSINGS = 1 / 3  # the share of the expected crossings under which a linker is suspected


@dataclass(frozen=True, eq=False)
class Flaw:
    """Distances below `within` are in doubt. `curves` draw the evidence."""

    within: float
    proved: bool
    curves: dict[str, Floats]


NO_FLAW = Flaw(0.0, False, {})


def flaws(steps: Steps) -> list[tuple[Flaw, Flaw]]:
    """The lost pairs and the missing crossings, with each species.

    A tracker may follow all species together or each in its own channel. So the evidence from all
    neighbours counts, and so does that from the one species.
    """
    kinds = range(len(steps.problem.densities))
    distances, ended, neighbour = _neighbours(steps)
    vectors, partner = _partners(steps)

    def found(chosen: Sequence[int]) -> tuple[Flaw, Flaw]:
        """The two flaws, judged by the neighbours of the `chosen` species."""
        near = np.isin(neighbour, chosen)
        return (
            _lost_pairs(distances[near], ended[near], steps.jitter),
            _missing_crossings(steps, *vectors[:, np.isin(partner, chosen)]),
        )

    def worse(one: Flaw, other: Flaw) -> Flaw:
        return max(one, other, key=lambda flaw: (flaw.proved, flaw.within))

    lost_pairs, uncrossed = found(kinds)
    each = (found([by]) for by in kinds)
    return [(worse(lost_pairs, one), worse(uncrossed, other)) for one, other in each]


def _beside(batch: Frames, rows: Ints, others: Ints) -> Ints:
    """`rows`, and those of the `others` that belong to another species."""
    kinds = batch.species
    return np.union1d(rows, others[kinds[others] != kinds[rows[0]]])


def _neighbours(steps: Steps) -> Floats:
    """In rows: the distance to the nearest other, whether the track ends, the other's species."""
    parts = [np.zeros((3, 0))]
    for outcome in steps.sample:
        batch = outcome.batch
        rows = followed(batch)
        if len(rows):
            among = _beside(batch, rows, np.arange(len(batch.points)))
            apart, other = nearest(batch, among, batch.points[rows], batch.frame_of_point[rows], 2)
            parts.append(np.array([apart, batch.successor[rows] < 0, batch.species[other]]))
    return np.hstack(parts)


def _lost_pairs(distances: Floats, ended: Floats, step: float) -> Flaw:
    """Do particles with a close neighbour vanish more often than others?

    The closer half of them is cut into bins of growing size. Each bin's count of tracks that have
    `ended` gets a binomial test against the rate in the further half.
    """
    order = np.argsort(distances)[: np.isfinite(distances).sum()]
    if len(order) < 4 * FEWEST:
        return NO_FLAW
    distances = distances[order]
    ended = ended[order]
    half = len(order) // 2
    bins = math.ceil(math.log(half / FEWEST, 1.5))
    edges = np.r_[0, np.geomspace(FEWEST, half, bins + 1).astype(int), len(order)]
    counts = np.diff(edges)
    ends = np.add.reduceat(ended, edges[:-1])
    usual = (ends[-1] + 1) / (counts[-1] + 1)
    # Twice the usual rate, since crowded places differ from empty ones in many small ways.
    excess = bdtrc(ends - 1, counts, min(2 * usual, (1 + usual) / 2)) < RARE / 10
    within = 0.0
    if excess.any():
        last = edges[1:][excess][-1]
        merging = np.median(distances[:last][ended[:last] > 0])
        within = max(distances[last] + step, OVERLAP * merging)
    middles = distances[(edges[:-1] + edges[1:]) // 2]
    return Flaw(float(within), bool(excess.any()), {"distance": middles, "lost": ends / counts})


def _partners(steps: Steps) -> tuple[Floats, Ints]:
    """For each two that are each other's nearest: the differences of their places, their steps and
    their innovations, shaped (3, pairs, dim), and the partner's species.

    Another species has no innovation here.
    """
    whitening = steps.errors.filter
    parts = []
    kinds = []
    for outcome in steps.sample:
        batch = outcome.batch
        history = outcome.history(whitening.terms)
        innovations = np.zeros_like(batch.points)
        innovations[batch.steps] = np.nan_to_num(whitening.innovations(history, forecast=True))
        innovations[batch.steps] *= (whitening.spreads[history.known] * np.sqrt(batch.durations))[
            :, None
        ]
        rows = _beside(batch, batch.steps, np.flatnonzero(batch.successor >= 0))
        other = np.searchsorted(rows, nearest_other(batch, rows)[1])
        own = np.isin(rows, batch.steps)
        place = np.arange(len(rows))
        # A pair of two of the batch's own steps is counted from the first of them only.
        chosen = own & (other[other] == place) & ((other > place) | ~own[other])
        frame = batch.frame_of_point[rows]
        chosen &= frame == frame[other]
        partner = rows[other[chosen]]
        vectors = np.array([batch.points, batch.moves, innovations])
        parts.append(vectors[:, partner] - vectors[:, rows[chosen]])
        kinds.append(batch.species[partner])
    return np.concatenate(parts, axis=1), np.concatenate(kinds)


def _missing_crossings(steps: Steps, apart: Floats, moved: Floats, innovations: Floats) -> Flaw:
    """Do close pairs pass each other as often as their mirror images do?

    Reversing a pair's innovation gives an equally likely step. A linker that minimises squared
    distance rules out every step that turns the separation round, but not its mirror image.
    The two counts are compared by a sign test.
    """
    if not len(apart) or steps.exact:
        return NO_FLAW
    apart = nearest_image(apart, steps.problem.recording.frames.box)
    distances = np.sqrt(squared(apart))
    seen, mirrored = (
        np.sort(distances[(apart * (apart + move)).sum(axis=1) < 0])
        for move in (moved, moved - 2 * innovations)
    )
    # From further apart than this, a pair's relative step would not make it cross.
    reach = SURE * math.sqrt(squared(moved).mean() / moved.shape[1])
    grid = np.linspace(0, reach, 40)
    curves = {
        "distance": grid,
        "seen": np.searchsorted(seen, grid).astype(float),
        "mirrored": np.searchsorted(mirrored, grid).astype(float),
    }
    missing = len(seen) < FEW_CROSSINGS * len(mirrored)
    proved = missing and bdtr(len(seen), len(seen) + len(mirrored), 0.5) < SIGNIFICANCE
    return Flaw(reach * missing, bool(proved), curves)
