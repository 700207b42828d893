"""How much company a particle has."""

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import Frames
from kslit._model.splines import Basis
from kslit._sums.neighbour_sums import neighbour_sums


def company(basis: Basis, batch: Frames) -> Floats:
    """A smooth count of the neighbours at the start of each step, on the scale of the `basis`."""
    ones = np.ones((len(batch.points), 1))
    return neighbour_sums(basis.bell, batch, ones, basis.reach)[batch.steps, 0]
