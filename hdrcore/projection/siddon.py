"""Forward projection by Siddon's ray tracing, and its exact adjoint, the back-projection."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from hdrcore.frames import as_volume, finite, shaped
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.views import checked_grid
from hdrcore.jit import siddon
from hdrcore.jit.siddon_columns import PAD, adjoint_columns, forward_columns
from hdrcore.jit.siddon_slice import adjoint_slice, copy_tiles, forward_slice
from hdrcore.jit.simd import LANES, aligned_zeros, available_paths
from hdrcore.memory import require
from hdrcore.threads import Progress, Workers, blocks

Views = np.ndarray | slice

_STRIP_BYTES = 4 << 20  # A strip of the volume should stay in the cache while the views pass over it.
_WORK_A_TASK = 3e7  # voxels times views, after which a thread returns and progress is told
_ROUNDING = 1e-12  # A smaller component of a direction is taken for 0.
_WITHIN_SLICE = 0.499  # How far, in voxels, rays may run from the middle of a single slice.

# What the column kernels need.
_LEAST_ROWS = 8
_STEEPEST = 0.6  # The largest slope of a ray.
_LEAST_SPACING = 0.55  # voxels between the rays of neighbouring rows, anywhere in the grid
_MOST_SPACING = 1.85


def ray_table(geometry: Geometry, grid: Grid) -> tuple[np.ndarray, float]:
    """Return `rays` and `behind`, as the kernels take them.

    `rays` is `[view, 6, xyz]`, in voxels: the first ray's start, with its steps from row to row and from column to
    column, and then the same three of its direction. `behind` says where along its direction a ray begins.
    """
    steps = [geometry.row_step / grid.voxel, geometry.column_step / grid.voxel]
    still = [np.zeros_like(steps[0])] * 2
    source, corner = ((point - grid.origin) / grid.voxel + 0.5 for point in (geometry.source, geometry.corner))
    if geometry.parallel:
        return np.stack([corner, *steps, -geometry.source, *still], axis=1), -np.inf
    return np.stack([source, *still, corner - source, *steps], axis=1), 0.0


class Projector:
    """The projector of one geometry and grid, on volumes in its own layout, and with lengths in voxels.

    That layout is `[y, x, z]`, with z padded where the vector kernels need it. A volume in it holds
    attenuation a voxel, so that its projections are plain line integrals.
    """

    def __init__(self, geometry: Geometry, grid: Grid, workers: Workers, path: str | None = None) -> None:
        self.geometry = geometry
        self.grid = grid
        self.workers = workers
        self.rays, self.behind = ray_table(geometry, grid)
        path = path or available_paths()[0]
        self._lanes = LANES[path] if path in LANES and self._columns_suit() else None
        self.sliced = self._is_slice()
        nz, ny, nx = grid.shape
        self.pad = PAD if self._lanes else 0
        depth = 16 * math.ceil(nz / 16) + 2 * PAD if self._lanes else nz
        self.shape = (ny, nx, depth)
        self.layout = np.array([[0, 0, 0], [nx, ny, nz], [self.shape[2], nx * self.shape[2], 1]])

    def zeros(self) -> np.ndarray:
        """Return an empty volume in the projector's layout."""
        return aligned_zeros(self.shape)

    def inner(self, packed: np.ndarray) -> np.ndarray:
        """Return the `[y, x, z]` view of a volume without its padding, which must stay 0."""
        return packed[:, :, self.pad : self.pad + self.grid.shape[0]]

    def flat(self, packed: np.ndarray) -> np.ndarray:
        """Return a volume as the scalar kernels take it, with `layout`."""
        return packed.reshape(-1)[self.pad :]

    def pack(self, volume: np.ndarray) -> np.ndarray:
        """Return a `[z, y, x]` volume in 1/mm in the projector's layout."""
        packed = self.zeros()
        for y, plane in enumerate(self.inner(packed)):
            np.multiply(volume[:, y].T, np.float32(self.grid.voxel), out=plane)
        return packed

    def unpack(self, packed: np.ndarray, scale: float | None = None) -> np.ndarray:
        """Undo `pack`; or, with `scale`, multiply by that instead."""
        volume = np.empty(self.grid.shape, np.float32)
        for y, plane in enumerate(self.inner(packed)):
            np.multiply(plane.T, np.float32(scale or 1 / self.grid.voxel), out=volume[:, y])
        return volume

    def forward(self, packed: np.ndarray, views: Views = slice(None), stage: str | None = None) -> np.ndarray:
        """Return the projections of some views."""
        rays = np.ascontiguousarray(self.rays[views])
        out = np.empty((len(rays), *self.geometry.detector), np.float32)

        tiles = self.tiled(packed) if self.sliced else None

        def run(block: range) -> None:
            part = slice(block.start, block.stop)
            if tiles is not None:
                forward_slice(tiles, rays[part], out[part])
            elif self._lanes:
                forward_columns(packed.reshape(-1), rays[part], self.behind, self.layout, out[part], self._lanes)
            else:
                siddon.forward(self.flat(packed), rays[part], self.behind, self.layout, out[part])

        size = min(math.ceil(len(rays) / self.workers.threads), math.ceil(_WORK_A_TASK / packed.size))
        self.workers.map(run, blocks(len(rays), size), stage)
        return out

    def adjoint(self, values: np.ndarray, views: Views = slice(None), stage: str | None = None) -> np.ndarray:
        """Return the back-projection of some views. Each thread fills its own strips, or its own slice."""
        rays = np.ascontiguousarray(self.rays[views])
        values = np.ascontiguousarray(values, np.float32)

        def run_slice(block: range) -> np.ndarray:
            tiles = self.tiled()
            adjoint_slice(values[block.start : block.stop], rays[block.start : block.stop], tiles)
            return tiles

        if self.sliced:
            runs = blocks(len(rays), math.ceil(len(rays) / self.workers.threads))
            return self.untiled(self.workers.map(run_slice, runs, stage))
        packed = self.zeros()

        def run(strip: range) -> None:
            layout = self.layout.copy()
            layout[:2, 1] = strip.start, strip.stop
            if self._lanes:
                adjoint_columns(values, rays, self.behind, layout, packed.reshape(-1), self._lanes)
                packed[strip.start : strip.stop, :, PAD + self.grid.shape[0] :] = 0
            else:
                siddon.adjoint(values, rays, self.behind, layout, self.flat(packed))

        threads = self.workers.threads
        height = self.shape[0]
        rounds = max(1, min(round(packed.nbytes / _STRIP_BYTES / threads), height // (32 * threads)))
        self.workers.map(run, blocks(height, math.ceil(height / (rounds * threads))), stage)
        return packed

    def tiled(self, packed: np.ndarray | None = None) -> np.ndarray:
        """Return a slice, by default an empty one, in the tiles of the slice kernels."""
        tiles = aligned_zeros((math.ceil(self.shape[0] / 4), math.ceil(self.shape[1] / 4), 4, 4))
        if packed is not None:
            copy_tiles(packed.reshape(self.shape[:2]), tiles, False)
        return tiles

    def untiled(self, parts: list[np.ndarray]) -> np.ndarray:
        """Return the sum of some tiled slices."""
        packed = self.zeros()
        for tiles in parts:
            copy_tiles(packed.reshape(self.shape[:2]), tiles, True)
        return packed

    def _is_slice(self) -> bool:
        """Whether all rays run within the grid's only slice, from outside it."""
        rays = self.rays
        nz, ny, nx = self.grid.shape
        if nz > 1 or self.geometry.detector[0] > 1:
            return False
        if np.abs(rays[:, [2, 3, 5], 2]).max() > _ROUNDING:  # Some rays climb.
            return False
        corners = np.array([[x, y] for x in (0, nx) for y in (0, ny)]) - rays[:, :1, :2]
        ends = rays[:, 3:4, :2] + np.array([[0], [self.geometry.detector[1] - 1]]) * rays[:, 5:6, :2]
        ahead = self.geometry.parallel or (corners @ ends.transpose(0, 2, 1) > 0).all()
        return bool(ahead and (np.abs(rays[:, 0, 2] - 0.5) < _WITHIN_SLICE).all())

    def _columns_suit(self) -> bool:
        """Whether the detector is upright, and its rays as flat and as dense as the column kernels need."""
        rays = self.rays
        rows, columns = self.geometry.detector
        row_steps = np.abs(rays[:, [1, 4]])
        if rows < _LEAST_ROWS or row_steps[..., :2].max() > _ROUNDING * row_steps.max():
            return False
        ends = np.array([[1, row, column] for row in (0, rows - 1) for column in (0, columns // 2, columns - 1)])
        along = ends @ rays[:, 3:]
        if (np.abs(along[..., 2]) > _STEEPEST * np.hypot(along[..., 0], along[..., 1])).any():
            return False
        nz, ny, nx = self.grid.shape
        corners = self.grid.origin + (np.array([[x, y, 0] for x in (0, nx) for y in (0, ny)]) - 0.5) * self.grid.voxel
        depth = self.geometry.matrices()[:, 2] @ np.column_stack([corners, np.ones(4)]).T
        spacing = -(rays[:, 1, 2, None] + depth * rays[:, 4, 2, None])
        return bool(nz > 1 and spacing.min() > _LEAST_SPACING and spacing.max() < _MOST_SPACING)


def project(
    volume: ArrayLike, geometry: Geometry, grid: Grid, *, threads: int | None = None, progress: Progress | None = None
) -> np.ndarray:
    """Return the line integrals through a volume, from each ray's exact length in each voxel.

    Parameters
    ----------
    volume : array, `[z, y, x]`
        Attenuation in 1/mm.
    geometry : Geometry
        Any per-view geometry. A ray starts at the source, and does not end at the detector.
    grid : Grid

    Returns
    -------
    projections : float32 array, `[view, row, column]`

    References
    ----------
    Siddon, "Fast calculation of the exact radiological path for a three-dimensional CT array",
    Med. Phys. 12, 252 (1985).
    """
    grid = checked_grid(geometry, grid)
    require(4 * math.prod(geometry.shape), "the projections", "project fewer views at a time")
    projector = Projector(geometry, grid, Workers.of(threads, progress))
    return projector.forward(projector.pack(as_volume(volume, grid)), stage="Projecting")


def backproject(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return the exact adjoint of `project`: `[view, row, column]` in, `[z, y, x]` out. It is no reconstruction."""
    grid = checked_grid(geometry, grid)
    require(10 * math.prod(grid.shape), "the volume", "choose a smaller grid")
    values = finite(shaped(projections, geometry.shape, "projections", "[view, row, column]", 1), "the projections")
    projector = Projector(geometry, grid, Workers.of(threads, progress))
    return projector.unpack(projector.adjoint(values, stage="Back-projecting"), grid.voxel)


def projection_operator(geometry: Geometry, grid: Grid, *, threads: int | None = None) -> LinearOperator:
    """Return `project` and `backproject` as a SciPy operator on flattened arrays."""
    grid = checked_grid(geometry, grid)
    return LinearOperator(
        (math.prod(geometry.shape), math.prod(grid.shape)),
        matvec=lambda x: project(x.reshape(grid.shape), geometry, grid, threads=threads).ravel(),
        rmatvec=lambda y: backproject(y.reshape(geometry.shape), geometry, grid, threads=threads).ravel(),
        dtype=np.float32,
    )
