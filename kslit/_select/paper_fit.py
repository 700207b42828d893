"""The paper's estimators, with the diagnostics that every fit carries.

They minimise sum dt |y - Psi alpha|^2 over the steps, where y is the recorded velocity or the
forward difference, less the known terms. There is no prior, no filter and no search.
"""

import math
from dataclasses import replace

import numpy as np

from kslit._data.arguments import LARGEST_VALUE
from kslit._data.frames import Frames, squared
from kslit._data.recording import Recording
from kslit._diagnose.finding import SURELY_SEEN, contact_force, is_strong
from kslit._infer.levels import SIGNIFICANCE, WORRYING
from kslit._infer.problem import Problem
from kslit._infer.regression import Regression, refine, regress
from kslit._infer.stiffness import pair_bias
from kslit._infer.velocities import left_over
from kslit._model.drift import Drift
from kslit._model.pair_force import PairForce
from kslit._results import causes
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.fit import Fit
from kslit._results.parameter import Parameter
from kslit._results.parts import Finding, Force, OwnMotion, holding
from kslit._select.building import built
from kslit._select.options import Options

DIAGNOSTIC_BATCHES = 100  # batches on which the paper's estimators are cross-validated


def fits(recording: Recording, options: Options) -> list[Fit]:
    """The one fit by least squares, on given knots or on those of the paper's Algorithm 2.

    Recorded velocities hold no noise, so they show no diffusion. For differences it is half the
    variance of the residuals in unit time.
    """
    velocities = options.method == "velocities"
    if velocities and recording.frames.velocities is None:
        raise ValueError("these data have no velocities; leave out method to use positions alone")
    problem = options.problem(recording)
    known = options.known_drift(options.blob)
    if (knots := options.break_points(problem)) is None:
        fit, history = refine(problem, known, velocities, options.tolerance, options.rounds)
    else:
        fit = regress(problem, known, knots, velocities)
        history = []

    move = float(np.median(np.linalg.norm(recording.frames.displacements, axis=1)))
    bias = 0.0 if velocities else pair_bias(problem, known.forces, [fit.profile], forward=True)
    too_far_apart = (
        "The frames are too far apart for forward differences, which may be off by "
        f"{max(bias, WORRYING):.0%} or more. Record more often, or choose the method 'auto'."
    )
    steps = len(recording.frames.steps)
    force = Force(
        profile=fit.profile,
        covariance=fit.covariance,
        method=options.method,
        history=tuple(history),
        normal_equations=(fit.matrix, fit.right_side),
        warnings=holding(
            {too_far_apart: not velocities and (bias > WORRYING or move > problem.spacing)}
        ),
        diagnostics={
            "frame_interval_bias": bias,
            "steps_used": steps,
            "iterations": len(history) or 1,
            "rank": fit.rank,
            "condition_number": fit.condition_number,
        },
    )
    # A variance from n numbers has the relative error sqrt(2 / n).
    half_width = NORMAL_QUANTILE * math.sqrt(2 / steps / recording.frames.dim)
    diffusion = Parameter.within_factor(0 if velocities else fit.residual_variance / 2, half_width)
    motion = OwnMotion(diffusion=diffusion.value, estimates={"diffusion": diffusion})
    return [built(options, problem, force, _judged(problem, known, fit, velocities, move), motion)]


def _judged(
    problem: Problem, known: Drift, fit: Regression, velocities: bool, move: float
) -> Finding:
    """A force must be significant, and predict a fifth of the steps from the rest.

    A unit force between neighbours, with the coefficients c, would show by sqrt(n c' A c) / sigma
    standard errors in n steps. That says how large a force could have gone unseen.
    """
    held_out, rest = _split(problem.batches[:DIAGNOSTIC_BATCHES])
    trained = regress(replace(problem, batches=rest), known, fit.basis.knots, velocities)
    error = _step_error(held_out, known.having(pair=PairForce((trained.profile,))), velocities)
    error_without = _step_error(held_out, known, velocities)
    contact = contact_force(problem, fit.basis)
    signal = len(problem.recording.frames.steps) * float(contact @ fit.matrix @ contact)
    unseen = SURELY_SEEN * math.sqrt(fit.residual_variance / max(signal, 1 / LARGEST_VALUE))
    significant = fit.p_value < SIGNIFICANCE
    if significant:
        cause = causes.NO_BETTER * (error >= error_without)
    else:
        cause = causes.FEW_PAIRS * is_strong(problem, unseen, held_out[0].durations.mean(), move)
    return Finding(
        interaction_detected=significant and not cause,
        cause=cause,
        diagnostics={
            "p_value": fit.p_value,
            "held_out_error": error,
            "held_out_error_without_interaction": error_without,
            "unseen_force": unseen,
            "unseen_within": problem.spacing,
        },
    )


def _split(batches: list[Frames]) -> tuple[list[Frames], list[Frames]]:
    """Batches to hold out, and to train on. Of a few batches, every fifth step is held out."""
    if len(batches) >= 5:
        return batches[: len(batches) // 5], batches[len(batches) // 5 :]
    held_out = [replace(batch, own=batch.steps[::5]) for batch in batches]
    return held_out, [replace(batch, own=np.delete(batch.steps, np.s_[::5])) for batch in batches]


def _step_error(batches: list[Frames], drift: Drift, velocities: bool) -> float:
    """The root mean square of what the drift misses of each step."""
    errors = [
        squared(left_over(drift, velocities, batch)) * batch.durations**2 for batch in batches
    ]
    return math.sqrt(np.concatenate(errors).mean())
