"""How much each residual of a flow counts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kslit._checks import Floats
from kslit._frames import Frames
from kslit._learning.positions.flow import Flow
from kslit._learning.positions.residuals import Residuals

# The close encounters that carry the short range leave the largest residuals. A scale taken from
# the median would discard them as outliers.
QUANTILE = 0.95
OUTLIER = 2.5  # times that quantile
# A step that starts at a high speed is predicted no better than this fraction of speed times dt.
UNRESOLVED = 1e-3
UNRESOLVED_BY_EULER = 1e-5


def _squared_speeds(flow: Flow, batch: Frames) -> Floats:
    """The mean over each step's frame: in a cluster, a jolt to one particle reaches them all."""
    squared = (batch.drift(flow.model) ** 2).sum(axis=1)
    totals = np.diff(np.r_[0, np.cumsum(squared)][batch.offsets]).clip(0)
    return totals[batch.frame_of_step] / np.diff(batch.offsets)[batch.frame_of_step]


@dataclass(frozen=True, eq=False)
class Loss:
    """Cauchy's loss, with each step's scale fixed for one iteration."""

    scales: Floats  # squared

    @classmethod
    def suited_to(cls, flow: Flow, residuals: Residuals) -> Self:
        sample = residuals.sample
        shape = sample.durations / sample.durations.mean()
        relative = np.minimum(residuals.squared / shape, 1e4 * flow.longest_move**2)
        level = OUTLIER * max(np.sqrt(np.quantile(relative, QUANTILE)), 1e-9 * flow.longest_move)
        if flow.noise:
            return cls(level**2 * shape)
        speeds = [_squared_speeds(flow, batch) for batch in sample.batches]
        unresolved = (UNRESOLVED_BY_EULER if flow.euler_step else UNRESOLVED) * sample.durations
        return cls(level**2 * shape + unresolved**2 * np.concatenate(speeds))

    def weights(self, residuals: Residuals) -> Floats:
        """Weights of reweighted least squares.

        For noise they are scaled so that Z' W Z is the variance of Z' W r. Errors of approximation
        do not average away as noise does, and each is taken to be as large as its scale.
        """
        kept = 1 / (1 + residuals.squared / self.scales)
        if not residuals.random:
            return kept / self.scales
        spread = (kept * (1 - kept)).mean() / residuals.values.shape[1]
        return kept / self.scales * kept.mean() / spread

    def __call__(self, residuals: Residuals) -> float:
        return float(np.log1p(np.minimum(residuals.squared / self.scales, 1e8)).sum())
