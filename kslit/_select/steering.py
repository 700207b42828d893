"""The amendment for neighbours that turn a particle's heading, or change its speed."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from kslit._diagnose.company import following, speed_in_a_crowd
from kslit._infer.knots import neighbourhood
from kslit._infer.levels import BEYOND_DOUBT, RARE, SLACK
from kslit._infer.score_tests import ScoreTests
from kslit._infer.tracks.assembly import assemble
from kslit._infer.tracks.errors import autoregressive, in_a_flock
from kslit._infer.tracks.steps import Steps
from kslit._model.steering import STEERING, Steering
from kslit._select.choice import Choice

STEERED = 0.002  # the share of the innovations' variance that alignment or crowding must explain
HINT = 2.0  # the standard errors of a turn toward the neighbours from which alignment is tested
SLOWED = 1.5  # the ratio of the speeds in and out of a crowd from which crowding is fitted


def with_steering(choice: Choice) -> Choice:
    """Alignment, if a score test asks for it, and crowding, if crowds move at another speed.

    Alignment slows a crowd too, as its headings cancel. So beside it crowding needs its own test.
    """
    steps = choice.steps
    if steps.errors.filter.gain > 1 - SLACK:  # there is no heading to steer
        return choice
    basis = neighbourhood(choice.problem)
    kept = set[str]()
    slowed = abs(math.log(speed_in_a_crowd(steps, basis))) > math.log(SLOWED)
    if not slowed and abs(following(steps, basis)) < HINT:  # which spares most fits the full test
        return choice
    blanks = {n: kind(basis, coefficients=np.zeros(basis.size)) for n, kind in STEERING.items()}
    least = max(STEERED * steps.history.mean[0].size, chdtri(basis.size, BEYOND_DOUBT))
    for _ in range(1 + slowed):  # each of the two can pass for the other until that is fitted
        steps = choice.steps
        absent = {name: term for name, term in blanks.items() if name not in kept}
        drift = steps.drift.having(**absent).keeping(dict.fromkeys(absent, 0))
        outcomes = [each.steered(drift) for each in steps.outcomes]
        equations = assemble(steps.problem, steps.rule, drift, steps.errors, outcomes)
        gain = partial(ScoreTests.of(equations, drift, runs=1).gain, beside=["damping"])
        aligned = gain("alignment") > least and (kept or _beside_a_pull(steps, blanks["alignment"]))
        wanted = {"alignment"} if aligned else set()
        if slowed and (not aligned or gain("crowding") > least):
            wanted |= {"crowding", "damping"}
        if wanted == kept:
            break
        kept = wanted
        drift = drift.keeping(dict.fromkeys(wanted, basis.size))
        # Waves can follow a flock, so they must earn their place again.
        drift = drift.having(waves=None, **dict.fromkeys(blanks.keys() - kept))
        errors = in_a_flock if aligned else autoregressive
        choice = choice.refitted(replace(steps, drift=drift, describe=errors), pilot=True)
    return choice


def _beside_a_pull(steps: Steps, blank: Steering) -> bool:
    """Neighbours also move alike in a pull that changes. But only alignment damps the differences
    between them, which fixed effects for each frame leave."""
    drift = steps.drift.having(field=None, alignment=blank).keeping({"alignment": 0})
    rest = replace(steps, drift=drift, frame_effects=True)
    if not rest.errors.filter.terms:
        return False
    gain = ScoreTests.of(rest.equations(), drift, runs=1).gain("alignment")
    return bool(gain > chdtri(blank.basis.size, RARE))
