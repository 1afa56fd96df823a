"""The first level of the hierarchical back-projector: many views become a few virtual views of one tile.

A strip is an upright plane through the tile's centre, parallel to the detector. A view falls on it by a plain shift and
zoom, so its rows and its columns are interpolated apart. From one view to the next the strip hardly changes, as all
that lies in the tile stays nearly in place. So each strip is spread over the three nearest virtual views by a quadratic
B-spline, and a short filter across those undoes the spline's blur.

Strips and virtual views are flat arrays of `[line, phase, z]`. `views` is as in `backproject`.
"""

from typing import Any, NamedTuple

import numpy as np

from hdrcore.jit.compile import bare, inline
from hdrcore.jit.simd import SIXTEEN, interpolate, load, prefetch, store, vector

f32 = np.float32

GROUP = 8
"""The most views whose strips are summed in registers."""

RING = 8
"""How many virtual views are held: the three that are being added to, and those that the filter still reads."""

# How a view meets the strip: the column of its first line and the step to the next, the row of its first sample and
# the step to the next, the distance weight, and the view's place among the virtual views.
COLUMN, COLUMN_STEP, ROW, ROW_STEP, WEIGHT, PLACE = range(6)

# The filter across virtual views. It keeps their mean and their curvature, and the power of what changes faster.
_NEAR, _FAR = f32(-0.3), f32(0.04375)
_MIDDLE = f32(1 - 2 * (_NEAR + _FAR))


class Size(NamedTuple):
    """A strip's lines, and the slices of each. With two `phases`, each line is sampled half a slice higher too."""

    lines: int
    slices: int
    phases: int


@inline
def _columns_of(meeting: np.ndarray, view: int, lines: int, columns: int) -> tuple[int, int]:
    """Return the first column that a view's strip reads, and how many."""
    start = meeting[view, COLUMN]
    end = start + (lines - 1) * meeting[view, COLUMN_STEP]
    first = int(min(max(start, 0.0), columns - 2.0))
    return first, int(min(max(end, 0.0), columns - 2.0)) + 2 - first


@inline
def _interpolate_rows(
    views: np.ndarray, meeting: np.ndarray, view: int, size: Size, out: np.ndarray, at: int, lanes: tuple
) -> None:
    """Resample the columns that a strip reads at the strip's heights, into `out[at:]` as `[column, z]`."""
    _, columns, rows = views.shape
    lines, height = size.lines, size.phases * size.slices
    n = len(lanes)
    first, count = _columns_of(meeting, view, lines, columns)
    offsets = vector(lanes) * f32(meeting[view, ROW_STEP])
    for z in range(0, height, n):
        phase, level = divmod(z, size.slices)
        row = meeting[view, ROW] + (level + phase / size.phases) * meeting[view, ROW_STEP]
        low = int(np.floor(min(max(row, -1.0), rows)))
        if not 0 <= low <= rows - 2 * n:  # The whole vector lies in the padding, or beyond it.
            for column in range(count):
                store(out, at + column * height + z, offsets * f32(0))
            continue
        where = offsets + f32(row - low)
        start = (view * columns + first) * rows + low
        for column in range(count):
            source = start + column * rows
            value = interpolate(load(views, source, where), load(views, source + n, where), where)
            store(out, at + column * height + z, value)


@inline
def _blend(resampled: np.ndarray, at: int, height: int, left: float, right: float, like: Any) -> Any:
    return load(resampled, at, like) * left + load(resampled, at + height, like) * right


@inline
def _spread(sums: tuple, value: Any, shares: tuple) -> tuple:
    return sums[0] + value * shares[0], sums[1] + value * shares[1], sums[2] + value * shares[2]


@inline
def _loaded(ring: np.ndarray, homes: tuple, at: int, like: Any) -> tuple:
    return load(ring, homes[0] + at, like), load(ring, homes[1] + at, like), load(ring, homes[2] + at, like)


@inline
def _stored(ring: np.ndarray, homes: tuple, at: int, sums: tuple) -> None:
    store(ring, homes[0] + at, sums[0])
    store(ring, homes[1] + at, sums[1])
    store(ring, homes[2] + at, sums[2])


@bare
def add_strips(
    views: np.ndarray,
    meeting: np.ndarray,
    group: tuple[int, int],
    node: int,
    size: Size,
    ring: np.ndarray,
    resampled: np.ndarray,
    starts: np.ndarray,
    shares: np.ndarray,
    lanes: tuple,
) -> None:
    """Add the strips of a `group` of views, first and count, to virtual view `node` and its two neighbours.

    `resampled`, `starts` and `shares` are room to work in.
    """
    total, columns, rows = views.shape
    first_view, count = group
    lines, height = size.lines, size.phases * size.slices
    n = len(lanes)
    like = vector(lanes)
    room = len(resampled) // GROUP // 16 * 16
    for k in range(count):
        view = first_view + k
        _interpolate_rows(views, meeting, view, size, resampled, k * room, lanes)
        first, _ = _columns_of(meeting, view, lines, columns)
        start, step = meeting[view, COLUMN], meeting[view, COLUMN_STEP]
        for line in range(lines):
            column = min(max(start + line * step, 0.0), columns - 1.0)
            left = np.floor(min(column, columns - 2.0))
            starts[k, line] = k * room + (np.int32(left) - first) * height
            shares[k, line] = column - left
        away = meeting[view, PLACE] - node
        weight = meeting[view, WEIGHT]
        shares[k, lines] = weight * (away - 0.5) ** 2 / 2
        shares[k, lines + 1] = weight * (0.75 - away**2)
        shares[k, lines + 2] = weight * (away + 0.5) ** 2 / 2

    area = lines * height
    homes = ((node - 1) % RING * area, node % RING * area, (node + 1) % RING * area)
    ahead, fetched, wanted, source, length = first_view + count - 1, 0, 0, 0, 0
    for line in range(lines):
        # The next group's columns are fetched meanwhile, a few with each line.
        for _ in range(count):
            if fetched == wanted and ahead + 1 < min(total, first_view + 2 * count + 1):
                ahead += 1
                first, wanted = _columns_of(meeting, ahead, lines, columns)
                fetched = 0
                source = (ahead * columns + first) * rows + int(min(max(meeting[ahead, ROW], 0.0), rows))
                length = int((size.slices - n) * meeting[ahead, ROW_STEP]) + 2 * n + source % 16
            if fetched < wanted:
                for at in range(source + fetched * rows, source + fetched * rows + length, 16):
                    prefetch(views, at)
                fetched += 1

        whole = height // (4 * n) * 4 * n
        for z in range(0, whole, 4 * n):
            at = line * height + z
            a, b = _loaded(ring, homes, at, like), _loaded(ring, homes, at + n, like)
            c, d = _loaded(ring, homes, at + 2 * n, like), _loaded(ring, homes, at + 3 * n, like)
            for k in range(count):
                start, right = starts[k, line] + z, shares[k, line]
                left = f32(1) - right
                spline = (shares[k, lines], shares[k, lines + 1], shares[k, lines + 2])
                a = _spread(a, _blend(resampled, start, height, left, right, like), spline)
                b = _spread(b, _blend(resampled, start + n, height, left, right, like), spline)
                c = _spread(c, _blend(resampled, start + 2 * n, height, left, right, like), spline)
                d = _spread(d, _blend(resampled, start + 3 * n, height, left, right, like), spline)
            _stored(ring, homes, at, a)
            _stored(ring, homes, at + n, b)
            _stored(ring, homes, at + 2 * n, c)
            _stored(ring, homes, at + 3 * n, d)
        for z in range(whole, height, n):
            at = line * height + z
            a = _loaded(ring, homes, at, like)
            for k in range(count):
                right = shares[k, line]
                spline = (shares[k, lines], shares[k, lines + 1], shares[k, lines + 2])
                a = _spread(a, _blend(resampled, starts[k, line] + z, height, f32(1) - right, right, like), spline)
            _stored(ring, homes, at, a)


@bare
def finish_virtual_view(ring: np.ndarray, node: int, size: Size, sharpening: float, out: np.ndarray, at: int) -> None:
    """Write virtual view `node` to `out[at:]`, and clear the oldest one that it read.

    It is freed of the spline's blur, and sharpened across its lines against the interpolation that is to come.
    """
    lines, height = size.lines, size.phases * size.slices
    area = lines * height
    like = vector(SIXTEEN)
    oldest, before, own = (node - 2) % RING * area, (node - 1) % RING * area, node % RING * area
    after, newest = (node + 1) % RING * area, (node + 2) % RING * area
    side, middle = f32(-sharpening), f32(1 + 2 * sharpening)
    for place in range(0, area, 16):
        near = load(ring, before + place, like) + load(ring, after + place, like)
        far = load(ring, oldest + place, like) + load(ring, newest + place, like)
        store(ring, oldest + place, load(ring, own + place, like) * _MIDDLE + near * _NEAR + far * _FAR)
        if place >= 2 * height:  # The oldest one's room holds the filtered lines until they are sharpened.
            line = oldest + place - height
            beside = load(ring, line - height, like) + load(ring, line + height, like)
            store(out, at + place - height, load(ring, line, like) * middle + beside * side)
            store(ring, line - height, like * f32(0))
    for place in range(area - 2 * height, area, 16):
        store(ring, oldest + place, like * f32(0))
