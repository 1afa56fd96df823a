"""Ring removal. The pattern that a flat leaves makes stripes in the sinogram, and ring artefacts in a slice."""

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
_WALL_ROWS = 21  # over which a faint wall is looked for
_LEAST_COLUMNS = 32  # With fewer, the filter reaches across the whole view.
_LEAST_VIEWS = 16  # With fewer, the part does not average out.
_LEAST_ROWS = 16  # to compare rows with each other


def find_rings(stream: Stream, workers: Workers, quick: bool = False) -> np.ndarray | None:
    """Return the fine pattern that stays the same in all views, or None if there is none to speak of.

    A round part on the axis stays the same too. But its edges are few and strong, and the pattern is weak and
    everywhere: so its typical size is measured, and what stands far above that is left alone. A `quick` look takes
    fewer views.
    """
    count, _, columns = stream.shape
    if columns < _LEAST_COLUMNS or count < _LEAST_VIEWS:
        return None
    # The quarters of a turn share the pattern, but not the noise, nor the shadows of what lies off the axis.
    # And unlike the part's mean shadow, the pattern is rough from pixel to pixel.
    halves = _means_of_alternate_quarters(stream, workers, quick)
    mean_view = halves.mean(axis=0)
    pattern_noise = _roughness(mean_view)
    random_noise = _roughness((halves[0] - halves[1]) / 2)
    if pattern_noise < max(_LEAST_PATTERN, _LEAST_PATTERN_TO_NOISE * random_noise):
        return None

    pattern, clear_of_edges = _pattern_between_edges(mean_view, pattern_noise)
    if _is_mirrored(pattern):
        return None
    pattern += _beside_edges(mean_view - pattern, 1 - clear_of_edges, pattern_noise)
    wiener_gain = 1 - (random_noise / pattern_noise) ** 2
    return pattern * np.float32(wiener_gain)


def _means_of_alternate_quarters(stream: Stream, workers: Workers, quick: bool) -> np.ndarray:
    """Return `[2, row, column]`: the mean view of the scan's first and third quarters, and that of the other two."""
    count, rows, columns = stream.shape
    views = spread(count, max(128, int(_RING_PIXELS / (8 if quick else 1) / (rows * columns))))
    halves = np.zeros((2, rows, columns), np.float32)
    sides = np.arange(len(views)) * 4 // len(views) % 2
    for side, frame in zip(sides, workers.each(stream.read, views, "Measuring rings"), strict=True):
        halves[side] += frame.values
    halves /= np.bincount(sides)[:, None, None]
    return halves


def _pattern_between_edges(mean_view: np.ndarray, roughness: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean view's fine detail away from the part's edges, and a mask that is 1 there and 0 at them."""
    many_rows = len(mean_view) >= _LEAST_ROWS
    pattern = _fine(mean_view)
    # In a finely structured part, most of `pattern` may be the part. The roughness and the differences between
    # rows, which a blurred pattern has too, then bound its size.
    between_rows = quiet_deviation(pattern[8:] - pattern[:-8]) / np.sqrt(2) if many_rows else 2 * roughness
    deviation = min(quiet_deviation(pattern), 1.5 * max(roughness, between_rows))
    # An edge rings through the filter on both sides. A lone stripe is strong in a column or two only.
    edges = _fine(ndimage.median_filter(mean_view, (1, 5)))
    clear_of_edges = _clear_of(edges, deviation)
    pattern *= clear_of_edges
    if many_rows:  # A faint wall along the axis shows where the pattern averages out down the rows.
        upright = ndimage.uniform_filter1d(pattern, _WALL_ROWS, axis=0)
        walls = ndimage.uniform_filter1d(edges, _WALL_ROWS, axis=0)
        clear_of_walls = _clear_of(walls, min(deviation, quiet_deviation(upright[upright != 0])))
        pattern -= upright * (1 - clear_of_walls)
        clear_of_edges *= clear_of_walls
    return pattern, clear_of_edges


def _is_mirrored(pattern: np.ndarray) -> bool:
    """Whether a pattern mirrors about some column. It is then the part: a detector knows nothing of the axis."""
    some_rows = pattern[:: 1 + len(pattern) // 64]
    mirrored = fft.irfft((fft.rfft(some_rows, 2 * pattern.shape[1]) ** 2).sum(axis=0)).max()
    return bool(mirrored >= _MOST_MIRRORED * np.sum(some_rows**2))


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
