"""The shadows of balls in one view: their size, and roughly where they are, by blob detection."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

_GAUSSIAN_WIDTH = 0.55  # Of the Gaussian that responds most to a sphere's shadow, in radii.
_SMALLEST_RADIUS = 2.0  # Pixels. Radii are tried from here,
_LARGEST_RADIUS = 1 / 6  # up to this share of the detector's shorter side.
_WELL_SAMPLED = 2.0  # A Gaussian this many pixels wide loses nothing to binning.
_FAINTEST = 0.4  # Balls are alike; what responds less than this share of the strongest belongs to their holder.
_STEEPEST = 1.1  # Slope over curvature, in widths: under this on top of a ball, about 2 in the corner of a base.
_MOST_SHADOWS = 200  # More than this in one view are noise.

# Differences of fourth order, so that the response does not jump where the binning does.
_FIRST_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12
_SECOND_DERIVATIVE = np.array([-1, 16, -30, 16, -1]) / 12


def likely_radii(images: Sequence[np.ndarray]) -> list[float]:
    """Return the radii, in pixels, at which round shadows stand out; the clearest first."""
    octaves = np.log2(max(_LARGEST_RADIUS * min(images[0].shape) / _SMALLEST_RADIUS, 1))
    radii = _SMALLEST_RADIUS * 2 ** np.arange(0, octaves, 0.25)
    strength = np.log([_typical_strength(images, radius) for radius in radii])
    peaks = [k for k in range(1, len(radii) - 1) if strength[k - 1] < strength[k] >= strength[k + 1]]
    peaks.sort(key=lambda k: -strength[k])
    return [float(radii[k] * (radii[1] / radii[0]) ** _parabola_peak(*strength[k - 1 : k + 2])) for k in peaks]


def _typical_strength(images: Sequence[np.ndarray], radius: float) -> float:
    """Return the median, over some views, of the strongest response at one radius."""
    return np.median([find_shadows(image, radius)[:, 2].max(initial=1e-12) for image in images])


def find_shadows(image: np.ndarray, radius: float) -> np.ndarray:
    """Return `[shadow, (column, row, strength)]` for the round shadows of about that radius, to half a pixel."""
    response, slope, factor = _blob_response(image, radius)
    peaks = (response == ndimage.maximum_filter(response, 3)) & (slope < _STEEPEST * response)
    rows, columns = (index + 1 for index in np.nonzero(peaks[1:-1, 1:-1]))
    strength = response[rows, columns]
    across = columns + _parabola_peak(response[rows, columns - 1], strength, response[rows, columns + 1])
    down = rows + _parabola_peak(response[rows - 1, columns], strength, response[rows + 1, columns])
    shadows = np.column_stack([(across + 0.5) * factor - 0.5, (down + 0.5) * factor - 0.5, strength])
    return shadows[np.argsort(-strength)[:_MOST_SHADOWS]]


def strong_shadows(views: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each view's `[shadow, (column, row)]`, without those that are faint beside the other views' balls."""
    ball_strength = np.quantile([shadows[:, 2].max(initial=0) for shadows in views], 0.75)
    return [shadows[shadows[:, 2] > _FAINTEST * ball_strength, :2] for shadows in views]


def _blob_response(image: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the response to round shadows and the slope, both `[row, column]` and binned, and their binning.

    The response is the lesser downward curvature at a ball's scale, an eigenvalue of the Hessian. Rods and edges
    have none.
    """
    factor = max(int(_GAUSSIAN_WIDTH * radius / _WELL_SAMPLED), 1)
    rows, columns = (size // factor for size in image.shape)
    binned = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean(axis=(1, 3))
    width = _GAUSSIAN_WIDTH * radius / factor
    smooth = ndimage.gaussian_filter(binned, width, mode="nearest")

    down, across = (ndimage.correlate1d(smooth, _SECOND_DERIVATIVE, axis, mode="nearest") for axis in (0, 1))
    slopes = [ndimage.correlate1d(smooth, _FIRST_DERIVATIVE, axis, mode="nearest") for axis in (0, 1)]
    mixed = ndimage.correlate1d(slopes[0], _FIRST_DERIVATIVE, 1, mode="nearest")
    response = -(width**2) * ((down + across) / 2 + np.hypot((down - across) / 2, mixed))
    return response, width * np.hypot(*slopes), factor


def _parabola_peak(before: np.ndarray, top: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return where a parabola through three even samples peaks, from the middle one."""
    return (after - before) / np.maximum(2 * (2 * top - before - after), 1e-30)
