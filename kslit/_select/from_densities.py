"""Learn from films of a density."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter

from kslit._data.recording import Recording
from kslit._data.unlinked import Densities
from kslit._infer.knots import with_powers
from kslit._infer.levels import RARE, STRONG, SURE
from kslit._infer.loop import Estimate, fit
from kslit._infer.problem import Problem
from kslit._infer.weak.densities import Grid
from kslit._infer.weak.weak_form import WeakForm
from kslit._model.drift import Drift
from kslit._results import causes
from kslit._results.fit import Fit
from kslit._results.parametric import ROUNDING
from kslit._results.parts import Notes, holding
from kslit._select.options import Options
from kslit._select.unlinked import (
    BACKGROUND,
    MOST_PASSES,
    NUISANCE_NUDGE,
    Balanced,
    blank_drift,
    fitted,
    log_deviation,
    reported,
)

FAINT = 0.05  # the share of a film's mean under which a background or a fading is of no account
EDGE_BIAS = 0.15  # the force's relative error from cells beyond a film; checked by simulation


def _mended(film: Densities, floor: float, closed: bool, scaling: str) -> Grid:
    """Without a background and, if no mass can leave the view, without bleaching."""
    values = film.values - floor
    masses = values.sum(axis=tuple(range(2, values.ndim)), keepdims=True)  # (runs, frames, 1, ...)
    masses *= math.prod(film.pixel_size)
    values /= masses if closed else masses[:, :1]
    if scaling != "mean":
        values *= masses[:, :1]
    return Grid(replace(film, values=values))


def _start(grid: Grid, problem: Problem, drift: Drift, known: float | None) -> WeakForm:
    """At the best of a wide range of diffusions, unless it is `known`."""
    film = grid.film
    width = problem.density.edges[-1]
    pixel = grid.pixel
    span = float(np.ptp(film.times))
    # The noise of the pixels is measured. Those of the particles and of approximation start small.
    sizes = np.array([1.0, 1e-6 * film.values[0, 0].sum() * grid.volume, 1e-6])
    start = WeakForm(
        problem, drift, grid.balances(problem, drift), 1.0, sizes, pixel, 10 * width / span
    )
    # From a diffusion that never crosses a pixel to one that crosses the whole view at once.
    trials = [known] if known else np.geomspace(pixel**2 / span / 100, 100 * width**2 / span, 20)
    return min((replace(start, diffusion=d) for d in trials), key=lambda each: each.misfit[0])


def _is_steady(start: WeakForm) -> bool:
    """Whether the film changes by no more than the noise of its pixels."""
    change = start.balances.table[:, 0]
    variance = np.diag(start.balances.noise[0, 0])
    return bool(np.mean(change**2 / variance.clip(1e-300)) < 2)


def _misfit_like(rival: Estimate[WeakForm], first: Estimate[WeakForm]) -> float:
    """The rival's misfit, with the sizes of noise that the `first` found."""
    return replace(rival.observation, sizes=first.observation.sizes).misfit[0]


def _variation(estimate: Estimate[WeakForm], pixel: float) -> float:
    """The force's total variation. Splines that are too coarse for a singularity ring beside it."""
    r = pixel * np.arange(1, 20)
    return float(np.abs(np.diff(estimate.drift.force.profiles[0](r) * r)).sum())


def _with_background(
    estimate: Estimate[WeakForm], blank: Drift, film: Densities, mended: Callable[[float], Grid]
) -> tuple[Estimate[WeakForm], float]:
    """And the background, if one that fits under the darkest places is surely there.

    It matters only beside a force. The balances are not linear in it, so each pass linearises them
    about the last `floor`, which is a share of the film's mean, and fits the step from there.
    """
    weak = estimate.observation
    mean = film.values.mean()
    darkest = np.quantile(uniform_filter(film.values[0, -1], 3), 0.02) / mean
    if abs(darkest) < FAINT:
        return estimate, 0.0
    drift = blank.having(nuisance=BACKGROUND)
    floor = 0.8 * darkest
    known = None if "diffusion" in blank.terms else weak.diffusion
    for _ in range(MOST_PASSES):
        start = _start(mended(floor * mean), weak.problem, blank, known)
        raised = mended((floor + NUISANCE_NUDGE) * mean).balances(weak.problem, blank)
        each = replace(start.balances, slope=(raised.table - start.balances.table) / NUISANCE_NUDGE)
        rival = fit(replace(start, drift=drift, balances=each).reweighted().solved())
        rival = fit(rival.observation.reweighted())
        step = rival.observation.value("nuisance")
        floor = min(floor + step, darkest + FAINT)
        error = math.sqrt(rival.solution.covariance("nuisance")[0, 0])
        # Give up once the floor is within its error of zero, or has changed its sign.
        if floor / darkest < max(SURE * error, NUISANCE_NUDGE) / abs(darkest):
            break
        if abs(step) < max(error, NUISANCE_NUDGE):
            better = _misfit_like(rival, estimate) < weak.misfit[0] - SURE**2
            return (fitted(rival.observation), floor * mean) if better else (estimate, 0.0)
    return estimate, 0.0


def fits(recording: Recording, options: Options, grid: Grid) -> list[Fit]:
    """The one fit to films of a density."""
    film = grid.film
    problem = options.problem(recording, history=1)
    closed = film.periodic or not grid.taper.crowded
    if not closed and options.field is None:  # a wild force would take up the unseen cells' pull
        options = replace(options, field=True)
    drift = blank_drift(problem, options, grid.finest())
    floor = 0.0
    pixel = grid.pixel
    drift = drift.having(pair=with_powers(drift.force, False))
    mended = partial(_mended, film, closed=closed, scaling=options.scaling)
    start = _start(mended(floor), problem, drift, options.diffusion)
    estimate = fitted(start)
    if only_ratio := not options.diffusion and (
        _is_steady(start) or log_deviation(estimate) > STRONG
    ):
        # A steady state shows only the force over D. With a huge D, the change counts for nothing.
        quick = 100 * problem.density.edges[-1] * start.speed
        steady = replace(start, drift=drift.having(diffusion=None), speed=1e4 * start.speed)
        estimate = fitted(replace(steady, diffusion=quick))
    elif estimate.tests.term("pair").p_value < RARE:
        estimate, floor = _with_background(estimate, drift, film, mended)
        if grid.parts >= 4:  # a force that is singular within a pixel is then a rival
            sharp = blank_drift(problem, options, pixel / 10)
            rival = fitted(_start(mended(floor), problem, sharp, options.diffusion))
            rings = _variation(estimate, pixel) > 2 * _variation(rival, pixel)
            estimate = rival if rings else estimate

    first, last = (film.values[:, k].mean() - floor for k in (0, -1))
    fading = float(1 - last / first)
    count = first * len(grid.points) * grid.volume
    diagnostics = {
        "background": float(floor),
        "faded_share": fading,
        "pixel_size": pixel,
        "particles_per_frame": float(count) if options.scaling == "sum" else 1.0,
    }
    warnings = {
        causes.BACKGROUND.format(floor): abs(floor) > FAINT * film.values.mean(),
        (causes.BLEACHED if closed else causes.FADED).format(-fading): abs(fading) > FAINT,
        causes.CROSSING: not closed,
    }
    result = Balanced(
        estimate=estimate,
        notes=Notes(warnings=holding(warnings), diagnostics=diagnostics),
        allowance=ROUNDING if closed else EDGE_BIAS,
        only_ratio=only_ratio,
    )
    # The recording is only a sample of the film, whose whole mass counts as one neighbour.
    return [replace(reported(result, options), neighbour_weight=1.0)]
