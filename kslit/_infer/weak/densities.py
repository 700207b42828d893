"""The balances of a film of a density.

Each stretch of time has test functions of its own, made from the frames before it. So they share
no noise with the frames that they test, and noise biases no product of the two.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Self

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations, squared
from kslit._data.unlinked import Densities, Snapshots
from kslit._infer.problem import Problem
from kslit._infer.weak.taper import Taper
from kslit._infer.weak.weak_form import Balances, totals
from kslit._model.drift import Drift

MOST_PIXELS = 2**16  # a larger frame is binned
STRETCHES, SHELLS = 10, 24  # the test functions: so many in time, and so many in wave number
SAMPLE = 100  # points drawn from a frame, for the distribution of distances


@dataclass(frozen=True, eq=False)
class Grid:
    """A film, with its transforms."""

    film: Densities

    @classmethod
    def binned(cls, film: Densities) -> Self:
        """Halve the finest axis until a frame is small enough. An odd last row is shared out."""
        while film.values[0, 0].size > MOST_PIXELS:
            sides = np.array(film.pixel_size)
            values = film.values
            axis = int(np.argmin(np.where(np.array(values.shape[2:]) > 8, sides, np.inf)))
            count = values.shape[2 + axis]
            edges = np.linspace(0, count, count // 2 + 1)[:, None]
            shares = np.diff((edges - np.arange(count)).clip(0, 1), axis=0) / edges[1]
            sides[axis] *= edges[1, 0]
            runs = [
                [np.moveaxis(np.tensordot(shares, f, (1, axis)), 0, axis) for f in run]
                for run in values
            ]
            film = replace(film, values=np.array(runs), pixel_size=sides)
        return cls(film)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.film.values.shape[2:]

    @property
    def volume(self) -> float:
        """Of a pixel."""
        return math.prod(self.film.pixel_size)

    @cached_property
    def points(self) -> Floats:
        return (np.indices(self.shape).reshape(self.film.dim, -1).T + 0.5) * self.film.pixel_size

    def sample(self) -> Snapshots:
        """Points drawn from some of the frames, the same each time."""
        random = np.random.default_rng(0)
        dim = self.film.dim
        frames = self.film.values.reshape(-1, len(self.points))
        frames = frames[np.linspace(0, len(frames) - 1, 4 * STRETCHES).astype(int)].clip(0)
        pixels = np.ravel([random.choice(len(f), SAMPLE, p=f / f.sum()) for f in frames])
        within = random.uniform(-0.5, 0.5, (len(pixels), dim)) * self.film.pixel_size
        times = np.floor(np.arange(len(pixels)) / SAMPLE)
        return Snapshots(self.points[pixels] + within, times, box=self.film.box)

    @cached_property
    def taper(self) -> Taper:
        sides = np.multiply(self.shape, self.film.pixel_size)
        return Taper.within(sides, self.film.periodic, self.sample().positions)

    @cached_property
    def waves(self) -> Floats:
        """The wave vector of each entry of a transform, along the first axis."""
        each = [
            fft.fftfreq(n, side) for n, side in zip(self.shape, self.film.pixel_size, strict=True)
        ]
        each[-1] = fft.rfftfreq(self.shape[-1], self.film.pixel_size[-1])
        return 2 * np.pi * np.array(np.meshgrid(*each, indexing="ij"))

    def forward(self, values: Floats, shape: tuple[int, ...] | None = None) -> Floats:
        return fft.rfftn(values, shape or self.shape, range(-len(self.shape), 0))

    def back(self, transform: Floats, shape: tuple[int, ...] | None = None) -> Floats:
        values = fft.irfftn(transform, shape or self.shape, range(-len(self.shape), 0))
        return values[(..., *map(slice, self.shape))].reshape(*values.shape[: -len(self.shape)], -1)

    @cached_property
    def padded(self) -> tuple[int, ...]:
        return self.shape if self.film.periodic else tuple(2 * n for n in self.shape)

    @property
    def parts(self) -> int:
        """Into which a pixel's side is cut to sample the force, as far as can be afforded."""
        return min(max(int((MOST_PIXELS / len(self.points)) ** (1 / self.film.dim)), 1), 16)

    def kernels(self, drift: Drift) -> Floats:
        """The transform of each spline's force, which is odd, so that its real part is zero."""
        parts = self.parts
        fine = tuple(parts * n for n in self.padded)
        axes = (
            fft.fftfreq(n, parts / n / h) for n, h in zip(fine, self.film.pixel_size, strict=True)
        )
        z = np.array(np.meshgrid(*axes, indexing="ij"))
        basis = drift.force.bases.each[0]
        orders = [fft.fftfreq(n, 1 / n).round().astype(int) for n in self.padded[:-1]]
        low = np.ix_(range(self.film.dim), *orders, range(self.padded[-1] // 2 + 1))
        forces = (-z * basis.profile(one)(np.linalg.norm(z, axis=0)) for one in np.eye(basis.size))
        return (
            np.array([self.forward(f, fine).imag[low] for f in forces])
            * self.volume
            / parts ** len(fine)
        )

    def source(self, frame: Floats) -> Floats:
        """The transform of a frame, beyond whose edge the density is taken to be as on the edge."""
        extra = [(n - m) // 2 for n, m in zip(self.padded, self.shape, strict=True)]
        widths = [(k, n - m - k) for k, n, m in zip(extra, self.padded, self.shape, strict=True)]
        frame = np.roll(np.pad(frame, widths, "edge"), np.negative(extra), range(frame.ndim))
        return self.forward(frame, self.padded)

    def tests(self, earlier: Floats, fields: Floats) -> tuple[Floats, Floats, Floats]:
        """Test functions, their gradients and their Laplacians: the `earlier` density in shells of
        wave number, and the potential of the flux that each of the `fields` would give it."""
        k = self.waves
        weight = self.taper(self.points)[0].reshape(self.shape)
        size = np.linalg.norm(k, axis=0)
        top = 0.75 * np.pi / max(self.film.pixel_size)
        place = (SHELLS + 1) * np.sqrt(size / top)
        shells = np.array(
            [np.cos(np.pi / 2 * (place - m - 1).clip(-1, 1)) ** 2 for m in range(SHELLS)]
        )
        flux = self.forward(fields.T.reshape(-1, len(k), *self.shape) * weight * earlier)
        potentials = (
            (1j * k * flux).sum(axis=1) / np.where(size, size**2, np.inf) * (size < top / 4)
        )
        both = np.concatenate(
            [(shells > 1e-9) * shells * self.forward(weight * earlier), potentials]
        )
        values = self.back(both) * weight.ravel()
        both = self.forward(values.reshape(-1, *self.shape))
        return values, self.back(1j * k * both[:, None]), self.back(-(size**2) * both)

    def finest(self) -> float:
        """Half the length of the details that successive frames share, and at least a pixel."""
        frames = self.film.values[0]
        k = squared(self.waves.T).T
        weight = self.taper(self.points)[0].reshape(self.shape)
        firsts = range(len(frames) - 1)
        pairs = (self.forward(frames[t : t + 2] * weight) for t in firsts[:: 1 + len(frames) // 20])
        power = sum((one * other.conj()).real for one, other in pairs) * (
            k * max(self.film.pixel_size) ** 2 < 1
        )
        length = np.abs((power * k).sum() / ((power * k**2).sum() or 1.0)) ** 0.5
        return max(float(length) / 2, *self.film.pixel_size)

    def variances(self, frames: Floats) -> Floats:
        """Of each pixel's noise, from what is rough both in time and in space."""
        rough = np.diff(frames, axis=0)
        rough = (np.roll(rough, 1, -1) + np.roll(rough, -1, -1) - 2 * rough) ** 2 / 12
        return gaussian_filter(rough.mean(axis=0), 2.0).ravel()

    def balances(self, problem: Problem, drift: Drift) -> Balances:
        """Their sources of noise are the pixels, the particles, and errors of approximation."""
        count = len(self.film.times)
        nodes = np.unique(np.linspace(1, count - 1, STRETCHES + 2).round().astype(int))
        sets = Configurations(
            self.points, np.array([0, len(self.points)]), np.ones(0), np.ones(0, int), None
        )
        others = drift.having(pair=None, diffusion=None, nuisance=None)
        known = (
            drift.terms["potential"].drift(sets) if "potential" in drift.terms else 0 * self.points
        )
        work = partial(
            _of_run, self, self.kernels(drift), np.dstack([others.columns(sets), known]), nodes
        )
        parts = problem.map(work, range(len(self.film.values)))
        (table, contrast), noise = totals(parts)
        rounding = np.zeros((1, *noise.shape[1:]))
        rounding[0, 0] = np.diag(table[:, 0] ** 2)
        rounding[0, 2] = np.diag(table[:, 1] ** 2)
        return Balances(table, np.concatenate([noise, rounding]), contrast)


def _weights(times: Floats, rising: list[bool]) -> tuple[Floats, Floats]:
    """Of each frame in the change and in the integral under some hats, shaped (2, hats, frames).

    The second of each pair alternates in sign and ignores a trend, so it sees noise alone.
    """
    gaps = np.diff(times)
    rise = (np.cumsum(gaps) - gaps / 2) / gaps.sum()
    hats = np.where(np.array(rising)[:, None], rise, 1 - rise)
    halves = np.array(
        [np.convolve(hat * gaps, [0.5, 0.5]) for hat in [*hats, gaps**0 / gaps.sum()]]
    )
    trend = np.linalg.qr(np.vander(times - times[0], min(len(times), 2)))[0]
    contrast = np.diag((-1.0) ** np.arange(len(times))) @ (np.eye(len(times)) - trend @ trend.T)
    steps = np.where(rising, -1, 1)[:, None] * halves[-1]
    return np.array([steps, steps @ contrast]), np.array([halves[:-1], halves[:-1] @ contrast])


def _of_run(
    grid: Grid, kernels: Floats, fields: Floats, nodes: Ints, run: int
) -> tuple[Floats, Floats]:
    """The test functions of each inner node have a hat in time, which ends at the nodes beside."""
    frames = grid.film.values[run]
    count = len(nodes) - 2
    size = SHELLS + fields.shape[2] - 1
    table = np.zeros((2, count, size, 2 + len(kernels) + fields.shape[2]))
    noise = np.zeros((2, 3, count, size, count, size))
    tests: dict[int, tuple[Floats, Floats, Floats]] = {}
    for part, (start, stop) in enumerate(pairwise(nodes)):
        tests.pop(part - 2, None)
        if part < count:
            earlier = frames[max(2 * start - stop, 0) : start].mean(axis=0)
            tests[part] = grid.tests(earlier, fields[..., :-1])
        own = frames[start : stop + 1]
        hats = slice(min(tests), max(tests) + 1)
        steps, shares = _weights(grid.film.times[start : stop + 1], [k == part for k in tests])
        values, gradients, laplacians = map(np.array, zip(*tests.values(), strict=True))
        flat = own.reshape(len(own), -1)
        sources = np.array([1j * grid.source(f) for f in own])
        fluxes = np.zeros((2, len(tests), table.shape[3] - 2, *gradients.shape[2:]))
        for k, kernel in enumerate(kernels):
            velocities = grid.back(sources[:, None] * kernel, grid.padded)
            fluxes[:, :, k] = np.tensordot(shares, velocities * flat[:, None], 1)
        masses = shares @ flat
        fluxes[:, :, len(kernels) :] = masses[:, :, None, None] * fields.T
        columns = gradients.reshape(len(tests), size, -1) @ fluxes.reshape(
            *fluxes.shape[:3], -1
        ).swapaxes(2, 3)
        each = values @ (steps @ flat)[..., None], laplacians @ masses[..., None], columns
        table[:, hats] += np.concatenate(each, axis=3)

        ends = np.r_[2, np.ones(len(own) - 2), 2]  # a frame at a node is in two parts
        variances = grid.variances(own)
        sides = (steps[0], values), (-shares[0], laplacians)
        for (a, (first, one)), (b, (second, other)) in product(enumerate(sides), repeat=2):
            pixels = np.tensordot(one * variances, other, (2, 2))
            noise[0, a + b, hats, :, hats] += pixels * (first * ends @ second.T)[:, None, :, None]
        particles = np.tensordot(gradients * flat.mean(axis=0).clip(0), gradients, ((2, 3), (2, 3)))
        overlap = shares[0] @ shares[0].T * (stop - start) / np.ptp(grid.film.times[[start, stop]])
        noise[1, 1, hats, :, hats] += 2 * particles * overlap[:, None, :, None]
    return table.reshape(2, count * size, -1), noise.reshape(2, 3, count * size, -1)
