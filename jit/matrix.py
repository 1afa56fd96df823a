"""Rows of the explicit projection matrix. Arguments are as in `siddon`."""

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.siddon import trace


@inline
def _under(left: float, right: float) -> float:
    """Return the area of a unit square that lies under a line, from its heights at both sides."""
    low, high = min(left, right), max(left, right)
    if high - low < 1e-9:
        return min(max(low, 0.0), 1.0)
    a, b = min(max(low, 0.0), 1.0), min(max(high, 0.0), 1.0)
    return ((b * b - a * a) / 2 + max(high - max(low, 1.0), 0.0)) / (high - low)


@inline
def _strip(
    ray: np.ndarray, column: int, behind: float, layout: np.ndarray, indices: np.ndarray, lengths: np.ndarray
) -> int:
    """Like `trace` in a slice, with each pixel's area within the beam, over the beam's width there."""
    start, along = ray[0] + column * ray[2], ray[3] + column * ray[5]
    a, b = (1, 0) if abs(along[1]) > abs(along[0]) else (0, 1)
    slopes, heights = np.empty(2), np.empty(2)
    for k in range(2):
        slopes[k] = (along[b] + (k - 0.5) * ray[5, b]) / (along[a] + (k - 0.5) * ray[5, a])
        heights[k] = start[b] + (k - 0.5) * ray[2, b] - (start[a] + (k - 0.5) * ray[2, a]) * slopes[k]
    unit, count = np.hypot(1, along[b] / along[a]), 0
    for i in range(layout[1, a]):
        one, other = heights[0] + i * slopes[0], heights[1] + i * slopes[1]
        width = other - one + (slopes[1] - slopes[0]) / 2
        if (i + 0.5 - start[a]) / along[a] <= behind or abs(width) < 1e-12:
            continue
        low = min(one, other, one + slopes[0], other + slopes[1])
        high = max(one, other, one + slopes[0], other + slopes[1])
        for j in range(int(max(low, 0)), int(min(max(high + 1, 0), layout[1, b]))):
            area = _under(other - j, other + slopes[1] - j) - _under(one - j, one + slopes[0] - j)
            indices[count], lengths[count] = i * layout[2, a] + j * layout[2, b], area / width * unit
            count += 1
    return count


@kernel
def matrix_rows(
    rays: np.ndarray,
    behind: float,
    layout: np.ndarray,
    detector: tuple[int, int],
    areas: bool,
    numbers: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
) -> None:
    """Write the entries of the rays with these `numbers`, each from its `starts` on.

    If `data` is empty, set `starts` to how many entries each has.
    """
    size = layout[1, 0] * layout[1, 1] if areas else 3 * (layout[1].max() + 2)
    indices, lengths = np.empty(size, np.uint64), np.empty(size, np.float32)
    for k, number in enumerate(numbers):
        view, pixel = divmod(number, detector[0] * detector[1])
        row, column = divmod(pixel, detector[1])
        if areas:
            count = _strip(rays[view], column, behind, layout, indices, lengths)
        else:
            count = trace(rays[view], row, column, behind, layout, indices, lengths)
        at = starts[k] if len(data) else 0
        for i in range(count):
            if lengths[i] > 1e-6:
                if len(data):
                    columns[at], data[at] = indices[i], lengths[i]
                at += 1
        if not len(data):
            starts[k] = at
