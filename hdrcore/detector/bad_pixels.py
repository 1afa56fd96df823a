"""Pixels, clusters and lines of the detector that are dead, weak or hot, in all views or in some.

As in `remove_dead_stripe` (Vo, Atwood and Drakopoulos, Opt. Express 26, 28396, 2018), they are found by how they
differ from their neighbours over the views, and are then interpolated. Here a fault must also differ from whatever a
part can cast: a shadow either moves over the neighbouring pixels too, or it mirrors about the axis.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from hdrcore.detector.exposure import Images
from hdrcore.frames import Stream
from hdrcore.jit.correct import bridge
from hdrcore.jit.outliers import BRIGHT, DARK, DEAD, DEAD_ROW, ROW, WIDEST, mark_runs
from hdrcore.threads import Workers

LEAST_VIEWS = 7
"""With fewer views, a fault cannot be told from the part."""

_PIXELS = 4e6  # Read for the statistics,
_VIEWS = (12, 240)  # in no fewer and no more views than these.
_GOLDEN_RATIO = 0.6180339887
_LEAST_HITS = 4  # views in which a pixel must fail, however few were read
_LEAST_MIRRORED = 0.5  # The share of the mean view's slopes that must mirror, for it to show an axis.
_SELDOM = 0.05  # A pixel that fails in a smaller share of the views is kept, and mended view by view.
_MOSTLY = 0.75  # No shadow that moves stays on one pixel for this share of the views.
_WHOLLY = 0.9  # "All" of a line or of its readings, with room for the noise and for the part's edges.
_TWIN = 0.2  # The two shadows of a thin wall fall differently on the pixels, so one may be this much fainter.
_SPECK = 2  # pixels: a static spot as small as this is below what a scanner resolves

Box = tuple[slice, ...]


def least_step(rows: int) -> float:
    """Return the least step in line integral that counts as a fault. Fainter ones are left to ring removal."""
    return 0.05 if rows > 1 else 0.1


def scattered_views(count: int, pixels: int) -> list[int]:
    """Return views in golden-ratio order, so that they do not fall in step with a part's flat faces."""
    wanted = min(count, int(np.clip(_PIXELS / pixels, *_VIEWS)))
    views = (np.arange(8 * count) * _GOLDEN_RATIO % 1 * count).astype(int)
    return list(dict.fromkeys(views.tolist()))[:wanted]


class PixelStatistics(NamedTuple):
    """What some views show of each pixel.

    `hits[flag]` counts the views in which `mark_runs` gave it that flag, and `confirmed` holds the flags that both
    halves of the views gave it. `means` are those halves' mean images, and `lowest` is the least value of all.
    """

    views: int
    hits: dict[int, np.ndarray]
    confirmed: np.ndarray
    means: np.ndarray
    lowest: np.ndarray

    @property
    def often(self) -> float:
        """In how many views a pixel must fail, to be masked in all."""
        return max(_LEAST_HITS, _SELDOM * self.views)


class _Axis(NamedTuple):
    """The column about which the mean view mirrors, and within how many columns that is the centre of rotation."""

    column: float
    tolerance: float

    def misses(self, box: Box) -> bool:
        """Whether the middle of a box is plainly off the axis."""
        middle = (box[1].start + box[1].stop - 1) / 2
        return bool(abs(middle - self.column) > self.tolerance)


def pixel_statistics(stream: Stream, workers: Workers) -> PixelStatistics:
    """Read views from all round a scan of at least two, and count how often each pixel stands out."""
    count, rows, columns = stream.shape
    views = scattered_views(count, rows * columns)
    shape = rows, columns

    def read(view: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, weights = stream.read(view)
        flags = np.zeros(shape, np.uint8)
        mark_runs(values, weights, least_step(rows), flags)
        flagged = np.flatnonzero(flags)
        return values, flagged, flags.ravel()[flagged]

    hits = {flag: np.zeros(shape, np.uint8) for flag in (DARK, BRIGHT, DEAD, ROW, DEAD_ROW)}
    seen = np.zeros((2, *shape), np.uint8)
    means = np.zeros((2, *shape), np.float32)
    lowest = np.full(shape, np.inf, np.float32)
    halves = np.arange(len(views)) * 2 // len(views)
    for half, (values, flagged, flags) in zip(halves, workers.each(read, views), strict=True):
        for flag, counts in hits.items():
            counts.ravel()[flagged[flags & flag > 0]] += 1
        seen[half].ravel()[flagged] |= flags
        means[half] += values
        np.minimum(lowest, values, out=lowest)
    means /= np.bincount(halves)[:, None, None]
    return PixelStatistics(len(views), hits, seen[0] & seen[1], means, lowest)


def find_bad_pixels(statistics: PixelStatistics, mean: np.ndarray, axis_tolerance: float) -> np.ndarray:
    """Return the `[row, column]` mask of bad pixels: the defect map.

    `mean` is the mean view, which mirrors about the axis to within `axis_tolerance` columns; infinity if it need not.
    """
    hits = statistics.hits
    confirmed = statistics.confirmed
    spots = _stationary(hits[DARK] + hits[BRIGHT], statistics) & (confirmed & (DARK | BRIGHT) > 0)
    spots |= _stationary(hits[DEAD], statistics) & (confirmed & DEAD > 0)
    row_runs = (hits[ROW] >= statistics.often) & (confirmed & ROW > 0)
    axis = None
    if (spots | row_runs).any() and np.isfinite(axis_tolerance):
        axis = _find_axis(mean, axis_tolerance)

    bad = _bad_spots(spots, statistics, mean, axis)
    air = np.quantile(mean[::4, ::4], 0.02)
    for box, patch in _patches(row_runs):
        is_new = patch.shape[1] > WIDEST and not bad[box][patch].all()
        if is_new and _is_bad_row(box, patch, statistics, mean, air, axis):
            bad[box] |= patch
    if min(mean.shape) > 2 * WIDEST:  # The rest of a bad line may be hidden by the part.
        bad |= (bad.mean(axis=0) > 0.5) | (bad.mean(axis=1, keepdims=True) > 0.5)
    return bad


def _bad_spots(spots: np.ndarray, statistics: PixelStatistics, mean: np.ndarray, axis: _Axis | None) -> np.ndarray:
    """Return those of the suspect pixels, clusters and columns that no part can have cast."""
    bad = np.zeros_like(spots)
    ambiguous = []
    for box, patch in _patches(spots):
        if _is_plain_fault(box, patch, statistics, axis):
            bad[box] |= patch
        elif axis is not None:
            ambiguous.append((box, patch))
    if ambiguous and axis is not None:
        mended = np.where(bad, np.float32(np.nan), mean)  # A fault is no twin.
        bridge(mended)
        for box, patch in ambiguous:
            if not _has_twin(mended, box, axis):
                bad[box] |= patch
    return bad


def _is_plain_fault(box: Box, patch: np.ndarray, statistics: PixelStatistics, axis: _Axis | None) -> bool:
    """Whether a patch is a fault, whatever lies across the axis from it."""
    hits = statistics.hits
    height, width = patch.shape
    dark, bright, dead = (hits[flag][box][patch].mean() for flag in (DARK, BRIGHT, DEAD))
    steady = dark + bright >= _MOSTLY * statistics.views
    is_column = width <= _SPECK and 2 * height > len(statistics.lowest)
    if dead >= _WHOLLY * (dark + bright) and (steady or is_column):  # An opaque pin would have a penumbra.
        return True
    # No shadow is darker than its sides in some views and brighter in others.
    if min(dark, bright) >= 2 * statistics.often and width == 1:
        return True
    is_still_spot = steady and hits[ROW][box][patch].min() >= _MOSTLY * statistics.views
    if not is_still_spot:
        return False
    # A spot of the part stands still only on the axis.
    return patch.size <= _SPECK if axis is None else axis.misses(box)


def _is_bad_row(
    box: Box, patch: np.ndarray, statistics: PixelStatistics, mean: np.ndarray, air: float, axis: _Axis | None
) -> bool:
    """Whether a run along the rows is a fault, and not a plate seen edge-on.

    A plate thins out toward its ends, or lies evenly about the axis and stops short of the sides.
    """
    rows, columns = mean.shape
    height, width = patch.shape
    row_hits = statistics.hits[ROW][box][patch]
    dead = statistics.hits[DEAD_ROW][box][patch].sum() >= _WHOLLY * row_hits.sum()
    if width >= _WHOLLY * columns:
        above_the_ends = mean[box[0].start - 1, [box[1].start, box[1].stop - 1]].max()
        return bool(dead or above_the_ends < air + 2 * least_step(rows))
    off_axis = axis is not None and axis.misses(box)
    steady = np.median(row_hits) >= _MOSTLY * statistics.views  # A bead sweeps along its row.
    return bool(dead and steady and (off_axis or height == 1))


def _patches(mask: np.ndarray) -> list[tuple[Box, np.ndarray]]:
    """Return the box around each connected patch of a mask, and the patch within it."""
    if not mask.any():
        return []
    labels = ndimage.label(mask, np.ones((3, 3)))[0]
    return [(box, labels[box] == k + 1) for k, box in enumerate(ndimage.find_objects(labels))]


def _stationary(hits: np.ndarray, statistics: PixelStatistics) -> np.ndarray:
    """Return the pixels that are hit often, while those beside them are not, as they would be by a moving wire."""
    suspect = hits >= statistics.often
    window = 2 * WIDEST + 1
    rows = np.flatnonzero(suspect.any(axis=1))
    counts = hits[rows].astype(np.float32)
    peaks = 2 * counts > ndimage.maximum_filter1d(counts, window, axis=1)
    hits_nearby = window * ndimage.uniform_filter1d(counts * ~peaks, window, axis=1, mode="constant")
    peaks_nearby = window * ndimage.uniform_filter1d(peaks.astype(np.float32), window, axis=1, mode="constant")
    isolated = peaks & (2 * hits_nearby <= counts) & (peaks_nearby < WIDEST - 0.5)
    suspect[rows] &= (counts >= _MOSTLY * statistics.views) | isolated
    return suspect


def _find_axis(mean: np.ndarray, tolerance: float) -> _Axis | None:
    """Return the column about which the broad shape of the mean view mirrors, or None if there is none."""
    rows, columns = mean.shape
    broad = ndimage.median_filter(mean[:: 1 + rows // 32], (1, 2 * WIDEST + 1), mode="nearest")
    slopes = ndimage.gaussian_filter1d(broad, 1 + columns / 200, axis=1, order=1, mode="nearest")
    match = -fft.irfft((fft.rfft(slopes, 2 * columns) ** 2).sum(axis=0))
    has_shadow = np.ptp(broad, axis=1).max() > least_step(rows)
    if has_shadow and match.max() > _LEAST_MIRRORED * np.sum(slopes**2):
        return _Axis(float(match.argmax()) / 2, tolerance)
    return None


def _has_twin(mean: np.ndarray, box: Box, axis: _Axis) -> bool:
    """Whether a patch of the mean view may be the part's: it has a twin across the axis, or is its own."""
    rows, columns = box

    def sharpness(first: float, end: float) -> float:
        bends = np.diff(mean[rows, max(int(first) - 2, 0) : max(int(end) + 3, 0)], 2)
        return float(np.median(np.abs(bends).max(axis=1))) if bends.size else np.inf

    first = 2 * axis.column - columns.stop + 1 - 2 * axis.tolerance
    end = 2 * axis.column - columns.start + 1 + 2 * axis.tolerance
    return sharpness(first, end) >= _TWIN * sharpness(columns.start, columns.stop)


class Masked:
    """Images in which the pixels of a mask read NaN, and from which an `offset` is taken."""

    def __init__(self, images: Images, mask: np.ndarray | None = None, offset: float = 0.0) -> None:
        self.shape = images.shape
        self._images = images
        self._offset = np.float32(offset)
        self._pixels = np.flatnonzero([] if mask is None else mask)
        self.whole = not offset and getattr(images, "whole", images[0].dtype.kind in "ui")

    def __getitem__(self, view: int) -> np.ndarray:
        image = np.subtract(self._images[view], self._offset, dtype=np.float32, order="C")
        image.ravel()[self._pixels] = np.nan
        return image
