"""Back-projection of one detector row into one slice, with vectors that run along x.

`views` is `[view, column]`, with `PAD` zeros at both ends. `matrices` take a voxel's indices (x, y, z, 1) to
w * (column, row, 1) in that array. `sums` is a `[y, x]` tile; x is a multiple of 16 long.
"""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.simd import interpolate, lane, load, store, vector


@kernel
def slice_portable(views: np.ndarray, matrices: np.ndarray, corner: tuple[int, int, int], sums: np.ndarray) -> None:
    """Add all views to a tile, on any CPU and at any voxel size."""
    count, columns = views.shape
    for view in range(count):
        matrix, row = matrices[view], views[view]
        for j in range(sums.shape[0]):
            start = matrix[0, 0] * corner[0] + matrix[0, 1] * (corner[1] + j) + matrix[0, 3]
            depth = matrix[2, 0] * corner[0] + matrix[2, 1] * (corner[1] + j) + matrix[2, 3]
            for i in range(sums.shape[1]):
                zoom = 1.0 / max(depth + matrix[2, 0] * i, 1e-6)
                column = min(max((start + matrix[0, 0] * i) * zoom, 0.0), columns - 2.0)
                left = int(column)
                sums[j, i] += zoom * zoom * (row[left] + (column - left) * (row[left + 1] - row[left]))


@kernel
def slice_vector(
    views: np.ndarray, matrices: np.ndarray, corner: tuple[int, int, int], sums: np.ndarray, lanes: tuple
) -> None:
    """Add all views to a tile, picking columns from registers. A voxel must span under two columns."""
    count, columns = views.shape
    height, width = sums.shape
    n, ramp = len(lanes), vector(lanes)
    for view in range(count):
        matrix = matrices[view]
        # Columns are counted from the tile's corner, which keeps float32 exact enough on wide detectors.
        top = matrix[0, 0] * corner[0] + matrix[0, 1] * corner[1] + matrix[0, 3]
        bottom = matrix[2, 0] * corner[0] + matrix[2, 1] * corner[1] + matrix[2, 3]
        anchor = int(top / bottom) - 4 * (height + width)
        top_x, top_y = (
            np.float32(matrix[0, 0] - anchor * matrix[2, 0]),
            np.float32(matrix[0, 1] - anchor * matrix[2, 1]),
        )
        bottom_x, bottom_y = np.float32(matrix[2, 0]), np.float32(matrix[2, 1])
        top -= anchor * bottom
        for i in range(0, width, n):
            x = ramp + np.float32(i)
            tops, bottoms = x * top_x + np.float32(top), x * bottom_x + np.float32(bottom)
            for j in range(height):
                zoom = np.float32(1) / (bottoms + bottom_y * np.float32(j))
                column = (tops + top_y * np.float32(j)) * zoom
                least = int(min(lane(column, 0), lane(column, n - 1)))
                if np.uint64(anchor + least) <= np.uint64(columns - 2 * n):
                    base, at = view * columns + anchor + least, j * width + i
                    low, high = load(views, base, ramp), load(views, base + n, ramp)
                    value = interpolate(low, high, column - np.float32(least))
                    store(sums, at, load(sums, at, ramp) + value * zoom * zoom)
