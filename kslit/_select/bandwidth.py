"""Learn the blob term's bandwidth from no starting value, or test a given one.

The loop fits log h beside the profile, but only from nearby. So short trials on a ladder of
bandwidths find a start, and a trial with no blob term says whether one is needed at all.
"""

import math
from dataclasses import replace

import numpy as np

from kslit._data.frames import Frames
from kslit._infer.knots import no_force, with_powers
from kslit._infer.levels import PILOT_STEPS, SURE
from kslit._infer.loop import PILOT_PRECISION, PRECISION, Solution, fit
from kslit._infer.problem import Problem, leading
from kslit._infer.tracks.errors import misfit
from kslit._infer.tracks.rule import Trapezoid
from kslit._infer.tracks.shooting import Shots
from kslit._infer.tracks.steps import Steps
from kslit._model.blob import BlobDiffusion
from kslit._model.drift import Drift
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.parts import Notes
from kslit._select.options import Options
from kslit._select.selection import Selection, fastest_frames
from kslit._select.species import selected
from kslit._sums.trees import nearest_other

STIFFEST_BLOB = 1e5  # relaxations in one frame that the integrator can follow
PUSH = 4.0  # bandwidths: about as far apart as two blobs can push each other in a frame
RUNG = 1.8  # the ratio of trial bandwidths; the loop finds h from 3/4 of it to nearly twice it
TRIAL_ITERATIONS = 4  # iterations for each trial bandwidth
VAGUE = 0.05  # a standard error of log h at which the data have not found the blob term


def narrowest(problem: Problem, diffusion: float) -> float:
    """The least bandwidth whose relaxation can be followed through a frame."""
    return math.sqrt(diffusion * np.median(problem.batches[0].durations) / STIFFEST_BLOB)


def learned(problem: Problem, options: Options) -> Selection:
    """The fit with a free bandwidth, if a blob term helps in trials and the data then fix it.

    The trials use the first batches, and the fastest frames of the rest, where blobs overlap. With
    noise, the best of them must also hold its own against a whole fit with no blob term.
    """
    batches = leading(problem.batches, PILOT_STEPS / 3)
    batches += fastest_frames(problem.batches[len(batches) :], PILOT_STEPS // 6)
    sample = replace(problem, batches=batches)
    without = _trial(sample, None, options)
    trials = [
        _trial(sample, BlobDiffusion(h, options.blob_diffusion, options.exponent).freed(), options)
        for h in _ladder(problem, batches, options.blob_diffusion)
    ]
    best = max(trials, key=lambda trial: trial.gain_over(without), default=without)
    if not best.gain_over(without) > SURE**2:
        # Where blobs seldom touch, only the few worst steps can show them.
        helping = (trial for trial in trials if trial.worst < without.worst / 2)
        best = min(helping, key=lambda trial: trial.worst, default=without)
    if not (blob := best.drift.blob):
        return selected([problem], None, options)[0]
    selection = selected([problem.for_bandwidth(blob.bandwidth)], blob, options)[0]
    steps = selection.steps
    is_fixed = _deviation(selection.estimate.solution) < VAGUE
    if is_fixed and steps.exact:
        return selection
    # A blob term can mimic a steep core in a short trial, and its misfit then passes for noise.
    rival = selected([problem], None, options)[0]
    # Noise keeps close pairs apart too, so blobs smaller than its step cannot be told from it.
    is_fixed &= PUSH * steps.drift.forces.bandwidth > steps.typical
    return selection if is_fixed and not _plainly_better(rival, selection) else rival


def _ladder(problem: Problem, batches: list[Frames], diffusion: float) -> list[float]:
    """From blobs that just keep the closest particles apart, to blobs that span the cloud."""
    ends = np.concatenate([nearest_other(b, b.successor[b.steps])[0] for b in batches])
    low = max(np.quantile(ends, 0.005, method="lower") / PUSH, narrowest(problem, diffusion))
    high = float(problem.density.quantile(0.5)) / 2
    return list(low * RUNG ** np.arange(math.log(high / low, RUNG))) if low < high else []


def _trial(problem: Problem, blob: BlobDiffusion | None, options: Options) -> Steps:
    """A few iterations on a few steps, from no profile."""
    force = with_powers(no_force(problem), singular=False)
    drift = Drift({"pair": force} | options.known_drift(blob).terms)
    steps = Steps(problem, drift, Trapezoid(), misfit)
    return fit(Shots.of(steps), PILOT_PRECISION, iterations=TRIAL_ITERATIONS).observation


def _plainly_better(one: Selection, other: Selection) -> bool:
    """By a gain in the loss that no slight misfit could bring."""
    batches = leading(other.steps.problem.batches, PILOT_STEPS)
    first, second = (each.steps.on(batches) for each in (one, other))
    return first.loss(second.errors.scale) < 0.9 * second.loss(second.errors.scale)


def _deviation(solution: Solution) -> float:
    """The standard error of log h."""
    return math.sqrt(solution.covariance("blob").sum()) if solution.start.blob else 0.0


def described(selection: Selection) -> Notes:
    """What is to be said of a learned bandwidth."""
    estimate = selection.estimate
    if not (h := estimate.drift.forces.bandwidth):
        note = (
            "The data show no blob term, so no bandwidth was fitted. Any repulsion is part of the "
            "profile. If you expected a blob term, check that its diffusion constant, now "
            f"{selection.options.blob_diffusion:g}, is in the units of the data."
        )
        return Notes(warnings=(note,))
    # The loop stops short of its limit, and the force is about ten times as sensitive as h.
    factor = math.exp(NORMAL_QUANTILE * math.hypot(_deviation(estimate.solution), PRECISION / 10))
    return Notes(diagnostics={"bandwidth_lower": h / factor, "bandwidth_upper": h * factor})


def tested(selection: Selection) -> Notes:
    """A warning, if the data contradict the given bandwidth.

    One linearisation with h free is a score test. If that is in doubt, h is learned afresh.
    """
    steps = selection.steps
    given = selection.steps.drift.blob
    assert given is not None
    free = replace(steps, drift=steps.drift.having(blob=given.freed()))
    free = free.on(leading(steps.problem.batches, PILOT_STEPS))
    step = Solution.of(free, free.equations())
    # Twice the step, since a profile that has bent to a wrong bandwidth holds it back.
    if _deviation(step) < VAGUE and not _far(step, given.bandwidth, 2):
        return Notes()
    other = learned(selection.problem, selection.options)
    better = other.estimate.drift.forces.bandwidth
    if not better and _plainly_better(other, selection):
        advice = "they are explained better with no blob term. Leave the bandwidth out."
    elif better and _far(other.estimate.solution, given.bandwidth, 1):
        advice = f"they point to {better:#.4g}. Give that, or set the bandwidth to 'learn'."
    else:
        return Notes()
    note = (
        f"The data contradict the bandwidth {given.bandwidth:g}, which spoils the profile: {advice}"
        f" Or else the exponent is not {given.exponent:g}, or a potential acts too."
    )
    return Notes(warnings=(note,), diagnostics={"better_bandwidth": better})


def _far(solution: Solution, given: float, factor: float) -> bool:
    """Whether its bandwidth is surely another, and by more than the loop's own precision."""
    change = factor * math.log(solution.drift.forces.bandwidth / given)
    return abs(change) > max(SURE * _deviation(solution), PRECISION)
