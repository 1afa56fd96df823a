"""Exact path lengths through closed meshes and contours, and their voxels."""

import itertools
import math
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
_LEAST_DEPTH = 1e-4  # A vertex at a smaller projective depth lies at the source, or behind it.
_WORK_A_TASK = 200_000  # faces times views; eight pixels count as one face
_SLAB_VOXELS = 4_000_000  # The most that a thread fills at a time.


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
    loops = [numbers("a contour", contour) for contour in contours]
    if not loops or any(loop.ndim != 2 or loop.shape[1] != 2 or len(loop) < 3 for loop in loops):
        raise InputError("contours must be a list of arrays of three or more (x, y) points")
    _orient(loops)
    return path_lengths(walls(*outline(loops), geometry), geometry, Workers.of(threads))


def _orient(loops: list[np.ndarray]) -> None:
    """Reverse loops in the list as needed, so that each has material on its left: holes run clockwise."""
    from skimage.measure import points_in_poly

    for k, loop in enumerate(loops):
        enclosing = sum(points_in_poly(loop, outer).all() for outer in loops if outer is not loop)
        is_hole = enclosing % 2 == 1
        x, y = loop.T
        anticlockwise = np.sum(x * np.roll(y, -1) - y * np.roll(x, -1)) > 0
        if anticlockwise == is_hole:
            loops[k] = loop[::-1]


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
    a, b = edges.T
    count = len(vertices)
    faces = np.concatenate([np.column_stack([a, b, b + count]), np.column_stack([a, b + count, a + count])])
    return Mesh(np.concatenate([vertices - np.array([0, 0, half]), vertices + np.array([0, 0, half])]), faces)


def path_lengths(mesh: Mesh, geometry: Geometry, workers: Workers, stage: str | None = None) -> np.ndarray:
    """Like `project_mesh`, for a mesh that is known to be closed wherever the rays meet it."""
    matrices = geometry.matrices()
    out = np.empty(geometry.shape, np.float32)
    rows, columns = np.ogrid[: geometry.detector[0], : geometry.detector[1]]
    first_ray = -geometry.source if geometry.parallel else geometry.corner - geometry.source
    handedness = np.sign(np.sum(np.cross(geometry.column_step, geometry.row_step) * first_ray, axis=1))
    x, y, z = np.ascontiguousarray(mesh.vertices.T)

    def project(view: int) -> None:
        u, v, w = (line[0] * x + line[1] * y + line[2] * z + line[3] for line in matrices[view])
        sums = np.zeros((*geometry.detector, 1))
        ray = first_ray[view]
        if geometry.parallel:
            points = np.column_stack([u, v, ray[0] * x + ray[1] * y + ray[2] * z])
            mode = LENGTHS
            scale = 1.0
        elif w.min() < _LEAST_DEPTH:
            raise GeometryError(f"in view {view} the mesh reaches the source; is it in mm?")
        else:
            down = geometry.row_step[view]
            across = geometry.column_step[view]
            points = np.column_stack([u / w, v / w, 1 / w])
            mode = INVERSE_LENGTHS
            squares = (
                ray @ ray
                + rows * (2 * ray @ down + rows * (down @ down))
                + columns * (2 * ray @ across + columns * (across @ across))
            )
            scale = np.sqrt(squares + 2 * (down @ across) * rows * columns)
        rasterise(points, mesh.faces, mode, _NO_SHADES, sums)
        out[view] = np.maximum(handedness[view] * sums[:, :, 0], 0) * scale

    def project_all(views: range) -> None:
        for view in views:
            project(view)

    work_a_view = len(mesh.faces) + out[0].size // 8
    size = max(1, min(_WORK_A_TASK // work_a_view, len(geometry) // workers.threads))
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

    slices = min(math.ceil(nz / workers.threads), _SLAB_VOXELS // (ny * nx))
    workers.map(fill, blocks(nz, max(1, slices)))
    return out
