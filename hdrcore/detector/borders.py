"""The borders of a detector that a collimator leaves unlit: straight ones, and those of a round field.

A part that shadows the edge of the field in every view is a ring about the axis, and so shadows all within it too,
less and less toward the middle. A collimator's shadow ends at once, in the brightest level of its row.
"""

import numpy as np
from scipy import ndimage

from hdrcore.noise import MAD

_DIM = 0.7  # An unlit pixel gets less than half of the beam.
_OPAQUE = 2.3  # Above and below, a table looks much like a collimator. So there it must get less than a tenth.
_PENUMBRA = 0.03  # of the detector's width, at most
_NEAR, _FAR = 0.8, 0.1  # The shares of the step between which the penumbra is measured.
_EVEN = 0.02  # Lit pixels differ by this much without a flat.


def find_unlit(means: np.ndarray, lowest: np.ndarray, widest: float, bands: bool) -> np.ndarray:
    """Return the `[row, column]` mask of unlit pixels.

    `means` are the mean views of two halves of the scan, which must agree, and `lowest` is each pixel's least value.
    A straight border takes up at most the share `widest`; `bands` allows them above and below as well.
    """
    mean = means.mean(axis=0)
    (rows, columns), unlit = mean.shape, np.zeros(mean.shape, bool)
    if columns < 32:
        return unlit
    noise = MAD * float(np.median(np.abs(np.diff(mean[:: 1 + rows // 64]))))
    reach, across = max(4, round(_PENUMBRA * columns)), np.arange(columns)
    left, right = (_widths(mean[:, ::way], means[:, :, ::way], lowest[:, ::way], _DIM, reach, noise) for way in (1, -1))
    if circle := _round_field(left, right, mean):
        unlit |= np.hypot(np.arange(rows)[:, None] - circle[0], across - circle[1]) > circle[2]
    for way, widths in ((1, left), (-1, right)):
        widths[widths > widest * columns] = 0
        widths *= ndimage.binary_opening(widths, np.ones(min(rows, 4)))  # In fewer rows, it is a bad pixel or cluster.
        if np.mean(widths > 0) > 0.5:  # The part may hide the border in the other rows.
            widths[widths == 0] = np.median(widths[widths > 0])
        if widths.any():
            unlit[:, ::way] |= across < widths[:, None]
    lit = np.flatnonzero(~unlit[rows // 2])
    for way in (1, -1) if bands and rows >= 32 and len(lit) else ():
        widths = _widths(mean[::way].T, means[:, ::way].transpose(0, 2, 1), lowest[::way].T, _OPAQUE, reach, noise)[lit]
        # A round table is thickest in the middle.
        level = np.ptp(np.quantile(mean[::way][0, lit], [0.05, 0.5])) < _FAR * _OPAQUE + 3 * noise
        if level and np.mean(widths > 0) > 0.5 and (tall := np.quantile(widths[widths > 0], 0.9)) <= widest * rows:
            unlit[::way][: int(tall)] = True
    # With nothing but air beside it, the shadow is the part's.
    if unlit.any() and not unlit.all():
        inner = mean[~ndimage.maximum_filter(unlit, 3)]
        if inner.size and np.ptp(np.quantile(inner[:: 1 + inner.size // 100_000], [0.02, 0.998])) > _EVEN + 5 * noise:
            return unlit
    return np.zeros_like(unlit)


def _widths(
    mean: np.ndarray, means: np.ndarray, lowest: np.ndarray, dim: float, reach: int, noise: float
) -> np.ndarray:
    """Return how many pixels are unlit at the start of each line, with their penumbra."""
    widths, count = np.zeros(len(mean), int), mean.shape[1]
    for k in np.flatnonzero(means[:, :, 0].min(axis=0) - mean.min(axis=1) > dim):
        line = mean[k]
        # A hot pixel is no level.
        floor = np.maximum(np.maximum(line[:-2], line[1:-1]), line[2:]).min()
        step = line[0] - floor
        dark, lit = int(np.argmax(line - floor < _NEAR * step)), int(np.argmax(line - floor < _FAR * step))
        if step <= dim or lit - dark > reach or lit + 2 * reach > count:
            continue
        # A zinger may light a pixel once, but not its neighbours as well.
        if lowest[max(k - 1, 0) : k + 2, :dark].max() - floor > dim / 2:
            tail = line[lit : lit + reach]
            widths[k] = lit + np.argmax(tail < tail.min() + _EVEN + 3 * noise)
    return widths


def _round_field(left: np.ndarray, right: np.ndarray, mean: np.ndarray) -> tuple[float, float, float] | None:
    """Return the row, the column and the radius of the circle on which the rows' borders lie, if they do."""
    if min(np.count_nonzero(left), np.count_nonzero(right)) < 6:
        return None
    y = np.concatenate([np.flatnonzero(left), np.flatnonzero(right)]).astype(float)
    x = np.concatenate([left[left > 0] - 0.5, mean.shape[1] - 0.5 - right[right > 0]])
    near = np.ones(len(x), bool)
    for _ in range(3):
        terms = np.column_stack([2 * y, 2 * x, np.ones(len(x))])
        row, column, rest = np.linalg.lstsq(terms[near], (x * x + y * y)[near], rcond=None)[0]
        radius = np.sqrt(max(rest + row**2 + column**2, 0))
        miss = np.hypot(y - row, x - column) - radius
        near = np.abs(miss) <= max(1.0, 3 * np.median(np.abs(miss)))
    if np.quantile(np.abs(miss), 0.8) > 1 + radius / 200:
        return None
    # Straight borders on a low detector lie near a circle too, but its shadow would be lit.
    outside = np.hypot(np.arange(len(mean))[:, None] - row, np.arange(mean.shape[1]) - column) > radius + 2
    lit = np.quantile(mean[::2, ::2], 0.02) + _DIM / 2
    curved = np.ptp(left) > 2 and outside.any() and np.mean(mean[outside] < lit) < 0.02
    return (float(row), float(column), float(radius + np.quantile(miss[near], 0.05))) if curved else None
