"""Back-projection from an upright detector, a tile of z-lines at a time.

On an upright detector, a voxel's column and distance weight do not depend on z, and its row is linear
in z. So each line blends two columns and interpolates in one dimension.

`views` is `[view, column, row]`, with rows that grow with z and `PAD` zeros at both ends of each column.
`matrices` take a voxel's indices (x, y, z, 1) to w * (column, row, 1) in that array.
`sums` is the tile, `[y, x, z]`; z is a multiple of 16 long. Its first voxel has the indices `corner`.
"""

from typing import Any

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.simd import SIXTEEN, interpolate, load, store, transpose, vector

PAD = 32
"""The widest window of rows that a vector path loads."""

f32 = np.float32

_VIEWS_A_PASS = 8
_SHARED = (0.68, 1.19)  # The rows a voxel may span for four vectors of voxels to fit in five of rows.
_ONE = 1 << 32  # Rows are counted in 32.32 fixed point.


@inline
def _locate(matrix: np.ndarray, corner: tuple[int, int, int], width: int, lines: np.ndarray) -> None:
    """Fill `lines` with the column, first row, row step and weight of each line of a tile, in one view."""
    z = corner[2]
    for j in range(lines.shape[1] // width):
        y = corner[1] + j
        column = matrix[0, 1] * y + matrix[0, 3]
        row = matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3]
        depth = matrix[2, 1] * y + matrix[2, 3]
        for i in range(width):
            x = corner[0] + i
            zoom = 1.0 / max(matrix[2, 0] * x + depth, 1e-6)
            lines[0, j * width + i] = (matrix[0, 0] * x + column) * zoom
            lines[1, j * width + i] = (matrix[1, 0] * x + row) * zoom
            lines[2, j * width + i] = matrix[1, 2] * zoom
            lines[3, j * width + i] = zoom * zoom


@kernel
def backproject_portable(
    views: np.ndarray, matrices: np.ndarray, corner: tuple[int, int, int], sums: np.ndarray
) -> None:
    """Add all views to a tile, on any CPU and at any voxel size."""
    count, columns, rows = views.shape
    height, width, depth = sums.shape
    lines = np.empty((4, height * width))
    blend = np.zeros(rows + 1, np.float32)
    for view in range(count):
        _locate(matrices[view], corner, width, lines)
        for line in range(height * width):
            column, row, step, weight = lines[0, line], lines[1, line], lines[2, line], lines[3, line]
            if not 0 <= column < columns - 1:
                continue
            first = int(min(max(np.ceil((PAD - 2 - row) / step), 0), depth))
            last = int(min(max(np.ceil((rows - PAD + 1 - row) / step), 0), depth))
            if first >= last:
                continue
            left = int(column)
            b = np.float32(weight * (column - left))
            a = np.float32(weight) - b
            low, high = int(row + first * step) - 1, int(row + (last - 1) * step) + 3
            one, other, mixed = views[view, left, low:high], views[view, left + 1, low:high], blend[low:high]
            for k in range(high - low):
                mixed[k] = a * one[k] + b * other[k]
            out = sums[line // width, line % width, first:last]
            position, stride = np.uint64((row + first * step) * _ONE), np.uint64(step * _ONE)
            for k in range(last - first):
                index = position >> np.uint64(32)
                fraction = np.float32(np.uint32(position)) * np.float32(1 / _ONE)
                out[k] += blend[index] + fraction * (blend[index + np.uint64(1)] - blend[index])
                position += stride


@inline
def _blend(views: np.ndarray, at: int, rows: int, a: np.float32, b: np.float32, like: Any) -> Any:
    """Return a vector of rows, mixed from a column and the next."""
    return load(views, at, like) * a + load(views, at + rows, like) * b


@inline
def _sample(
    views: np.ndarray, base: int, rows: int, position: int, offsets: Any, a: np.float32, b: np.float32, n: int
) -> Any:
    """Return what one view gives to one vector of voxels, from a window of two vectors of rows."""
    index = position >> 32
    if np.uint64(index) > np.uint64(rows - 2 * n):
        return offsets * f32(0)
    low, high = _blend(views, base + index, rows, a, b, offsets), _blend(views, base + index + n, rows, a, b, offsets)
    return interpolate(low, high, offsets + f32(position & (_ONE - 1)) * f32(1 / _ONE))


@kernel
def backproject_vector(
    views: np.ndarray,
    matrices: np.ndarray,
    corner: tuple[int, int, int],
    sums: np.ndarray,
    seen: np.ndarray,
    lanes: tuple,
) -> None:
    """Add all views to the `seen` lines of a tile, picking rows from registers. A voxel must span under two rows.

    Loads limit the speed. So four vectors of voxels stay in registers over several views; and where a voxel
    spans about one row, they share five vectors of rows, in place of two each.
    """
    count, columns, rows = views.shape
    height, width, depth = sums.shape
    n, ramp, size = len(lanes), vector(lanes), height * width
    lines, wanted = np.empty((4, size)), np.flatnonzero(seen[corner[1] :, corner[0] :][:height, :width])
    whole, real = np.empty((3, _VIEWS_A_PASS, size + 8), np.int64), np.empty((4, _VIEWS_A_PASS, size + 16), f32)
    for start in range(0, count, _VIEWS_A_PASS):
        batch = min(_VIEWS_A_PASS, count - start)
        apart = False
        for k in range(batch):
            _locate(matrices[start + k], corner, width, lines)
            for line in range(size):
                column, step = lines[0, line], lines[2, line]
                weight = lines[3, line] if 0 <= column < columns - 1 else 0.0
                left = np.floor(min(max(column, 0.0), columns - 2.0))
                whole[0, k, line] = ((start + k) * columns + np.int32(left)) * rows
                whole[1, k, line], whole[2, k, line] = int(lines[1, line] * _ONE), int(step * _ONE)
                real[0, k, line], real[1, k, line] = weight * (left + 1 - column), weight * (column - left)
                apart |= (step < _SHARED[0]) | (step > _SHARED[1])
                # Where voxels fall behind the rows, the shared windows must start that much lower.
                real[2, k, line], real[3, k, line] = step, np.ceil(max(3 * n * (1 - step), 0.0) + 1e-3)
        blocks = 0 if apart else depth // (4 * n) * (4 * n)
        for number in range(len(wanted)):
            line = wanted[number]
            for z in range(0, blocks, 4 * n):
                at = line * depth + z
                s0, s1 = load(sums, at, ramp), load(sums, at + n, ramp)
                s2, s3 = load(sums, at + 2 * n, ramp), load(sums, at + 3 * n, ramp)
                for k in range(batch):
                    base, position = whole[0, k, line], whole[1, k, line] + z * whole[2, k, line]
                    a, b, step, lower = real[0, k, line], real[1, k, line], real[2, k, line], real[3, k, line]
                    index = (position >> 32) - int(lower)
                    if 0 <= index <= rows - 5 * n:
                        base += index
                        where, lag = (
                            ramp * step + (f32(position & (_ONE - 1)) * f32(1 / _ONE) + lower),
                            f32(n) * step - f32(n),
                        )
                        w0, w1 = _blend(views, base, rows, a, b, ramp), _blend(views, base + n, rows, a, b, ramp)
                        w2, w3 = (
                            _blend(views, base + 2 * n, rows, a, b, ramp),
                            _blend(views, base + 3 * n, rows, a, b, ramp),
                        )
                        w4 = _blend(views, base + 4 * n, rows, a, b, ramp)
                        s0, s1 = s0 + interpolate(w0, w1, where), s1 + interpolate(w1, w2, where + lag)
                        s2, s3 = (
                            s2 + interpolate(w2, w3, where + lag + lag),
                            s3 + interpolate(w3, w4, where + lag + lag + lag),
                        )
                    elif -6 * n < index < rows:
                        offsets, stride = ramp * step, n * whole[2, k, line]
                        s0 = s0 + _sample(views, base, rows, position, offsets, a, b, n)
                        s1 = s1 + _sample(views, base, rows, position + stride, offsets, a, b, n)
                        s2 = s2 + _sample(views, base, rows, position + 2 * stride, offsets, a, b, n)
                        s3 = s3 + _sample(views, base, rows, position + 3 * stride, offsets, a, b, n)
                store(sums, at, s0)
                store(sums, at + n, s1)
                store(sums, at + 2 * n, s2)
                store(sums, at + 3 * n, s3)
            for k in range(batch if blocks < depth else 0):
                base, stride, offsets = whole[0, k, line], whole[2, k, line], ramp * real[2, k, line]
                position, a, b = whole[1, k, line] + blocks * stride, real[0, k, line], real[1, k, line]
                for at in range(line * depth + blocks, (line + 1) * depth, n):
                    store(sums, at, load(sums, at, ramp) + _sample(views, base, rows, position, offsets, a, b, n))
                    position += n * stride


@kernel
def add_tile(sums: np.ndarray, seen: np.ndarray, corner: tuple[int, int, int], volume: np.ndarray) -> None:
    """Add the lines of a tile that the `[y, x]` mask `seen` holds to a `[z, y, x]` volume."""
    x, y, z = corner
    height, width, depth = sums.shape
    slices, rows, columns = volume.shape
    count, planes, like = min(depth, slices - z), np.empty((16, height, 16), f32), vector(SIXTEEN)
    # Slices lie far apart in memory. Adding whole vectors lets the CPU wait for many of them at once.
    whole = count // 16 * 16 if width == 16 and seen[y : y + height, x : x + width].all() else 0
    for first in range(0, whole, 16):
        for j in range(height):
            transpose(sums, j * width * depth + first, depth, planes, 16 * j, 16 * height)
        for k in range(16):
            for j in range(height):
                at = ((z + first + k) * rows + y + j) * columns + x
                store(volume, at, load(volume, at, like) + load(planes, 16 * (k * height + j), like))
    for k in range(whole, count):
        for j in range(height):
            for i in range(width):
                if seen[y + j, x + i]:
                    volume[z + k, y + j, x + i] += sums[j, i, k]


@kernel
def store_columns(image: np.ndarray, columns: np.ndarray) -> None:
    """Copy a contiguous `[row, column]` image, row 0 on top, into the layout of `views`.

    The outer rows are repeated once, so that they count in full up to the detector's edge.
    """
    (rows, width), length = image.shape, columns.shape[1]
    if min(rows, width) < 16:
        for column in range(width):
            for row in range(rows):
                columns[column, PAD + rows - 1 - row] = image[row, column]
    else:
        for left in range(0, width, 16):
            for low in range(0, rows, 16):
                x, z = min(left, width - 16), min(low, rows - 16)
                transpose(image, (rows - 1 - z) * width + x, -width, columns, x * length + PAD + z, length)
    for column in range(width):
        columns[column, PAD - 1] = columns[column, PAD]
        columns[column, PAD + rows] = columns[column, PAD + rows - 1]
