"""Stripes in the sinogram, which make rings in the volume: the fixed pattern that a flat does not remove."""

import numpy as np
from scipy import fft, ndimage

from hdrcore.frames import Stream, spread
from hdrcore.threads import Workers

_RING_WIDTH = 4.0  # pixels: the blur that separates a fixed pattern from the part's own mean shadow
_SHORT_WIDTH = 1.2  # pixels: the same, beside an edge
_RING_PIXELS = 2e8  # read for the mean image, in no fewer than 128 views


def find_rings(stream: Stream, workers: Workers, quick: bool = False) -> np.ndarray | None:
    """Return the fine pattern that stays the same in all views, or None if there is none to speak of.

    A round part on the axis stays the same too. But its edges are few and strong, and the pattern is weak and
    everywhere: so its usual size is measured, and what stands far above that is left alone. A `quick` look takes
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
    mean, rest = halves.mean(axis=0), (halves[0] - halves[1]) / 2
    rough, chance = (_usual(np.diff(image, 4)) / np.sqrt(70) for image in (mean, rest))
    if rough < max(1e-4, 1.5 * chance):
        return None
    pattern = _fine(mean)
    # In a finely structured part, most of `pattern` may be the part. The roughness and the differences between
    # rows, which a blurred pattern has too, then bound its size.
    apart = _usual(pattern[8:] - pattern[:-8]) / np.sqrt(2) if rows >= 16 else 2 * rough
    usual = min(_usual(pattern), 1.5 * max(rough, apart))
    # An edge rings through the filter on both sides. A lone stripe is strong in a column or two only.
    edges = _fine(ndimage.median_filter(mean, (1, 5)))
    clear = _clear_of(edges, usual)
    pattern *= clear
    if rows >= 16:  # A faint wall along the axis shows where the pattern averages out down the rows.
        upright, walls = (ndimage.uniform_filter1d(image, 21, axis=0) for image in (pattern, edges))
        unwalled = _clear_of(walls, min(usual, _usual(upright[upright != 0])))
        pattern -= upright * (1 - unwalled)
        clear *= unwalled
    # What mirrors about some column is the part after all: a detector's faults know nothing of the axis.
    some = pattern[:: 1 + rows // 64]
    mirrored = fft.irfft((fft.rfft(some, 2 * columns) ** 2).sum(axis=0)).max()
    if mirrored >= 0.5 * np.sum(some**2):
        return None
    pattern += _beside_edges(mean - pattern, 1 - clear, rough)
    return pattern * np.float32(1 - (chance / rough) ** 2)


def _fine(image: np.ndarray, width: float = _RING_WIDTH, axis: int = 1) -> np.ndarray:
    """Return the detail of an image that is finer than `width` pixels along one axis."""
    once = image - ndimage.gaussian_filter1d(image, width, axis=axis, mode="nearest")
    return once - ndimage.gaussian_filter1d(once, width, axis=axis, mode="nearest")


def _beside_edges(mean: np.ndarray, spared: np.ndarray, rough: float) -> np.ndarray:
    """Return the pattern, of deviation `rough`, in the zones that were `spared` for an edge of the part.

    An edge along the axis is smooth from row to row, so what differs between rows is the detector's. The rest is
    found with a filter so short that only the pixels next to the edge feel it. It passes the finest part of the
    pattern, which is what the ramp filter makes into rings.
    """

    def guarded(detail: np.ndarray, usual: float, axis: int) -> np.ndarray:
        return spared * detail * ~ndimage.maximum_filter1d(np.abs(detail) > 3 * usual, 3, axis=axis)

    found = np.zeros_like(mean)
    if len(mean) >= 16:
        detail = _fine(mean, _SHORT_WIDTH, axis=0)
        found = guarded(detail, min(rough, _usual(detail[spared > 0.5])), axis=0)
        mean = ndimage.uniform_filter1d(mean - found, 5, axis=0)
    detail = _fine(mean, _SHORT_WIDTH)
    return found + guarded(detail, min(rough, _usual(detail[spared > 0.5])), axis=1)


def _usual(values: np.ndarray) -> float:
    """Return the deviation of the normal noise in some values, though half of them may hold more than that."""
    return (
        float(np.quantile(np.abs(values.ravel()[:: 1 + 2 * (values.size // 400_000)]), 0.3)) / 0.385
        if values.size
        else 0.0
    )


def _clear_of(image: np.ndarray, usual: float) -> np.ndarray:
    """Return 0 around the values that stand far above the `usual` size, rising to 1 away from them."""
    near = ndimage.maximum_filter1d(np.abs(image) > 3 * usual, 13, axis=1)
    return 1 - ndimage.uniform_filter1d(near.astype(np.float32), 5, axis=1)
