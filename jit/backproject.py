"""Back-projection from an upright detector, a tile of z-lines at a time.

On an upright detector, a voxel's column and distance weight do not depend on z, and its row is linear
in z. So each line blends two columns and interpolates in one dimension.

`views` is `[view, column, row]`, with rows that grow with z and `PAD` zeros at both ends of each column.
`matrices` take a voxel's indices (x, y, z, 1) to w * (column, row, 1) in that array.
`sums` is the tile, `[y, x, z]`; z is a multiple of 16 long. Its first voxel has the indices `corner`.
"""

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.simd import interpolate, load, store, vector

PAD = 32
"""The widest window of rows that a vector path loads."""

_VIEWS_A_PASS = 4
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


@kernel
def backproject_vector(
    views: np.ndarray, matrices: np.ndarray, corner: tuple[int, int, int], sums: np.ndarray, lanes: tuple
) -> None:
    """Add all views to a tile, picking rows from registers. A voxel must span under two rows."""
    count, columns, rows = views.shape
    height, width, depth = sums.shape
    n, ramp = len(lanes), vector(lanes)
    lines = np.empty((_VIEWS_A_PASS, 4, height * width))
    for start in range(0, count, _VIEWS_A_PASS):
        batch = min(_VIEWS_A_PASS, count - start)
        for k in range(batch):
            _locate(matrices[start + k], corner, width, lines[k])
        for line in range(height * width):
            for k in range(batch):
                column, row, step, weight = (lines[k, 0, line], lines[k, 1, line], lines[k, 2, line], lines[k, 3, line])
                if not 0 <= column < columns - 1:
                    continue
                left = int(column)
                b = np.float32(weight * (column - left))
                a = np.float32(weight) - b
                offsets = ramp * np.float32(step)
                base = ((start + k) * columns + left) * rows
                position, stride = int(row * _ONE), int(step * n * _ONE)
                for at in range(line * depth, (line + 1) * depth, n):
                    index = position >> 32
                    if np.uint64(index) <= np.uint64(rows - 2 * n):
                        one, other = base + index, base + index + rows
                        low = load(views, one, ramp) * a + load(views, other, ramp) * b
                        high = load(views, one + n, ramp) * a + load(views, other + n, ramp) * b
                        fraction = np.float32(position & (_ONE - 1)) * np.float32(1 / _ONE)
                        store(sums, at, load(sums, at, ramp) + interpolate(low, high, offsets + fraction))
                    position += stride


@kernel
def add_tile(sums: np.ndarray, seen: np.ndarray, corner: tuple[int, int, int], volume: np.ndarray) -> None:
    """Add the lines of a tile that the `[y, x]` mask `seen` holds to a `[z, y, x]` volume."""
    x, y, z = corner
    height, width, depth = sums.shape
    for j in range(height):
        for k in range(min(depth, volume.shape[0] - z)):
            for i in range(width):
                if seen[y + j, x + i]:
                    volume[z + k, y + j, x + i] += sums[j, i, k]


@kernel
def store_columns(image: np.ndarray, columns: np.ndarray) -> None:
    """Copy a filtered `[row, column]` image, row 0 on top, into the layout of `views`.

    The outer rows are repeated once, so that they count in full up to the detector's edge.
    """
    rows = image.shape[0]
    for start in range(0, rows, 16):
        for column in range(columns.shape[0]):
            for row in range(start, min(start + 16, rows)):
                columns[column, PAD + rows - 1 - row] = image[row, column]
    for column in range(columns.shape[0]):
        columns[column, PAD - 1] = columns[column, PAD]
        columns[column, PAD + rows] = columns[column, PAD + rows - 1]
