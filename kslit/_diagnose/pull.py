"""Does something besides the pair force move the particles, steadily or not?"""

import math
from dataclasses import replace

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import squared
from kslit._infer.levels import SIGNIFICANCE, SURE
from kslit._infer.loop import PRECISION, Estimate, Solution
from kslit._infer.tracks.frame_effects import FrameEffects
from kslit._infer.tracks.steps import Steps
from kslit._model.external import Field
from kslit._model.waves import Waves

NEAR = 0.1  # the share of the pairs that are too close for a field to stand in for their force


def needed(estimate: Estimate[Steps], name: str) -> int:
    """How many coefficients of an optional term the data call for.

    A pull toward one place and a long-range attraction look much alike. So the profile may keep a
    range only if it shows there with the term allowed for; otherwise the term has first claim.
    """
    steps = estimate.observation
    tests = estimate.tests
    if steps.exact and not estimate.drift.kept[name] and _explained(steps):
        return 0
    if name == "field" and tests.spares_field:
        return 0
    near = float(steps.problem.density.quantile(NEAR))
    if tests.interaction(beyond=near) < SIGNIFICANCE:
        return tests.needed(name, within=np.inf)
    return tests.needed(name, within=near if tests.interaction() < SIGNIFICANCE else 0.0)


def _explained(steps: Steps) -> bool:
    """Whether all that is left is within the fit's own precision. Any term would take some up."""
    return steps.typical < PRECISION * steps.typical_move


def resolved(estimate: Estimate[Steps], kept: dict[str, int]) -> Steps:
    """The steps at the solution of the same equations, with more or less of the optional terms."""
    steps = estimate.observation
    if estimate.drift.kept | kept == estimate.drift.kept:
        return steps
    other = replace(steps, drift=estimate.drift.keeping(kept))
    return replace(steps, drift=Solution.of(other, estimate.solution.equations).drift)


def unsteady_pull(steps: Steps) -> float:
    """What neighbours share in one step and still share in the next, over the predicted motion.

    Noise is shared within a cluster too, but it does not last.
    """
    whitening = steps.errors.filter
    products = []
    by_frame = []
    for outcome in steps.sample:
        batch = outcome.batch
        history = outcome.history(whitening.terms)
        weights = steps.errors.kept(history) * whitening.trust[history.known]
        fresh = np.nan_to_num(whitening.innovations(history)) * weights[:, None]
        by_point = np.zeros((len(batch.points) + 1, batch.dim))
        effects = FrameEffects.of(batch)
        by_point[batch.steps] = fresh
        last = by_point[batch.predecessor[batch.steps]]
        # Each particle's own part is left out, so that only its neighbours' steps count.
        leverage = (effects.basis**2).sum(axis=2)[effects.frame, effects.slot, None]
        products.append((fresh * (last * (1 - leverage) - effects.removed(last))).sum(axis=1))
        by_frame.append(np.bincount(effects.frame, products[-1]))
    each = np.concatenate(products)
    frames = np.concatenate(by_frame)
    # By frames, since a cluster's steps go together; by the median, since a pull may be brief.
    deviation = 1.48 * np.median(np.abs(frames - np.median(frames)))
    error = max(np.linalg.norm(each), deviation * math.sqrt(len(frames)))
    if not each.sum() > SURE * error:
        return 0.0
    predicted = squared(np.nan_to_num(steps.history.mean[0])).mean()
    return math.sqrt(each.mean() / whitening.gain**2 / predicted) if predicted else math.inf


def field_of(steps: Steps, forced: bool) -> Field | None:
    """The whole of the external drift that was fitted, if any was."""
    drift = steps.drift
    waves = steps.drift.terms.get("waves")
    field = _mean_pull(steps, forced) if steps.frame_effects else drift.terms.get("field")
    if isinstance(field, Field) and isinstance(waves, Waves):
        return replace(field, waves=waves)
    return field if isinstance(field, Field) and drift.kept.get("field") != 0 else None


def _mean_pull(steps: Steps, forced: bool) -> Field:
    """The field that comes nearest to the steps, less the force if one was found."""
    field = Field.blank(steps.problem.recording)
    normal: Floats = np.zeros((field.levels[-1], field.levels[-1] + 1))
    for outcome in steps.sample:
        batch = outcome.batch
        columns = np.zeros((*batch.points.shape, field.levels[-1] + 1))
        field.columns(batch, columns[..., :-1])
        columns[..., -1] = np.nan_to_num(
            batch.rates(batch.moves) - forced * outcome.prediction.mean
        )
        rows = (columns[batch.steps] * np.sqrt(batch.durations)[:, None, None]).reshape(
            -1, len(normal) + 1
        )
        normal += rows[:, :-1].T @ rows
    return field.at(np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=1e-8)[0].astype(float))
