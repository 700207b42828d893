"""The first fit by each rule, the amendments that follow it, and the choice between the rules."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain

import numpy as np

from kslit._data.recording import CROWD
from kslit._diagnose import tracker
from kslit._infer.knots import no_force, with_powers
from kslit._infer.levels import PILOT_STEPS, SIGNIFICANCE, WORRYING
from kslit._infer.loop import ROUGHLY, fit
from kslit._infer.problem import Problem, leading
from kslit._infer.tracks import errors
from kslit._infer.tracks.rule import Trapezoid
from kslit._infer.tracks.shooting import Shots
from kslit._infer.tracks.steps import Steps
from kslit._infer.tracks.stiffness import frame_interval_bias, trapezoid_bias
from kslit._model.drift import Drift
from kslit._select import amendments as amend
from kslit._select.choice import Choice, Request
from kslit._select.steering import with_steering

TOLERABLE_BIAS = 0.01  # the bias of the trapezoid rule under which shooting is spared


def amended(choice: Choice, *amendments: Callable[[Choice], Choice]) -> Choice:
    return reduce(lambda latest, amendment: amendment(latest), amendments, choice)


def by_trapezoid(problem: Problem, drift: Drift, request: Request) -> Choice:
    """The pilot takes the noise for white, and need only find its size."""
    steps = Steps(problem, drift, Trapezoid()).on(leading(problem.batches, 2 * PILOT_STEPS))
    pilot = Choice(problem, request, fit(steps, 10 * ROUGHLY))
    return amended(
        pilot,
        amend.with_misfit,
        amend.with_filter,
        amend.within_view,
        amend.with_landscape,
        with_steering,
        amend.with_inertia,
        amend.on_all_steps,
    )


def by_shooting(
    problem: Problem, drift: Drift, request: Request, sigmas: Sequence[float], latest: Choice | None
) -> Choice:
    """The `latest` fit serves as the pilot if it is near the answer. Further off every residual is
    a misfit, so noise is looked for only afterwards."""

    def on_new_knots(shots: Shots, steps: Steps) -> Shots:
        """Exact data get the most. Noise blurs the profile, and finer knots would follow it."""
        blur = 0.0 if steps.exact else 2 * math.sqrt(steps.variance * steps.interval)
        bases = no_force(problem, request.knots, blur, steps.exact).bases
        force = with_powers(shots.drift.force.on(bases), False)
        return replace(shots, drift=shots.drift.having(pair=force))

    if latest and not latest.steps.exact and trapezoid_bias(latest.steps) < WORRYING:
        shots = replace(Shots.of(latest.steps, sigmas, request.euler_step), drift=drift)
        return amend.on_all_steps(latest.taking(on_new_knots(shots, latest.steps)))
    steps = Steps(problem, drift, Trapezoid(), errors.misfit)
    steps = steps.on(leading(problem.batches, PILOT_STEPS))
    shots = on_new_knots(Shots.of(steps, sigmas, request.euler_step), steps)
    estimate = fit(shots, ROUGHLY, refine=request.knots is None)
    pilot = Choice(problem, request, estimate)
    if not amend.is_exact(estimate.observation):
        shots = replace(estimate.observation, describe=errors.autoregressive)
        pilot = pilot.refitted(on_new_knots(shots.with_noise_of(shots), shots), pilot=True)
    elif not (drift.blob and len(drift.blob.coefficients)):
        # Only now may the core rise: a steep one could stand in for noise, or for a wrong h.
        steep = estimate.drift.having(pair=with_powers(estimate.drift.force, True))
        pilot = pilot.taking(replace(estimate.observation, drift=steep))
    return amend.on_all_steps(pilot)


def finished(choice: Choice) -> Choice:
    """The last amendments, which are the same for both rules."""
    return amended(
        choice,
        amend.with_misfit,
        amend.with_optional_terms,
        amend.with_frame_effects,
        partial(amend.with_landscape, checked=True),
    )


def too_stiff(problem: Problem, drift: Drift) -> bool:
    """Whether the blob term alone is too fast for the trapezoid rule.

    With m > 1 its rate grows with the density, so in the densest places it is taken to be.
    """
    bias = frame_interval_bias(problem, drift.forces, [], order=2)
    return bias >= TOLERABLE_BIAS or drift.forces.exponent > 1


def needs_shooting(linear: Choice) -> bool:
    """Whether the trapezoid rule's bias matters, and shooting would remove it."""
    steps = linear.steps
    problem = linear.problem
    bias = trapezoid_bias(linear.steps)
    if steps.exact:  # the misfit itself shows what the rule misses
        misfit = math.sqrt(np.mean(steps.misses**2)) / (steps.typical_move or 1.0)
        slight = max(bias, misfit) < TOLERABLE_BIAS
    else:
        uncertainty = linear.estimate.solution.uncertainty(problem)
        # In a crowd that all acts, the nearest neighbour is of no account.
        crowd = problem.max_distance == math.inf and problem.recording.particles_per_frame > CROWD
        slight = bias < np.clip(uncertainty / 2, TOLERABLE_BIAS, WORRYING)
        slight &= crowd or steps.typical_move < problem.spacing
    if slight or steps.errors.filter.persistent:  # the flow follows a lasting heading poorly
        return False
    # Nor should it integrate a tracker's false force.
    flaw = max(chain(*tracker.flaws(steps)), key=lambda flaw: flaw.within)
    return not flaw.proved and linear.estimate.tests.interaction(flaw.within) < SIGNIFICANCE
