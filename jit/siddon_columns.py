"""Siddon's lengths for an upright detector, a column of rays at a time.

Seen from above, the rays of a column coincide. So that path is traced once, and in each stack of voxels
that it crosses, the rays differ only in height: evenly spaced, and picked from registers as in FDK.

Arguments are as in `siddon`, with z contiguous and `PAD` zeros at both ends of each stack. The caller
ensures that neighbouring rays lie between 0.55 and 1.85 voxels apart, and climb under a voxel in a stack.
"""

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.siddon import NUDGE
from hdrcore.jit.simd import clip, floor, load, pick, store, vector

PAD = 32
f32 = np.float32

_ONE = 1 << 32  # Heights are counted in 32.32 fixed point.
_LIFT = 2e-5  # What `NUDGE` is to float64, for a beam whose rays are all level.


@inline
def _span(start: float, step: float, low: int, high: int, enter: float, leave: float) -> tuple[float, float]:
    if abs(step) < 1e-12:
        return (enter, leave) if low <= start < high else (0.0, 0.0)
    one, other = (low - start) / step, (high - start) / step
    return max(enter, min(one, other)), min(leave, max(one, other))


@inline
def _path(ray: np.ndarray, column: int, behind: float, layout: np.ndarray, stacks: np.ndarray, ends: np.ndarray) -> int:
    """Fill in the stacks that a column's rays cross and, in `ends`, where along them; return how many."""
    dx, dy = ray[3, 0] + column * ray[5, 0], ray[3, 1] + column * ray[5, 1]
    x, y = ray[0, 0] + column * ray[2, 0] + NUDGE, ray[0, 1] + column * ray[2, 1] + NUDGE
    at, leave = _span(x, dx, layout[0, 0], layout[1, 0], max(behind, -1e300), 1e300)
    at, leave = _span(y, dy, layout[0, 1], layout[1, 1], at, leave)
    if not at < leave:
        return 0
    i = min(max(int(x + at * dx), layout[0, 0]), layout[1, 0] - 1)
    j = min(max(int(y + at * dy), layout[0, 1]), layout[1, 1] - 1)
    next_x = (i + (dx > 0) - x) / dx if abs(dx) >= 1e-12 else 1e300
    next_y = (j + (dy > 0) - y) / dy if abs(dy) >= 1e-12 else 1e300
    run_x, run_y, count, ends[0] = 1 / max(abs(dx), 1e-12), 1 / max(abs(dy), 1e-12), 0, at
    while at < leave and layout[0, 0] <= i < layout[1, 0] and layout[0, 1] <= j < layout[1, 1]:
        stop = min(next_x, next_y, leave)
        if stop > at:
            stacks[count], ends[count + 1], at = i * layout[2, 0] + j * layout[2, 1], stop, stop
            count += 1
        if next_x < next_y:
            i, next_x = i + (1 if dx > 0 else -1), next_x + run_x
        else:
            j, next_y = j + (1 if dy > 0 else -1), next_y + run_y
    return count


@inline
def _climbs(ray: np.ndarray, column: int, rows: int, climb: np.ndarray, speed: np.ndarray) -> tuple[float, int, int]:
    """Fill in each ray's climb and length for a step of its direction, from the lowest ray up.

    A level ray may run along a face, where float32 cannot tell the side. So this returns how far to lift all
    rays if all are level; or else which single one is, if any, and its index in a padded stack.
    """
    across = (ray[3, 0] + column * ray[5, 0]) ** 2 + (ray[3, 1] + column * ray[5, 1]) ** 2
    for k in range(len(climb)):
        climb[k] = ray[3, 2] + (rows - 1 - k) * ray[4, 2] + column * ray[5, 2]
        speed[k] = np.sqrt(across + climb[k] ** 2)
    if ray[4, 2] == 0:
        return (_LIFT if abs(climb[0]) < 1e-12 else 0.0), -1, 0
    k = int(min(max(np.rint(climb[0] / ray[4, 2]), 0), rows - 1))
    return 0.0, (k if abs(climb[k]) < 1e-12 * speed[k] else -1), int(np.floor(ray[0, 2] + NUDGE)) + PAD


@inline
def _heights(ray: np.ndarray, column: int, rows: int, middle: float) -> tuple[float, float]:
    """Return the height of the lowest ray at a point along the path, and the spacing of the rays there."""
    spacing = -(ray[1, 2] + middle * ray[4, 2])
    top = ray[0, 2] + column * ray[2, 2] + middle * (ray[3, 2] + column * ray[5, 2])
    return top - (rows - 1) * spacing, spacing


@kernel
def forward_columns(
    volume: np.ndarray, rays: np.ndarray, behind: float, layout: np.ndarray, out: np.ndarray, lanes: tuple
) -> None:
    """Set `out[view, row, column]` to the sums along the rays."""
    _, rows, columns = out.shape
    n, ramp, room = len(lanes), vector(lanes), (layout[1] - layout[0]).sum() + 4
    padded, top = -(-rows // n) * n, layout[1, 2] + PAD - 2 * n
    stacks, ends = np.empty(room, np.int64), np.empty(room)
    climb, speed = np.empty(padded), np.empty(padded)
    runs, sums = np.empty(padded, f32), np.empty(padded, f32)
    for view in range(len(rays)):
        ray = rays[view]
        for column in range(columns):
            lift, level, storey = _climbs(ray, column, rows, climb, speed)
            for k in range(padded):
                runs[k], sums[k] = 1 / max(abs(climb[k]), 1e-9 * speed[k]), 0
            count = _path(ray, column, behind, layout, stacks, ends)
            for stack in range(count):
                width = f32(ends[stack + 1] - ends[stack])
                lowest, spacing = _heights(ray, column, rows, 0.5 * (ends[stack] + ends[stack + 1]))
                offsets, sharpness, base = ramp * f32(spacing), f32(1) / max(width, f32(1e-20)), stacks[stack]
                # Shifted by half a voxel, the face that a ray may cross lies half-way between two entries.
                position = int((lowest + (PAD - 0.5 + lift)) * _ONE)
                stride = int(spacing * n * _ONE)
                for k in range(0, padded, n):
                    index = position >> 32
                    if np.uint64(index) <= np.uint64(top + PAD):
                        height = offsets + f32(position & (_ONE - 1)) * f32(1 / _ONE)
                        cell = floor(height)
                        slope = load(runs, k, ramp) * sharpness
                        upper = clip((height - cell - f32(0.5)) * slope + f32(0.5), 0, 1)
                        low, high = load(volume, base + index, ramp), load(volume, base + index + n, ramp)
                        below = pick(low, high, cell)
                        value = below + (pick(low, high, cell + f32(1)) - below) * upper
                        store(sums, k, load(sums, k, ramp) + value * width)
                    position += stride
            if level >= 0:
                sums[level] = 0
                for stack in range(count if 0 <= storey - PAD < layout[1, 2] else 0):
                    sums[level] += volume[stacks[stack] + storey] * (ends[stack + 1] - ends[stack])
            for k in range(rows):
                out[view, rows - 1 - k, column] = sums[k] * speed[k]


@kernel
def adjoint_columns(
    values: np.ndarray, rays: np.ndarray, behind: float, layout: np.ndarray, volume: np.ndarray, lanes: tuple
) -> None:
    """Spread `values[view, row, column]` along the rays, adding to the volume. This may dirty its padding."""
    _, rows, columns = values.shape
    n, ramp, room = len(lanes), vector(lanes), (layout[1] - layout[0]).sum() + 4
    stacks, ends = np.empty(room, np.int64), np.empty(room)
    climb, speed = np.empty(rows), np.empty(rows)
    loads, runs = np.zeros(rows + 4 * PAD, f32), np.ones(rows + 4 * PAD, f32)
    for view in range(len(rays)):
        ray = rays[view]
        for column in range(columns):
            count = _path(ray, column, behind, layout, stacks, ends)
            if count == 0:
                continue
            lift, level, storey = _climbs(ray, column, rows, climb, speed)
            for k in range(rows):
                loads[2 * PAD + k] = values[view, rows - 1 - k, column] * speed[k]
                runs[2 * PAD + k] = 1 / max(abs(climb[k]), 1e-9 * speed[k])
            if level >= 0:
                for stack in range(count if 0 <= storey - PAD < layout[1, 2] else 0):
                    volume[stacks[stack] + storey] += loads[2 * PAD + level] * (ends[stack + 1] - ends[stack])
                loads[2 * PAD + level] = 0
            steepest = max(abs(climb[0]), abs(climb[rows - 1]))
            for stack in range(count):
                width = f32(ends[stack + 1] - ends[stack])
                lowest, spacing = _heights(ray, column, rows, 0.5 * (ends[stack] + ends[stack + 1]))
                reach, density = 0.5 * steepest * width + 1e-4, 1 / spacing
                # A voxel takes from the rays that lie within `reach` of it: at most `takers` of them.
                takers = int((1 + 2 * reach) * density) + 1
                offsets, sharpness, base = ramp * f32(density), f32(1) / max(width, f32(1e-20)), stacks[stack] + PAD
                gap, margin = f32(spacing), f32(reach)
                position = int(((-reach - lowest - lift) * density + 2 * PAD) * _ONE)
                stride = int(density * n * _ONE)
                for z in range(0, layout[1, 2], n):
                    index = position >> 32
                    if np.uint64(index) <= np.uint64(rows + 4 * PAD - 2 * n - takers - 1):
                        place = offsets + f32(position & (_ONE - 1)) * f32(1 / _ONE)
                        cell = floor(place)
                        above = (cell - place) * gap - margin
                        total = load(volume, base + z, ramp)
                        for at in range(index + 1, index + 1 + takers):
                            above = above + gap
                            slope = pick(load(runs, at, ramp), load(runs, at + n, ramp), cell) * sharpness
                            inside = clip(above * slope, -0.5, 0.5) - clip((above - f32(1)) * slope, -0.5, 0.5)
                            value = pick(load(loads, at, ramp), load(loads, at + n, ramp), cell)
                            total = total + value * (inside * width)
                        store(volume, base + z, total)
                    position += stride
