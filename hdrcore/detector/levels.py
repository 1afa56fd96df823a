"""A detector's levels, found from its images: saturation and air."""

import numpy as np

from hdrcore.detector.exposure import RawSample


def piled_up(raw: np.ndarray, level: float) -> bool:
    """Whether far more pixels sit at `level`, the least or the most of `raw`, than at the levels next to it."""
    at = raw == level
    count = np.count_nonzero(at)
    if count < max(8, 1e-4 * raw.size):
        return False
    _, beside = np.unique(np.sort(np.abs(raw[~at] - level))[: 4 * count], return_counts=True)
    return bool(not len(beside) or count > 4 * np.median(beside[:8]))


def find_saturation(sample: RawSample, flat: np.ndarray | float | None, dimmest: bool) -> float:
    """Return the raw level from which pixels are saturated, or infinity if none is.

    In images without noise, air is a plateau too. So the plateau of the dimmest exposure counts only with
    further evidence. In a brighter one, a plateau can safely be left to the dimmer exposures.
    """
    raw = np.nan_to_num(sample.raw, nan=0, posinf=0, neginf=0)
    top = float(raw.max())
    # Pixels of unequal gain stick at unequal levels. Noise alone would not repeat a pixel's highest value.
    highest = raw.max(axis=0)
    stuck = highest[((raw == highest).sum(axis=0) >= max(4, 0.75 * len(raw))) & (highest > 0.8 * top)]
    full_scale = top >= 255 and np.log2(top + 1) % 1 == 0
    striped = len(stuck) >= max(16, 0.01 * highest.size) and (full_scale or not dimmest)
    if not (striped or piled_up(raw, top)):
        return top if top == 65535 else np.inf
    level = float(np.quantile(stuck, 0.002, method="lower")) if striped else top
    evident = full_scale if flat is None else np.median(flat) > top
    if dimmest and not (evident or _noisy(raw, level, sample.whole)):
        return np.inf
    return level


def _noisy(raw: np.ndarray, top: float, whole: bool) -> bool:
    """Whether the pixels under a plateau zigzag, by more than rounding would make them."""
    bend = np.diff(np.where(raw < top, raw, np.nan), 2)
    product = bend[..., 1:] * bend[..., :-1]
    product = product[np.isfinite(product)]
    return bool(product.size and np.median(product) < -(2 if whole else (1e-5 * top) ** 2))


def estimate_air(signal: np.ndarray) -> float:
    """Return the open-beam level: the brightest peak in the histogram of `signal`.

    A holder that crosses the air only makes other, darker peaks, and hot pixels are too few to make one.
    """
    levels = np.sort(np.log(signal[signal > 0]).astype(np.float64))
    centre, bright = np.quantile(levels, [0.995, 0.98])
    width = max(1e-3, 2 * (centre - bright)) if centre - bright < 0.05 else 0.02
    for _ in range(200):
        near = levels[slice(*np.searchsorted(levels, [centre - width, centre + width]))]
        if not len(near) or near[len(near) // 2] == centre:
            break
        centre = near[len(near) // 2]
    return float(np.exp(centre))
