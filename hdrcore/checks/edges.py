"""The blur of a delivered volume, from the mean profile of its edges: the edge spread function."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hdrcore.checks.slices import Slice

_REACHES = (3.0, 5.0, 8.0, 13.0)  # voxels at each side of an edge, tried in turn until the profile has levelled off
_LEVELLED = 3.0  # deviations of the blur
_MOST_POINTS = 600  # of each slice
_LEAST_POINTS = 20
_UPRIGHT = 0.8  # The cosine of the steepest tilt of a surface against the slice's normal plane that is still measured.
_LEAST_STEP = 0.5  # of the part's contrast
_LEVEL = 0.2  # Of the step: the most by which a profile may still change at its ends. A thin wall has no such ends.


def edge_blur(slices: Sequence[Slice]) -> float | None:
    """Return the deviation, in voxels, of the Gaussian that blurs as the volume does; None if it has no clear edge."""
    blur = None
    for reach in _REACHES:
        offsets = np.linspace(-reach, reach, 41)
        profiles = np.concatenate([_profiles(one, offsets) for one in slices])
        if len(profiles) < _LEAST_POINTS:
            continue
        mean = np.maximum.accumulate(np.mean(profiles, axis=0))
        low, high = np.interp([0.159, 0.841], mean, offsets)  # one deviation to each side
        blur = float(high - low) / 2
        if _LEVELLED * blur <= reach:
            break
    return blur


def _profiles(one: Slice, offsets: np.ndarray) -> np.ndarray:
    """Return `[point, offset]`: the profiles across a slice's edges, each rising from 0 to 1."""
    width = max(one.smoothing, offsets[-1] / 3)
    smooth = ndimage.gaussian_filter(one.values, width)
    above = smooth > one.level / 2
    crossing = ((above != np.roll(above, 1, 0)) | (above != np.roll(above, 1, 1))) & one.seen
    crossing[[0, -1]] = crossing[:, [0, -1]] = False
    points = np.argwhere(crossing)
    y, x = points[:: 1 + len(points) // _MOST_POINTS].T
    gradients = np.array([smooth[y + 1, x] - smooth[y - 1, x], smooth[y, x + 1] - smooth[y, x - 1]]) / 2
    steepness = np.hypot(*gradients) + 1e-30
    upright = steepness / np.hypot(steepness, ndimage.gaussian_filter(one.slope, width)[y, x])
    normals = (gradients / steepness)[..., None]

    def along(image: np.ndarray, distances: np.ndarray, order: int) -> np.ndarray:
        return ndimage.map_coordinates(
            image, np.array([y, x])[..., None] + normals * distances, order=order, mode="nearest"
        )

    # Each edge is placed where the smooth slice passes half-way between its two sides.
    stretch = 1 / np.maximum(upright, _UPRIGHT)[:, None]
    low, own, high = along(smooth, offsets[[0, 20, -1]] * stretch, 1).T
    middles = np.clip(((low + high) / 2 - own) / steepness, -offsets[-1] / 2, offsets[-1] / 2)
    profiles = along(one.values, middles[:, None] + offsets * stretch, 3)
    low, nearly_low, nearly_high, high = (profiles[:, at : at + 4].mean(axis=1) for at in (0, 4, 33, 37))
    steps = high - low
    level_ends = np.maximum(np.abs(nearly_low - low), np.abs(high - nearly_high)) < _LEVEL * steps
    kept = (upright > _UPRIGHT) & (steps > _LEAST_STEP * one.level) & level_ends
    return (profiles - low[:, None])[kept] / steps[kept, None]
