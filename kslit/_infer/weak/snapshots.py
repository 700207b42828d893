"""The balances of unlabelled detections.

Sums of splines over the pairs of a frame show the force, and sums of waves over its particles show
a field. A Gaussian over the pairs drawn from two frames shows the diffusion.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.special import chdtri

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations, Frames, nearest_image, squared
from kslit._infer.levels import BLOCKS
from kslit._infer.problem import Problem
from kslit._infer.stiffness import nudged
from kslit._infer.weak.taper import Taper
from kslit._infer.weak.weak_form import Balances, totals
from kslit._model.drift import Drift
from kslit._model.splines import Basis
from kslit._model.waves import half_lattice
from kslit._sums.pair_statistics import add_spline_sums
from kslit._sums.trees import lifted, tree_of

CHUNK_POINTS, CHUNK_PAIRS = 10_000, 1e6  # what is summed at once
FEWEST_PAIRS = 50  # in each span of the test functions
PARTS = 8  # of such a span, in the histogram of distances
TEST_WAVES = 24  # the most waves among the test functions of snapshots


@dataclass(frozen=True, eq=False)
class Spots:
    """A recording without links, and what its counts show."""

    problem: Problem
    mean_scaling: bool

    @property
    def frames(self) -> Frames:
        return self.problem.recording.frames

    @cached_property
    def taper(self) -> Taper:
        return Taper.around(self.problem.recording.view)

    @cached_property
    def intervals(self) -> Floats:
        """The time from each frame to the next of its run, or 0."""
        gaps = np.diff(self.frames.times, append=0.0)
        gaps[self.problem.recording.run_starts[1:] - 1] = 0
        return gaps

    @cached_property
    def interval(self) -> float:
        return float(np.median(self.intervals[self.intervals > 0]))

    @cached_property
    def chunks(self) -> list[tuple[int, int]]:
        """Ranges of frames."""
        pairs = self.problem.density.pairs / len(self.frames.points)
        size = min(CHUNK_POINTS, CHUNK_PAIRS / pairs)
        cuts = np.flatnonzero(np.diff(self.frames.offsets[:-1] // size, prepend=-1))
        return list(pairwise([*cuts.tolist(), len(self.intervals)]))

    def sets(self, first: int, stop: int) -> Configurations:
        offsets = self.frames.offsets[first : stop + 1]
        frames = self.frames
        rows = slice(offsets[0], offsets[-1])
        each = frames.weights[rows], frames.species[rows], frames.box
        return Configurations(frames.points[rows], offsets - offsets[0], *each)

    def first_diffusion(self) -> float:
        """As if each particle went to the nearest spot, which is too low in a crowd."""
        sets = self.sets(0, self.chunks[0][1] + 1)
        frame = sets.frame_of_point
        far = math.hypot(*np.ptp(sets.points, axis=0))
        later = tree_of(sets.points, sets.box, frame - 1, far)
        nearest = later.query(lifted(sets.points, sets.box, frame, far))[0]
        moved = nearest[(self.intervals[frame] > 0) & (frame < frame[-1]) & (nearest > 0)]
        typical = np.median(moved) if len(moved) else 1e-6 * far
        return float(typical**2 / chdtri(sets.dim, 0.5) / 2 / self.interval)

    def missed(self, diffusion: float) -> float:
        """The share of the particles that a frame lacks, from how much more the count changes
        than diffusion through the taper explains."""
        if not np.diff(np.diff(self.frames.offsets))[self.intervals[:-1] > 0].any():
            return 0.0
        weight, gradient, _ = self.taper(self.frames.points)
        count, size, flux = (
            np.add.reduceat(each, self.frames.offsets[:-1])
            for each in (weight, weight**2, squared(gradient))
        )
        steps = np.flatnonzero(self.intervals)
        changes = count[steps + 1] - count[steps]
        excess = (changes - changes.mean()) ** 2 - 2 * diffusion * (self.intervals * flux)[steps]
        sure = excess.sum() > 3 * excess.std() * math.sqrt(len(steps)) * self.taper.crowded
        return float(min(sure * excess.mean() / (2 * size.mean()), 0.9))

    def stiffness(self, drift: Drift) -> float:
        """z: the rate at which the force undoes a random nudge, times the interval."""
        sets = self.sets(*self.chunks[len(self.chunks) // 2])
        lengths = nudged(drift.force.drift, sets, self.problem.spacing)
        return self.interval * math.sqrt(np.quantile(lengths[0], 0.75) / sets.dim)

    @cached_property
    def _waves(self) -> Floats:
        """The lowest wave vectors, in whole shells so that no direction is favoured."""
        view = self.problem.recording.view
        orders = half_lattice(
            max(round(((2 * TEST_WAVES + 1) ** (1 / self.frames.dim) - 1) / 2), 1), self.frames.dim
        )
        count = min(TEST_WAVES, len(self.frames.points) // 150 + 2 * self.frames.dim)
        shells = (orders**2).sum(axis=1)
        lowest = shells <= np.sort(shells)[:count].max()
        return 2 * np.pi * orders[lowest] / view.periods @ view.axes

    def _splines(self, knots: Floats) -> Basis:
        """In r^2, on those `knots` that have pairs enough between them. They end within half a
        period, where the nearest image changes."""
        density = self.problem.density
        end = min(knots[-1], min(self.frames.box or [np.inf]) / 2)
        groups = density.pairs * density.below(knots) // FEWEST_PAIRS
        inner = knots[(np.diff(groups, prepend=0) > 0) & (knots < 0.98 * end)]
        return Basis(np.r_[0, inner, end] ** 2, end**2)

    def within(self, drift: Drift, missed: float, unrelated: bool = False) -> Balances:
        """The balances of the test functions of one frame. Frames may be `unrelated` samples."""
        basis = drift.force.bases.each[0]
        splines = self._splines(basis.knots)
        (shares, changes) = self._window(missed > 0)
        work = partial(
            _within_frames, self, drift, splines, shares, changes, 1.0 if unrelated else missed
        )
        table, contrast, noise, counts = totals(self.problem.map(work, self.chunks))
        # What one pair adds by itself comes from the histogram of distances.
        size = splines.size - 3
        dim = self.frames.dim
        spans = np.diff(splines.knots)[:, None]
        u = (splines.knots[:-1, None] + spans * (np.arange(PARTS) + 0.5) / PARTS).ravel()
        slopes, bends = (splines.splines(u, order)[:, :size] for order in (1, 2))
        counts = counts.ravel()
        direct = -4 * (slopes.T * counts * u) @ basis.splines(np.sqrt(u).clip(basis.knots[0]))
        table[:size, 2 : 2 + basis.size] -= missed * np.median(self.frames.weights) * direct
        laplacians = 4 * dim * slopes + 8 * u[:, None] * bends
        noise[2, :size, :size] += (laplacians.T * counts * self.interval / 2) @ laplacians
        for each in table, contrast:
            each[:, 2 : 2 + basis.size] /= 1.0 if self.mean_scaling else 1 - missed
        return Balances(table, noise[None], contrast)

    def _window(self, ramps: bool) -> tuple[Floats, Floats]:
        """Each frame's weights in integrals and differences.

        Only the ends of a run enter its differences, so if frames are noisy the ends `ramp`.
        """
        starts = self.problem.recording.run_starts
        lengths = np.repeat(np.diff(starts) - 1, np.diff(starts))
        place = np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts)) + 0.5
        weight = (4 * np.minimum(place, lengths - place) / lengths.clip(1)).clip(0, 1) ** ramps
        weight *= self.intervals > 0
        shares = np.convolve(weight * self.intervals, [0.5, 0.5])[:-1]
        return shares, -np.diff(weight, prepend=0)

    def across(
        self, drift: Drift, diffusion: float, missed: float, lag: int = 1, most: float = math.inf
    ) -> Balances:
        """Those of a Gaussian and of its gradient, between frames `lag` apart. The `drift` and the
        `diffusion` need only be near the truth. The `most` chunks are spread over the data."""
        work = partial(_across_frames, self, drift, diffusion, missed, lag)
        groups = np.concatenate(
            list(self.problem.map(work, self.chunks[:: 1 + int(len(self.chunks) / most)]))
        )
        groups[..., 2 : 2 + drift.force.bases.size] /= 1.0 if self.mean_scaling else 1 - missed
        left = groups @ np.r_[1, -diffusion, -drift.having(diffusion=None).coefficients, -1]
        table = groups.sum(axis=0)
        noise = np.zeros((1, 3, left.shape[1], left.shape[1]))
        noise[0, 0] = np.cov(left.T) * len(left) * lag
        return Balances(table, noise, 0 * table)


def _columns(drift: Drift, sets: Configurations) -> Floats:
    """The derivatives of the drift, and then its known part."""
    known = drift.terms.get("potential")
    whole = replace(sets, offsets=sets.offsets[[0, -1]])
    steady = known.drift(whole) if known else 0 * sets.points
    return np.dstack([drift.having(diffusion=None).columns(sets), steady])


def _within_frames(
    data: Spots,
    drift: Drift,
    splines: Basis,
    shares: Floats,
    changes: Floats,
    fresh: float,
    chunk: tuple[int, int],
) -> tuple[Floats, ...]:
    """Sums for the test functions G = sum_pairs w_i w_j g(r^2) and H = sum_i w_i wave(x_i)."""
    sets = data.sets(*chunk)
    reach = math.sqrt(splines.reach)
    (weight, slope, bend) = data.taper(sets.points)
    x = sets.points
    share, step = (each[chunk[0] + sets.frame_of_point] for each in (shares, changes))
    tree = tree_of(x, sets.box, sets.frame_of_point, reach)
    pairs = tree.query_pairs(reach, output_type="ndarray")
    apart = nearest_image(x.take(pairs[:, 0], axis=0) - x.take(pairs[:, 1], axis=0), sets.box)
    sums = np.zeros((len(x), 2 + sets.dim, splines.size))
    counts = np.zeros((splines.size - 3, PARTS))
    add_spline_sums(pairs, apart, weight, share, splines.knots, splines.cubics, sums, counts)
    factors = np.vstack([np.ones(len(k := data._waves)), -squared(k), 1j * k.T])
    waves = np.exp(1j * (x @ k.T))[:, None] * factors
    size = splines.size - 3  # the splines that end smoothly
    sums = np.dstack([sums[..., :size], waves.real, waves.imag])
    own = sums[:, 0]
    laplacian = sums[:, 1]
    gradient = sums[:, 2:]
    if len(data.taper.normals):
        laplacian = weight[:, None] * laplacian + bend[:, None] * own
        laplacian += 2 * np.einsum("pd,pdm->pm", slope, gradient)
        gradient = weight[:, None, None] * gradient + slope[..., None] * own[:, None]
        own = weight[:, None] * own
    change = step @ own
    change[:size] /= 2  # a pair was counted from both ends
    root = np.sqrt(share)[:, None, None]
    rows, columns = (
        (each * root).reshape(x.size, -1) for each in (gradient, _columns(drift, sets))
    )
    table = np.c_[change, share @ laplacian, rows.T @ columns]
    contrast = 0 * table
    noises = np.zeros((3, len(table), len(table)))
    noises[1] = 2 * rows.T @ rows
    if fresh:  # a particle takes its terms out of every sum when it goes
        sign = (-1.0) ** (chunk[0] + sets.frame_of_point)
        contrast[:, 1:] = np.c_[sign * share @ laplacian, rows.T * sign.repeat(sets.dim) @ columns]
        laplacian[:, :size] *= 2
        lost = own * step[:, None], laplacian * share[:, None]
        noises[::2] = [fresh * each.T @ each for each in lost]
    return table, contrast, noises, counts


def _across_frames(
    data: Spots,
    drift: Drift,
    diffusion: float,
    missed: float,
    lag: int,
    chunk: tuple[int, int],
) -> Floats:
    """The test function is a Gaussian about each particle of the earlier frame. Run backward in
    time it spreads, and so free diffusion leaves its sum unchanged, however long the step. It
    moves with the mean drift under it, or fast particles would leave it between the frames."""
    (first, stop) = chunk
    total = len(data.intervals)
    sets = data.sets(first, min(stop + lag, total))
    x = sets.points
    frame = sets.frame_of_point
    dim = sets.dim
    gaps = np.lib.stride_tricks.sliding_window_view(np.pad(data.intervals, (0, lag)), lag)
    time = (gaps.sum(axis=1) * gaps.all(axis=1))[first + frame] * (frame < stop - first)
    narrow = 2 * diffusion * data.interval * lag
    reach = min(4.5 * math.sqrt(2 * narrow), min(sets.box or [np.inf]) / 2)
    weight = data.taper(x)[0] * (time > 0)
    velocities = _columns(drift, sets)
    slabs = math.ceil(2 * BLOCKS / np.count_nonzero(data.intervals))
    along = data.problem.recording.view.coordinates(x)[:, 0]
    cuts = np.quantile(along, np.arange(1, slabs) / slabs)
    group: Ints = frame * slabs + np.searchsorted(cuts, along)
    carried = velocities @ np.r_[drift.having(diffusion=None).coefficients, 1]
    out = np.zeros((group.max() + 1, 1 + dim, 2 + velocities.shape[2]))
    for later in False, True:
        centres = x + later * time[:, None] * carried
        anchors = tree_of(centres, sets.box, frame, reach)
        others = tree_of(x, sets.box, frame - lag, reach) if later else anchors
        found = anchors.sparse_distance_matrix(others, reach, output_type="ndarray")
        j, i = (found[k][weight[found["i"]] > 0] for k in "ij")
        variance = narrow + 2 * diffusion * time[j] * (not later)
        z = nearest_image(x[i] - centres[j], sets.box) / np.sqrt(variance)[:, None]
        # A particle meets itself in the later frame only if it is seen again.
        bell = weight[j] * np.exp(-squared(z) / 2) * (narrow / variance) ** (dim / 2)
        bell *= 1 - missed * (i == j)
        if not later:
            under = coo_array((bell, (j, i)), (len(x), len(x)))
            carried = under @ carried / np.bincount(j, bell, len(x)).clip(1e-300)[:, None]
        value = np.c_[bell, bell[:, None] * z * np.sqrt(narrow / variance)[:, None]]
        laplacian = value * (squared(z)[:, None] - dim - 2 * (np.arange(1 + dim) > 0))
        laplacian *= (time[j] / 2 / variance)[:, None]
        change = value * (2 * later - 1) + diffusion * laplacian
        shape = len(out), len(x)
        for m in range(1 + dim):
            out[:, m, 0] += np.bincount(group[j], change[:, m], len(out))
            out[:, m, 1] += np.bincount(group[j], laplacian[:, m], len(out))
            for k in range(dim):
                slope = bell * np.sqrt(narrow / variance) * (m == k + 1) - value[:, m] * z[:, k]
                slope *= time[j] / 2 / np.sqrt(variance)
                out[:, m, 0] += np.bincount(group[j], slope * carried[j, k], len(out))
                out[:, m, 2:] += coo_array((slope, (group[j], i)), shape) @ velocities[:, k]
    return out[np.bincount(group, time, len(out)) > 0]
