"""Following the tube's flux from view to view."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.frames import Frame, spread

_LEAST_DRIFT = 1e-3  # of a line integral; less leaves no trace in a volume


def level_of(differences: np.ndarray) -> float:
    """Return the lowest cluster of some differences in line integral. What crosses the air only raises them."""
    centre = float(np.quantile(differences, 0.25))
    width = 3 * (centre - float(np.quantile(differences, 0.05))) + 1e-6
    for _ in range(6):
        near = differences[np.abs(differences - centre) <= width]
        centre = float(near.mean()) if len(near) else centre
    return centre


def drifts(offsets: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the levels of some views differ by more than their errors explain."""
    return bool(len(offsets) >= 4 and np.std(offsets) > max(_LEAST_DRIFT, 3 * np.median(errors)))


class Drift(NamedTuple):
    """Flat indices of pixels that mostly see air, what they usually read, and the drift in the sampled views."""

    pixels: np.ndarray
    usual: np.ndarray
    offsets: np.ndarray

    def offset(self, frame: Frame) -> float:
        """Return how much higher than usual a view's line integrals at `pixels` are."""
        valid = frame.weights.ravel() > 0
        return level_of((frame.values.ravel() - self.usual)[valid]) if valid.sum() >= 8 else 0.0


def find_drift(sample: Frame, rows: slice, detector: tuple[int, int]) -> Drift | None:
    """Return the means to follow the flux in air, or None if there is no air or no drift."""
    usual = np.median(sample.values, axis=0)
    sound = (sample.weights > 0).mean(axis=0) > 0.9
    noise = 1 / np.sqrt(np.median(np.abs(sample.weights), axis=0) + 1e-30)
    air = sound & (np.abs(usual) < 0.05 + np.minimum(2 * noise, 0.1))
    air = np.flatnonzero(ndimage.minimum_filter1d(air, 5, axis=1))
    if len(air) < 16:
        return None
    air = air[spread(len(air), 3000)]
    differences = sample.values.reshape(len(sample.values), -1)[:, air] - usual.ravel()[air]
    offsets = np.array([level_of(view) for view in differences])
    # Left and right see the same flux. What a holder does to one side shows as their difference.
    sides = np.array(
        [
            [level_of(half) for half in np.array_split(view[np.argsort(air % detector[1], kind="stable")], 2)]
            for view in differences
        ]
    )
    if not drifts(offsets, np.array([np.std(sides[:, 0] - sides[:, 1]) / 2])):
        return None
    # Each pixel's usual value must hold the same share of the drift.
    usual = np.median(differences - offsets[:, None], axis=0) + usual.ravel()[air] + np.median(offsets)
    return Drift(np.arange(np.prod(detector)).reshape(detector)[rows].ravel()[air], usual, offsets - np.median(offsets))
