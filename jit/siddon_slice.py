"""Siddon's lengths, and ART, in a single slice, on tiles of 4 x 4 pixels that each fill a vector.

A line's length in a square depends only on its distance from the square's centre, as a trapezoid. So the
lengths in a whole tile take a few vector operations, and no pixel is gathered or scattered alone.

The rays must lie in the slice and start outside it. `tiles` is `[y // 4, x // 4, y % 4, x % 4]`. The other
arguments are as in `siddon` and `art`.
"""

from typing import Any

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.siddon import NUDGE
from hdrcore.jit.simd import clip, load, magnitude, store, total, vector

f32 = np.float32

_X = tuple(np.tile(np.arange(4, dtype=f32), 4))
_Y = tuple(np.repeat(np.arange(4, dtype=f32), 4))


@inline
def _scratch(tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    room = 2 * max(tiles.shape[0], tiles.shape[1]) + 32
    return np.empty(room, np.uint32), np.empty(room, f32), np.empty(room, np.uint32)


@inline
def _trace(
    ray: np.ndarray, column: int, high: int, wide: int, places: np.ndarray, distances: np.ndarray, crossings: np.ndarray
) -> tuple:
    """List the tiles that a ray meets, with how far each one's first pixel lies above it.

    Returns their number, the ray's length in a whole slab of pixels, and the trapezoid for `_shares`.
    """
    # The ray is `height + slope * i`, with i along the axis that it runs closest to.
    steep = abs(ray[3, 1] + column * ray[5, 1]) > abs(ray[3, 0] + column * ray[5, 0])
    a, b, slabs, sides, stride, side = (1, 0, high, wide, wide, 1) if steep else (0, 1, wide, high, 1, wide)
    slope = (ray[3, b] + column * ray[5, b]) / (ray[3, a] + column * ray[5, a])
    height = ray[0, b] + column * ray[2, b] - slope * (ray[0, a] + column * ray[2, a]) + NUDGE
    if abs(slope) < 1e-9:
        height, slope = np.floor(height) + 0.5, 0.0
    low, run = 0.25 * height + min(slope, 0.0), 1 / slope if slope else 1e30
    one, other = (-abs(slope) - low) * run, (sides - low) * run
    first = int(min(max(min(one, other), 0), slabs))
    count = int(min(max(max(one, other) + 1, 0), slabs)) - first
    start, above, top = low + slope * first, 4 * min(slope, 0.0) + 0.5 - 0.5 * slope, sides - 1.0
    base, ahead, aside = np.int32(16 * first * stride), np.int32(16 * stride), np.int32(16 * side)
    for k in range((count + 15) & -16):
        at = start + slope * np.int32(k)
        tile = min(max(np.floor(at), 0.0), top)
        places[k], distances[k] = base + np.int32(k) * ahead + np.int32(tile) * aside, 4 * (tile - at) + above
        crossings[k] = (at + abs(slope) > tile + 1) & (tile < top)
    # A slab holds a second tile where the ray crosses into the next one.
    end = np.uint64(count)
    for k in range(np.uint64(count)):
        places[end], distances[end] = places[k] + aside, distances[k] + f32(4)
        end += crossings[k]
    x, y, fall = vector(_X), vector(_Y), f32(1 / max(abs(slope), 1e-6))
    return np.int64(end), f32(np.sqrt(1 + slope * slope)), (x - y * f32(slope) if steep else y - x * f32(slope), fall)


@inline
def _shares(trapezoid: tuple, distance: np.float32) -> Any:
    """Return the share of its slab that a ray spends in each pixel of a tile."""
    offsets, fall = trapezoid
    return clip((f32(0.5) - magnitude(offsets + distance)) * fall + f32(0.5), 0, 1)


@kernel
def forward_slice(tiles: np.ndarray, rays: np.ndarray, out: np.ndarray) -> None:
    """Set `out[view, 0, column]` to the sums along the rays."""
    (places, distances, crossings), x = _scratch(tiles), vector(_X)
    for view in range(len(rays)):
        ray = rays[view]
        for column in range(out.shape[2]):
            count, unit, trapezoid = _trace(ray, column, tiles.shape[0], tiles.shape[1], places, distances, crossings)
            sums = x * f32(0)
            for k in range(count):
                sums = sums + _shares(trapezoid, distances[k]) * load(tiles, places[k], x)
            out[view, 0, column] = unit * total(sums)


@kernel
def adjoint_slice(values: np.ndarray, rays: np.ndarray, tiles: np.ndarray) -> None:
    """Spread `values[view, 0, column]` along the rays, adding to the tiles."""
    (places, distances, crossings), x = _scratch(tiles), vector(_X)
    for view in range(len(rays)):
        ray = rays[view]
        for column in range(values.shape[2]):
            if values[view, 0, column] == 0:
                continue
            count, unit, trapezoid = _trace(ray, column, tiles.shape[0], tiles.shape[1], places, distances, crossings)
            value = unit * values[view, 0, column]
            for k in range(count):
                store(tiles, places[k], load(tiles, places[k], x) + _shares(trapezoid, distances[k]) * value)


@kernel
def relax_slice(
    tiles: np.ndarray,
    inside: np.ndarray | None,
    rays: np.ndarray,
    values: np.ndarray,
    steps: np.ndarray,
    views: np.ndarray,
    limits: np.ndarray,
) -> float:
    """Do as `art.relax` does. `inside` is laid out as `tiles`, and is 1 for the pixels of the grid; None if all are."""
    (places, distances, crossings), x = _scratch(tiles), vector(_X)
    lengths = np.empty(16 * len(places) + 16, f32)
    lengths = lengths[-np.int64(lengths.ctypes.data) % 64 // 4 :]
    least, most, squares = limits[0], limits[1], 0.0
    bounded = least > -np.inf or most < np.inf
    for view in views:
        ray = rays[view]
        for column in range(values.shape[2]):
            if steps[view, 0, column] == 0:
                continue
            count, unit, trapezoid = _trace(ray, column, tiles.shape[0], tiles.shape[1], places, distances, crossings)
            sums = norms = x * f32(0)
            for k in range(count):
                share = _shares(trapezoid, distances[k])
                if inside is not None:
                    share = share * load(inside, places[k], x)
                store(lengths, 16 * k, share)
                sums, norms = sums + share * load(tiles, places[k], x), norms + share * share
            residual = values[view, 0, column] - unit * total(sums)
            squares += residual * residual
            step = unit * steps[view, 0, column] * residual / max(unit * unit * total(norms), limits[2])
            for k in range(count):
                value = load(tiles, places[k], x) + load(lengths, 16 * k, x) * step
                store(tiles, places[k], clip(value, least, most) if bounded else value)
    return squares


@kernel
def copy_tiles(image: np.ndarray, tiles: np.ndarray, back: bool) -> None:
    """Copy a `[y, x]` image into `tiles`; or add `tiles` `back` to it."""
    flat = tiles.reshape(len(tiles), -1)
    for y in range(image.shape[0]):
        line, row = image[y], flat[y >> 2, 4 * (y & 3) :]
        for x in range(np.uint64(len(line))):
            at = (x >> np.uint64(2) << np.uint64(4)) + (x & np.uint64(3))
            if back:
                line[x] += row[at]
            else:
                row[at] = line[x]
