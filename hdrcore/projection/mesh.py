"""Exact path lengths through closed meshes and contours, and their voxels."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import GeometryError, InputError, check_type
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.checks import numbers
from hdrcore.jit.raster import COVERAGE, INVERSE_LENGTHS, LENGTHS, rasterise
from hdrcore.meshes.mesh import Mesh
from hdrcore.threads import Progress, Workers, blocks

_NO_SHADES = np.empty((0, 3, 0))


def project_mesh(
    mesh: Mesh, geometry: Geometry, *, threads: int | None = None, progress: Progress | None = None
) -> np.ndarray:
    """Return the mm that each ray runs inside a closed mesh, as float32 `[view, row, column]`."""
    check_type("mesh", mesh, Mesh)
    check_type("geometry", geometry, Geometry)
    if not mesh.closed:
        raise InputError("the mesh is not closed; read_mesh mends what can be mended")
    return path_lengths(mesh, geometry, Workers.of(threads, progress), "Projecting")


def project_contours(contours: Sequence[ArrayLike], geometry: Geometry, *, threads: int | None = None) -> np.ndarray:
    """Return the mm that each ray runs inside closed contours, each `[point, xy]`; they extend along z.

    A contour inside an odd number of others is a hole, whichever way round it runs.
    """
    from skimage.measure import points_in_poly

    loops = [numbers("a contour", contour) for contour in contours]
    if not loops or any(loop.ndim != 2 or loop.shape[1] != 2 or len(loop) < 3 for loop in loops):
        raise InputError("contours must be a list of arrays of three or more (x, y) points")
    for k, loop in enumerate(loops):
        hole = sum(points_in_poly(loop, other).all() for other in loops if other is not loop) % 2
        area = np.sum(loop[:, 0] * np.roll(loop[:, 1], -1) - loop[:, 1] * np.roll(loop[:, 0], -1))
        loops[k] = loop[::-1] if (area > 0) == hole else loop
    return path_lengths(walls(*outline(loops), geometry), geometry, Workers.of(threads))


def outline(loops: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return `[point, xy]` loops as vertices at z = 0, and the edges between them."""
    starts = np.cumsum([0, *map(len, loops)])
    rings = [np.arange(start, stop) for start, stop in itertools.pairwise(starts)]
    edges = np.concatenate([np.column_stack([ring, np.roll(ring, -1)]) for ring in rings])
    return np.pad(np.concatenate(loops), [(0, 0), (0, 1)]), edges


def walls(vertices: np.ndarray, edges: np.ndarray, geometry: Geometry | Grid) -> Mesh:
    """Return contours, with material on their left, as walls taller than the rays or the grid reach."""
    if isinstance(geometry, Grid):
        half = abs(geometry.centre[2]) + geometry.voxel * geometry.shape[0]
    else:
        half = 2 * (np.abs(geometry.centre[:, 2]).max() + np.linalg.norm(geometry.row_step[0]) * geometry.detector[0])
        half += np.abs(geometry.source[:, 2]).max() * (np.ptp(vertices) if geometry.parallel else 2)
    a, b, count = *edges.T, len(vertices)
    faces = np.concatenate([np.column_stack([a, b, b + count]), np.column_stack([a, b + count, a + count])])
    return Mesh(np.concatenate([vertices - np.array([0, 0, half]), vertices + np.array([0, 0, half])]), faces)


def path_lengths(mesh: Mesh, geometry: Geometry, workers: Workers, stage: str | None = None) -> np.ndarray:
    """Like `project_mesh`, for a mesh that is known to be closed wherever the rays meet it."""
    matrices, out = geometry.matrices(), np.empty(geometry.shape, np.float32)
    rows, columns = np.ogrid[: geometry.detector[0], : geometry.detector[1]]
    first_ray = -geometry.source if geometry.parallel else geometry.corner - geometry.source
    hand = np.sign(np.sum(np.cross(geometry.column_step, geometry.row_step) * first_ray, axis=1))
    x, y, z = np.ascontiguousarray(mesh.vertices.T)

    def project(view: int) -> None:
        u, v, w = (line[0] * x + line[1] * y + line[2] * z + line[3] for line in matrices[view])
        sums, ray = np.zeros((*geometry.detector, 1)), first_ray[view]
        if geometry.parallel:
            points, mode, scale = np.column_stack([u, v, ray[0] * x + ray[1] * y + ray[2] * z]), LENGTHS, 1.0
        elif w.min() < 1e-4:
            raise GeometryError(f"in view {view} the mesh reaches the source; is it in mm?")
        else:
            down, across = geometry.row_step[view], geometry.column_step[view]
            points, mode = np.column_stack([u / w, v / w, 1 / w]), INVERSE_LENGTHS
            squares = (
                ray @ ray
                + rows * (2 * ray @ down + rows * (down @ down))
                + columns * (2 * ray @ across + columns * (across @ across))
            )
            scale = np.sqrt(squares + 2 * (down @ across) * rows * columns)
        rasterise(points, mesh.faces, mode, _NO_SHADES, sums)
        out[view] = np.maximum(hand[view] * sums[:, :, 0], 0) * scale

    def project_all(views: range) -> None:
        for view in views:
            project(view)

    size = max(1, min(200_000 // (len(mesh.faces) + out[0].size // 8), len(geometry) // workers.threads))
    workers.map(project_all, blocks(len(geometry), size), stage)
    return out


def voxelise(mesh: Mesh, grid: Grid, workers: Workers, samples: int = 3) -> np.ndarray:
    """Return the share of each voxel that lies inside a mesh: exact along x, from `samples` squared lines."""
    nz, ny, nx = grid.shape
    x, y, z = ((mesh.vertices - grid.origin) / grid.voxel).T
    shifts = (np.arange(samples) + 0.5) / samples - 0.5
    out = np.empty(grid.shape, np.float32)

    def fill(slab: range) -> None:
        sums = np.zeros((len(slab), ny, nx + 2))
        for dy, dz in itertools.product(shifts, shifts if nz > 1 else [0.0]):
            rasterise(np.column_stack([y - dy, z - dz - slab.start, x + 0.5]), mesh.faces, COVERAGE, _NO_SHADES, sums)
        share = np.cumsum(sums, axis=2)[:, :, :nx] / (samples ** (2 if nz > 1 else 1))
        out[slab.start : slab.stop] = np.clip(share, 0, 1)

    workers.map(fill, blocks(nz, max(1, min(-(-nz // workers.threads), 4_000_000 // (ny * nx)))))
    return out
