"""The hierarchical back-projector: a tile's few virtual views, from `strips`, are back-projected onto it.

Within one tile, the cone moves a line of voxels up or down by a few slices at most, and only by its depth. So each
virtual view is resampled along z for a few depths, and a line then takes two plain columns of the nearest of those
planes. Lengths are in voxels. `sums` is the tile, `[y, x, z]`, and z is a multiple of `BLOCK` long.
"""

from typing import NamedTuple

import numpy as np

from hdrcore.jit.backproject import locate
from hdrcore.jit.compile import bare, inline, kernel
from hdrcore.jit.simd import SIXTEEN, load, scratch, store, transpose, vector
from hdrcore.jit.strips import (
    COLUMN,
    COLUMN_STEP,
    GROUP,
    PLACE,
    ROW,
    ROW_STEP,
    WEIGHT,
    Size,
    add_strips,
    finish_virtual_view,
)

f32 = np.float32

BLOCK = 64
"""The slices that share their planes. Blocks are counted from the whole grid's first slice."""

SLOTS = 4
"""How many virtual views are added to a line at once."""

PLANE_SPACING = 0.25
"""The most slices by which neighbouring planes differ. The nearest is off by 0.07 RMS, which hardly blurs."""

# A line on the tile's centre would meet the same point of every strip, and so be sharper and noisier than the others.
# So the strips sway sideways. At this amplitude, in lines, the first harmonic of that effect vanishes.
_SWAY = 0.383
_SWAY_RATE = 2 * np.pi / 13.7  # a virtual view: slow enough for the spline to follow
_GOLDEN = 0.6180339887498949


class Layout(NamedTuple):
    """What all tiles of a volume share.

    Attributes
    ----------
    axis_x, axis_y, source_z
        Where the axis stands, and the source's height, in voxel indices.
    curvature
        One over the source's distance from the axis; 0 for a parallel beam.
    width
        Of a tile.
    spacing, lines
        The distance between a strip's lines, and their number.
    nodes
        The virtual views for each radian that the ray to the tile turns.
    sharpening
        Of a virtual view, across its lines.
    """

    axis_x: float
    axis_y: float
    source_z: float
    curvature: float
    width: int
    spacing: float
    lines: int
    nodes: float
    sharpening: float


class Band(NamedTuple):
    """What the tiles at one height share.

    Attributes
    ----------
    halo
        The slices by which a strip reaches past both ends of its tile.
    phases
        A strip's samples for each slice: 1 or 2.
    boost
        Keys's parameter, negated, for the cubic interpolation between those.
    """

    halo: int
    phases: int
    boost: float


class _Facing(NamedTuple):
    """How a virtual view faces a tile. `aside` is the tile's distance from the central ray, and `nearness` is one over
    its distance from the source. `middle` is the line on which its centre falls. `dither` moves its planes.
    """

    sin: float
    cos: float
    aside: float
    nearness: float
    middle: float
    dither: float


@inline
def _middle_line(layout: Layout, place: float) -> float:
    return (layout.lines - 1) / 2 + _SWAY * np.sin(_SWAY_RATE * place)


@inline
def _meet(
    matrices: np.ndarray, turns: np.ndarray, layout: Layout, x: float, y: float, z: int, meeting: np.ndarray
) -> None:
    """Note how each view meets the strip through (x, y) that starts at slice z."""
    for view in range(len(matrices)):
        angle, sin, cos = turns[view, 0], turns[view, 1], turns[view, 2]
        aside = (x - layout.axis_x) * cos - (y - layout.axis_y) * sin
        behind = (x - layout.axis_x) * sin + (y - layout.axis_y) * cos
        place = (angle + np.arctan(aside * layout.curvature / (1 + behind * layout.curvature))) * layout.nodes
        column, row, row_step, weight = locate(matrices[view], x, y, z)
        step = locate(matrices[view], x + layout.spacing * cos, y - layout.spacing * sin, z)[0] - column
        meeting[view, COLUMN] = column - _middle_line(layout, place) * step
        meeting[view, COLUMN_STEP] = step
        meeting[view, ROW] = row
        meeting[view, ROW_STEP] = row_step
        meeting[view, WEIGHT] = weight
        meeting[view, PLACE] = place


@inline
def _facing(layout: Layout, node: int, x: float, y: float) -> _Facing:
    x, y = x - layout.axis_x, y - layout.axis_y
    ray = node / layout.nodes
    angle = ray - np.arcsin(layout.curvature * (x * np.cos(ray) - y * np.sin(ray)))
    sin, cos = np.sin(angle), np.cos(angle)
    nearness = layout.curvature / (1 + layout.curvature * (x * sin + y * cos))
    return _Facing(sin, cos, x * cos - y * sin, nearness, _middle_line(layout, node), node * _GOLDEN % 1)


@inline
def _lines_between(facing: _Facing, layout: Layout, half: float, least: float, most: float) -> tuple[int, int]:
    """Return the first line, and the one past the last, that voxels read whose zoom lies between two values."""
    near, far = (1 / most - 1) / facing.nearness, (1 / max(least, 0.1) - 1) / facing.nearness
    cos, sin = np.copysign(max(abs(facing.cos), 1e-9), facing.cos), np.copysign(max(abs(facing.sin), 1e-9), facing.sin)
    # Two opposite sides of the tile bound a voxel's sideways place at each depth, and so do the other two.
    first, second = -sin / cos, cos / sin
    low = max(min(near * first, far * first) - half / abs(cos), min(near * second, far * second) - half / abs(sin))
    high = min(max(near * first, far * first) + half / abs(cos), max(near * second, far * second) + half / abs(sin))
    low, high = max(low, -1.42 * half) + facing.aside, min(high, 1.42 * half) + facing.aside
    low = (min(low * least, low * most) - facing.aside) / layout.spacing + facing.middle
    high = (max(high * least, high * most) - facing.aside) / layout.spacing + facing.middle
    return int(min(max(low - 0.01, 1), layout.lines)), int(max(min(high + 2.01, layout.lines - 1), 0))


@inline
def _resample(
    virtual: np.ndarray,
    source: tuple[int, int, float],
    band: Band,
    lines: tuple[int, int],
    zoom: float,
    planes: np.ndarray,
    home: int,
) -> None:
    """Resample one block of some lines of a virtual view along z, by Keys's cubic. `source` is as in `_plan_block`."""
    at, slices, above = source
    drift = (zoom - 1) * band.phases  # in samples, from one slice to the next
    odd = band.phases - 1
    for z in range(0, BLOCK, 16):
        shift = (above + z) * drift
        whole = int(np.floor(shift + 7.5 * drift))  # The lanes share it, so the outer ones may extrapolate a little.
        t = vector(SIXTEEN) * f32(drift) + f32(shift - whole)
        rest = f32(1) - t
        bulge = t * rest
        first, last = bulge * rest * f32(-band.boost), bulge * t * f32(-band.boost)
        third = t + bulge * (t - rest) - first
        second = f32(1) - first - third - last
        a, b = ((whole - 1) & odd) * slices + ((whole - 1) >> odd), (whole & odd) * slices + (whole >> odd)
        c, d = ((whole + 1) & odd) * slices + ((whole + 1) >> odd), (whole & odd) * slices + ((whole + 2) >> odd)
        for line in range(lines[0], lines[1]):
            start = at + line * band.phases * slices + z
            value = load(virtual, start + a, t) * first + load(virtual, start + b, t) * second
            value = value + load(virtual, start + c, t) * third + load(virtual, start + d, t) * last
            store(planes, home + line * BLOCK + z, value)


@bare
def _plan_block(
    virtual: np.ndarray,
    source: tuple[int, int, float],
    band: Band,
    facing: _Facing,
    layout: Layout,
    places: np.ndarray,
    planes: np.ndarray,
    plan: tuple[int, np.ndarray, np.ndarray],
) -> None:
    """Make the planes of one block of a virtual view, and note where each line of the tile reads them.

    The `source` is the block's flat index, a strip's slices, and how far the block's first lies above the X-ray source.
    The `plan` is where the planes go, and room for each line's flat index among them and its shares of two columns.
    """
    at, slices, above = source
    home, starts, shares = plan
    area = layout.lines * BLOCK
    step, lowest = 1.0, 1.0
    if layout.curvature:
        half = (layout.width - 1) / 2
        reach = half * (abs(facing.sin) + abs(facing.cos)) * facing.nearness
        least, most = 1 / (1 + reach), 1 / (1 - reach)
        step = min(PLANE_SPACING / max(abs(above), abs(above + BLOCK - 1)), most - least)
        lowest = least + (facing.dither - 0.5) * step  # So no line errs the same way in every view.
        count = int((most - lowest) / step + 0.5) + 1
        for plane in range(count):
            zoom = lowest + plane * step
            lines = _lines_between(facing, layout, half, zoom - 0.51 * step, zoom + 0.51 * step)
            _resample(virtual, source, band, lines, zoom, planes, home + plane * area)
    else:
        count = 1
        for line in range(layout.lines):
            for first in range(0, BLOCK, 16):
                store(planes, home + line * BLOCK + first, load(virtual, at + line * slices + first, vector(SIXTEEN)))

    sin, cos, nearness, aside = f32(facing.sin), f32(facing.cos), f32(facing.nearness), f32(facing.aside)
    density, middle = f32(1 / layout.spacing), f32(facing.middle)
    to_plane, first_plane, last_plane = f32(1 / step), f32((1 - lowest) / step + 0.5), f32(count - 1)
    for line in range(places.shape[1]):
        x, y = places[0, line], places[1, line]
        depth = (x * sin + y * cos) * nearness
        zoom = f32(1) / (f32(1) + depth)
        where = ((x * cos - y * sin) - aside * depth) * zoom * density + middle
        left = np.floor(where)
        nearest = np.int32(min(max(first_plane - depth * zoom * to_plane, f32(0)), last_plane))
        starts[line] = np.int32(home) + nearest * np.int32(area) + np.int32(left) * np.int32(BLOCK)
        shares[1, line] = zoom * zoom * (where - left)
        shares[0, line] = zoom * zoom - shares[1, line]


@bare
def _add_block(planes: np.ndarray, starts: np.ndarray, shares: np.ndarray, sums: np.ndarray, z: int) -> None:
    """Add the planes of some virtual views to the block of each line that begins at slice `z`."""
    like = vector(SIXTEEN)
    for line in range(starts.shape[1]):
        at = line * sums.shape[2] + z
        a, b = load(sums, at, like), load(sums, at + 16, like)
        c, d = load(sums, at + 32, like), load(sums, at + 48, like)
        for slot in range(SLOTS):
            start, left, right = starts[slot, line], shares[slot, 0, line], shares[slot, 1, line]
            a = a + load(planes, start, like) * left + load(planes, start + BLOCK, like) * right
            b = b + load(planes, start + 16, like) * left + load(planes, start + BLOCK + 16, like) * right
            c = c + load(planes, start + 32, like) * left + load(planes, start + BLOCK + 32, like) * right
            d = d + load(planes, start + 48, like) * left + load(planes, start + BLOCK + 48, like) * right
        store(sums, at, a)
        store(sums, at + 16, b)
        store(sums, at + 32, c)
        store(sums, at + 48, d)


@inline
def _add_views(
    views: np.ndarray,
    meeting: np.ndarray,
    node: int,
    size: Size,
    ring: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    lanes: tuple,
) -> None:
    """Add the strips of all views that lie nearest to one virtual view, in groups of about one size."""
    view = int(np.searchsorted(meeting[:, PLACE], node - 0.5))
    end = int(np.searchsorted(meeting[:, PLACE], node + 0.5))
    for groups in range((end - view + GROUP - 1) // GROUP, 0, -1):
        count = (end - view) // groups
        add_strips(views, meeting, (view, count), node, size, ring, work[0], work[1], work[2], lanes)
        view += count


@kernel
def backproject_hierarchical(
    views: np.ndarray,
    matrices: np.ndarray,
    turns: np.ndarray,
    layout: Layout,
    band: Band,
    corner: tuple[int, int, int],
    sums: np.ndarray,
    room: tuple[np.ndarray, ...],
    lanes: tuple,
) -> None:
    """Add some views to a tile. The result is linear in them, however they are cut into batches.

    `turns` is `[view, (radians, sine, cosine)]`, and rises. `room` holds flat, aligned arrays: for the ring of virtual
    views, which must be 0 and is left so; for a group's resampled columns; for the finished virtual views; and for
    their planes.
    """
    ring, resampled, virtual, planes = room
    width, _, depth = sums.shape
    half = (width - 1) / 2
    x, y = corner[0] + half, corner[1] + half
    size = Size(layout.lines, depth + 2 * band.halo, band.phases)
    area = size.lines * size.phases * size.slices
    meeting = np.empty((len(views), 6))
    _meet(matrices, turns, layout, x, y, corner[2] - band.halo, meeting)

    places = np.empty((2, width * width), f32)
    for line in range(width * width):
        places[0, line], places[1, line] = line % width - half, line // width - half
    work = (resampled, np.empty((GROUP, size.lines), np.int32), np.empty((GROUP, size.lines + 3), f32))
    starts, shares = np.empty((SLOTS, width * width), np.int32), np.empty((SLOTS, 2, width * width), f32)
    plane_room = len(planes) // SLOTS // 16 * 16

    # The views nearest to one virtual view reach its neighbours, and the filter reaches two further.
    first = int(np.floor(meeting[0, PLACE] + 0.5)) - 3
    last = int(np.floor(meeting[-1, PLACE] + 0.5)) + 3
    for batch in range(first, last + 1, SLOTS):
        for slot in range(SLOTS):
            _add_views(views, meeting, batch + slot + 3, size, ring, work, lanes)
            finish_virtual_view(ring, batch + slot, size, layout.sharpening, virtual, slot * area)
        for z in range(0, depth, BLOCK):
            for slot in range(SLOTS):
                source = (slot * area + band.halo + z, size.slices, corner[2] + z - layout.source_z)
                plan = (slot * plane_room, starts[slot], shares[slot])
                _plan_block(virtual, source, band, _facing(layout, batch + slot, x, y), layout, places, planes, plan)
            _add_block(planes, starts, shares, sums, z)
    ring[:] = 0


@kernel
def move_tile(sums: np.ndarray, seen: np.ndarray, corner: tuple[int, int, int], volume: np.ndarray) -> None:
    """Add the lines of a tile that the `[y, x]` mask `seen` holds to a `[z, y, x]` volume, and clear the tile.

    The tile may reach past the volume on every side but that of x = 0.
    """
    x, y, z = corner
    _, side, depth = sums.shape
    slices, rows, columns = volume.shape
    planes = scratch(16 * side)
    for j in range(max(-y, 0), min(side, rows - y)):
        mask = seen[y + j, x:]
        for first in range(0, depth, 16):
            for i in range(0, side, 16):
                transpose(sums, (j * side + i) * depth + first, depth, planes, i, side)
            for k in range(max(first, -z), min(first + 16, slices - z)):
                source, target = planes[(k - first) * side :], volume[z + k, y + j, x:]
                for i in range(min(side, columns - x)):
                    target[i] += source[i] if mask[i] else f32(0)
    sums[:] = 0
