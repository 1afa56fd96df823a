"""A part that shifts by a few pixels between exposures: the focal spot moves with the voltage, or the part slips."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from hdrcore.detector.exposure import OpenExposure
from hdrcore.detector.flat_field import Levels
from hdrcore.frames import spread
from hdrcore.threads import Workers

LEAST_SHIFT = 0.3  # pixels

_MOST_SHIFT = 12  # pixels, searched each way
_SIDE = 768  # rows, in the middle of the detector, that are compared
_LEAST_VIEWS = 5  # with a measured shift, to fit the rest from
_OUTLIER = 0.2  # pixels. A view that misses the fit by more counts less.
_LEAST_TERM = 0.1  # pixels. A smaller term of the fit is left out.
_LEAST_COMMON = 0.02  # The share of a view's pixels that both exposures must measure.


def find_shifts(dim: Levels, bright: Levels, angles: np.ndarray, workers: Workers) -> np.ndarray:
    """Return `[view, (row, column)]`: how far the part lies in `bright` from where it lies in `dim`.

    A moved spot shifts all views alike. A part that slipped on the table swings from side to side as it turns.
    """
    views = spread(len(angles), 9 if dim.exposure.shape[1] > 1 else 45)
    measured = np.array(workers.map(lambda view: _shift(dim, bright, view), views))
    shifts = np.zeros((len(angles), 2))
    known = np.isfinite(measured[:, 0])
    if known.sum() < _LEAST_VIEWS:
        return shifts
    radians = np.radians(angles)
    constant = np.ones((len(angles), 1))
    swinging = np.column_stack([constant, np.cos(radians), np.sin(radians)])
    for axis, terms in enumerate([constant, swinging]):
        shifts[:, axis] = terms @ _significant_fit(terms[views][known], measured[known, axis])
    return shifts


def _significant_fit(design: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the coefficients of a robust linear fit, with 0 for those that are lost in its scatter."""
    weights = np.ones(len(measured))
    for _ in range(5):
        fit = np.linalg.lstsq(design * weights[:, None], measured * weights, rcond=0.05)[0]
        weights = 1 / np.sqrt(1 + ((measured - design @ fit) / _OUTLIER) ** 2)
    median_miss = np.median(np.abs(measured - design @ fit))
    return np.where(np.abs(fit) > max(_LEAST_TERM, 2 * median_miss), fit, 0)


def _shift(dim: Levels, bright: Levels, view: int) -> tuple[float, float]:
    """Return one view's shift in rows and columns, or NaN, by cross-correlating the edges that both exposures see."""
    dim_values, dim_weights = dim.normalize(view)
    bright_values, bright_weights = bright.normalize(view)
    thinnest = np.log(bright.air / (0.8 * bright.saturation)) if np.isfinite(bright.saturation) else -np.inf
    thickest = np.log(dim.air / (3 * dim.floor))
    low = np.mean((bright_weights == 0) | (bright_values < thinnest))
    high = 1 - np.mean(dim_values > thickest)
    if high - low < _LEAST_COMMON or not dim_weights.any():
        return np.nan, np.nan
    scores = _correlate_edges(dim_values, bright_values, [low, high])
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    down = _peak_offset(scores[:, column], int(row))
    across = _peak_offset(scores[row], int(column))
    if np.isnan(down) or np.isnan(across):
        return np.nan, np.nan
    return down, across


def _correlate_edges(first: np.ndarray, second: np.ndarray, ranks: list[float]) -> np.ndarray:
    """Return the correlation of two images' gradients, with no shift in the middle. Each is clipped to two `ranks`."""
    rows = slice(max(0, (len(first) - _SIDE) // 2), (len(first) + _SIDE) // 2)
    window = first[rows].shape
    reach = [min(_MOST_SHIFT, size // 4) for size in window]
    shape = [fft.next_fast_len(size + extra, True) for size, extra in zip(window, reach, strict=True)]
    spectra = []
    for image in (first, second):
        low, high = np.quantile(image[:: 1 + len(image) // 256], ranks)
        smooth = ndimage.gaussian_filter(np.clip(image[rows], low, high), 1)
        spectra.append([fft.rfft2(np.gradient(smooth, axis=axis), shape) for axis in (0, 1) if reach[axis]])
    scores = fft.irfft2(sum(a.conj() * b for a, b in zip(*spectra, strict=True)), shape)
    return np.roll(scores, reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]


def _peak_offset(scores: np.ndarray, peak: int) -> float:
    """Return how far from the middle the parabola through a peak has its top; NaN if the peak is at an end, or flat."""
    if len(scores) == 1:
        return 0.0
    if not 0 < peak < len(scores) - 1:
        return np.nan
    before, top, after = scores[peak - 1 : peak + 2]
    bend = before - 2 * top + after
    if not bend < 0:
        return np.nan
    return float(peak - len(scores) // 2) + float((before - after) / (2 * bend))


class _Moved:
    """An exposure's raw images with the shadow moved back, while each pixel keeps its own gain and dark level."""

    def __init__(self, levels: Levels, shifts: np.ndarray) -> None:
        self.shape = levels.exposure.shape
        self._images = levels.exposure.images
        self._dark = levels.exposure.dark
        self._saturation = levels.saturation
        self._gain = levels.gain
        self._shifts = shifts

    def __getitem__(self, view: int) -> np.ndarray:
        raw = np.asarray(self._images[view], np.float32)
        signal = np.where(raw >= self._saturation, 1e20, (raw - self._dark) / np.where(self._gain, self._gain, np.nan))
        for axis, shift in enumerate(np.round(self._shifts[view], 2)):
            index = np.arange(raw.shape[axis]) + int(np.floor(shift))
            fraction = np.float32(shift % 1)
            before = signal.take(index, axis, mode="clip")
            after = signal.take(index + 1, axis, mode="clip")
            signal = (1 - fraction) * before + fraction * after if fraction else before
        return np.minimum(signal * self._gain + self._dark, min(self._saturation, 1e15)).astype(np.float32)


def moved_back(levels: Levels, shifts: np.ndarray) -> OpenExposure:
    """Return an exposure without its shifts."""
    saturation = float(np.float32(levels.saturation)) if np.isfinite(levels.saturation) else None
    return replace(levels.exposure, images=_Moved(levels, shifts), saturation=saturation)
