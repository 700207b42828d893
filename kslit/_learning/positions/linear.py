"""The linear estimator: the trapezoid rule, with instruments that the step's noise cannot touch."""

from dataclasses import replace

import numpy as np

from kslit._learning.positions.equations import assemble
from kslit._learning.positions.predictors import Predictor
from kslit._learning.positions.residuals import Residuals, Sample, residuals_of
from kslit._learning.positions.solution import Solution, field_called_for
from kslit._learning.problem import Problem

REFINEMENTS = 2


def fit_linear(
    problem: Problem, start: Predictor, field: bool | None, refine: bool
) -> tuple[Solution, Residuals]:
    """Fit all the data, again with earlier instruments or finer knots if the first fit asks."""
    sample = Sample(problem.batches)
    solution, residuals = _solve(problem, start, residuals_of(problem, start, sample), field)
    if residuals.mislocated:
        lagged = replace(solution.predictor, lagged=True)
        solution, residuals = _solve(problem, lagged, residuals, field)
    for _ in range(REFINEMENTS if refine else 0):
        spread = residuals.typical if residuals.random else 0.0
        knots = solution.finer_knots(problem.density, finest=spread / 2)
        if len(knots) == len(solution.predictor.basis.knots):
            break
        finer = solution.predictor.on(problem.basis(knots))
        solution, residuals = _solve(problem, finer, residuals, field)
    return solution, residuals


def _solve(
    problem: Problem, predictor: Predictor, residuals: Residuals, field: bool | None
) -> tuple[Solution, Residuals]:
    sample = residuals.sample
    # Exact data leave no residual at all; rounding error then stands in for the noise.
    floor = 1e-24 * (sample.displacements**2).mean() / sample.durations.mean() or 1.0

    def variance(of: Residuals) -> float:
        return max((of.squared / sample.durations).mean() / problem.known.dim, floor)

    unscaled = assemble(problem, predictor, sample.tasks(residuals.values, 1 / sample.durations))
    # The noise level, the smoothing and the need for a field each depend on the others.
    field_size, previous = 0, np.inf
    for attempt in range(6):
        level = variance(residuals)
        equations = unscaled.weighted(1 / level)
        solution = Solution.of(predictor, equations, field_size, calibrate=attempt > 0)
        predictor = solution.predictor
        residuals = residuals_of(problem, predictor, sample)
        previous, field_size = (
            field_size,
            field_called_for(solution.tests(residuals), problem.density, field),
        )
        if attempt and field_size == previous and variance(residuals) > 0.8 * level:
            break
    return solution, residuals
