"""The borders of a detector that a collimator leaves unlit: straight ones, and those of a round field.

A part that shadows the edge of the field in every view is a ring about the axis, and so shadows all within it too,
less and less toward the middle. A collimator's shadow ends at once, in the brightest level of its row.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.noise import robust_deviation

_DIM = 0.7  # An unlit pixel gets less than half of the beam.
_OPAQUE = 2.3  # Above and below, a table looks much like a collimator. So there it must get less than a tenth.
_PENUMBRA = 0.03  # of the detector's width, at most
_NEAR = 0.8  # The share of the step at which the penumbra starts,
_FAR = 0.1  # and that at which it ends.
_EVEN = 0.02  # Lit pixels differ by this much without a flat.
_LEAST_PIXELS = 32  # along a line, to tell a border in it
_LEAST_ARC = 6  # rows with a border at each side, to fit a circle to
_MOST_LIT = 0.02  # The share of the pixels outside a round field that may be lit.


class _Lines(NamedTuple):
    """`[line, pixel]` images that start at one edge: the mean view, those of the scan's halves, and the least value."""

    mean: np.ndarray
    means: np.ndarray
    lowest: np.ndarray

    def reversed(self) -> "_Lines":
        """Return the lines from the opposite edge."""
        return _Lines(*(image[..., ::-1] for image in self))

    def transposed(self) -> "_Lines":
        """Return the columns in place of the rows."""
        return _Lines(*(image.swapaxes(-1, -2) for image in self))


class _Circle(NamedTuple):
    row: float
    column: float
    radius: float

    def outside(self, shape: tuple[int, ...], margin: float = 0) -> np.ndarray:
        """Return the mask of the pixels that lie more than `margin` outside the circle."""
        distances = np.hypot(np.arange(shape[0])[:, None] - self.row, np.arange(shape[1]) - self.column)
        return distances > self.radius + margin


def find_unlit(means: np.ndarray, lowest: np.ndarray, widest: float, bands: bool) -> np.ndarray:
    """Return the `[row, column]` mask of unlit pixels.

    `means` are the mean views of two halves of the scan, which must agree, and `lowest` is each pixel's least value.
    A straight border takes up at most the share `widest`; `bands` allows them above and below as well.
    """
    mean = means.mean(axis=0)
    rows, columns = mean.shape
    unlit = np.zeros(mean.shape, bool)
    if columns < _LEAST_PIXELS:
        return unlit
    noise = robust_deviation(np.diff(mean[:: 1 + rows // 64]))  # of the step from one pixel to the next
    penumbra = max(4, round(_PENUMBRA * columns))
    from_left = _Lines(mean, means, lowest)
    left = _unlit_widths(from_left, _DIM, penumbra, noise)
    right = _unlit_widths(from_left.reversed(), _DIM, penumbra, noise)
    if circle := _round_field(left, right, mean):
        unlit |= circle.outside(mean.shape)
    _mark_side(unlit, left, widest)
    _mark_side(unlit[:, ::-1], right, widest)

    lit = np.flatnonzero(~unlit[rows // 2])
    if bands and rows >= _LEAST_PIXELS and len(lit):
        from_top = from_left.transposed()
        for lines, mask in ((from_top, unlit), (from_top.reversed(), unlit[::-1])):
            height = _band_height(lines, lit, penumbra, noise)
            if height <= widest * rows:
                mask[: int(height)] = True
    # With nothing but air beside it, the shadow is the part's.
    return unlit if _surrounds_a_part(unlit, mean, noise) else np.zeros_like(unlit)


def _mark_side(unlit: np.ndarray, widths: np.ndarray, widest: float) -> None:
    """Mark a straight border at the start of the rows of `unlit`, from the width that each row shows."""
    rows, columns = unlit.shape
    widths = np.where(widths > widest * columns, 0, widths)
    widths *= ndimage.binary_opening(widths, np.ones(min(rows, 4)))  # In fewer rows, it is a bad pixel or cluster.
    if np.mean(widths > 0) > 0.5:  # The part may hide the border in the other rows.
        widths[widths == 0] = np.median(widths[widths > 0])
    if widths.any():
        unlit |= np.arange(columns) < widths[:, None]


def _band_height(columns: _Lines, lit: np.ndarray, penumbra: int, noise: float) -> float:
    """Return how many rows are unlit at the start of the `lit` columns."""
    heights = _unlit_widths(columns, _OPAQUE, penumbra, noise)[lit]
    # A round table is thickest in the middle.
    is_level = np.ptp(np.quantile(columns.mean[lit, 0], [0.05, 0.5])) < _FAR * _OPAQUE + 3 * noise
    if is_level and np.mean(heights > 0) > 0.5:
        return float(np.quantile(heights[heights > 0], 0.9))
    return 0.0


def _surrounds_a_part(unlit: np.ndarray, mean: np.ndarray, noise: float) -> bool:
    """Whether there are borders, and the field within them shows more than air."""
    if not unlit.any() or unlit.all():
        return False
    inner = mean[~ndimage.maximum_filter(unlit, 3)]
    if not inner.size:
        return False
    contrast = np.ptp(np.quantile(inner[:: 1 + inner.size // 100_000], [0.02, 0.998]))
    return bool(contrast > _EVEN + 5 * noise)


def _unlit_widths(lines: _Lines, least_step: float, penumbra: int, noise: float) -> np.ndarray:
    """Return how many pixels are unlit at the start of each line, with a penumbra of at most `penumbra` pixels."""
    mean, means, lowest = lines
    count, length = mean.shape
    widths = np.zeros(count, int)
    for k in np.flatnonzero(means[:, :, 0].min(axis=0) - mean.min(axis=1) > least_step):
        line = mean[k]
        # A hot pixel is no level.
        air = np.maximum(np.maximum(line[:-2], line[1:-1]), line[2:]).min()
        step = line[0] - air
        dark_end = int(np.argmax(line - air < _NEAR * step))
        lit_start = int(np.argmax(line - air < _FAR * step))
        if step <= least_step or lit_start - dark_end > penumbra or lit_start + 2 * penumbra > length:
            continue
        # A zinger may light a pixel once, but not its neighbours as well.
        if lowest[max(k - 1, 0) : k + 2, :dark_end].max() - air > least_step / 2:
            tail = line[lit_start : lit_start + penumbra]
            widths[k] = lit_start + np.argmax(tail < tail.min() + _EVEN + 3 * noise)
    return widths


def _round_field(left: np.ndarray, right: np.ndarray, mean: np.ndarray) -> _Circle | None:
    """Return the circle on which the rows' borders lie, if they do."""
    if min(np.count_nonzero(left), np.count_nonzero(right)) < _LEAST_ARC:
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
    outside = _Circle(row, column, radius).outside(mean.shape, margin=2)
    lit = np.quantile(mean[::2, ::2], 0.02) + _DIM / 2
    if np.ptp(left) > 2 and outside.any() and np.mean(mean[outside] < lit) < _MOST_LIT:
        return _Circle(float(row), float(column), float(radius + np.quantile(miss[near], 0.05)))
    return None
