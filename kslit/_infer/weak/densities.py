"""The balances of a film of a density rho, which obeys d rho/dt = D lap rho - div(rho v).

For a test function psi(x) and a hat h(t), integration by parts moves every derivative off the data:

    -integral h' <psi, rho> dt = integral h (D <lap psi, rho> + <grad psi, rho v>) dt,

where < , > is a sum over the pixels. The pair force's part of v is a convolution with rho.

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
from kslit._infer.weak.weak_form import Balances, drift_columns, totals
from kslit._model.drift import Drift

MOST_PIXELS = 2**16  # a larger frame is binned
STRETCHES = 10  # the stretches of a film's time that have test functions of their own
SHELLS = 24  # the shells of wave number, each of which gives a stretch one test function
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
            # The share of each new pixel that each old one covers.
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

    @property
    def pixel(self) -> float:
        """The longest side of a pixel."""
        return max(self.film.pixel_size)

    @cached_property
    def points(self) -> Floats:
        """The centres of the pixels: shaped (pixels, dim)."""
        return (np.indices(self.shape).reshape(self.film.dim, -1).T + 0.5) * self.film.pixel_size

    def sample(self) -> Snapshots:
        """Points drawn from some of the frames, the same each time.

        They stand in for particles wherever only their spread matters: for the knots and the taper.
        """
        random = np.random.default_rng(0)
        frames = self.film.values.reshape(-1, len(self.points))
        frames = frames[np.linspace(0, len(frames) - 1, 4 * STRETCHES).astype(int)].clip(0)
        pixels = np.ravel([random.choice(len(f), SAMPLE, p=f / f.sum()) for f in frames])
        within = random.uniform(-0.5, 0.5, (len(pixels), self.film.dim)) * self.film.pixel_size
        times = np.floor(np.arange(len(pixels)) / SAMPLE)
        return Snapshots(self.points[pixels] + within, times, box=self.film.box)

    @cached_property
    def taper(self) -> Taper:
        """The weight that keeps the test functions away from an open edge."""
        sides = np.multiply(self.shape, self.film.pixel_size)
        return Taper.within(sides, self.film.periodic, self.sample().positions)

    @cached_property
    def _weight(self) -> Floats:
        """The taper, as a frame."""
        return self.taper(self.points)[0].reshape(self.shape)

    @cached_property
    def waves(self) -> Floats:
        """The wave vector of each entry of a transform, along the first axis."""
        each = list(map(fft.fftfreq, self.shape, self.film.pixel_size))
        each[-1] = fft.rfftfreq(self.shape[-1], self.film.pixel_size[-1])
        return 2 * np.pi * np.array(np.meshgrid(*each, indexing="ij"))

    def forward(self, values: Floats, shape: tuple[int, ...] | None = None) -> Floats:
        """The Fourier transform along the last axes, which are padded to a `shape`."""
        return fft.rfftn(values, shape or self.shape, range(-len(self.shape), 0))

    def back(self, transform: Floats, shape: tuple[int, ...] | None = None) -> Floats:
        """Its inverse, cut to a frame and with the pixels along one axis."""
        values = fft.irfftn(transform, shape or self.shape, range(-len(self.shape), 0))
        return values[(..., *map(slice, self.shape))].reshape(*values.shape[: -len(self.shape)], -1)

    @cached_property
    def padded(self) -> tuple[int, ...]:
        """A shape in which a convolution wraps round only if the film does."""
        return self.shape if self.film.periodic else tuple(2 * n for n in self.shape)

    @property
    def parts(self) -> int:
        """Into which a pixel's side is cut to sample the force, as far as can be afforded."""
        return min(max(int((MOST_PIXELS / len(self.points)) ** (1 / self.film.dim)), 1), 16)

    def kernels(self, drift: Drift) -> Floats:
        """The transform of each spline's force -z phi(|z|): shaped (splines, dim, *waves).

        The force is odd, so only the imaginary part is kept. It is sampled on a finer grid, of
        which the wave numbers that a frame has are taken.
        """
        fine = tuple(self.parts * n for n in self.padded)
        sides = zip(fine, self.film.pixel_size, strict=True)
        z = np.array(
            np.meshgrid(*(fft.fftfreq(n, self.parts / n / h) for n, h in sides), indexing="ij")
        )
        orders = [fft.fftfreq(n, 1 / n).round().astype(int) for n in self.padded[:-1]]
        low = np.ix_(range(len(fine)), *orders, range(self.padded[-1] // 2 + 1))
        basis = drift.force.bases.each[0]
        forces = (-z * basis.profile(one)(np.linalg.norm(z, axis=0)) for one in np.eye(basis.size))
        transforms = np.array([self.forward(force, fine).imag[low] for force in forces])
        return transforms * self.volume / self.parts ** len(fine)

    def source(self, frame: Floats) -> Floats:
        """The transform of a frame, beyond whose edge the density is taken to be as on the edge."""
        extra = np.subtract(self.padded, self.shape)
        before = extra // 2
        frame = np.pad(frame, np.c_[before, extra - before], "edge")
        return self.forward(np.roll(frame, -before, range(frame.ndim)), self.padded)

    def tests(self, earlier: Floats, fields: Floats) -> tuple[Floats, Floats, Floats]:
        """Test functions, their gradients and their Laplacians: shaped (tests, [dim,] pixels).

        They are the `earlier` density in shells of wave number, and the potential of the flux that
        each of the `fields` would give it. All are tapered.
        """
        k = self.waves
        size = np.linalg.norm(k, axis=0)
        top = 0.75 * np.pi / self.pixel
        # Overlapping cos^2 windows, evenly spaced in the root of the wave number.
        place = (SHELLS + 1) * np.sqrt(size / top)
        shells = np.array(
            [np.cos(np.pi / 2 * (place - m - 1).clip(-1, 1)) ** 2 for m in range(SHELLS)]
        )
        bands = (shells > 1e-9) * shells * self.forward(self._weight * earlier)
        # Poisson's equation, -lap psi = div flux, for the long waves only.
        flux = self.forward(fields.T.reshape(-1, len(k), *self.shape) * self._weight * earlier)
        potentials = (
            (1j * k * flux).sum(axis=1) / np.where(size, size**2, np.inf) * (size < top / 4)
        )
        values = self.back(np.r_[bands, potentials]) * self._weight.ravel()
        spectra = self.forward(values.reshape(-1, *self.shape))
        return values, self.back(1j * k * spectra[:, None]), self.back(-(size**2) * spectra)

    def finest(self) -> float:
        """Half the length of the details that successive frames share, and at least a pixel.

        That length is sqrt(sum P k^2 / sum P k^4), for the cross-spectrum P of such frames, to
        which their independent noises add nothing on average.
        """
        frames = self.film.values[0]
        k2 = squared(self.waves.T).T
        firsts = range(0, len(frames) - 1, 1 + len(frames) // 20)
        pairs = (self.forward(frames[t : t + 2] * self._weight) for t in firsts)
        power = sum((one * other.conj()).real for one, other in pairs) * (k2 * self.pixel**2 < 1)
        length = np.abs((power * k2).sum() / ((power * k2**2).sum() or 1.0)) ** 0.5
        return max(float(length) / 2, self.pixel)

    def variances(self, frames: Floats) -> Floats:
        """Of each pixel's noise, from what is rough both in time and in space.

        A first difference in time and a second in space multiply white noise's variance by 2 * 6.
        """
        rough = np.diff(frames, axis=0)
        rough = (np.roll(rough, 1, -1) + np.roll(rough, -1, -1) - 2 * rough) ** 2 / 12
        return gaussian_filter(rough.mean(axis=0), 2.0).ravel()

    def balances(self, problem: Problem, drift: Drift) -> Balances:
        """Their sources of noise are the pixels, the particles, and errors of approximation."""
        evenly = np.linspace(1, len(self.film.times) - 1, STRETCHES + 2)
        nodes = np.unique(evenly.round().astype(int))
        offsets = np.array([0, len(self.points)])
        pixels = Configurations(self.points, offsets, np.ones(0), np.ones(0, int), None)
        fields = drift_columns(drift.having(pair=None, nuisance=None), pixels)
        work = partial(_of_run, self, self.kernels(drift), fields, nodes)
        (table, contrast), noise = totals(problem.map(work, range(len(self.film.values))))
        # Errors of approximation are in proportion to the change and to the spreading.
        approximation = np.zeros_like(noise[:1])
        approximation[0, 0] = np.diag(table[:, 0] ** 2)
        approximation[0, 2] = np.diag(table[:, 1] ** 2)
        return Balances(table, np.r_[noise, approximation], contrast)


def _weights(times: Floats, rising: list[bool]) -> tuple[Floats, Floats]:
    """Of each frame in the change and in the integral under some hats, shaped (2, hats, frames).

    Over these `times` each hat is `rising` from 0 to 1, or falling. Integrals are by the trapezoid
    rule. The second of each pair alternates in sign and ignores a trend, so it sees noise alone.
    """
    gaps = np.diff(times)
    rise = (np.cumsum(gaps) - gaps / 2) / gaps.sum()
    shares = np.array([np.convolve((rise if up else 1 - rise) * gaps, [0.5, 0.5]) for up in rising])
    # The change is minus the integral under a hat's slope, which is constant.
    mean = np.convolve(1 / gaps.sum() * gaps, [0.5, 0.5])
    changes = np.outer(np.where(rising, -1, 1), mean)
    trend = np.linalg.qr(np.vander(times - times[0], min(len(times), 2)))[0]
    contrast = np.diag((-1.0) ** np.arange(len(times))) @ (np.eye(len(times)) - trend @ trend.T)
    return np.array([changes, changes @ contrast]), np.array([shares, shares @ contrast])


def _of_run(
    grid: Grid, kernels: Floats, fields: Floats, nodes: Ints, run: int
) -> tuple[Floats, Floats]:
    """One run's table beside its contrast, and the noises of its pixels and of its particles.

    The test functions of each inner node have a hat in time, which ends at the nodes beside. So
    between two nodes one hat falls and the next rises. `fields` is from `drift_columns`.
    """
    frames = grid.film.values[run]
    count = len(nodes) - 2  # of hats
    size = SHELLS + fields.shape[2] - 1  # of test functions under each
    table = np.zeros((2, count, size, 2 + len(kernels) + fields.shape[2]))
    noise = np.zeros((2, 3, count, size, count, size))
    tests: dict[int, tuple[Floats, Floats, Floats]] = {}  # of the hats over the present part
    for part, (start, stop) in enumerate(pairwise(nodes)):
        tests.pop(part - 2, None)
        if part < count:
            earlier = frames[max(2 * start - stop, 0) : start].mean(axis=0)
            tests[part] = grid.tests(earlier, fields[..., :-1])
        hats = slice(min(tests), max(tests) + 1)
        values, gradients, laplacians = map(np.array, zip(*tests.values(), strict=True))
        own = frames[start : stop + 1]
        flat = own.reshape(len(own), -1)
        times = grid.film.times[start : stop + 1]
        changes, shares = _weights(times, [k == part for k in tests])

        # The integrals of rho, and of rho v for each column: (2, hats, [columns, dim,] pixels).
        masses = shares @ flat
        fluxes = np.zeros((2, len(tests), table.shape[3] - 2, *gradients.shape[2:]))
        sources = np.array([1j * grid.source(frame) for frame in own])
        for k, kernel in enumerate(kernels):
            velocities = grid.back(sources[:, None] * kernel, grid.padded)
            fluxes[:, :, k] = np.tensordot(shares, velocities * flat[:, None], 1)
        fluxes[:, :, len(kernels) :] = masses[:, :, None, None] * fields.T
        fluxes = fluxes.reshape(*fluxes.shape[:3], -1)
        table[:, hats, :, :1] += values @ (changes @ flat)[..., None]
        table[:, hats, :, 1:2] += laplacians @ masses[..., None]
        table[:, hats, :, 2:] += gradients.reshape(len(tests), size, -1) @ fluxes.mT

        # A pixel's noise enters by the change and by D times the spreading, so its covariance has
        # the powers 0 to 2 of D.
        ends = np.r_[2, np.ones(len(own) - 2), 2]  # a frame at a node is in two parts
        variances = grid.variances(own)
        sides = (changes[0], values), (-shares[0], laplacians)
        for (a, (first, one)), (b, (second, other)) in product(enumerate(sides), repeat=2):
            pixels = np.tensordot(one * variances, other, (2, 2))
            noise[0, a + b, hats, :, hats] += pixels * (first * ends @ second.T)[:, None, :, None]

        # Diffusing particles add 2 D integral h h <grad psi . grad psi, rho> dt (Dean 1996).
        particles = np.tensordot(gradients * flat.mean(axis=0).clip(0), gradients, ((2, 3), (2, 3)))
        overlap = shares[0] @ shares[0].T * (stop - start) / np.ptp(times)
        noise[1, 1, hats, :, hats] += 2 * particles * overlap[:, None, :, None]
    return table.reshape(2, count * size, -1), noise.reshape(2, 3, count * size, -1)
