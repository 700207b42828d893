"""Amendments to a model that the data may call for.

Each asks one question of the latest estimate, and may fit a larger or a rival model by the same
loop. A larger one is decided by a score test, and a rival by `best`.
"""

from dataclasses import replace

import numpy as np

from kslit._data.frames import Frames, squared
from kslit._diagnose import landscape, pull
from kslit._diagnose.placebo import Placebo, placebo
from kslit._infer.levels import (
    BEYOND_DOUBT,
    ENOUGH_STEPS,
    PILOT_STEPS,
    SIGNIFICANCE,
    SLACK,
    STRONG,
    SURE,
)
from kslit._infer.loop import MOST_ITERATIONS, PRECISION, ROUGHLY, Solution, fit
from kslit._infer.problem import leading, steps_in
from kslit._infer.score_tests import ScoreTests
from kslit._infer.tracks import errors
from kslit._infer.tracks.assembly import assemble
from kslit._infer.tracks.frame_effects import PARTICLES_PER_CELL
from kslit._infer.tracks.rule import Trapezoid
from kslit._infer.tracks.shooting import Shots
from kslit._infer.tracks.steps import Steps
from kslit._infer.tracks.stiffness import trapezoid_bias
from kslit._infer.tracks.view import inner_steps, is_open, reach_of
from kslit._model.steering import STEERING
from kslit._select.choice import Choice, best

SHOT_STEPS = 300_000  # the steps of noisy data that shooting takes, unless it is asked for all
SMALL = 0.1  # data are exact if the residual is under this share of a step, and is uneven
UNEVEN = 8.0  # then the residual that 1% exceed is so many medians; 2.6 for planar Gaussian noise


def is_exact(steps: Steps) -> bool:
    """Whether the residuals are errors of approximation, in data that have next to no noise.

    Particles at rest say nothing: blobs that have parted, or tracks rounded to whole pixels.
    """
    moves = steps.moves
    moving = moves >= 1e-4 * np.quantile(moves, 0.99)
    typical = np.median(steps.misses[moving])
    worst = steps.worst
    share = SMALL if worst > UNEVEN * typical else PRECISION
    return bool(not worst or typical < share * np.median(moves[moving]))


def with_misfit(choice: Choice) -> Choice:
    """Take the residuals of exact data for errors of approximation."""
    if choice.steps.exact or not is_exact(choice.steps):
        return choice
    steps = replace(choice.steps, describe=errors.misfit)
    return choice.refitted(steps.with_noise_of(steps) if isinstance(steps, Shots) else steps)


def with_filter(choice: Choice) -> Choice:
    """Autoregressive errors. A filter could pass a steady pull off as a lasting heading, so the
    optional terms go first."""
    if choice.steps.exact:
        return choice
    steps = replace(_with_needed_terms(choice), describe=errors.autoregressive)
    if steps.errors.filter.persistent and not steps.errors.filter.smoothed:
        steps = replace(steps, rule=Trapezoid(min(1 - steps.errors.filter.gain, 1.0)))
    same = steps.drift is choice.steps.drift and not steps.errors.filter.terms
    return choice.taking(steps) if same else choice.refitted(steps, pilot=True)


def within_view(choice: Choice) -> Choice:
    """Unseen neighbours weaken a pilot's force, and pass for a field along the edge."""
    steps = choice.steps
    if not is_open(steps.problem.batches, steps.jitter):
        return choice
    inner = inner_steps(steps.problem.batches, steps.jitter, reach_of(choice.estimate))[0]
    return choice.refitted(steps.on(inner), pilot=True)


def with_inertia(choice: Choice) -> Choice:
    """Inertia is judged by the fitted force, which may be lost if there is inertia. So where a
    heading lasts, a start from that side is a rival. In a flock each side is the other's."""
    steps = choice.steps
    whitening = choice.steps.errors.filter
    if not whitening.persistent or (whitening.at_once < 1 and not steps.flock):
        return choice
    other = replace(steps.errors, filter=replace(whitening, at_once=1 - whitening.at_once))
    equations = assemble(steps.problem, steps.rule, steps.drift, other, steps.outcomes)
    start = replace(steps, at_once=other.filter.at_once, drift=Solution.of(steps, equations).drift)
    if start.errors.filter.at_once == whitening.at_once:
        return choice
    rival = fit(start, ROUGHLY, iterations=MOST_ITERATIONS // 2)
    wins = best([steps, rival.observation])
    if steps.flock:
        both = sorted([steps, rival.observation], key=lambda each: each.errors.filter.at_once)
        wins = _coasts(*both) == (whitening.at_once == 1)
    return replace(choice, estimate=rival) if rival.converged and wins else choice


def _coasts(inert: Steps, prompt: Steps) -> bool:
    """Whether inertia lowers the loss, and hardly raises that of forecasts. The force at a step's
    end knows its noise, which biases the first. A stiff one overshoots, which biases the other.
    Neither counts if the force would then be too stiff for the rule."""
    scale = prompt.errors.scale
    count = prompt.history.mean[0].size
    gain, ahead = (
        count * np.log(prompt.loss(scale, k) / inert.loss(scale, k)) for k in (False, True)
    )
    return bool(gain > SURE**2 and -ahead < 2 * gain**0.5 and trapezoid_bias(inert) < STRONG)


def on_all_steps(choice: Choice) -> Choice:
    """Fit as many steps as can be afforded, but for those at the edge of the view."""
    steps = choice.steps
    batches = choice.problem.batches
    sampled = not (steps.rule.linear or choice.request.all_steps)
    if steps.rule.linear and steps.errors.filter.terms:  # it may explain what passed for a pull
        steps = _with_needed_terms(choice)
    elif sampled and steps.exact:
        first = leading(batches, PILOT_STEPS)
        batches = first + fastest_frames(batches[len(first) :], PILOT_STEPS)
    elif sampled:
        batches = leading(batches, SHOT_STEPS)
    inner, margin = inner_steps(batches, steps.jitter, reach_of(choice.estimate))
    every, taken, used = map(steps_in, (choice.problem.batches, batches, inner))
    choice = replace(choice, margin=margin, edge_steps=taken - used, over_budget=every - taken)
    if steps.rule.linear or len(sample := leading(inner, ENOUGH_STEPS)) == len(inner):
        return choice.refitted(steps.on(inner))
    # From the answer for a large sample, one step of Newton's method is as good as many.
    near = choice.refitted(steps.on(sample)).estimate
    last = fit(near.observation.on(inner), iterations=1)
    last = replace(last, iterations=near.iterations + 1, converged=near.converged)
    return replace(choice, estimate=last)


def fastest_frames(batches: list[Frames], steps: int) -> list[Frames]:
    """Those with the longest steps, which show the shortest distances. Picking by the outcome
    would bias a fit to noise, but it cannot bias one to exact data."""
    longest = [np.zeros(len(batch.times)) for batch in batches]
    for batch, of_frame in zip(batches, longest, strict=True):
        np.maximum.at(of_frame, batch.frame_of_step, squared(batch.displacements))
    speeds = [each[batch.frame_of_step] for batch, each in zip(batches, longest, strict=True)]
    least = np.sort(np.concatenate([[0.0], *speeds]))[-steps:][0]
    parts = []
    for batch, speed in zip(batches, speeds, strict=True):
        if len(own := batch.steps[speed >= least]):
            frames = batch.frame_of_point[np.r_[own, batch.successor[own]]]
            rows = np.flatnonzero(np.isin(batch.frame_of_point, frames))
            parts.append(batch.take(rows, own, batch.run).since(0))
    return parts


def with_landscape(choice: Choice, checked: bool = False) -> Choice:
    """Make the field as fine as the data support and, if it is to be `checked`, until the placebo
    no longer works."""
    while not choice.steps.exact:
        if checked:
            forced = choice.estimate.tests.interaction() < SIGNIFICANCE
            choice = replace(choice, placebo=placebo(choice.steps) if forced else Placebo())
        if choice.request.field is False:
            break
        if not (waves := landscape.finer(choice.steps, choice.placebo.works)):
            break
        drift = choice.steps.drift.having(waves=waves)
        choice = choice.refitted(replace(choice.steps, drift=drift), pilot=True)
    return choice


def with_optional_terms(choice: Choice) -> Choice:
    """As much of each as the data call for."""
    if (steps := _with_needed_terms(choice)) is not choice.steps:
        choice = choice.refitted(steps)
    kept = choice.steps.drift.kept.get("field")
    tests = choice.estimate.tests
    return replace(choice, ambiguous=bool(kept) and not tests.needed("field", np.inf))


def with_frame_effects(choice: Choice) -> Choice:
    """In place of the field, if the pull changes in time. So too in a single run, where a field
    follows the noise and the force would make up the difference."""
    steps = choice.steps
    drift = choice.estimate.drift
    recording = choice.problem.recording
    if steps.exact or "field" not in drift.terms:
        return choice
    crowd = len(recording.frames.own) >= 2 * PARTICLES_PER_CELL * len(recording.frames.times)
    lone = crowd and len(recording.run_starts) == 2 and drift.kept["field"] > recording.frames.dim
    if (unsteady := pull.unsteady_pull(steps)) <= SLACK and not lone:
        return choice
    blank = drift.having(field=None, pair=drift.force.at(0 * drift.force.coefficients))
    rival = replace(steps, drift=blank, frame_effects=True)
    sample = rival.on(leading(rival.problem.batches, ENOUGH_STEPS))
    remains = ScoreTests.of(sample.equations(), blank, runs=1).interaction() < SIGNIFICANCE
    if unsteady > STRONG or not remains:
        return replace(choice.refitted(rival), ambiguous=True)
    # Once a force is known to act nearby, it is the likelier cause of what happens further off.
    sure = choice.estimate.tests.interaction() < BEYOND_DOUBT
    if choice.ambiguous and sure and not choice.request.field:
        return choice.refitted(pull.resolved(choice.estimate, {"field": 0}))
    return choice


def _with_needed_terms(choice: Choice) -> Steps:
    settled = {*STEERING, "field" if choice.request.field else None}
    tested = [name for name in choice.estimate.drift.kept if name not in settled]
    return pull.resolved(choice.estimate, {n: pull.needed(choice.estimate, n) for n in tested})
