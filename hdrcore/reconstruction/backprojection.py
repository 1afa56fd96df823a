"""FDK's second half: lay filtered views out for the kernels, and run those over tiles of the volume."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hdrcore.geometry import Geometry, Grid
from hdrcore.jit.backproject import PAD, TILE, add_tile, backproject_portable, store_columns
from hdrcore.jit.backproject_near import NEAR, backproject_near
from hdrcore.jit.backproject_slice import slice_portable, slice_vector
from hdrcore.jit.backproject_vector import backproject_helix, backproject_vector
from hdrcore.jit.simd import LANES, aligned_zeros, available_paths
from hdrcore.reconstruction.katsevich import HelixFilter
from hdrcore.threads import blocks

Corner = tuple[int, int, int]

_SLICE_TILE = (1, 64, 64)
_SHALLOW = 64  # slices, up to which the kernel for near rows spends too much on each line
_MOSTLY = 0.6  # of the views, in which a tile's voxels must span about one row for that kernel to be chosen
WIDEST_STEP = 1.95
"""The most pixels that a voxel may span for a vector's window to hold them."""


def _rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class BackProjector:
    """Adds filtered views to a volume, within a field of view of `radius` mm. The detector must be upright."""

    batch_bytes = 256 << 20
    """How many bytes of views to add at once."""

    def __init__(
        self, geometry: Geometry, grid: Grid, radius: float, path: str | None = None, within: Grid | None = None
    ) -> None:
        """Voxels are counted in `grid`. The volume may be only a part of that, `within` it."""
        self.path = path or available_paths()[0]
        self.order = np.arange(len(geometry))
        rows, columns = geometry.detector
        to_mm = np.diag([grid.voxel] * 3 + [1.0])
        to_mm[:3, 3] = grid.origin
        matrices = geometry.matrices() @ to_mm

        # A single slice that falls on one row in every view has kernels of its own.
        self._row = None
        if grid.shape[0] == 1:
            self._row = 0.0 if rows == 1 else self._only_row(matrices, rows)
        self._flat = self._row is not None
        self.view_shape: tuple[int, ...]
        if self._flat:
            self._tile = _SLICE_TILE
            self.view_shape = (columns + 2 * PAD,)
            to_buffer = [[1, 0, PAD], [0, 1, 0], [0, 0, 1]]
        else:
            self._tile = TILE
            self.view_shape = (columns, rows + 2 * PAD)
            to_buffer = [[1, 0, 0], [0, -1, PAD + rows - 1], [0, 0, 1]]
        self._matrices = np.array(to_buffer) @ matrices

        slab = within or grid
        self._shape = slab.shape
        self._near: dict[Corner, bool] = {}
        _, y, x = slab.coordinates()
        self.seen = np.hypot(x[0], y[0]) <= radius
        self._fine = self._span(self._matrices, (0, 0, 0), grid.shape[1], grid.shape[2] + 16) < WIDEST_STEP
        depth, height, width = self._tile
        self.corners = [
            (i, j, k)
            for k in range(0, slab.shape[0], depth)
            for j in range(0, slab.shape[1], height)
            for i in range(0, slab.shape[2], width)
            if self.seen[j : j + height, i : i + width].any()
        ]

    def store(self, image: np.ndarray, view: np.ndarray) -> None:
        """Copy a filtered image into a zeroed array of `view_shape`."""
        if self._row is None:
            store_columns(np.ascontiguousarray(image), view)
            return
        low = int(self._row)
        share = np.float32(self._row % 1)
        if share:
            view[PAD:-PAD] = image[low] + share * (image[low + 1] - image[low])
        else:
            view[PAD:-PAD] = image[low]

    def add(self, views: np.ndarray, first: int, corner: Corner, volume: np.ndarray) -> None:
        """Add the stored `views`, numbered from `first`, to the tile of `volume` at one of `corners`."""
        sums = aligned_zeros(self.sums_shape(corner))
        self.add_sums(views, first, corner, sums)
        if self._flat:
            width = min(self._tile[2], self._shape[2] - corner[0])
            sums = np.ascontiguousarray(sums[:, :width, None])
        add_tile(sums, self.seen, corner, volume)

    def sums_shape(self, corner: Corner) -> tuple[int, ...]:
        """Return the shape of a tile as the kernels take it: `[y, x, z]`, or `[y, x]`, padded to whole vectors."""
        x, y, z = corner
        depth = min(self._tile[0], self._shape[0] - z)
        height = min(self._tile[1], self._shape[1] - y)
        width = min(self._tile[2], self._shape[2] - x)
        if self._flat:
            return height, _rounded_up(width, 16)
        return height, width, _rounded_up(depth, 16)

    def add_sums(self, views: np.ndarray, first: int, corner: Corner, sums: np.ndarray) -> None:
        """Do as `add`, but to a tile of `sums_shape`."""
        matrices = self._matrices[first : first + len(views)]
        height, width = sums.shape[:2]
        fine = self._fine or self._span(matrices, corner, height, _rounded_up(width, 16)) < WIDEST_STEP
        lanes = LANES.get(self.path) if fine else None
        if self._flat and lanes:
            slice_vector(views, matrices, corner, sums, lanes)
        elif self._flat:
            slice_portable(views, matrices, corner, sums)
        elif lanes:
            near = len(lanes) == 8 and sums.shape[2] > _SHALLOW and self._mostly_near(corner)
            kernel = backproject_near if near else backproject_vector
            kernel(views, matrices, corner, sums, self.seen, lanes)
        else:
            backproject_portable(views, matrices, corner, sums, False)

    def finish(self, volume: np.ndarray) -> None:
        """Complete a volume to which all views were added."""

    def _only_row(self, matrices: np.ndarray, rows: int) -> float | None:
        """Return the row on which a whole slice falls in every view, as it does in the source's plane."""
        down = matrices[:, 1, [0, 1, 3]]
        depth = matrices[:, 2, [0, 1, 3]]
        row = float(down[0, 2] / depth[0, 2]) if depth[0, 2] > 0 else -1.0
        return row if 0 <= row <= rows - 1 and np.abs(down - row * depth).max() < 1e-9 * rows else None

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

    def _mostly_near(self, corner: Corner) -> bool:
        """Whether a tile's voxels span about one row in most views."""
        if corner not in self._near:
            matrices = self._matrices[:: 1 + len(self._matrices) // 48]
            steps = matrices[:, 1, 2] / (matrices[:, 2] @ (corner[0] + TILE[2] / 2, corner[1] + TILE[1] / 2, 0, 1))
            self._near[corner] = bool(np.count_nonzero(np.abs(steps - 1) <= NEAR) > _MOSTLY * len(steps))
        return self._near[corner]


class Tiles:
    """A volume that stays in the kernels' tiles until all views are added. So small batches cost little more."""

    def __init__(self, projector: BackProjector, shape: tuple[int, int, int]) -> None:
        self._projector = projector
        self._shape = shape
        shapes = list(map(projector.sums_shape, projector.corners))
        ends = np.cumsum([0, *map(math.prod, shapes)])
        memory = aligned_zeros((ends[-1],))
        tiles = (memory[start:end].reshape(tile) for (start, end), tile in zip(pairwise(ends), shapes, strict=True))
        self._sums = dict(zip(projector.corners, tiles, strict=True))

    def add(self, views: np.ndarray, first: int, corner: Corner) -> None:
        """Add the stored `views`, numbered from `first`, to one tile."""
        self._projector.add_sums(views, first, corner, self._sums[corner])

    def slices(self) -> Iterator[np.ndarray]:
        """Yield the volume as `[z, y, x]`, 16 slices at a time, in one array."""
        planes = np.empty((16, *self._shape[1:]), np.float32)
        for run in blocks(self._shape[0], 16):
            planes[...] = 0
            for (x, y, z), sums in self._sums.items():
                add_tile(sums, self._projector.seen, (x, y, z - run.start), planes[: len(run)])
            yield planes[: len(run)]


class HelixProjector(BackProjector):
    """Adds a run of a `HelixFilter`'s images to a volume. A corner stands for all the tiles above it."""

    batch_bytes = 96 << 20  # A larger batch only reaches more slices.

    def __init__(self, view_filter: HelixFilter, run: range, grid: Grid, path: str | None = None) -> None:
        geometry = view_filter.geometry[run.start : run.stop]
        super().__init__(geometry, grid, view_filter.radius, path)
        self.corners = [corner for corner in self.corners if corner[2] == 0]
        # The kernel wants room for a whole block of rows above a half block too.
        self.view_shape = (geometry.detector[1], geometry.detector[0] + 4 * PAD)
        self._edges = np.ascontiguousarray(PAD + geometry.detector[0] - 1 - view_filter.edges[::-1])
        self._helix = view_filter.helix
        self._grid = grid
        self._reach = view_filter.reach / grid.voxel
        self._heights = (view_filter.heights[run.start : run.stop] - grid.origin[2]) / grid.voxel

    def add(self, views: np.ndarray, first: int, corner: Corner, volume: np.ndarray) -> None:
        """Add the stored `views`, numbered from `first`, to the slices that they reach above one of `corners`."""
        x, y, _ = corner
        matrices = self._matrices[first : first + len(views)]
        heights = self._heights[first : first + len(views)]
        height = min(TILE[1], self._shape[1] - y)
        width = min(TILE[2], self._shape[2] - x)
        fine = self._fine or self._span(matrices, corner, height, width) < WIDEST_STEP
        lanes = LANES.get(self.path) if fine else None
        bottom = max(0, int(heights[0] - self._reach))
        top = min(self._shape[0], int(heights[-1] + self._reach) + 1)
        for z in range(bottom, top, TILE[0]):
            depth = _rounded_up(min(TILE[0], top - z), 32)
            some = slice(*np.searchsorted(heights, [z - self._reach, z + depth + self._reach]))
            sums = aligned_zeros((height, width, depth))
            if lanes:
                backproject_helix(views[some], matrices[some], self._edges, (x, y, z), sums, self.seen, lanes)
            else:
                backproject_portable(views[some], matrices[some], (x, y, z), sums, True)
            add_tile(sums, self.seen, (x, y, z), volume)

    def _only_row(self, matrices: np.ndarray, rows: int) -> None:
        return None

    def finish(self, volume: np.ndarray) -> None:
        """Clear the voxels that lack some of their PI interval, whose sums mean nothing."""
        z, y, x = self._grid.coordinates()
        low, high = self._helix.whole_between(x[0], y[0])
        # Between these two heights, every voxel in the field of view has all of it.
        bottom = low.max(where=self.seen, initial=-np.inf)
        top = high.min(where=self.seen, initial=np.inf)
        for plane, level in zip(volume, z.ravel(), strict=True):
            if not bottom <= level <= top:
                plane[(level < low) | (level > high)] = 0
