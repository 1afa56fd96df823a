"""A part that shifts by a few pixels between exposures: the focal spot moves with the voltage, or the part slips."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from hdrcore.detector.exposure import OpenExposure
from hdrcore.detector.flat_field import Levels
from hdrcore.frames import spread
from hdrcore.threads import Workers

LEAST_SHIFT = 0.3  # pixels

_MOST_SHIFT = 12
_SIDE = 768  # of the window that is compared


def find_shifts(dim: Levels, bright: Levels, angles: np.ndarray, workers: Workers) -> np.ndarray:
    """Return `[view, (row, column)]`: how far the part lies in `bright` from where it lies in `dim`.

    A moved spot shifts all views alike. A part that slipped on the table swings from side to side as it turns.
    """
    views = spread(len(angles), 9 if dim.exposure.shape[1] > 1 else 45)
    found = np.array(workers.map(lambda view: _shift(dim, bright, view), views))
    turn, shifts = np.radians(angles), np.zeros((len(angles), 2))
    known = np.isfinite(found[:, 0])
    if known.sum() < 5:
        return shifts
    for axis, shapes in enumerate(
        [np.ones((len(turn), 1)), np.column_stack([np.ones_like(turn), np.cos(turn), np.sin(turn)])]
    ):
        design, measured = shapes[views][known], found[known, axis]
        weights = np.ones(len(measured))
        for _ in range(5):
            fit = np.linalg.lstsq(design * weights[:, None], measured * weights, rcond=0.05)[0]
            weights = 1 / np.sqrt(1 + ((measured - design @ fit) / 0.2) ** 2)
        scatter = np.median(np.abs(measured - design @ fit))
        shifts[:, axis] = shapes @ np.where(np.abs(fit) > max(0.1, 2 * scatter), fit, 0)
    return shifts


def _shift(dim: Levels, bright: Levels, view: int) -> tuple[float, float]:
    """Correlate the edges of one view, with both images cut to the range that both can see."""
    (one, one_weights), (other, other_weights) = dim.normalize(view), bright.normalize(view)
    ceiling = np.log(bright.air / (0.8 * bright.saturation)) if np.isfinite(bright.saturation) else -np.inf
    low, high = np.mean((other_weights == 0) | (other < ceiling)), 1 - np.mean(one > np.log(dim.air / (3 * dim.floor)))
    if high - low < 0.02 or not one_weights.any():
        return np.nan, np.nan
    rows = slice(max(0, (len(one) - _SIDE) // 2), (len(one) + _SIDE) // 2)
    reach = [min(_MOST_SHIFT, size // 4) for size in one[rows].shape]
    shape = [fft.next_fast_len(size + extra, True) for size, extra in zip(one[rows].shape, reach, strict=True)]
    spectra = []
    for image in (one, other):
        smooth = ndimage.gaussian_filter(
            np.clip(image[rows], *np.quantile(image[:: 1 + len(image) // 256], [low, high])), 1
        )
        spectra.append([fft.rfft2(np.gradient(smooth, axis=axis), shape) for axis in (0, 1) if reach[axis]])
    scores = fft.irfft2(sum(a.conj() * b for a, b in zip(*spectra, strict=True)), shape)
    scores = np.roll(scores, reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
    j, i = np.unravel_index(scores.argmax(), scores.shape)
    found = []
    for line, at in ((scores[:, i], j), (scores[j], i)):
        if len(line) == 1:
            found.append(0.0)
        elif 0 < at < len(line) - 1 and (bend := line[at - 1] - 2 * line[at] + line[at + 1]) < 0:
            found.append(at - len(line) // 2 + (line[at - 1] - line[at + 1]) / (2 * bend))
        else:
            return np.nan, np.nan
    return float(found[0]), float(found[1])


class _Moved:
    """An exposure's raw images with the shadow moved back, while each pixel keeps its own gain and dark level."""

    def __init__(self, levels: Levels, shifts: np.ndarray) -> None:
        self._images, self._dark, self._saturation = levels.exposure.images, levels.exposure.dark, levels.saturation
        self._gain, self._shifts, self.shape = levels.gain, shifts, levels.exposure.shape

    def __getitem__(self, view: int) -> np.ndarray:
        raw = np.asarray(self._images[view], np.float32)
        signal = np.where(raw >= self._saturation, 1e20, (raw - self._dark) / np.where(self._gain, self._gain, np.nan))
        for axis, shift in enumerate(np.round(self._shifts[view], 2)):
            index, part = np.arange(raw.shape[axis]) + int(np.floor(shift)), np.float32(shift % 1)
            before, after = (signal.take(index + step, axis, mode="clip") for step in (0, 1))
            signal = (1 - part) * before + part * after if part else before
        return np.minimum(signal * self._gain + self._dark, min(self._saturation, 1e15)).astype(np.float32)


def moved_back(levels: Levels, shifts: np.ndarray) -> OpenExposure:
    """Return an exposure without its shifts."""
    saturation = float(np.float32(levels.saturation)) if np.isfinite(levels.saturation) else None
    return replace(levels.exposure, images=_Moved(levels, shifts), saturation=saturation)
