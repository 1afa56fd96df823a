"""ART in a single slice, on tiles of 4 x 4 pixels that each fill a vector.

A line's length in a square depends only on its distance from the square's centre, as a trapezoid. So the
lengths in a whole tile take a few vector operations, and no pixel is gathered or scattered alone.
"""

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.siddon import NUDGE
from hdrcore.jit.simd import clip, load, magnitude, store, total, vector

f32 = np.float32

_X = tuple(np.tile(np.arange(4, dtype=f32), 4))
_Y = tuple(np.repeat(np.arange(4, dtype=f32), 4))


@inline
def _tiles_met(
    height: float,
    slope: float,
    slabs: int,
    sides: int,
    stride: int,
    side: int,
    places: np.ndarray,
    distances: np.ndarray,
    crossings: np.ndarray,
) -> int:
    """List the tiles that a ray meets, with how far each one's first pixel lies above it; return how many."""
    low, run = 0.25 * height + min(slope, 0.0), 1 / slope if slope else 1e30
    one, other = (-abs(slope) - low) * run, (sides - low) * run
    first = int(min(max(min(one, other), 0), slabs))
    count = int(min(max(max(one, other) + 1, 0), slabs)) - first
    start, rise, top = f32(low + slope * first), f32(slope), f32(sides - 1)
    above = f32(4 * min(slope, 0.0) + 0.5 - 0.5 * slope)
    base, ahead, aside = np.int32(16 * first * stride), np.int32(16 * stride), np.int32(16 * side)
    for k in range((count + 15) & -16):
        at = start + rise * f32(np.int32(k))
        tile = min(max(np.floor(at), f32(0)), top)
        places[k], distances[k] = base + np.int32(k) * ahead + np.int32(tile) * aside, f32(4) * (tile - at) + above
        crossings[k] = (at + abs(rise) > tile + f32(1)) & (tile < top)
    # A slab holds a second tile where the ray crosses into the next one.
    end = np.uint64(count)
    for k in range(np.uint64(count)):
        places[end], distances[end] = places[k] + aside, distances[k] + f32(4)
        end += crossings[k]
    return int(np.int64(end))


@kernel
def relax_slice(
    tiles: np.ndarray,
    inside: np.ndarray,
    rays: np.ndarray,
    values: np.ndarray,
    steps: np.ndarray,
    views: np.ndarray,
    limits: np.ndarray,
) -> float:
    """Do as `art.relax` does, for rays that lie in the slice and start outside it.

    `tiles` is `[y // 4, x // 4, y % 4, x % 4]`, and `inside` is 1 there for the pixels of the grid.
    """
    high, wide = tiles.shape[:2]
    x, y = vector(_X), vector(_Y)
    room = 2 * max(high, wide) + 32
    places, crossings = np.empty(room, np.uint32), np.empty(room, np.uint32)
    distances, lengths = np.empty(room, f32), np.empty(16 * room + 16, f32)
    lengths = lengths[-np.int64(lengths.ctypes.data) % 64 // 4 :]
    least, most, squares = limits[0], limits[1], 0.0
    for view in views:
        ray = rays[view]
        for column in range(values.shape[2]):
            if steps[view, 0, column] == 0:
                continue
            # The ray is `height + slope * i`, with i along the axis that it runs closest to.
            steep = abs(ray[3, 1] + column * ray[5, 1]) > abs(ray[3, 0] + column * ray[5, 0])
            a, b, slabs, sides, stride, side = (1, 0, high, wide, wide, 1) if steep else (0, 1, wide, high, 1, wide)
            slope = (ray[3, b] + column * ray[5, b]) / (ray[3, a] + column * ray[5, a])
            height = ray[0, b] + column * ray[2, b] - slope * (ray[0, a] + column * ray[2, a]) + NUDGE
            if abs(slope) < 1e-6:
                height, slope = np.floor(height) + 0.5, 0.0
            count = _tiles_met(height, slope, slabs, sides, stride, side, places, distances, crossings)
            offsets = x - y * f32(slope) if steep else y - x * f32(slope)
            fall, unit = f32(1 / max(abs(slope), 1e-6)), f32(np.sqrt(1 + slope * slope))
            peak = f32(0.5 + 0.5 * abs(slope)) * fall
            sums = norms = x * f32(0)
            for k in range(count):
                share = clip(peak - magnitude(offsets + distances[k]) * fall, 0, 1) * load(inside, places[k], x)
                store(lengths, 16 * k, share)
                sums, norms = sums + share * load(tiles, places[k], x), norms + share * share
            residual = values[view, 0, column] - unit * total(sums)
            squares += residual * residual
            step = unit * steps[view, 0, column] * residual / max(unit * unit * total(norms), limits[2])
            for k in range(count):
                value = load(tiles, places[k], x) + load(lengths, 16 * k, x) * step
                store(tiles, places[k], clip(value, least, most))
    return squares
