"""Segmentation: from a rough volume to the share of each material in its voxels."""

import numpy as np
from scipy import ndimage

from hdrcore.errors import DataError

HALF_FULL = 0.5
"""From this share of material, a voxel is within the part."""

_SMOOTH = 0.4  # voxels of blur, against noise
_SHARPEN = 1.5  # how much steeper an edge is made, which takes up errors of the levels
_CALM = 0.6  # voxels of further blur, so that a streak is not taken for a material, or for air
_SOLID = 0.7  # What comes nowhere near this share of the lightest material's level is a holder, or air.
_FAINTEST = 0.02  # the share of that level from which a holder matters
_APART = 0.1  # the blur of the levels' logarithms, which keeps a cupped material in one peak
_BIN = 0.02  # the width of the histogram's bins, in those logarithms
_EVEN = 0.75  # A voxel lies clear of edges if its darkest neighbour has this share of its brightest one's value.
_LEAST_EVEN = 20  # such voxels, for a histogram
_PROMINENT = 0.6  # of its height. A peak that stands out less is a shoulder of another.
_FULL = 0.95  # the share from which a voxel is all of one material
_LEAST_CORE = 10  # such voxels, for a level


def find_levels(volume: np.ndarray, known: np.ndarray, count: int) -> list[float]:
    """Return the values of the `count` materials that attenuate most in all, lightest first; or of all that show.

    They are the peaks in a histogram of the `known` voxels.
    """
    from scipy.signal import find_peaks  # slow to import, and most runs never need it

    smooth = ndimage.gaussian_filter(volume, 0.8)
    even = known & (smooth > 0) & (ndimage.minimum_filter(smooth, 3) > _EVEN * ndimage.maximum_filter(smooth, 3))
    if np.count_nonzero(even) < _LEAST_EVEN:
        raise DataError("no material is thick enough to show its level in a rough volume")
    values = smooth[even]
    edges = np.log(values.max()) + np.arange(-5, 0.6, _BIN)
    mass = np.histogram(np.log(values), edges, weights=values.astype(float) ** 1.5)[0]
    mass = ndimage.gaussian_filter1d(mass, _APART / _BIN, mode="constant")
    peaks, properties = find_peaks(mass, prominence=1e-3 * mass.max())
    prominences = properties["prominences"]
    clear = prominences > _PROMINENT * mass[peaks]
    best = peaks[clear][np.argsort(-prominences[clear])[:count]]
    return np.exp(np.sort(edges[best]) + _BIN / 2).tolist()


def measure_levels(volume: np.ndarray, shares: np.ndarray, before: list[float]) -> list[float]:
    """Return each material's median value, clear of its edges where it is thick enough."""
    levels = []
    for share, level in zip(shares, before, strict=True):
        filled = share > _FULL
        core = ndimage.minimum_filter(filled, 3)
        if core.sum() < _LEAST_CORE:
            core = filled
        levels.append(float(np.median(volume[core])) if core.sum() >= _LEAST_CORE else level)
    return levels


def segment(volume: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return `[material, z, y, x]` shares. A voxel is a mixture of the least and the most dense material around it."""
    steps = np.array([0, *levels], np.float32)  # Air is number 0.
    thresholds = (steps[1:] + steps[:-1]) / 2
    smooth = ndimage.gaussian_filter(volume, _SMOOTH)
    calm = ndimage.gaussian_filter(smooth, _CALM)
    nearest = np.searchsorted(thresholds, calm).astype(np.uint8)
    lightest = ndimage.minimum_filter(nearest, 5)
    densest = ndimage.maximum_filter(np.where(calm > _SOLID * steps[1], nearest, np.uint8(0)), 5)

    mixed = densest > lightest
    low = steps[lightest[mixed]]
    high = steps[densest[mixed]]
    dense_share = np.clip(0.5 + _SHARPEN * ((smooth[mixed] - low) / (high - low) - 0.5), 0, 1)
    shares = np.zeros((len(levels), *volume.shape), np.float32)
    for material, share in enumerate(shares, 1):
        share[densest == material] = 1
        share[mixed] = dense_share * (densest[mixed] == material) + (1 - dense_share) * (lightest[mixed] == material)
    return shares


def holder_in(volume: np.ndarray, possible: np.ndarray, level: float) -> np.ndarray:
    """Return what stands out from the noise in the `possible` voxels, as shares of a material's `level`."""
    mean = ndimage.uniform_filter(volume * possible, 3) / np.float32(level)
    negative = mean[possible & (mean < 0)]  # Only noise and streaks fall below 0.
    noise = -float(np.median(negative)) if len(negative) else 0
    holder = ndimage.maximum_filter(possible & (mean > max(_FAINTEST, 3 * noise)), 5)
    return np.where(holder, volume / np.float32(level), np.float32(0))


def hidden_material(solid: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the voxels outside the `known` ones in which the part may go on."""
    leaving = solid & known & ~ndimage.minimum_filter(known, 3)
    if not leaving.any():
        return leaving
    return ~known & ndimage.maximum_filter(leaving, max(solid.shape) // 3 | 1)
