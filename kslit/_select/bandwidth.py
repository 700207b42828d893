"""Learn the blob term's bandwidth from no starting value, or test a given one."""

import math
from dataclasses import replace

import numpy as np

from kslit._data.frames import Frames
from kslit._infer.knots import no_force, with_powers
from kslit._infer.levels import PILOT_STEPS, SURE
from kslit._infer.loop import PRECISION, ROUGHLY, Estimate, Solution, fit
from kslit._infer.problem import Problem, leading
from kslit._infer.tracks.errors import misfit
from kslit._infer.tracks.rule import Trapezoid
from kslit._infer.tracks.shooting import Shots
from kslit._infer.tracks.steps import Steps
from kslit._model.blob import BlobDiffusion
from kslit._model.drift import Drift
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.fit import Fit
from kslit._select.amendments import fastest_frames
from kslit._select.choice import Choice, Request, best
from kslit._select.species import chosen
from kslit._sums.trees import nearest_other

STIFFEST_BLOB = 1e5  # relaxations in one frame that the integrator can follow
PUSH = 4.0  # bandwidths: about as far apart as two blobs can push each other in a frame
RUNG = 1.8  # the ratio of trial bandwidths; the loop finds h from 3/4 of it to nearly twice it
TRIAL_ITERATIONS = 4  # iterations for each trial bandwidth
VAGUE = 0.05  # a standard error of log h at which the data have not found the blob term


def narrowest(problem: Problem, diffusion: float) -> float:
    """The least bandwidth whose relaxation can be followed through a frame."""
    return math.sqrt(diffusion * np.median(problem.batches[0].durations) / STIFFEST_BLOB)


def learned(problem: Problem, form: BlobDiffusion, request: Request) -> Choice:
    """The fit with a free bandwidth, if a blob term helps in trials and the data then fix it.

    All but the bandwidth is taken from the `form`.
    """
    batches = leading(problem.batches, PILOT_STEPS / 3)
    batches += fastest_frames(problem.batches[len(batches) :], PILOT_STEPS // 6)
    blobs = [form.at(np.log([h])) for h in _ladder(problem, batches, form.diffusion)]
    trials = [_trial(replace(problem, batches=batches), blob, request) for blob in [None, *blobs]]
    # Where blobs seldom touch, only the few worst steps can show them.
    start = best(trials) or np.argmin([trials[0].worst / 2, *(each.worst for each in trials[1:])])
    if not (blob := trials[start].drift.blob):
        return chosen([problem], None, request)[0]
    choice = chosen([problem.for_bandwidth(blob.bandwidth)], blob, request)[0]
    fixed = _deviation(choice.estimate.solution) < VAGUE
    steps = choice.steps
    if fixed and steps.exact:
        return choice
    # A blob term can mimic a steep core in a short trial, and its misfit then passes for noise.
    rival = chosen([problem], None, request)[0]
    # Noise keeps close pairs apart too, so blobs smaller than its step cannot be told from it.
    fixed &= PUSH * steps.drift.forces.bandwidth > steps.typical
    return choice if fixed and not _plainly_better(rival, choice) else rival


def _ladder(problem: Problem, batches: list[Frames], diffusion: float) -> list[float]:
    """From blobs that just keep the closest particles apart, to blobs that span the cloud."""
    ends = np.concatenate([nearest_other(b, b.successor[b.steps])[0] for b in batches])
    low = max(np.quantile(ends, 0.005, method="lower") / PUSH, narrowest(problem, diffusion))
    high = float(problem.density.quantile(0.5)) / 2
    return list(low * RUNG ** np.arange(math.log(high / low, RUNG))) if low < high else []


def _trial(problem: Problem, blob: BlobDiffusion | None, request: Request) -> Steps:
    """A few iterations on a few steps, from no profile."""
    steps = Steps(
        problem,
        Drift({"pair": with_powers(no_force(problem), False)}).having(
            blob=blob, potential=request.potential
        ),
        Trapezoid(),
        misfit,
    )
    return fit(Shots.of(steps), ROUGHLY, iterations=TRIAL_ITERATIONS).observation


def _plainly_better(one: Choice, other: Choice) -> bool:
    """By a gain in the loss that no slight misfit could bring."""
    batches = leading(other.steps.problem.batches, PILOT_STEPS)
    first, second = (each.steps.on(batches) for each in (one, other))
    return first.loss(second.errors.scale) < 0.9 * second.loss(second.errors.scale)


def _deviation(solution: Solution) -> float:
    """The standard error of log h."""
    return math.sqrt(solution.covariance("blob").sum()) if solution.start.blob else 0.0


def described(result: Fit, estimate: Estimate[Steps]) -> Fit:
    """The fit with what is to be said of a learned bandwidth."""
    if (h := result.bandwidth) is None:
        note = (
            "The data show no blob term, so no bandwidth was fitted. Any repulsion is part of the "
            "profile. If you expected a blob term, check that its diffusion constant, now "
            f"{result.blob_diffusion:g}, is in the units of the data."
        )
        return replace(result, warnings=(note, *result.warnings))
    # The loop stops short of its limit, and the force is about ten times as sensitive as h.
    spread = math.exp(NORMAL_QUANTILE * math.hypot(_deviation(estimate.solution), PRECISION / 10))
    interval = {"bandwidth_lower": h / spread, "bandwidth_upper": h * spread}
    return replace(result, diagnostics=result.diagnostics | interval)


def tested(result: Fit, choice: Choice) -> Fit:
    """The fit with a warning if the data contradict its bandwidth.

    One linearisation with h free is a score test. If that is in doubt, h is learned afresh.
    """
    steps = choice.steps
    given = choice.steps.drift.blob
    assert given is not None
    free = replace(steps, drift=steps.drift.having(blob=given.freed()))
    free = free.on(leading(steps.problem.batches, PILOT_STEPS))
    step = Solution.of(free, free.equations())
    # Twice the step, since a profile that has bent to a wrong bandwidth holds it back.
    if _deviation(step) < VAGUE and not _far(step, given.bandwidth, 2):
        return result
    other = learned(choice.problem, given, choice.request)
    better = other.estimate.drift.forces.bandwidth
    if not better and _plainly_better(other, choice):
        advice = "they are explained better with no blob term. Leave the bandwidth out."
    elif better and _far(other.estimate.solution, given.bandwidth, 1):
        advice = f"they point to {better:#.4g}. Give that, or set the bandwidth to 'learn'."
    else:
        return result
    note = (
        f"The data contradict the bandwidth {given.bandwidth:g}, which spoils the profile: {advice}"
        f" Or else the exponent is not {given.exponent:g}, or a potential acts too."
    )
    diagnostics = result.diagnostics | {"better_bandwidth": better}
    return replace(result, warnings=(note, *result.warnings), diagnostics=diagnostics)


def _far(solution: Solution, given: float, factor: float) -> bool:
    """Whether its bandwidth is surely another, and by more than the loop's own precision."""
    change = factor * math.log(solution.drift.forces.bandwidth / given)
    return abs(change) > max(SURE * _deviation(solution), PRECISION)
