"""Reasons to distrust a fit to linked steps."""

from collections.abc import Iterator

import numpy as np

from kslit._diagnose.motion import Motion
from kslit._diagnose.parts import Parts
from kslit._infer.levels import WORRYING
from kslit._infer.loop import Estimate
from kslit._infer.problem import steps_in
from kslit._infer.tracks.autoregression import LEAST_GAIN
from kslit._infer.tracks.steps import Steps
from kslit._infer.tracks.stiffness import frame_interval_bias

FEW_STEPS = 300  # steps under which the band is only a rough guide
BLURRING = 1 / 8  # the localisation error, over the neighbours' distance, that draws a warning
UNLIKE = {
    "time": "early and late frames, so it changes with time. Fit each period on its own.",
    "crowding": "sparse and crowded places, as if the response saturated. Record at lower density.",
    "run": "runs. Fit each run on its own.",
}


def warnings_of(
    estimate: Estimate[Steps], bias: float, motion: Motion, ambiguous: bool, parts: Parts
) -> Iterator[str]:
    """`bias` is the rule's own, and `ambiguous` says that a pull could stand in for the force."""
    steps = estimate.observation
    problem = estimate.observation.problem
    whitening = steps.errors.filter
    blur = motion.localisation_error / problem.spacing
    move = steps.stray if steps.flock else steps.typical_move
    frames = problem.recording.frames
    chained = (frames.predecessor[frames.steps] >= 0).any()  # whether any step follows another
    if parts.differ:
        yield (
            f"One law does not fit everywhere: the force differs between {UNLIKE[parts.kind]} The "
            "profile is an average, and a field, a speed or an alignment may be standing in for "
            "the difference."
        )
    if bias > WORRYING:
        yield (
            "The frames are too far apart for the linear estimator, which may be off by "
            f"{bias:.0%} or more. Record more often"
            + ("." if whitening.persistent else ", or choose the method 'flow'.")
        )
    # The bias is judged from the fit, which in so tight a cluster is itself far too weak.
    elif (move if steps.rule.linear else steps.typical / 3) > problem.spacing:
        yield (
            "The frames are too far apart to show the shortest range: in one step a particle "
            "strays further than the distance to its nearest neighbour. Record more often."
        )
    # A close pair ends alike under any strong force. Only a step from there shows how strong.
    elif not (steps.rule.linear or steps.exact or chained) and (
        frame_interval_bias(problem, steps.drift.forces, steps.drift.force.profiles, 2) > WORRYING
    ):
        yield (
            "The frames are too far apart to show the shortest range: close pairs meet within the "
            "only step, so the peak may be off by more than the band shows. Record more frames."
        )
    # A biased fit's misfit can pass for an error in the positions.
    if blur > BLURRING and bias <= WORRYING:
        yield (
            f"The error in the positions is {blur:.0%} of the distance between "
            "neighbours. That blurs a force of short range by more than the band may show. Locate "
            "the particles more precisely, if you can."
        )
    if (count := steps_in(problem.batches)) < FEW_STEPS:
        yield f"There are only {count} steps, so the band is a rough guide."
    if (lost := np.isnan(steps.history.mean[0, :, 0]).mean()) > 0.01:
        yield f"The fitted model was too stiff to integrate over {lost:.0%} of the steps."
    if whitening.smoothed:
        yield (
            "The tracks look smoothed, which weakens and blurs a force by more than the band may "
            "show. Use the positions as they were detected, if you have them."
        )
    if whitening.gain < 2 * LEAST_GAIN and (whitening.at_once < 1 or not steps.flock):
        yield (
            "A heading lasts for so many frames that only changes of course show the force. Its "
            "sign and range are sound, but its size may be off by a factor that the band omits."
        )
    if ambiguous:
        yield (
            "An outside pull and a long-range force between the particles explain the motion about "
            "equally well, so do not rely on the profile at long range. If there is no outside "
            "pull, turn the field off; more runs may also tell the two apart."
        )
    if not estimate.converged:
        yield (
            f"The fit did not converge in {estimate.iterations} iterations, so the profile "
            "and its band are not to be trusted. The frames may be too far apart, or the model "
            "may not fit: check the bandwidth, the box and the linking of the tracks."
        )
