"""The candidate for forces that change a particle's velocity, and not its position at once.

With the filter G = 1 - sum a_k (lag k), and the share q of the force f that acts at once,

    G(step) = q G(f) + (1 - q) (1 - sum a_k) f + innovation.

The model without inertia has q = 1, and the test is of the second term.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from kslit._data.arguments import Floats
from kslit._infer.hypotheses import force_shapes
from kslit._infer.levels import RARE, STRONG, SURE
from kslit._infer.loop import MOST_ITERATIONS, PILOT_PRECISION, Solution, fit
from kslit._infer.score import score_test
from kslit._infer.stiffness import trapezoid_bias
from kslit._infer.tracks.assembly import assemble
from kslit._infer.tracks.autoregression import History
from kslit._infer.tracks.errors import Errors, autoregressive, inertial
from kslit._infer.tracks.rule import Outcome, Trapezoid
from kslit._infer.tracks.steps import Steps
from kslit._model.pair_force import SplineForce
from kslit._select.search import Move
from kslit._select.selection import Selection


def inertia(selection: Selection) -> Iterator[Move[Selection]]:
    """Offered where a heading lasts. It drops out by itself, as the filter fits its share.

    There are two tries: the fitted drift alone, which has the more power if its shape is right, and
    that with a dozen other shapes.
    """
    steps = selection.steps
    if not steps.errors.filter.persistent or steps.errors.filter.at_once < 1:
        return
    tests = steps.trying(partial(_through_inertia, steps.drift.force))
    alternatives = [tests.trial[:, :1], tests.trial]
    score = score_test(tests.target, alternatives, tests.fitted(), tests.block_scores)
    # In a flock the filter takes up most of that score, so there the two fits must decide.
    if score.p_value < RARE or steps.flock:
        yield Move("inertia", score.strength, partial(_with_inertia, selection))


def _through_inertia(
    force: SplineForce, outcome: Outcome, errors: Errors, history: History
) -> Floats:
    """The fitted drift as it would act through inertia, and so too forces of other shapes. For if
    there is inertia, a fit without it may have lost the force."""
    design = np.zeros((*outcome.batch.points.shape, force.bases.size))
    force.columns(outcome.batch, design)
    shaped = [
        design[..., block] @ force_shapes(basis.sites, np.arange(basis.size))[-1]
        for basis, block in force.bases
    ]
    velocities = np.dstack([outcome.prediction.forecast, *shaped])
    # Beside the prompt force any share gives the same test. A half also brings in the filtered
    # instruments, which smoothed tracks lack and without which the two could not be told apart.
    whitening = replace(errors.filter, at_once=0.5)
    return outcome.whitened(velocities, Trapezoid.ahead, whitening, history.known)


def without_inertia(steps: Steps) -> Steps:
    """The steps with all of the force acting at once."""
    return replace(steps, describe=autoregressive, at_once=1.0)


def _with_inertia(selection: Selection) -> Selection:
    """Fit again from a start at which none of the force acts at once.

    A flock shares out a push so fast that the steps cannot tell how much of it does. So there that
    share stays at zero, and the two models are compared.
    """
    prompt = selection.steps
    errors = replace(prompt.errors, filter=replace(prompt.errors.filter, at_once=0.0))
    equations = assemble(prompt.problem, prompt.rule, prompt.drift, errors, prompt.outcomes)
    start = replace(
        prompt,
        drift=Solution.of(prompt, equations).drift,
        describe=autoregressive if prompt.flock else inertial,
        at_once=0.0,
    )
    if start.errors.filter.at_once == 1:
        return selection
    estimate = fit(start, PILOT_PRECISION, iterations=MOST_ITERATIONS // 2)
    inert = estimate.observation
    if not estimate.converged or inert.errors.filter.at_once == 1:
        return selection
    if prompt.flock and not _coasts(inert, prompt):
        fit_alike = abs(inert.gain_over(prompt)) < SURE**2
        return replace(selection, rival=inert.drift.force) if fit_alike else selection
    return selection.refitted(inert) if selection.final else replace(selection, estimate=estimate)


def _coasts(inert: Steps, prompt: Steps) -> bool:
    """Whether inertia lowers the loss, and hardly raises that of forecasts.

    The force at a step's end knows its noise, which biases the first. A stiff one overshoots, which
    biases the other. Neither counts if the force would then be too stiff for the rule.
    """
    gain = inert.gain_over(prompt)
    forecast_loss = -inert.gain_over(prompt, forecast=True)
    return gain > SURE**2 and forecast_loss < 2 * math.sqrt(gain) and trapezoid_bias(inert) < STRONG
