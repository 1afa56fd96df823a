"""A detector's levels, found from its images: saturation, noise, and air."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from hdrcore.preprocess.exposure import RawSample

MAD = 1.4826
"""Takes a median absolute deviation to a standard deviation."""


class Noise(NamedTuple):
    """The variance of a signal F is `gain * F + read`."""

    gain: float
    read: float

    def floor(self, ratio: float = 3.0) -> float:
        """Return the signal that stands `ratio` deviations above zero."""
        half = ratio**2 * self.gain / 2
        return half + float(np.sqrt(half**2 + ratio**2 * self.read))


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


def fit_noise(signal: np.ndarray, whole: bool) -> Noise:
    """Fit the noise of `[..., column]` signals, NaN where unusable, from their third differences."""
    wiggle = np.abs(np.diff(signal, 3)).ravel() * (MAD / np.sqrt(20))
    level = (signal[..., 1:-2] + signal[..., 2:-1]).ravel() / 2
    usable = np.isfinite(wiggle)
    wiggle, level = wiggle[usable], np.maximum(level[usable], 0)
    top = float(level.max()) if level.any() else 1.0
    least = 1 / 12 if whole else (1e-6 * top) ** 2
    if len(level) < 64:
        return Noise(0.0, least)
    order = np.argsort(level)
    groups = np.split(order, np.searchsorted(level[order], top * np.geomspace(1e-3, 1, 32)[:-1]))
    groups = [group for group in groups if len(group) >= min(200, len(level) // 16)] or [order]
    levels = np.array([np.median(level[group]) for group in groups], np.float64)
    variances = np.array([np.median(wiggle[group]) for group in groups], np.float64) ** 2 + least
    ones = np.ones(len(groups))
    (gain, read), _ = nnls(np.column_stack([levels, ones]) / variances[:, None], ones)
    return Noise(float(gain), max(float(read), least))


def deviation_of(line_integrals: np.ndarray) -> float:
    """Return the noise of `[..., column]` line integrals within the part, from their third differences."""
    known = np.where(np.isfinite(line_integrals), line_integrals, np.nan)
    top = float(np.abs(np.nan_to_num(known)).max())
    wiggle = np.abs(np.diff(np.where(known > 0.05 * top, known, np.nan), 3))
    wiggle = wiggle[np.isfinite(wiggle)]
    return max(MAD / np.sqrt(20) * float(np.median(wiggle)) if wiggle.size else 0.0, 1e-4 * top, 1e-12)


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
