"""The projector that the solvers use on upright detectors: distance-driven, on the vector path at any voxel size."""

import itertools
import math

import numpy as np

from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.detectors import is_upright
from hdrcore.jit.footprints import SIDE, WIDEST, adjoint_tiles, exchange, forward_tiles
from hdrcore.jit.simd import FOUR, LANES, aligned_zeros, available_paths
from hdrcore.threads import Workers, blocks

BATCH_BYTES = 16 << 20
"""Of the views that a thread lays out for the kernels at once, unless fewer than four would fit."""

_SHARED_FROM = 2_000_000  # voxels times views. For less, starting threads would take longer than the work.
_SHARED_PIXELS = 200_000  # A thread lays out at least so many pixels.
_MOST_VIEWS = 32  # that a thread projects at once
_DEEPEST = 400  # slices in a tile, which must stay in the second cache
_STEEPEST = 3.5  # How far a ray may go sideways while it crosses a plane of voxels; up, a third as far.


class Footprints:
    """A matched pair on `[y, x, z]` volumes of attenuation a voxel, or on runs of their planes. See `suits`."""

    def __init__(self, geometry: Geometry, grid: Grid, path: str | None = None) -> None:
        if not self.suits(geometry, grid):
            raise ValueError("the footprints do not suit this geometry")
        self.geometry = geometry
        self.grid = grid
        self._lanes = LANES.get(path or available_paths()[0], FOUR)
        self._matrices = _matrices(geometry, grid)
        self._rays, self._across = _rays(geometry)
        rows, columns = geometry.detector
        self._view_shape = columns + 2, -(-rows // 16) * 16
        self._batch = max(4, BATCH_BYTES // (4 * math.prod(self._view_shape)))
        self._depth = 16 * math.ceil(grid.shape[0] / math.ceil(grid.shape[0] / _DEEPEST) / 16)

    @staticmethod
    def suits(geometry: Geometry, grid: Grid) -> bool:
        """Whether the detector is upright, no ray is too oblique or steep, and voxels and rows are of like size."""
        if not is_upright(geometry):
            return False
        rows, columns = geometry.detector
        _, ny, nx = grid.shape
        matrices = _matrices(geometry, grid)
        depth = matrices[:, 2] @ np.array([[x, y, 0, 1] for x in (-1, nx) for y in (-1, ny)]).T
        rise = matrices[:, 1, 2, None]
        ends = np.array([[1, row, column] for row in (0, rows - 1) for column in (0, columns - 1)])
        ahead, aside, up = np.moveaxis(ends @ _rays(geometry)[0], 2, 0)
        crossing = np.abs(aside) < _STEEPEST * ahead
        flat = np.abs(up) < _STEEPEST / 3 * np.hypot(ahead, aside)
        like_sizes = (rise < WIDEST * depth) & (depth < WIDEST * rise)
        return bool(crossing.all() and flat.all() and like_sizes.all())

    def forward(self, volume: np.ndarray, planes: range, views: np.ndarray, out: np.ndarray, workers: Workers) -> None:
        """Add the projections of some planes to `out`, which holds the given views."""
        matrices = self._placed(volume, planes, views, out)
        workers = _workers_for(workers, volume, views)

        def run(batch: range) -> None:
            part = slice(batch.start, batch.stop)
            columns = aligned_zeros((len(batch), *self._view_shape))
            forward_tiles(volume, self._depth, matrices[part], self._across[views[part]], columns, self._lanes)
            for image, view, view_columns in zip(out[part], views[part], columns, strict=True):
                exchange(image, self._rays[view], view_columns, True)

        rounds = math.ceil(len(views) / workers.threads / min(self._batch, _MOST_VIEWS))
        workers.map(run, blocks(len(views), math.ceil(len(views) / workers.threads / rounds)))

    def adjoint(self, values: np.ndarray, views: np.ndarray, planes: range, out: np.ndarray, workers: Workers) -> None:
        """Add the back-projection of some views to `out`, which holds the given planes."""
        matrices = self._placed(out, planes, views, values)
        workers = _workers_for(workers, out, views)
        threads = workers.threads
        starts = (range(0, n, step) for n, step in zip(out.shape, (SIDE, SIDE, self._depth), strict=True))
        corners = np.array(list(itertools.product(*starts)))
        size = math.ceil(len(views) / math.ceil(len(views) / (threads * self._batch)))
        columns = aligned_zeros((size, *self._view_shape))
        for batch in blocks(len(views), size):
            part = slice(batch.start, batch.stop)

            def lay_out(slots: range, part: slice = part) -> None:
                for slot in slots:
                    exchange(values[part][slot], self._rays[views[part][slot]], columns[slot], False)

            def run(tiles: np.ndarray, part: slice = part) -> None:
                adjoint_tiles(columns, matrices[part], self._across[views[part]], tiles, self._depth, out, self._lanes)

            views_a_task = max(math.ceil(len(batch) / threads), _SHARED_PIXELS // columns[0].size)
            workers.map(lay_out, blocks(len(batch), views_a_task))
            workers.map(run, np.array_split(corners, 1 if threads == 1 else 4 * threads))

    def _placed(self, volume: np.ndarray, planes: range, views: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Check what the kernels will be given, and return the views' matrices for a volume that starts at `planes`."""
        nz, ny, nx = self.grid.shape
        volume_fits = volume.shape == (len(planes), nx, nz)
        images_fit = images.shape == (len(views), *self.geometry.detector)
        if not (volume_fits and images_fit) or planes.start < 0 or planes.stop > ny:
            raise ValueError("the arrays do not fit the planes and the views")
        matrices = self._matrices[views]
        matrices[:, :, 3] += planes.start * matrices[:, :, 1]
        return matrices


def _workers_for(workers: Workers, volume: np.ndarray, views: np.ndarray) -> Workers:
    """Return one thread where starting more would take longer than the work."""
    return workers if volume.size * len(views) > _SHARED_FROM else Workers()


def _matrices(geometry: Geometry, grid: Grid) -> np.ndarray:
    """Return the matrices from voxel indices to the kernels' pixels: from the detector's edge, with rows upward."""
    to_mm = np.diag([grid.voxel] * 3 + [1.0])
    to_mm[:3, 3] = grid.origin
    to_kernel = np.array([[1, 0, 0.5], [0, -1, geometry.detector[0] - 0.5], [0, 0, 1]])
    return to_kernel @ geometry.matrices() @ to_mm


def _rays(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return `rays` and `across`, as the kernels take them."""
    if geometry.parallel:
        still = np.zeros_like(geometry.source)
        rays = np.stack([-geometry.source, still, still], axis=1)
    else:
        rays = np.stack([geometry.corner - geometry.source, geometry.row_step, geometry.column_step], axis=1)
    middle = np.array([1, *(np.array(geometry.detector) - 1) / 2]) @ rays
    along_y = np.abs(middle[:, 1]) >= np.abs(middle[:, 0])
    rays[along_y] = rays[along_y][:, :, [1, 0, 2]]
    rays[:, :, 0] *= np.sign(np.where(along_y, middle[:, 1], middle[:, 0]))[:, None]
    return rays, np.column_stack([along_y, ~along_y]).astype(float)
