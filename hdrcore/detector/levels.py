"""A detector's levels, found from its images: saturation and air."""

import numpy as np

from hdrcore.detector.exposure import RawSample
from hdrcore.noise import has_noise

_PILE = 4  # A level that clips holds more than so many times the pixels of the levels next to it.
_STUCK_VIEWS = 0.75  # The share of the views in which a stuck pixel reads its highest value.
_STUCK_LEVEL = 0.8  # of the highest value of all, above which a stuck pixel counts as saturated
_LEAST_STUCK = 0.01  # The share of the pixels that must be stuck, for saturation to count as striped.
_WIDEST_PEAK = 0.05  # of the logarithm. If the brightest pixels spread over more, they are not all air.


def piled_up(raw: np.ndarray, level: float) -> bool:
    """Whether far more pixels sit at `level`, the least or the most of `raw`, than at the levels next to it."""
    at = raw == level
    count = np.count_nonzero(at)
    if count < max(8, 1e-4 * raw.size):
        return False
    _, beside = np.unique(np.sort(np.abs(raw[~at] - level))[: 4 * count], return_counts=True)
    return bool(not len(beside) or count > _PILE * np.median(beside[:8]))


def find_saturation(sample: RawSample, flat: np.ndarray | float | None, dimmest: bool) -> float:
    """Return the raw level from which pixels are saturated, or infinity if none is.

    In images without noise, air is a plateau too. So the plateau of the dimmest exposure counts only with
    further evidence. In a brighter one, a plateau can safely be left to the dimmer exposures.
    """
    raw = np.nan_to_num(sample.raw, nan=0, posinf=0, neginf=0)
    top = float(raw.max())
    full_scale = top >= 255 and np.log2(top + 1) % 1 == 0
    striped_level = _striped_level(raw, top) if full_scale or not dimmest else None
    if striped_level is None and not piled_up(raw, top):
        return top if top == np.iinfo(np.uint16).max else np.inf
    level = top if striped_level is None else striped_level
    if not dimmest:
        return level
    evident = full_scale if flat is None else np.median(flat) > top
    return level if evident or has_noise(raw, level, sample.whole) else np.inf


def _striped_level(raw: np.ndarray, top: float) -> float | None:
    """Return the lowest level at which pixels stick, or None if few do.

    Pixels of unequal gain stick at unequal levels. Noise alone would not repeat a pixel's highest value.
    """
    highest = raw.max(axis=0)
    repeats = (raw == highest).sum(axis=0) >= max(4, _STUCK_VIEWS * len(raw))
    stuck = highest[repeats & (highest > _STUCK_LEVEL * top)]
    if len(stuck) < max(16, _LEAST_STUCK * highest.size):
        return None
    return float(np.quantile(stuck, 0.002, method="lower"))


def estimate_air(signal: np.ndarray) -> float:
    """Return the open-beam level: the brightest peak in the histogram of `signal`.

    A holder that crosses the air only makes other, darker peaks, and hot pixels are too few to make one.
    """
    levels = np.sort(np.log(signal[signal > 0]).astype(np.float64))
    centre, bright = np.quantile(levels, [0.995, 0.98])
    width = max(1e-3, 2 * (centre - bright)) if centre - bright < _WIDEST_PEAK else 0.02
    for _ in range(200):
        near = levels[slice(*np.searchsorted(levels, [centre - width, centre + width]))]
        if not len(near) or near[len(near) // 2] == centre:
            break
        centre = near[len(near) // 2]
    return float(np.exp(centre))
