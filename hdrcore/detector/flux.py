"""Following the tube's flux from view to view."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.frames import Frame, spread

_LEAST_DRIFT = 1e-3  # of a line integral; less leaves no trace in a volume
_MOST_DRIFT = 0.7  # A tube whose output halves or doubles within a scan is broken, not drifting.
_CLEAR = 0.25  # The share of the air pixels that must move alike in a view. `level_of` needs as many.
_CLEAR_VIEWS = 0.9  # Where fewer views have that, the part sweeps over what was taken for air.
_UNEVEN = 0.03  # A drift may differ by this share of itself from pixel to pixel.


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
    """Flat indices of pixels that mostly see air, what they usually read, the sampled views' drift, and the noise."""

    pixels: np.ndarray
    usual: np.ndarray
    offsets: np.ndarray
    noise: float = np.inf

    def offset(self, frame: Frame) -> float:
        """Return how much higher than usual a view's line integrals at `pixels` are."""
        valid = frame.weights.ravel() > 0
        if valid.sum() < 8:
            return 0.0
        differences = np.where(valid, frame.values.ravel() - self.usual, np.nan)
        level = level_of(differences[valid])
        return level if _in_air(differences, level, self.noise) else 0.0


def _in_air(differences: np.ndarray, level: float, noise: float) -> bool:
    """Whether a view's air pixels have moved alike, as with the flux. They come in pairs, a few columns apart.

    A part that covers them has a slope, and so moves the two of a pair differently.
    """
    alike = np.abs(differences - level) <= 2 * noise + _LEAST_DRIFT + _UNEVEN * abs(level)
    return bool(abs(level) < _MOST_DRIFT and alike.reshape(2, -1).all(axis=0).mean() >= _CLEAR)


def find_drift(sample: Frame, rows: slice, detector: tuple[int, int]) -> Drift | None:
    """Return the means to follow the flux in air, or None if there is no air in nearly all views, or no drift."""
    usual = np.median(sample.values, axis=0)
    sound = (sample.weights > 0).mean(axis=0) > 0.9
    noise = 1 / np.sqrt(np.median(np.abs(sample.weights), axis=0) + 1e-30)
    air = sound & (np.abs(usual) < 0.05 + np.minimum(2 * noise, 0.1))
    air = np.flatnonzero(ndimage.minimum_filter1d(air, 5, axis=1, mode="constant"))
    if len(air) < 16:
        return None
    air = (air[spread(len(air), 1500)] + np.array([[-2], [2]])).ravel()
    differences = sample.values.reshape(len(sample.values), -1)[:, air] - usual.ravel()[air]
    offsets = np.array([level_of(view) for view in differences])
    # Third differences between pixels hold the noise of a view and of the usual values, but not the part.
    deviation = float(np.median(np.abs(np.diff(differences, 3)))) / 0.6745 / np.sqrt(20)
    clear = np.array([_in_air(*view, deviation) for view in zip(differences, offsets, strict=True)])
    if clear.mean() < _CLEAR_VIEWS:
        return None
    offsets *= clear
    # Left and right see the same flux. What a holder does to one side shows as their difference.
    sides = np.array(
        [
            [level_of(half) for half in np.array_split(view[np.argsort(air % detector[1], kind="stable")], 2)]
            for view in differences[clear]
        ]
    )
    if not drifts(offsets, np.array([np.std(sides[:, 0] - sides[:, 1]) / 2])):
        return None
    # Each pixel's usual value must hold the same share of the drift.
    usual = np.median(differences - offsets[:, None], axis=0) + usual.ravel()[air] + np.median(offsets)
    pixels = np.arange(np.prod(detector)).reshape(detector)[rows].ravel()[air]
    return Drift(pixels, usual, offsets - np.median(offsets), deviation)
