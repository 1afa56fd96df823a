"""FDK's second half: lay filtered views out for the kernels, and run those over tiles of the volume."""

import numpy as np

from hdrcore.geometry import Geometry, Grid
from hdrcore.jit.backproject import PAD, TILE, add_tile, backproject_portable, store_columns
from hdrcore.jit.backproject_slice import slice_portable, slice_vector
from hdrcore.jit.backproject_vector import backproject_vector
from hdrcore.jit.simd import LANES, aligned_zeros, available_paths

Corner = tuple[int, int, int]

_SLICE_TILE = (1, 64, 64)
_WIDEST = 1.95  # The most pixels that a voxel may span for a vector's window to hold them.


class BackProjector:
    """Adds filtered views to a volume, within a field of view of `radius` mm. The detector must be upright."""

    def __init__(self, geometry: Geometry, grid: Grid, radius: float, path: str | None = None) -> None:
        self.path = path or available_paths()[0]
        rows, columns = geometry.detector
        self._flat = rows == 1 and grid.shape[0] == 1
        self._tile = _SLICE_TILE if self._flat else TILE
        self.view_shape = (columns + 2 * PAD,) if self._flat else (columns, rows + 2 * PAD)
        to_buffer = (
            [[1, 0, PAD], [0, 1, 0], [0, 0, 1]] if self._flat else [[1, 0, 0], [0, -1, PAD + rows - 1], [0, 0, 1]]
        )
        to_mm = np.diag([grid.voxel] * 3 + [1.0])
        to_mm[:3, 3] = grid.origin
        self._matrices = np.array(to_buffer) @ geometry.matrices() @ to_mm
        self._shape = grid.shape
        _, y, x = grid.coordinates()
        self._seen = np.hypot(x[0], y[0]) <= radius
        depth, height, width = self._tile
        self._fine = self._span(self._matrices, (0, 0, 0), grid.shape[1], grid.shape[2] + 16) < _WIDEST
        self.corners = [
            (i, j, k)
            for k in range(0, grid.shape[0], depth)
            for j in range(0, grid.shape[1], height)
            for i in range(0, grid.shape[2], width)
            if self._seen[j : j + height, i : i + width].any()
        ]

    def store(self, image: np.ndarray, view: np.ndarray) -> None:
        """Copy a filtered image into a zeroed array of `view_shape`."""
        if self._flat:
            view[PAD:-PAD] = image[0]
        else:
            store_columns(np.ascontiguousarray(image), view)

    def add(self, views: np.ndarray, first: int, corner: Corner, volume: np.ndarray) -> None:
        """Add the stored `views`, numbered from `first`, to the tile of `volume` at one of `corners`."""
        matrices = self._matrices[first : first + len(views)]
        depth, height, width = (min(t, n - at) for t, n, at in zip(self._tile, self._shape, corner[::-1], strict=True))
        fine = self._fine or self._span(matrices, corner, height, -(-width // 16) * 16) < _WIDEST
        lanes = LANES.get(self.path) if fine else None
        if self._flat:
            sums = aligned_zeros((height, -(-width // 16) * 16))
            if lanes:
                slice_vector(views, matrices, corner, sums, lanes)
            else:
                slice_portable(views, matrices, corner, sums)
        elif lanes:
            sums = aligned_zeros((height, width, -(-depth // 16) * 16))
            backproject_vector(views, matrices, corner, sums, self._seen, lanes)
        else:
            sums = aligned_zeros((height, width, depth))
            backproject_portable(views, matrices, corner, sums)
        add_tile(np.ascontiguousarray(sums[:, :width, None]) if self._flat else sums, self._seen, corner, volume)

    def _span(self, matrices: np.ndarray, corner: Corner, height: int, width: int) -> float:
        """Return the most pixels between neighbouring lanes, anywhere in a tile and in any view."""
        x, y, _ = corner
        points = np.array([[x, x + width, x, x + width], [y, y, y + height, y + height], [0] * 4, [1] * 4])
        w = matrices[:, 2] @ points
        if w.min() < 1e-3:
            return np.inf
        if self._flat:
            column = matrices[:, 0] @ points / w
            steps = np.abs(matrices[:, 0, :2, None] - column[:, None] * matrices[:, 2, :2, None])
            return float((steps.max(axis=(1, 2)) / w.min(axis=1)).max())
        return float((matrices[:, 1, 2, None] / w).max())
