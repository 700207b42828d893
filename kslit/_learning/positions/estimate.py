"""Choose between the linear estimator and flow matching, and judge the result."""

import math
from functools import partial
from typing import Any

import numpy as np

from kslit._checks import Floats
from kslit._frames import Frames
from kslit._learning.positions.field import Field
from kslit._learning.positions.flow import Flow
from kslit._learning.positions.knots import Scale, graded
from kslit._learning.positions.linear import fit_linear
from kslit._learning.positions.matching import Matcher
from kslit._learning.positions.predictors import Predictor, Trapezoid
from kslit._learning.positions.residuals import Residuals
from kslit._learning.positions.smoothing import solve
from kslit._learning.positions.solution import Solution
from kslit._learning.problem import SIGNIFICANCE, Problem
from kslit._learning.stiffness import WORRYING_BIAS, frame_interval_bias, outruns_neighbours

TOLERABLE_BIAS = 0.01
STIFFEST_BLOB = 1e5
FEWEST_STEPS = 20
FEW_STEPS = 300
HELD_OUT_STEPS = 30_000


def fit_from_positions(
    problem: Problem, method: str, knots: Floats | None, field: bool | None
) -> dict[str, Any]:
    """The fields of a `Fit`. Without `knots` it places and refines its own."""
    frames, density, refine = problem.recording.frames, problem.density, knots is None
    if len(frames.steps) < FEWEST_STEPS:
        raise ValueError(
            f"the data hold {len(frames.steps)} steps of particles between successive frames, and "
            f"at least {FEWEST_STEPS} are needed; supply more frames, particles or runs"
        )
    relaxations = np.median(problem.batches[0].durations) / (problem.known.bandwidth or np.inf) ** 2
    if relaxations > STIFFEST_BLOB:
        raise ValueError(
            f"the frames are {relaxations:.1g} times bandwidth^2 apart, too far to follow the blob "
            "term. Its diffusion constant is 1: give bandwidth, positions and times in matching "
            "units"
        )
    scale = Scale.of(density)
    if knots is None:
        knots = graded(scale, *problem.interval, len(frames.steps))
    elif len(knots) < 4:
        raise ValueError(f"method={method!r} needs 4 knots or more; add some, or leave out knots")
    particles = np.diff(frames.offsets).max() * (len(problem.recording.run_starts) - 1)
    external = None if field is False else Field.around(frames, particles)
    start: Predictor = Trapezoid(problem.known, problem.basis(knots), scale, external, np.zeros(0))
    start, field_size = start.at(np.zeros(0)), start.size - start.basis.size if field else 0
    bias = frame_interval_bias(problem, None, order=2)
    if method == "linear" or bias < TOLERABLE_BIAS:
        solution, residuals = fit_linear(problem, start, field, refine)
        bias, enough = _linear_suffices(problem, solution, residuals)
        if method == "linear" or (method == "auto" and enough):
            return _judged(problem, solution, residuals, "linear", bias)
        field_size = solution.field_size
        # Where the linear fit is wrong it also wiggles, so start from a much smoother one.
        faint = solution.equations.weighted(0.01)
        start = Solution.of(solution.predictor, faint, field_size, False).predictor.on(start.basis)
    flow = Flow(problem.known, start.basis, scale, external, start.theta, start.lagged)
    match = Matcher(problem, refine).run(flow, field_size, field)
    found = _judged(problem, match.solution, match.residuals, "flow", 0.0)
    found["diagnostics"].update(
        iterations=match.iterations, euler_step=float(match.flow.euler_step)
    )
    if not match.converged:
        found["converged"] = False
        found["warnings"] += (
            f"Flow matching did not converge in {match.iterations} iterations, so the profile "
            "and its band are not to be trusted. The frames may be too far apart, or the model "
            "may not fit: check the bandwidth, the box and the linking of the tracks.",
        )
    return found


def _linear_suffices(
    problem: Problem, solution: Solution, residuals: Residuals
) -> tuple[float, bool]:
    """The linear fit's bias from the frame interval, and whether flow matching can be spared."""
    if solution.tests(residuals).interaction() >= SIGNIFICANCE:
        return frame_interval_bias(problem, None, order=2), True
    bias = frame_interval_bias(problem, solution.predictor.model.profile, order=2)
    if residuals.persistent:  # integrating a model that does not hold would only take longer
        return bias, True
    if residuals.exact:  # the misfit itself shows what the rule misses
        moved = (residuals.sample.displacements**2).sum()
        return bias, max(bias**2, residuals.squared.sum() / moved) < TOLERABLE_BIAS**2
    size = solution.size_of(solution.predictor.theta, problem.density)
    slight = bias < TOLERABLE_BIAS or bias * size < solution.uncertainty(problem.density) / 3
    return bias, slight and not outruns_neighbours(problem, residuals.sample.typical_move)


def _judged(
    problem: Problem, solution: Solution, residuals: Residuals, method: str, bias: float
) -> dict[str, Any]:
    predictor, splines = solution.predictor, solution.predictor.basis.size
    tests = solution.tests(residuals)
    p_value = tests.interaction()
    error, error_without = _held_out(problem, solution, residuals)
    detected = p_value < SIGNIFICANCE
    if problem.known.bandwidth and residuals.exact:
        # Without noise any small misfit of the blob term is significant.
        detected = detected and error < error_without / 2
    variance, localisation = residuals.noise(getattr(predictor, "noise", 0.0))
    if residuals.exact:
        variance = localisation = 0.0
    field = None
    if predictor.field and solution.field_size:
        field = predictor.field.with_coefficients(predictor.theta[splines:])
    notes = _warnings(problem, residuals, method, bias)
    if field and not tests.field_size(within=np.inf):
        notes.append(
            "An outside pull was fitted, but a long-range force between the particles would "
            "explain the motion about as well. If there is no outside pull, turn the field off; "
            "more runs would also tell the two apart."
        )
    strengths = solution.strengths()
    return {
        "profile": predictor.model.profile,
        "covariance": solution.covariance,
        "method": method,
        "interaction_detected": bool(detected),
        "diffusion": variance / 2,
        "localisation_error": math.sqrt(localisation),
        "field": field,
        "warnings": tuple(notes),
        "diagnostics": {
            "p_value": p_value,
            "held_out_error": error,
            "held_out_error_without_interaction": error_without,
            "frame_interval_bias": bias,
            "autocorrelation": residuals.correlation[0],
            "steps_used": len(residuals.values),
            "iterations": 1,
            "rank": len(strengths),
            "condition_number": float(strengths.max() / strengths.min()) if len(strengths) else 1.0,
        },
    }


def _warnings(problem: Problem, residuals: Residuals, method: str, bias: float) -> list[str]:
    notes = []
    stray = residuals.sample.typical_move if method == "linear" else residuals.typical / 3
    if bias > WORRYING_BIAS:
        notes.append(
            "The frames are too far apart for the linear estimator, which may be off by "
            f"{bias:.0%} or more. Record more often"
            + ("." if residuals.persistent else ", or choose the method 'flow'.")
        )
    elif outruns_neighbours(problem, stray):
        notes.append(
            "The frames are too far apart to show the shortest range: in one step a particle "
            "strays further than the distance to its nearest neighbour. Record more often."
        )
    if residuals.persistent:
        notes.append(
            f"The motion is persistent: successive unexplained steps have correlation "
            f"{residuals.correlation[0]:.2f}. The model has neither inertia nor self-propulsion, "
            "so the profile describes an average tendency, and the diffusion constant is too low."
        )
    if len(residuals.values) < FEW_STEPS:
        notes.append(f"There are only {len(residuals.values)} steps, so the band is a rough guide.")
    lost = np.isinf(residuals.squared).mean()
    if lost > 0.01:
        notes.append(f"The fitted model was too stiff to integrate over {lost:.0%} of the steps.")
    return notes


def _forecast(predictor: Predictor, task: tuple[int, Frames]) -> Floats:
    return (predictor.forecast_errors(task[1], seed=task[0]) ** 2).sum(axis=1)


def _held_out(problem: Problem, solution: Solution, residuals: Residuals) -> tuple[float, float]:
    """Prediction errors on every fifth block, of fits to the rest with and without a profile.

    The knots and the smoothing stay as they were chosen from all the blocks.
    """
    blocks, splines = len(solution.equations.matrices), solution.predictor.basis.size
    training = np.arange(blocks) % 5 > 0 if blocks > 1 else [0]
    design, target = solution.equations.whitened(solution.whitener, training)
    full = solve(design, target, solution.posterior.penalty)[0]
    without = np.zeros_like(full)
    if solution.field_size:
        without[splines:] = solve(design[:, splines:], target, np.zeros((0, 0)))[0]
    tasks = [task for task in enumerate(residuals.sample.batches) if task[0] % blocks % 5 == 0]
    tasks = tasks[: max(1, HELD_OUT_STEPS // len(tasks[0][1].steps))]
    errors = []
    for theta in full, without:
        predictor = solution.predictor.at(theta)
        squared = np.concatenate(list(problem.map(partial(_forecast, predictor), tasks)))
        errors.append(
            math.sqrt(squared[np.isfinite(squared)].sum() / max(np.isfinite(squared).sum(), 1))
        )
    return errors[0], errors[1]
