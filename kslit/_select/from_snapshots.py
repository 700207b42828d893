"""Learn from detections that nothing links."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from kslit._diagnose import causes
from kslit._infer.levels import RARE, SIGNIFICANCE, SLACK, STRONG, SURE, WORRYING
from kslit._infer.loop import Estimate
from kslit._infer.tracks.stiffness import STIFFEST
from kslit._infer.weak.snapshots import Detections
from kslit._infer.weak.weak_form import Balances, WeakForm
from kslit._model.drift import Drift
from kslit._results.fit import Fit
from kslit._select.options import Options
from kslit._select.unlinked import (
    BACKGROUND,
    LOG_DIFFUSION,
    MOST_PASSES,
    NUISANCE_NUDGE,
    Result,
    blank_drift,
    fitted,
    log_deviation,
    reported,
)

BLURRED = 0.1  # the force's relative error once steps reach the neighbours; checked by simulation
CAGE_BIAS = 1.5  # the force's error over a stiff pair's, since a caged one shows too little D
DISPERSED = 2.5  # the misfit over the noise that draws a warning; free particles give about 1.7


def fits(options: Options) -> list[Fit]:
    """The one fit to unlabelled detections."""
    problem = options.problem(options.recording, history=1)
    data = Detections(problem, options.scaling == "mean")
    learned = options.diffusion is None
    diffusion = options.diffusion or data.first_diffusion()
    missed = math.inf
    blur = math.sqrt(4 * diffusion * data.interval)
    drift = blank_drift(problem, options, min(blur, problem.spacing))
    speed = 3 * max(blur / data.interval, diffusion / problem.spacing)

    def balanced(each: list[Balances], speed: float) -> Estimate[WeakForm]:
        """From the balances for the share that the counts say is missed, and for a little more."""
        spread = missed * math.sqrt(3 / np.count_nonzero(data.intervals))
        start = drift.having(nuisance=replace(BACKGROUND, deviation=spread) if missed else None)
        both = replace(each[0], slope=(each[-1].table - each[0].table) / NUISANCE_NUDGE)
        return fitted(WeakForm(problem, start, both, diffusion, np.ones(1), blur, speed))

    for earlier in range(MOST_PASSES):
        if abs((share := data.missed(diffusion)) - missed) > SLACK / 10:
            missed = share
            shares = [share, share + NUISANCE_NUDGE] if share else [share]
            within = [data.within(drift, q) for q in shares]
        across = (data.across(drift, diffusion, q) for q in shares)
        estimate = balanced([w.beside(next(across)) for w in within] if learned else within, speed)
        diffusion = estimate.observation.constant
        step = estimate.observation.value("diffusion")
        drift = estimate.drift.having(diffusion=LOG_DIFFUSION if learned else None, nuisance=None)
        # Frames that have nothing in common would send the diffusion up for ever.
        lost = learned and diffusion * data.interval > (2 * problem.spacing) ** 2
        if lost or not learned or (abs(step) < 3 * SLACK and earlier):
            break
    share = missed + estimate.observation.value("nuisance")
    excess = 0.0 if lost else _excess_over_two_frames(data, drift, diffusion, share)
    lost |= learned and (excess < -1 / 2 or abs(step) > 3 * SLACK)
    if only_ratio := lost or log_deviation(estimate) > STRONG:
        excess = 0.0
        drift = drift.having(diffusion=None)
        diffusion = 100 * diffusion
        estimate = balanced([data.within(drift, q, unrelated=True) for q in shares], 100 * speed)
    weak = estimate.observation
    forced = estimate.tests.interaction() < SIGNIFICANCE
    missed += weak.value("nuisance")
    half = data.stiffness(drift) / 2 if forced and not only_ratio else 0.0
    bias = (CAGE_BIAS if learned else STIFFEST) * (1 - math.tanh(half) / half) if half else 0.0
    (misfit, freedom) = weak.misfit
    size = float(weak.sizes[0])
    unexplained = not only_ratio and size > DISPERSED and chdtrc(freedom, misfit * size) < RARE
    diagnostics = {
        "missed_share": missed,
        "excess_over_two_frames": excess,
        "frame_interval_bias": bias,
        "dispersion": size,
    }
    warnings = {
        causes.SWIMMING.format(excess): excess > 0,
        causes.HELD_BACK.format(-excess): excess < 0,
        causes.STIFF.format(bias): bias > WORRYING,
        causes.UNEXPLAINED: unexplained,
        causes.MISSED.format(missed): missed > SLACK / 10,
        causes.CROSSING: data.taper.crowded and bool(np.ptp(np.diff(data.frames.offsets))),
    }
    doubted = (missed > 0) * (1.5 * problem.density.edges[0] + min(blur, problem.spacing))
    rivalled = unexplained and misfit > SLACK / 2 * estimate.tests.gain("pair")
    result = Result(
        estimate,
        math.hypot(excess, bias, missed, BLURRED * min(blur / problem.spacing, 1) ** 2),
        diagnostics,
        warnings,
        only_ratio,
        doubted,
        rivalled,
        lost,
    )
    return [reported(result, options, "snapshots")]


def _excess_over_two_frames(
    data: Detections, drift: Drift, diffusion: float, missed: float
) -> float:
    """By what share the diffusion over two frames surely exceeds that over one, or 0."""
    if not (data.intervals[:-1] * data.intervals[1:]).any():
        return 0.0
    theta = drift.having(diffusion=None).coefficients
    shares = []
    variances = []
    for lag in 1, 2:
        each = data.across(drift, diffusion, missed, lag, most=10)
        shares.append(each.table[0] @ np.r_[1, 0, -theta, -1] / each.table[0, 1])
        variances.append(each.noise[0, 0, 0, 0] / each.table[0, 1] ** 2)
    excess = shares[1] - shares[0]
    sure = abs(excess) > max(SURE * math.sqrt(max(variances)), SLACK * diffusion)
    return float(sure * excess / diffusion)
