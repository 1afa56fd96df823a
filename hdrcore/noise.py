"""Every estimate of noise that is taken from the data. All are robust: a part's edges and outliers do not count."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

MAD = 1.4826
"""Takes the median absolute deviation of normal noise to its standard deviation."""

_IN_THE_PART = 0.05  # of the largest line integral; a smaller one is taken for air, which is quieter
_LEAST_NOISE = 1e-4  # of the largest line integral, so that data without noise still get finite weights
_LEAST_PIXELS = 64  # With fewer, no slope can be fitted to the variance.
_GROUPS = 32  # of signal levels, each of which gives one variance
_GROUP_SIZE = 200  # pixels, from which a group's median is good to a tenth
_QUIET_SAMPLE = 200_000  # values, about, from which a quantile is taken
_NORMAL_30 = 0.385  # deviations, within which 30% of normal noise lies
_NORMAL_90 = 1.645  # deviations, within which 90% of it lies


class NoiseModel(NamedTuple):
    """Photon noise and read noise: the variance of a signal F is `gain * F + read`."""

    gain: float
    read: float

    def floor(self, ratio: float = 3.0) -> float:
        """Return the signal that stands `ratio` deviations above zero."""
        half = ratio**2 * self.gain / 2
        return half + float(np.sqrt(half**2 + ratio**2 * self.read))


def robust_deviation(residuals: ArrayLike) -> float:
    """Return the standard deviation of residuals that are centred on 0, from their median size. 0 if there are none."""
    sizes = np.abs(residuals)
    return MAD * float(np.median(sizes)) if sizes.size else 0.0


def quiet_deviation(residuals: np.ndarray) -> float:
    """Return the deviation of residuals from their smallest 30%, so half of them may hold more than noise."""
    if not residuals.size:
        return 0.0
    stride = 1 + 2 * (residuals.size // (2 * _QUIET_SAMPLE))  # An odd stride does not keep to the same columns.
    return float(np.quantile(np.abs(residuals.ravel()[::stride]), 0.3)) / _NORMAL_30


def tail_deviation(residuals: np.ndarray) -> float:
    """Return the deviation of residuals from the size that 90% stay under, so tails wider than normal count."""
    return float(np.quantile(np.abs(residuals), 0.9)) / _NORMAL_90


def pixel_differences(images: np.ndarray, order: int = 3) -> np.ndarray:
    """Return differences along the last axis, scaled so that white noise keeps its deviation.

    Differences of order n take off every polynomial of a lower degree, and so nearly all of a smooth shadow.
    """
    return np.diff(images, order) / math.sqrt(math.comb(2 * order, order))


def pixel_noise(images: np.ndarray, order: int = 3) -> float:
    """Return the deviation of the noise from pixel to pixel in `[..., column]` images. NaN marks a pixel as unused."""
    differences = pixel_differences(images, order)
    return robust_deviation(differences[np.isfinite(differences)])


def has_noise(images: np.ndarray, top: float, whole: bool) -> bool:
    """Return whether the pixels under `top` zigzag by more than rounding would. `whole` says they were integers.

    A fine structure hides that along the rows, so the columns are tried too.
    """
    rounding = 2 if whole else (1e-5 * top) ** 2
    under = np.where(images < top, images, np.nan)
    for lines in (under, under.swapaxes(-1, -2)):
        bends = np.diff(lines, 2)
        products = bends[..., 1:] * bends[..., :-1]
        products = products[np.isfinite(products)]
        if products.size and np.median(products) < -rounding:
            return True
    return False


def line_integral_noise(line_integrals: np.ndarray) -> float:
    """Return the noise of `[..., column]` line integrals within the part. It is never 0."""
    known = np.where(np.isfinite(line_integrals), line_integrals, np.nan)
    largest = float(np.abs(np.nan_to_num(known)).max())
    in_the_part = np.where(known > _IN_THE_PART * largest, known, np.nan)
    return max(pixel_noise(in_the_part), _LEAST_NOISE * largest, 1e-12)


def fit_noise(signal: np.ndarray, whole: bool) -> NoiseModel:
    """Fit the noise of `[..., column]` signals, which are NaN where unusable. `whole` says that they were integers.

    Pixels are grouped by their level, and a line is fitted to each group's variance: the photon transfer curve.
    """
    differences = pixel_differences(signal).ravel()
    levels = (signal[..., 1:-2] + signal[..., 2:-1]).ravel() / 2
    usable = np.isfinite(differences)
    differences = differences[usable]
    levels = np.maximum(levels[usable], 0)
    top = float(levels.max()) if levels.any() else 1.0
    rounding = 1 / 12 if whole else (1e-6 * top) ** 2
    if len(levels) < _LEAST_PIXELS:
        return NoiseModel(0.0, rounding)

    order = np.argsort(levels)
    bounds = top * np.geomspace(1e-3, 1, _GROUPS)[:-1]
    groups = np.split(order, np.searchsorted(levels[order], bounds))
    groups = [group for group in groups if len(group) >= min(_GROUP_SIZE, len(levels) // 16)] or [order]
    means = np.array([np.median(levels[group]) for group in groups], np.float64)
    variances = np.array([robust_deviation(differences[group]) for group in groups]) ** 2 + rounding
    ones = np.ones(len(groups))
    (gain, read), _ = nnls(np.column_stack([means, ones]) / variances[:, None], ones)
    return NoiseModel(float(gain), max(float(read), rounding))
