"""Redundancy weights: how much a ray counts, where the opposite ray measures the same line.

On a full turn each of the two counts half. On a short scan the weights fall smoothly toward the ends of the arc, as
Parker's do, but for any arcs and uneven angles. On a displaced detector they fall toward its short side. Both are
normalised together, so that each line counts once.
"""

import numpy as np

from hdrcore.geometry.coverage import Coverage, smooth_step

_DISPLACED = 0.01  # The axis offset, as a share of the width, from which a detector counts as displaced.


class RedundancyWeights:
    """The weights of a circular scan at some `angles`, whose axis falls on column `axis` of so many `columns`.

    They are given for the rays that lie `from_axis` columns to the side, at the `fan` angles in degrees.
    """

    def __init__(self, angles: np.ndarray, fan: np.ndarray, from_axis: np.ndarray, axis: float, columns: int) -> None:
        self.coverage = Coverage.of(angles)
        self._angles = angles
        self._fan = fan
        self._direct = _across_the_detector(from_axis, axis, columns)
        self._opposite = _across_the_detector(-from_axis, axis, columns)

    def __call__(self, views: np.ndarray) -> np.ndarray:
        """Return `[view, column]`: each ray's share of its line, times the radians that its view stands for."""
        direct = self._direct
        opposite = self._opposite
        if not self.coverage.full:
            angles = self._angles[views, None]
            direct = direct * np.maximum(self.coverage.taper(angles), 1e-12)
            opposite = opposite * self.coverage.taper(angles + 180 + 2 * self._fan)
        steps = np.radians(self.coverage.shares[views, None])
        return (direct / (direct + opposite) * steps).astype(np.float32)


def _across_the_detector(from_axis: np.ndarray, axis: float, columns: int) -> np.ndarray:
    """Return how much some rays count beside their opposites: evenly, but near a displaced detector's short side."""
    offset = axis - (columns - 1) / 2
    if abs(offset) <= max(1, _DISPLACED * columns):
        return np.ones_like(from_axis)
    short_side = columns / 2 - abs(offset)
    # The weight changes over the whole overlap of a half fan; at a slight offset, only near the edge, for less noise.
    handover = min(2 * short_side, 8 * abs(offset))
    return np.maximum(smooth_step((short_side - np.sign(offset) * from_axis) / handover), 1e-6)
