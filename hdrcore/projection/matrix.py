"""The projection matrix, or system matrix, written out as a sparse array."""

import math

import numpy as np
from scipy import sparse

from hdrcore.errors import GeometryError, check_choice
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.views import checked_grid
from hdrcore.jit.matrix import matrix_rows
from hdrcore.memory import budget, require
from hdrcore.projection.siddon import ray_table
from hdrcore.threads import Workers, blocks

_BLOCK = 4096  # rays in a task
_TRIAL_RAYS = 1000  # The matrix's size is estimated from so many, before any of it is made.
_INT32_LIMIT = 2**31  # From here on, indices take eight bytes.


def projection_matrix(
    geometry: Geometry,
    grid: Grid,
    *,
    weighting: str = "length",
    memory: str | float | None = None,
    threads: int | None = None,
) -> sparse.csr_array:
    """Return the float32 matrix that takes a flattened `[z, y, x]` volume to flattened projections.

    Parameters
    ----------
    weighting : {"length", "hit", "area"}
        An entry is the ray's length in the voxel in mm, as in `project`; or 1 if the ray meets the voxel; or
        the voxel's area within the pixel's beam, over the beam's width. The last two are for a single slice.
    memory : size, optional
        Such as "2GB". A larger matrix is refused at once. By default, a safe share of the machine's.
    """
    grid = checked_grid(geometry, grid)
    check_choice("weighting", weighting, ("length", "hit", "area"))
    if weighting != "length" and (geometry.detector[0] > 1 or grid.shape[0] > 1):
        raise GeometryError(f"the {weighting!r} weighting is for one detector row and one slice")
    workers = Workers.of(threads)
    nz, ny, nx = grid.shape
    shape = (math.prod(geometry.shape), nz * ny * nx)
    layout = np.array([[0, 0, 0], [nx, ny, nz], [1, nx, nx * ny]])
    rays, behind = ray_table(geometry, grid)

    def rows(numbers: np.ndarray, starts: np.ndarray, columns: np.ndarray, data: np.ndarray) -> None:
        matrix_rows(rays, behind, layout, geometry.detector, weighting == "area", numbers, starts, columns, data)

    def count(numbers: np.ndarray) -> np.ndarray:
        counts = np.empty(len(numbers), np.int64)
        rows(numbers, counts, np.empty(0, np.int32), np.empty(0, np.float32))
        return counts

    entries = count(np.random.default_rng(0).integers(0, shape[0], _TRIAL_RAYS)).mean() * shape[0]
    entry_bytes = 8 if max(entries, *shape) < _INT32_LIMIT else 12
    size = entries * entry_bytes + 24 * shape[0]
    what = f"a {shape[0]} x {shape[1]} matrix of {entries:.2g} entries"
    require(size, what, "use projection_operator, which stores none", budget(memory))

    runs = blocks(shape[0], _BLOCK)
    starts = np.cumsum(np.concatenate([[0], *workers.map(lambda run: count(np.array(run)), runs)]))
    index = np.int32 if max(starts[-1], *shape) < _INT32_LIMIT else np.int64
    columns = np.empty(starts[-1], index)
    data = np.empty(starts[-1], np.float32)
    if len(data):
        workers.map(lambda run: rows(np.array(run), starts[run.start : run.stop], columns, data), runs)
    if weighting == "hit":
        data[:] = 1
    else:
        data *= np.float32(grid.voxel)
    matrix = sparse.csr_array((data, columns, starts.astype(index)), shape)
    matrix.sort_indices()
    return matrix
