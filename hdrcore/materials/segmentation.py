"""From a rough volume to the share of each material in its voxels."""

import numpy as np
from scipy import ndimage

from hdrcore.errors import DataError

_SMOOTH, _SHARPEN = 0.4, 1.5  # voxels; and how much steeper an edge is made, which takes up errors of the levels
_CALM = 0.6  # voxels of further blur, so that a streak is not taken for a material, or for air
_SOLID = 0.7  # What comes nowhere near this share of the lightest material's level is a holder, or air.
_FAINTEST = 0.02  # the share of that level from which a holder matters
_APART = 0.1  # the blur of the levels' logarithms, which keeps a cupped material in one peak


def find_levels(volume: np.ndarray, known: np.ndarray, count: int) -> list[float]:
    """Return the values of the `count` materials that attenuate most in all, lightest first; or of all that show."""
    from scipy.signal import find_peaks  # slow to import, and most runs never need it

    smooth = ndimage.gaussian_filter(volume, 0.8)
    even = known & (smooth > 0) & (ndimage.minimum_filter(smooth, 3) > 0.75 * ndimage.maximum_filter(smooth, 3))
    if np.count_nonzero(even) < 20:
        raise DataError("no material is thick enough to show its level in a rough volume")
    values = smooth[even]
    edges = np.log(values.max()) + np.arange(-5, 0.6, 0.02)
    mass = np.histogram(np.log(values), edges, weights=values.astype(float) ** 1.5)[0]
    mass = ndimage.gaussian_filter1d(mass, _APART / 0.02, mode="constant")
    peaks, found = find_peaks(mass, prominence=1e-3 * mass.max())
    clear = found["prominences"] > 0.6 * mass[peaks]
    best = peaks[clear][np.argsort(-found["prominences"][clear])[:count]]
    return np.exp(np.sort(edges[best]) + 0.01).tolist()


def measure_levels(volume: np.ndarray, shares: np.ndarray, before: list[float]) -> list[float]:
    """Return each material's median value, clear of its edges where it is thick enough."""
    levels = []
    for share, level in zip(shares, before, strict=True):
        filled = share > 0.95
        core = next((mask for mask in (ndimage.minimum_filter(filled, 3), filled) if mask.sum() >= 10), None)
        levels.append(level if core is None else float(np.median(volume[core])))
    return levels


def segment(volume: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return `[material, z, y, x]` shares. A voxel is a mixture of the least and the most dense material around it."""
    steps, smooth = np.array([0, *levels], np.float32), ndimage.gaussian_filter(volume, _SMOOTH)
    middles = (steps[1:] + steps[:-1]) / 2
    calm = ndimage.gaussian_filter(smooth, _CALM)
    nearest = np.searchsorted(middles, calm).astype(np.uint8)
    low = ndimage.minimum_filter(nearest, 5)
    high = ndimage.maximum_filter(np.where(calm > _SOLID * steps[1], nearest, np.uint8(0)), 5)
    mixed, shares = high > low, np.zeros((len(levels), *volume.shape), np.float32)
    under, over = steps[low[mixed]], steps[high[mixed]]
    part = np.clip(0.5 + _SHARPEN * ((smooth[mixed] - under) / (over - under) - 0.5), 0, 1)
    for m, share in enumerate(shares, 1):
        share[high == m] = 1
        share[mixed] = part * (high[mixed] == m) + (1 - part) * (low[mixed] == m)
    return shares


def holder_in(volume: np.ndarray, possible: np.ndarray, level: float) -> np.ndarray:
    """Return what stands out from the noise in the `possible` voxels, as shares of a material's `level`."""
    mean = ndimage.uniform_filter(volume * possible, 3) / np.float32(level)
    below = mean[possible & (mean < 0)]
    least = max(_FAINTEST, -3 * float(np.median(below)) if len(below) else 0)
    return np.where(ndimage.maximum_filter(possible & (mean > least), 5), volume / np.float32(level), np.float32(0))


def hidden_material(solid: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the voxels outside the `known` ones in which the part may go on."""
    leaving = solid & known & ~ndimage.minimum_filter(known, 3)
    return ~known & ndimage.maximum_filter(leaving, max(solid.shape) // 3 | 1) if leaving.any() else leaving
