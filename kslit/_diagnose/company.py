"""How a step depends on the company that a particle has, within a `neighbourhood`."""

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import Frames, squared
from kslit._infer.tracks.steps import Steps
from kslit._model.splines import Basis
from kslit._sums.neighbour_sums import neighbour_sums


def company(basis: Basis, batch: Frames) -> Floats:
    """A smooth count of the neighbours at the start of each step."""
    ones = np.ones((len(batch.points), 1))
    return neighbour_sums(basis.bell, batch, ones, basis.reach)[batch.steps, 0]


def speed_in_a_crowd(steps: Steps, basis: Basis) -> float:
    """The mean unexplained step in the most crowded quarter of them, over that in the least."""
    counts = [company(basis, outcome.batch) for outcome in steps.sample]
    speeds = np.sqrt(squared(np.nan_to_num(steps.history.residuals[0])))
    lone, *_, crowded = np.array_split(speeds[np.argsort(np.concatenate(counts))], 4)
    return float(crowded.mean() / lone.mean()) if lone.any() and crowded.any() else 1.0


def following(steps: Steps, basis: Basis) -> float:
    """The score, in standard errors, of a turn toward the last steps of the neighbours."""
    turns = []
    history = steps.history
    for outcome in steps.sample:
        batch = outcome.batch
        last = np.nan_to_num(batch.rates(batch.moves) - outcome.prediction.mean)[batch.predecessor]
        carried = np.column_stack([np.ones(len(last)), last]) * (batch.predecessor[:, None] >= 0)
        counts, sums = np.hsplit(neighbour_sums(basis.bell, batch, carried, basis.reach), [1])
        turns.append(((sums - counts * carried[:, 1:]) / (counts + batch.weights[0]))[batch.steps])
    fresh = np.nan_to_num(steps.errors.filter.innovations(history))
    products = (np.vstack(turns) * fresh).sum(axis=1) * steps.errors.weights(history)
    return float(products.sum() / (np.linalg.norm(products) or 1.0))
