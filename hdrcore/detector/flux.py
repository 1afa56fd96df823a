"""Flux normalisation: following the tube's output from view to view, by pixels that see air."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.frames import Frame, spread
from hdrcore.noise import pixel_noise

_LEAST_DRIFT = 1e-3  # of a line integral; less leaves no trace in a volume
_MOST_DRIFT = 0.7  # A tube whose output halves or doubles within a scan is broken, not drifting.
_CLEAR = 0.25  # The share of the air pixels that must move alike in a view. `level_of` needs as many.
_CLEAR_VIEWS = 0.9  # Where fewer views have that, the part sweeps over what was taken for air.
_UNEVEN = 0.03  # A drift may differ by this share of itself from pixel to pixel.
_MOSTLY_MEASURED = 0.9  # The share of the views in which an air pixel is neither saturated nor blind.
_AIR = 0.05  # A pixel sees air if its median line integral is within this of 0,
_MOST_AIR_NOISE = 0.1  # and up to this much more for its noise.
_LEAST_PAIRS = 16  # of air pixels, to follow the flux by
_MOST_PAIRS = 1500  # They are read in every view.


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
    """Flat indices of pixels that mostly see air, their baseline values, the sampled views' drift, and the noise."""

    pixels: np.ndarray
    baseline: np.ndarray
    offsets: np.ndarray
    noise: float = np.inf

    def offset(self, frame: Frame) -> float:
        """Return how much higher than the baseline a view's line integrals at `pixels` are."""
        valid = frame.weights.ravel() > 0
        if valid.sum() < 8:
            return 0.0
        differences = np.where(valid, frame.values.ravel() - self.baseline, np.nan)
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
    median_view = np.median(sample.values, axis=0)
    air = _air_pixels(sample, median_view)
    if len(air) < _LEAST_PAIRS:
        return None
    air = (air[spread(len(air), _MOST_PAIRS)] + np.array([[-2], [2]])).ravel()
    medians = median_view.ravel()[air]
    differences = sample.values.reshape(len(sample.values), -1)[:, air] - medians
    offsets = np.array([level_of(view) for view in differences])
    noise = pixel_noise(differences)  # That of a view and of the medians together.
    clear = np.array([_in_air(view, offset, noise) for view, offset in zip(differences, offsets, strict=True)])
    if clear.mean() < _CLEAR_VIEWS:
        return None
    offsets *= clear
    error = _error_between_sides(differences[clear], air % detector[1])
    if not drifts(offsets, np.array([error])):
        return None
    # Each pixel's baseline must hold the same share of the drift.
    baseline = np.median(differences - offsets[:, None], axis=0) + medians + np.median(offsets)
    pixels = np.arange(np.prod(detector)).reshape(detector)[rows].ravel()[air]
    return Drift(pixels, baseline, offsets - np.median(offsets), noise)


def _air_pixels(sample: Frame, median_view: np.ndarray) -> np.ndarray:
    """Return the flat indices of the pixels that mostly see air, as do the two at each side of them."""
    measured = (sample.weights > 0).mean(axis=0) > _MOSTLY_MEASURED
    noise = 1 / np.sqrt(np.median(np.abs(sample.weights), axis=0) + 1e-30)
    air = measured & (np.abs(median_view) < _AIR + np.minimum(2 * noise, _MOST_AIR_NOISE))
    return np.flatnonzero(ndimage.minimum_filter1d(air, 5, axis=1, mode="constant"))


def _error_between_sides(differences: np.ndarray, columns: np.ndarray) -> float:
    """Return the error of the views' levels, from `[view, pixel]` differences and each pixel's column.

    Left and right see the same flux. What a holder does to one side shows as their difference.
    """
    left, right = np.array_split(np.argsort(columns, kind="stable"), 2)
    return float(np.std([level_of(view[left]) - level_of(view[right]) for view in differences]) / 2)
