"""Ring artefact removal. The fixed pattern that a flat leaves makes stripes in the sinogram, and rings in a slice."""

import numpy as np
from scipy import fft, ndimage

from hdrcore.frames import Stream, spread
from hdrcore.noise import quiet_deviation
from hdrcore.threads import Workers

_RING_WIDTH = 4.0  # pixels: the blur that separates a fixed pattern from the part's own mean shadow
_SHORT_WIDTH = 1.2  # pixels: the same, beside an edge
_RING_PIXELS = 2e8  # read for the mean image, in no fewer than 128 views
_LEAST_PATTERN = 1e-4  # of a line integral; a fainter pattern is left alone
_LEAST_PATTERN_TO_NOISE = 1.5  # Under this, the roughness of the mean view may be noise alone.
_MOST_MIRRORED = 0.5  # The share of a pattern's energy that may mirror about a column.
_LEAST_ROWS = 16  # to compare rows with each other


def find_rings(stream: Stream, workers: Workers, quick: bool = False) -> np.ndarray | None:
    """Return the fine pattern that stays the same in all views, or None if there is none to speak of.

    A round part on the axis stays the same too. But its edges are few and strong, and the pattern is weak and
    everywhere: so its typical size is measured, and what stands far above that is left alone. A `quick` look takes
    fewer views.
    """
    count, rows, columns = stream.shape
    if columns < 32 or count < 16:
        return None
    views = spread(count, max(128, int(_RING_PIXELS / (8 if quick else 1) / (rows * columns))))
    halves = np.zeros((2, rows, columns), np.float32)
    sides = np.arange(len(views)) * 4 // len(views) % 2
    for side, frame in zip(sides, workers.each(stream.read, views, "Measuring rings"), strict=True):
        halves[side] += frame.values
    halves /= np.bincount(sides)[:, None, None]

    # The quarters of a turn share the pattern, but not the noise, nor the shadows of what lies off the axis.
    # And unlike the part's mean shadow, the pattern is rough from pixel to pixel.
    mean = halves.mean(axis=0)
    roughness = _roughness(mean)
    noise = _roughness((halves[0] - halves[1]) / 2)
    if roughness < max(_LEAST_PATTERN, _LEAST_PATTERN_TO_NOISE * noise):
        return None
    pattern = _fine(mean)
    # In a finely structured part, most of `pattern` may be the part. The roughness and the differences between
    # rows, which a blurred pattern has too, then bound its size.
    between_rows = quiet_deviation(pattern[8:] - pattern[:-8]) / np.sqrt(2) if rows >= _LEAST_ROWS else 2 * roughness
    deviation = min(quiet_deviation(pattern), 1.5 * max(roughness, between_rows))
    # An edge rings through the filter on both sides. A lone stripe is strong in a column or two only.
    edges = _fine(ndimage.median_filter(mean, (1, 5)))
    clear = _clear_of(edges, deviation)
    pattern *= clear
    if rows >= _LEAST_ROWS:  # A faint wall along the axis shows where the pattern averages out down the rows.
        upright = ndimage.uniform_filter1d(pattern, 21, axis=0)
        walls = ndimage.uniform_filter1d(edges, 21, axis=0)
        unwalled = _clear_of(walls, min(deviation, quiet_deviation(upright[upright != 0])))
        pattern -= upright * (1 - unwalled)
        clear *= unwalled
    # What mirrors about some column is the part after all: a detector's faults know nothing of the axis.
    some_rows = pattern[:: 1 + rows // 64]
    mirrored = fft.irfft((fft.rfft(some_rows, 2 * columns) ** 2).sum(axis=0)).max()
    if mirrored >= _MOST_MIRRORED * np.sum(some_rows**2):
        return None
    pattern += _beside_edges(mean - pattern, 1 - clear, roughness)
    return pattern * np.float32(1 - (noise / roughness) ** 2)


def _fine(image: np.ndarray, width: float = _RING_WIDTH, axis: int = 1) -> np.ndarray:
    """Return the detail of an image that is finer than `width` pixels along one axis."""
    once = image - ndimage.gaussian_filter1d(image, width, axis=axis, mode="nearest")
    return once - ndimage.gaussian_filter1d(once, width, axis=axis, mode="nearest")


def _beside_edges(mean: np.ndarray, spared: np.ndarray, roughness: float) -> np.ndarray:
    """Return the pattern, of deviation `roughness`, in the zones that were `spared` for an edge of the part.

    An edge along the axis is smooth from row to row, so what differs between rows is the detector's. The rest is
    found with a filter so short that only the pixels next to the edge feel it. It passes the finest part of the
    pattern, which is what the ramp filter makes into rings.
    """

    def guarded(detail: np.ndarray, deviation: float, axis: int) -> np.ndarray:
        return spared * detail * ~ndimage.maximum_filter1d(np.abs(detail) > 3 * deviation, 3, axis=axis)

    pattern = np.zeros_like(mean)
    if len(mean) >= _LEAST_ROWS:
        detail = _fine(mean, _SHORT_WIDTH, axis=0)
        pattern = guarded(detail, min(roughness, quiet_deviation(detail[spared > 0.5])), axis=0)
        mean = ndimage.uniform_filter1d(mean - pattern, 5, axis=0)
    detail = _fine(mean, _SHORT_WIDTH)
    return pattern + guarded(detail, min(roughness, quiet_deviation(detail[spared > 0.5])), axis=1)


def _roughness(image: np.ndarray) -> float:
    """Return the deviation from pixel to pixel, by fourth differences, which raise white noise by the root of 70."""
    return quiet_deviation(np.diff(image, 4)) / np.sqrt(70)


def _clear_of(image: np.ndarray, deviation: float) -> np.ndarray:
    """Return 0 around the values that stand far above the `deviation`, rising to 1 away from them."""
    near = ndimage.maximum_filter1d(np.abs(image) > 3 * deviation, 13, axis=1)
    return 1 - ndimage.uniform_filter1d(near.astype(np.float32), 5, axis=1)
