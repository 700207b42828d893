"""Flow matching: Gauss-Newton on where the model carries each frame."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from kslit._checks import Floats
from kslit._learning.positions.equations import assemble
from kslit._learning.positions.flow import Flow, SteppedFlow
from kslit._learning.positions.knots import graded
from kslit._learning.positions.loss import Loss
from kslit._learning.positions.residuals import Residuals, Sample, residuals_of
from kslit._learning.positions.solution import Solution, field_called_for
from kslit._learning.problem import Problem

FIRST_SAMPLE = 12_000  # steps
# Work is counted in pair evaluations, not timed, so that a fit does not depend on the machine.
WORK_WITH_NOISE = 1.3e9  # in one linearisation
WORK_WITHOUT_NOISE = 2.5e8
WORK_ON_ONE_SAMPLE = 8e9
MOST_ITERATIONS = 20  # on one sample
MOST_SPLINES = 80
SLIGHTEST_FIELD = 0.05  # of the motion that the model predicts
LINEAR_RANGE = 10.0  # standard errors
# Changes of the profile, relative to its norm, at which the iteration may stop.
ROUGHLY, CLOSELY = 1e-2, 3e-3


@dataclass(frozen=True, eq=False)
class Match:
    """Where an iteration ended."""

    flow: Flow
    solution: Solution
    residuals: Residuals
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Matcher:
    """The iteration, for one problem."""

    problem: Problem
    own_knots: bool  # whether it may move and add knots

    def run(self, flow: Flow, field_size: int, field: bool | None) -> Match:
        """Converge on a small sample, then on as much of the data as is worth its cost."""
        batches = self.problem.batches
        steps = np.cumsum([len(batch.steps) for batch in batches])
        count = min(max(int(np.searchsorted(steps, FIRST_SAMPLE)) + 1, 2), len(batches))
        sample = Sample(batches[:count])
        moves = np.linalg.norm(sample.displacements, axis=1)
        longest = float(np.quantile(moves, 0.999)) or 1e-6 * flow.basis.reach
        flow = replace(flow, tolerance=2e-3 * longest, longest_move=longest, doubt=0.1)
        if flow.theta.any():
            flow = self._with_noise(flow, residuals_of(self.problem, flow, sample))
        match = self._converge(flow, sample, field_size, 0)
        if not match.residuals.random and not field_size:
            match = self._try_euler_steps(match)

        limit = WORK_WITH_NOISE if match.residuals.random else WORK_WITHOUT_NOISE
        affordable = int(count * limit / max(match.solution.equations.cost, 1.0))
        sample = Sample(batches[: max(count, affordable)])
        match = self._converge(match.flow, sample, field_size, match.iterations)
        if match.flow.field is None:
            return match
        wanted = self._field_size(match, field)
        if wanted == field_size:
            return match
        flow = match.flow.at(match.flow.theta[: match.flow.basis.size + wanted])
        other = self._converge(flow, sample, wanted, match.iterations)
        return (
            other
            if wanted < field_size or other.residuals.justify_field(match.residuals)
            else match
        )

    def _field_size(self, match: Match, wish: bool | None) -> int:
        """A slight misfit in tight clusters can be significant, so a field must also matter."""
        size = field_called_for(match.solution.tests(match.residuals), self.problem.density, wish)
        if wish or not size:
            return size
        trial = Solution.of(match.flow, match.solution.equations, size, False).predictor
        sample = match.residuals.sample
        pull = np.vstack([trial.pull(batch.points[batch.steps]) for batch in sample.batches])
        predicted = np.nan_to_num(sample.displacements - match.residuals.values)
        moved = np.linalg.norm(pull * sample.durations[:, None])
        return size if moved > SLIGHTEST_FIELD * np.linalg.norm(predicted) else 0

    def _converge(self, flow: Flow, sample: Sample, field_size: int, done: int) -> Match:
        """Iterate on one sample, after `done` iterations on others."""
        density, residuals = self.problem.density, residuals_of(self.problem, flow, sample)
        pilot, close, work, iteration = done == 0, done > 0, 0.0, 0
        precision = ROUGHLY if pilot else CLOSELY
        while True:
            loss = Loss.suited_to(flow, residuals)
            tasks = sample.tasks(residuals.values, loss.weights(residuals))
            equations = assemble(self.problem, flow, tasks)
            calibrate = close and residuals.random
            solution = Solution.of(flow, equations, field_size, calibrate)
            far = solution.distance(solution.predictor.theta - flow.theta) / LINEAR_RANGE
            tempered = far > 1 and (residuals.random or flow.noise > 0)
            if tempered:  # over so long a step the linearisation errs by more than the noise
                solution = Solution.of(flow, equations.weighted(far**-2), field_size, False)
            iteration, work = iteration + 1, work + equations.cost

            step = solution.predictor.theta - flow.theta
            size = solution.size_of(solution.predictor.theta, density) or 1.0
            change = solution.size_of(step, density) / size
            # A step along a curved valley leaves its floor a little, and the next one returns.
            lenient = Loss(loss.scales + (0.01 * min(change, 1.0) * flow.longest_move) ** 2)
            moved, latest = self._search(flow, step, residuals, lenient)
            uncertainty = solution.uncertainty(density) / size if residuals.random else 0.0
            settled = (
                (change <= np.clip(uncertainty / 2, precision, 0.03) or solution.distance(step) < 2)
                and not tempered
                and latest.typical >= residuals.typical / 2
                and (residuals.random or flow.doubt <= precision)
                and moved.euler_step == flow.euler_step
            )
            if pilot and latest.exact and flow.doubt < 0.03:
                settled |= latest.worst > 0.7 * residuals.worst  # as far as continuous time goes
            stuck, close = latest is residuals, change <= 0.1 or settled
            moved = replace(moved, doubt=max(min(change, flow.doubt / 1.5), 1e-3))
            solution, residuals = replace(solution, predictor=moved), latest
            flow = self._with_noise(moved, residuals)
            if close and flow is moved:
                flow = self._refined(moved, solution, residuals)
            exhausted = stuck or iteration == MOST_ITERATIONS or work > WORK_ON_ONE_SAMPLE
            if exhausted or (settled and flow is moved):
                converged = settled or change <= max(uncertainty, 3 * ROUGHLY)
                return Match(moved, solution, residuals, done + iteration, bool(converged))
            if flow.noise != moved.noise:
                residuals = residuals_of(self.problem, flow, sample)

    def _search(
        self, flow: Flow, step: Floats, residuals: Residuals, loss: Loss
    ) -> tuple[Flow, Residuals]:
        """Take as much of `step` as does no harm, and integrate as finely as the misfit needs.

        The fixed point solves the estimating equations, and need not minimise the loss exactly.
        """
        needed = (0.05 if residuals.random else 0.2) * residuals.typical
        tolerance = min(flow.tolerance, max(needed, 1e-5 * flow.longest_move))
        count, now = len(residuals.values), loss(residuals)
        allowed = now * (1 + 20 / count) if residuals.random else 1.05 * now + 0.01 * count
        for length in 1.0, 0.5, 0.2, 0.05:
            trial = replace(flow, tolerance=tolerance).at(flow.theta + length * step)
            tried = residuals_of(self.problem, trial, residuals.sample)
            if loss(tried) <= allowed:
                return trial, tried
        return flow, residuals

    def _with_noise(self, flow: Flow, residuals: Residuals) -> Flow:
        """The flow with the noise level and instruments that the residuals ask for, or itself."""
        if flow.euler_step or isinstance(flow, SteppedFlow):
            return flow
        density, steps = self.problem.density, len(self.problem.recording.frames.steps)
        noise = math.sqrt(residuals.noise(flow.noise)[0]) if residuals.random else 0.0
        spread = noise * math.sqrt(residuals.sample.durations.mean())
        if spread < 0.01 * density.quantile(0.01):
            noise = 0.0  # too small to bend the mean
        if self.own_knots and noise and not flow.noise:
            # Noise blurs the profile. Finer detail than that would drift without converging.
            scale = replace(flow.scale, shortest=max(flow.scale.shortest, 2 * spread))
            knots = graded(scale, *self.problem.interval, steps)
            flow = replace(flow.on(self.problem.basis(knots)), scale=scale)
        if abs(noise - flow.noise) > 0.05 * max(noise, flow.noise):
            return replace(flow, noise=noise)
        mislocated = residuals.random and residuals.mislocated and residuals.correlation[0] < -0.02
        return replace(flow, lagged=True) if mislocated and not flow.lagged else flow

    def _refined(self, flow: Flow, solution: Solution, residuals: Residuals) -> Flow:
        """The flow on finer knots, or itself if it needs none."""
        if self.own_knots and flow.basis.size < MOST_SPLINES:
            finest = residuals.typical if residuals.random else 0.0
            knots = solution.finer_knots(self.problem.density, finest)
            if len(knots) > len(flow.basis.knots):
                return flow.on(self.problem.basis(knots))
        return flow

    def _try_euler_steps(self, match: Match) -> Match:
        """Data from a simulator carry the error of its time step, which can pass for a force.

        Fit the step of an Euler scheme as one more unknown, and keep the scheme only if it
        explains most of the misfit that continuous time leaves.
        """
        sample, theta = match.residuals.sample, match.flow.theta[: match.flow.basis.size]
        settings = {field.name: getattr(match.flow, field.name) for field in fields(Flow)}
        settings["field"] = None
        stepped = SteppedFlow(**settings, interval=np.median(sample.durations))
        other = self._converge(stepped.at(theta), sample, 1, match.iterations)
        worst, typical = other.residuals.worst, other.residuals.typical
        explains = worst <= match.residuals.worst / 2 or (
            worst <= match.residuals.worst and typical <= match.residuals.typical / 4
        )
        if not other.flow.euler_step or not explains:
            return replace(match, iterations=other.iterations)
        settings = {name: getattr(other.flow, name) for name in settings}
        return replace(other, flow=Flow(**settings).at(other.flow.theta[:-1]))
