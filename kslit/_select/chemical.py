"""Learn a secreted chemical from tracks, with a contact force beside it."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import chdtrc

from kslit._data.arguments import Floats
from kslit._data.frames import Frames
from kslit._diagnose import causes
from kslit._infer.knots import FEWEST_SPANS, no_force
from kslit._infer.levels import RARE, SIGNIFICANCE, SURE
from kslit._infer.loop import ROUGHLY, Estimate, Solution, fit
from kslit._infer.problem import Problem, steps_in
from kslit._infer.score_tests import ScoreTests
from kslit._infer.tracks import errors
from kslit._infer.tracks.autoregression import LAGS, History, Prediction
from kslit._infer.tracks.rule import Outcome, Trapezoid
from kslit._infer.tracks.screening import screened
from kslit._infer.tracks.steps import Steps
from kslit._infer.tracks.stiffness import trapezoid_bias
from kslit._infer.tracks.view import inner_steps
from kslit._model.chemical import Chemical, mesh_around
from kslit._model.drift import Drift
from kslit._model.signal import Candidates, Kinetics, Secreted, Signal
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.fit import Fit
from kslit._results.parameter import Parameter
from kslit._select import amendments, from_steps
from kslit._select.choice import Choice, Request
from kslit._select.options import Options
from kslit._select.species import blank

CONTACT = 3.0  # cell sizes within which a pair force may act beside the chemical
MOST_POINTS = 128  # along an axis of the mesh, if the size is to be learned
UNSURE = 0.06  # the relative error that intervals allow beside the rule's bias


class Simpson(Trapezoid):
    """Simpson's rule for the chemical, and the trapezoid rule for the rest."""

    def predict(self, drift: Drift, batch: Frames, seed: int) -> Outcome:
        mean, forecast = super().predict(drift, batch, seed).prediction
        if isinstance(signal := drift.terms.get("chemical"), Signal):
            mean = mean + signal.bends[batch.row]
        return Outcome(batch, Prediction(mean, forecast))


def fits(options: Options) -> list[Fit]:
    """The one fit. If there is no chemical, it is the usual one."""
    recording, [faults] = screened(options.recording)
    frames = replace(recording.frames, row=np.arange(len(recording.frames.points)))
    whole = options.problem(recording := replace(recording, frames=frames), int(LAGS[-1]))
    from_steps.check(whole, options, Request())
    extent = float(np.minimum(np.ptp(frames.points, axis=0), frames.box or np.inf).max())
    move = float(np.median(np.linalg.norm(frames.displacements, axis=1)))
    finest = options.cell_size or extent / (MOST_POINTS if frames.dim < 3 else 48)
    size = options.cell_size or max(1.5 * finest, 2 * move)
    secreted = Secreted(recording, mesh_around(frames.points, frames.box, extent / 2, finest))
    contact = max(CONTACT * size, 1.5 * float(whole.density.quantile(100 / whole.density.pairs)))
    near = options if options.max_distance < math.inf else replace(options, max_distance=contact)
    pilot = _without_chemical(whole, near, size)

    lifetimes = np.geomspace(secreted.interval / 4, np.ptp(frames.times) / 3, 4)
    grid = product(np.geomspace(2 * size, extent / 5, 3), lifetimes)
    trials = [Kinetics(reach, lifetime, lifetime, size) for reach, lifetime in grid]
    best, strength, error, p_value = _search(pilot.steps, secreted.gradients(trials))
    reach, lifetime, *_ = trials[best]
    if p_value > SIGNIFICANCE:
        most = (abs(strength) + NORMAL_QUANTILE * error) * reach**2 / lifetime
        return [_usual(options, p_value, Parameter(0.0, -most, most), ())]

    theta = np.log([math.e, reach, 1 + lifetime / secreted.interval, 1, size / 1.5])
    theta = theta[: 4 if options.cell_size else 5]
    choice = _with_chemical(pilot, Signal(secreted, strength, theta, coefficients=theta))
    lasts, unlike = _beside_any_force(choice.estimate, whole)
    if unlike and not lasts:
        return [_usual(options, p_value, Parameter(0.0, -math.inf), (causes.ONLY_A_FORCE,))]
    blanks = [near.no_fit(choice.problem, 0, faults | {"chemical_p_value": p_value})]
    [found] = from_steps.reported(choice, blanks, False, options.form)
    found = replace(found, warnings=found.warnings + (causes.UNLIKE_A_CHEMICAL,) * unlike)
    return [_described(found, choice.estimate, lasts)]


def _usual(options: Options, p_value: float, sensitivity: Parameter, notes: tuple[str, ...]) -> Fit:
    [usual] = from_steps.fits(options)
    unknown = {"sensitivity": sensitivity, "reach": Parameter(0.0), "lifetime": Parameter(0.0)}
    return replace(
        usual,
        estimates=unknown | usual.estimates,
        diagnostics=usual.diagnostics | {"chemical_p_value": p_value},
        warnings=tuple(each for each in usual.warnings if each != causes.LINGERING) + notes,
    )


def _without_chemical(whole: Problem, near: Options, size: float) -> Choice:
    """A pilot with the contact force alone. Cells of this `size` may overlap."""
    density = near.problem(whole.recording).density
    spacing = max(whole.spacing, size)
    problem = replace(whole, density=density, spacing=spacing, max_distance=near.max_distance)
    knots = np.linspace(*problem.interval(), FEWEST_SPANS)
    request = Request(knots=knots, field=near.field, potential=near.potential)
    start = Steps(problem, blank(problem, None, request), Simpson(), _prompt)
    return amendments.with_optional_terms(
        Choice(problem, request, fit(start, ROUGHLY, iterations=3))
    )


def _with_chemical(pilot: Choice, signal: Signal) -> Choice:
    """Cells beyond an open edge secrete too, so the steps within two reaches of it are left out."""
    drift = pilot.steps.drift
    batches = pilot.problem.batches
    drift = drift.having(pair=drift.force.at(0 * drift.force.coefficients), chemical=signal)
    choice = pilot.refitted(replace(pilot.steps, drift=drift), pilot=True)
    reach = signal.kinetics(choice.estimate.drift.terms["chemical"].coefficients).reach
    inner, margin = inner_steps(batches, choice.steps.jitter, 2 * reach)
    choice = replace(choice, margin=margin, edge_steps=steps_in(batches) - steps_in(inner))
    return amendments.with_optional_terms(choice.refitted(choice.steps.on(inner)))


def _beside_any_force(estimate: Estimate[Steps], whole: Problem) -> tuple[bool, bool]:
    """With a pair force of any shape and range: does the lifetime still show, and is that force
    needed beyond contact?"""
    steps = estimate.observation
    force = no_force(whole)
    drift = steps.drift.having(pair=force)
    rival = replace(steps, drift=drift, describe=lambda *_: steps.errors)
    solution = Solution.of(rival, rival.equations())
    lasting = solution.posterior.mean[np.isin(drift.free, drift.blocks["chemical"])][2]
    own = (
        estimate.drift.terms["chemical"].coefficients[2],
        estimate.solution.covariance("chemical")[2, 2],
    )
    lasts = all(
        value > SURE * math.sqrt(variance)
        for value, variance in (own, (lasting, solution.covariance("chemical")[2, 2]))
    )
    far = np.flatnonzero(force.bases.each[0].sites > steps.problem.max_distance)
    tests = ScoreTests.of(solution.equations, drift, runs=1)
    added = [np.eye(len(drift.coefficients))[:, far]]
    return lasts, bool(len(far)) and tests.p_value(added, np.setdiff1d(drift.free, far)) < RARE


def _prompt(history: History, at_once: float) -> errors.Errors:
    """A lag is to be the chemical's, and not put down to inertia."""
    return errors.autoregressive(history, held=True)


def _search(pilot: Steps, velocities: Floats) -> tuple[int, float, float, float]:
    """The best of some velocities beside the pilot's terms, its strength and the standard error of
    that, and the chance of so good a one among them if there were no chemical."""
    count = velocities.shape[2]
    drift = pilot.drift.having(chemical=Candidates(velocities, coefficients=np.zeros(count)))
    runs = len(pilot.problem.recording.run_starts) - 1
    tests = ScoreTests.of(replace(pilot, drift=drift).equations(), drift, runs)
    given = np.setdiff1d(drift.free, drift.blocks["chemical"])
    own = drift.blocks["chemical"]
    table = np.c_[tests.design[:, own], tests.target]
    table -= tests.design[:, given] @ np.linalg.lstsq(tests.design[:, given], table)[0]
    errors = 1 / np.linalg.norm(table[:, :-1], axis=0).clip(1e-100)
    best = int(np.abs(scores := table[:, -1] @ table[:, :-1] * errors).argmax())
    chance = min(1.0, count * chdtrc(1, scores[best] ** 2))
    return best, float(scores[best] * errors[best]), float(errors[best]), chance


def _described(contact: Fit, estimate: Estimate[Steps], slow: bool) -> Fit:
    """With the chemical's constants. If it is not `slow`, its lifetime has only an upper limit."""
    steps = estimate.observation
    signal = estimate.drift.terms["chemical"]
    assert isinstance(signal, Signal)
    theta = signal.coefficients
    covariance = estimate.solution.covariance("chemical")
    unsure = math.hypot(UNSURE, trapezoid_bias(steps))
    kinetics = signal.kinetics(theta)
    interval = signal.secreted.interval

    def spread(*powers: float, allowance: float) -> float:
        slopes = np.pad(powers, (0, len(theta) - len(powers)))
        return NORMAL_QUANTILE * math.sqrt(slopes @ covariance @ slopes + allowance**2)

    def factor(value: float, half: float) -> Parameter:
        return Parameter(value, *sorted(value * math.exp(k * min(half, 50)) for k in (-1, 1)))

    strength = signal.unit * theta[0]
    half = spread(0, 0, 1, allowance=unsure)
    lower, upper = (interval * math.expm1(max(theta[2], 0) + k * half) for k in (-1, 1))
    lifetime = kinetics.lifetime if slow else interval / 100
    chi = strength * kinetics.reach**2 / lifetime
    least = strength * kinetics.reach**2 / upper
    found = {
        "sensitivity": factor(
            chi, spread(1 / theta[0], 2, -1 - interval / lifetime, allowance=unsure)
        )
        if slow
        else Parameter(least, *sorted([least, least * math.inf])),
        "reach": factor(kinetics.reach, spread(0, 1, allowance=unsure / 3)),
        "lifetime": Parameter(lifetime, max(lower, 0.0), upper)
        if slow
        else Parameter(0.0, 0.0, upper),
        "sensitivity_over_spread": factor(strength, spread(1 / theta[0], allowance=unsure)),
        "cell_size": factor(
            kinetics.size, spread(0, 0, 0, 0, 1, allowance=unsure) if len(theta) > 4 else 0
        ),
    }
    return replace(
        contact,
        chemical=Chemical(chi, kinetics.reach**2 / lifetime, 1 / lifetime, kinetics.size),
        estimates=found | contact.estimates,
        diagnostics=contact.diagnostics | {"chemical_age": kinetics.age},
        warnings=contact.warnings + (causes.FAST.format(upper),) * (not slow),
    )
