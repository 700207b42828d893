"""Does one law fit everywhere: early and late, sparse and crowded, run by run?"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtrc

from kslit._data.arguments import Floats
from kslit._data.recording import Recording
from kslit._diagnose.company import company
from kslit._diagnose.probes import Probe, split
from kslit._infer.knots import neighbourhood
from kslit._infer.levels import RARE, WORRYING
from kslit._infer.tracks.steps import Steps
from kslit._model.pair_force import SplineForce
from kslit._model.splines import hats

RANGES = 3  # the ranges of distance in which each part may have its own strength of the force
SPARSE = 0.1, 0.4  # the shares of the steps, by their count of neighbours, at which parts end
FAVOURED = 4.0  # the difference in chi-squared by which the runs favour one scaling
MOST_DRAWN = 6  # the most parts whose profiles the report draws


@dataclass(frozen=True, eq=False)
class Parts:
    """The way of parting the steps in which they differ most, and by what share of the force."""

    kind: str = ""
    difference: float = 0.0
    r: Floats = field(default_factory=lambda: np.zeros(0))
    profiles: dict[str, Floats] = field(default_factory=dict)  # (species that act, r) by part
    adding_up: float = 0.0  # the evidence, in chi-squared, that forces add up and are not averaged

    @property
    def differ(self) -> bool:
        return self.difference > WORRYING

    def checks(self, by: int) -> dict[str, dict[str, Floats]]:
        """The profile `by` one species in each part, if they differ."""
        curves = {"distance": self.r} | {name: each[by] for name, each in self.profiles.items()}
        return {"parts": curves} if self.differ else {}


def _ranges(steps: Steps) -> list[SplineForce]:
    """Forces that add up to the fitted one, each with about an equal share of its square."""
    force = steps.drift.force
    shares = []
    for (basis, block), density in zip(force.bases, steps.problem.densities, strict=True):
        masses = np.gradient(density.below(basis.sites))
        squares = (force.coefficients[block] * basis.sites) ** 2 * masses
        shares.append((np.cumsum(squares) - squares / 2) / (squares.sum() or 1.0))
    each = hats(np.concatenate(shares), (np.arange(RANGES) + 0.5) / RANGES)
    return [force.at(force.coefficients * hat) for hat in each]


def compared(steps: Steps) -> Parts:
    """Give each part its own multiples of the force's ranges, and test them by Cochran's Q."""
    recording = steps.problem.recording
    ranges = _ranges(steps)
    basis = neighbourhood(steps.problem)
    starts = recording.run_starts
    times = recording.frames.times
    outcomes = steps.outcomes if steps.rule.linear else steps.sample
    forces = [each.known() for each in ranges]
    names = {
        "time": ["early", "midway", "late"],
        "crowding": ["sparse", "usual", "crowded"],
        "run": [f"run {k}" for k in range(1, len(starts))],
    }
    sums = {kind: np.zeros((len(each), RANGES, 2 * RANGES + 1)) for kind, each in names.items()}
    counts = [company(basis, outcome.batch) for outcome in outcomes]
    edges = np.quantile(np.concatenate(counts), SPARSE)
    for outcome, count in zip(outcomes, counts, strict=True):
        batch = outcome.batch
        probe = Probe.of(steps, outcome, np.dstack([force.drift(batch) for force in forces]))
        first = times[starts[batch.run]]
        last = times[starts[batch.run + 1] - 1]
        thirds = (3 * (batch.times[batch.frame_of_step] - first) / (last - first)).astype(int)
        parts = thirds, np.searchsorted(edges, count), np.full(len(count), batch.run)
        for each, part in zip(sums.values(), parts, strict=True):
            each += probe.summed(part, len(each))
    differences = {kind: _difference(each) for kind, each in sums.items()}
    kind = max(differences, key=differences.__getitem__)
    r = np.linspace(0, steps.problem.density.quantile(0.9), 200)
    probe = split(sums[kind])
    # A part with few steps keeps near the pooled force.
    changes = np.linalg.solve(probe.matrix + np.eye(RANGES) / 10, probe.score[..., None])[..., 0]
    drawn = np.sort(np.argsort(-np.abs(changes * probe.score).sum(axis=1))[:MOST_DRAWN])
    curves = np.tensordot(1 + changes, [[phi(r) for phi in each.profiles] for each in ranges], 1)
    shown = {names[kind][k]: curves[k] for k in drawn}
    return Parts(kind, differences[kind], r, shown, _adding_up(sums["run"], recording))


def _adding_up(sums: Floats, recording: Recording) -> float:
    """Under the wrong scaling each run's multiple of the force goes with its count, or against it.

    Runs differ by chance too, so the misfits are measured against the smaller.
    """
    frames = recording.frames
    firsts = recording.run_starts[:-1]
    runs = split(sums)
    gram, matrix, score = (each.reshape(len(sums), -1).sum(axis=1) for each in vars(runs).values())
    weights = frames.weights.take(frames.offsets[firsts], mode="clip")
    counts = np.array([np.median(n) for n in np.split(np.diff(frames.offsets), firsts[1:])])
    counts, seen = np.where(weights < 1, 1 / weights, counts), (gram > 0) & (counts > 0)
    if seen.sum() < 2 or np.ptp(counts[seen]) < WORRYING * counts.max():
        return 0.0
    target, unit = (each[seen] / np.sqrt(gram[seen]) for each in (score + matrix, matrix / weights))
    designs = unit / counts[seen], unit
    mean, added = (target @ target - (each @ target) ** 2 / (each @ each) for each in designs)
    return float((mean - added) / max(min(mean, added) / (seen.sum() - 1), 1.0))


def _difference(sums: Floats) -> float:
    """The root of Q's excess over chance, over the force's own chi-squared. 0 unless it is sure."""
    parts = split(sums)
    whole = split(sums.sum(axis=0, keepdims=True))
    q, pooled = (
        np.einsum("pk,pkl,pl->", each.score, np.linalg.pinv(each.gram), each.score)
        for each in (parts, whole)
    )
    freedom = RANGES * (np.count_nonzero(parts.gram.any(axis=(1, 2))) - 1)
    if freedom < 1 or chdtrc(freedom, q - pooled) > RARE:
        return 0.0
    return math.sqrt((q - pooled - freedom) / whole.gram.sum())
