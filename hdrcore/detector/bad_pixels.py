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

_PIXELS, _VIEWS = 4e6, (12, 240)  # Read for a tally, in no fewer and no more views than these.
_SELDOM = 0.05  # A pixel that fails in a smaller share of the views is kept, and mended view by view.
_MOSTLY = 0.75  # No shadow that moves stays on one pixel for this share of the views.
_WHOLLY = 0.9  # "All" of a line or of its readings, with room for the noise and for the part's edges.
_TWIN = 0.2  # The two shadows of a thin wall fall differently on the pixels, so one may be this much fainter.
_SPECK = 2  # pixels: a static spot as small as this is below what a scanner resolves


def least_step(rows: int) -> float:
    """Return the least step in line integral that counts as a fault. Fainter ones are left to ring removal."""
    return 0.05 if rows > 1 else 0.1


def scattered_views(count: int, pixels: int) -> list[int]:
    """Return views in golden-ratio order, so that they do not fall in step with a part's flat faces."""
    wanted = min(count, int(np.clip(_PIXELS / pixels, *_VIEWS)))
    return list(dict.fromkeys((np.arange(8 * count) * 0.6180339887 % 1 * count).astype(int).tolist()))[:wanted]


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


def tally_views(stream: Stream, workers: Workers) -> PixelStatistics:
    """Read views from all round a scan of at least two."""
    count, rows, columns = stream.shape
    views, shape = scattered_views(count, rows * columns), (rows, columns)

    def read(view: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (values, weights), flags = stream.read(view), np.zeros(shape, np.uint8)
        mark_runs(values, weights, least_step(rows), flags)
        at = np.flatnonzero(flags)
        return values, at, flags.ravel()[at]

    hits = {flag: np.zeros(shape, np.uint8) for flag in (DARK, BRIGHT, DEAD, ROW, DEAD_ROW)}
    seen, means = np.zeros((2, *shape), np.uint8), np.zeros((2, *shape), np.float32)
    lowest, halves = np.full(shape, np.inf, np.float32), np.arange(len(views)) * 2 // len(views)
    for half, (values, at, flags) in zip(halves, workers.each(read, views), strict=True):
        for flag, counts in hits.items():
            counts.ravel()[at[flags & flag > 0]] += 1
        seen[half].ravel()[at] |= flags
        means[half] += values
        np.minimum(lowest, values, out=lowest)
    means /= np.bincount(halves)[:, None, None]
    return PixelStatistics(len(views), hits, seen[0] & seen[1], means, lowest)


def find_bad_pixels(tally: PixelStatistics, mean: np.ndarray, play: float) -> np.ndarray:
    """Return the `[row, column]` mask of bad pixels.

    `mean` is the mean view, which mirrors about the axis to within `play` columns; infinity if it need not.
    """
    hits, (rows, columns) = tally.hits, mean.shape
    either, often = hits[DARK] + hits[BRIGHT], max(4, _SELDOM * tally.views)
    found = _standing(either, often, tally.views) & (tally.confirmed & (DARK | BRIGHT) > 0)
    found |= _standing(hits[DEAD], often, tally.views) & (tally.confirmed & DEAD > 0)
    across = (hits[ROW] >= often) & (tally.confirmed & ROW > 0)
    bad, axis = np.zeros_like(found), _mirror_column(mean) if (found | across).any() and np.isfinite(play) else None
    unsure = []
    for box, own in _patches(found):
        dark, bright, dead = (hits[flag][box][own].mean() for flag in (DARK, BRIGHT, DEAD))
        steady = dark + bright >= _MOSTLY * tally.views
        # An opaque pin has a penumbra, and no shadow is darker than its sides in some views and brighter in others.
        line = own.shape[1] <= _SPECK and 2 * len(own) > rows
        sure = dead >= _WHOLLY * (dark + bright) and (steady or line)
        sure |= min(dark, bright) >= 2 * often and own.shape[1] == 1
        # A spot of the part stands still only on the axis.
        spot = steady and hits[ROW][box][own].min() >= _MOSTLY * tally.views
        if sure or (spot and (own.size <= _SPECK if axis is None else _aside(box, axis, play))):
            bad[box] |= own
        elif axis is not None:
            unsure.append((box, own))
    if unsure:
        rest = np.where(bad, np.float32(np.nan), mean)  # A fault is no twin.
        bridge(rest)
        for box, own in unsure:
            bad[box] |= own & (axis is not None and not _mirrored(rest, box, axis, play))

    # A plate seen edge-on thins out toward its ends, or lies evenly about the axis and stops short of the sides.
    air = np.quantile(mean[::4, ::4], 0.02)
    for box, own in _patches(across):
        if own.shape[1] > WIDEST and not bad[box][own].all():
            dead = hits[DEAD_ROW][box][own].sum() >= _WHOLLY * hits[ROW][box][own].sum()
            beside = mean[box[0].start - 1, [box[1].start, box[1].stop - 1]].max()
            in_air, whole = beside < air + 2 * least_step(rows), own.shape[1] >= _WHOLLY * columns
            aside = axis is not None and _aside(box, axis, play)
            steady = np.median(hits[ROW][box][own]) >= _MOSTLY * tally.views  # A bead sweeps along its row.
            bad[box] |= own & ((dead or in_air) if whole else dead and steady and (aside or len(own) == 1))
    if min(rows, columns) > 2 * WIDEST:  # The rest of a bad line may be hidden by the part.
        bad |= (bad.mean(axis=0) > 0.5) | (bad.mean(axis=1, keepdims=True) > 0.5)
    return bad


def _aside(box: tuple[slice, ...], axis: float, play: float) -> bool:
    return bool(abs((box[1].start + box[1].stop - 1) / 2 - axis) > play)


def _patches(mask: np.ndarray) -> list[tuple[tuple[slice, ...], np.ndarray]]:
    """Return the box around each connected patch of a mask, and the patch within it."""
    if not mask.any():
        return []
    labels = ndimage.label(mask, np.ones((3, 3)))[0]
    return [(box, labels[box] == k + 1) for k, box in enumerate(ndimage.find_objects(labels))]


def _standing(hits: np.ndarray, often: float, views: int) -> np.ndarray:
    """Return the pixels that are hit `often`, while those beside them are not, as they would be by a moving wire."""
    found, window = hits >= often, 2 * WIDEST + 1
    rows = np.flatnonzero(found.any(axis=1))
    some = hits[rows].astype(np.float32)
    peers = 2 * some > ndimage.maximum_filter1d(some, window, axis=1)
    others = window * ndimage.uniform_filter1d(some * ~peers, window, axis=1, mode="constant")
    crowd = window * ndimage.uniform_filter1d(peers.astype(np.float32), window, axis=1, mode="constant")
    found[rows] &= (some >= _MOSTLY * views) | (peers & (2 * others <= some) & (crowd < WIDEST - 0.5))
    return found


def _mirror_column(mean: np.ndarray) -> float | None:
    """Return the column about which the broad shape of the mean view mirrors, or None if there is none."""
    broad = ndimage.median_filter(mean[:: 1 + len(mean) // 32], (1, 2 * WIDEST + 1), mode="nearest")
    slopes = ndimage.gaussian_filter1d(broad, 1 + mean.shape[1] / 200, axis=1, order=1, mode="nearest")
    match = -fft.irfft((fft.rfft(slopes, 2 * mean.shape[1]) ** 2).sum(axis=0))
    shadow = np.ptp(broad, axis=1).max() > least_step(len(mean))
    return float(match.argmax()) / 2 if shadow and match.max() > 0.5 * np.sum(slopes**2) else None


def _mirrored(mean: np.ndarray, box: tuple[slice, ...], axis: float, play: float) -> bool:
    """Whether a patch of the mean view may be the part's: it has a twin across the axis, or is its own."""
    rows, own = box

    def sharpness(first: float, end: float) -> float:
        bends = np.diff(mean[rows, max(int(first) - 2, 0) : max(int(end) + 3, 0)], 2)
        return float(np.median(np.abs(bends).max(axis=1))) if bends.size else np.inf

    first, end = 2 * axis - own.stop + 1 - 2 * play, 2 * axis - own.start + 1 + 2 * play
    return sharpness(first, end) >= _TWIN * sharpness(own.start, own.stop)


class Masked:
    """Images in which the pixels of a mask read NaN, and from which an `offset` is taken."""

    def __init__(self, images: Images, mask: np.ndarray | None = None, offset: float = 0.0) -> None:
        self._images, self._offset, self.shape = images, np.float32(offset), images.shape
        self._pixels = np.flatnonzero([] if mask is None else mask)
        self.whole = not offset and getattr(images, "whole", images[0].dtype.kind in "ui")

    def __getitem__(self, view: int) -> np.ndarray:
        image = np.subtract(self._images[view], self._offset, dtype=np.float32, order="C")
        image.ravel()[self._pixels] = np.nan
        return image
