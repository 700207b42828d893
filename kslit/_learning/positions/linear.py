"""The linear estimator: the trapezoid rule, with instruments that the step's noise cannot touch."""

from dataclasses import replace

import numpy as np

from kslit._learning.positions.equations import assemble
from kslit._learning.positions.loss import OUTLIER, QUANTILE
from kslit._learning.positions.predictors import Predictor
from kslit._learning.positions.residuals import Residuals, Sample, residuals_of
from kslit._learning.positions.solution import Solution, field_called_for
from kslit._learning.problem import Problem

REFINEMENTS = 2
MOST_PASSES = 6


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
        rates = of.squared / sample.durations
        # Errors of approximation do not average away: see `Loss.weights`.
        level = OUTLIER**2 * np.quantile(rates, QUANTILE) if of.exact else 0.0
        return max(level, rates.mean() / problem.known.dim, floor)

    def settled(field_size: int, fitted: Predictor, left: Residuals) -> tuple[Solution, Residuals]:
        """The noise level and the smoothing each depend on the other."""
        for _ in range(MOST_PASSES):
            level, calibrate = variance(left), bool(fitted.theta.any()) and not left.exact
            solution = Solution.of(fitted, unscaled.weighted(1 / level), field_size, calibrate)
            fitted, left = solution.predictor, residuals_of(problem, solution.predictor, sample)
            if variance(left) > 0.8 * level and (calibrate or left.exact):
                break
        return solution, left

    unscaled = assemble(problem, predictor, sample.tasks(residuals.values, 1 / sample.durations))
    plain, left = settled(0, predictor, residuals)
    field_size = field_called_for(plain.tests(left), problem.density, field)
    if field_size:
        solution, fewer = settled(field_size, plain.predictor, left)
        more = field_called_for(solution.tests(fewer), problem.density, field)
        if more > field_size:
            solution, fewer = settled(more, solution.predictor, fewer)
        if field or fewer.justify_field(left):
            return solution, fewer
    return plain, left
