"""A narrow band: some of a grid's voxels, held without the others, and projected as if the others were empty."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from hdrcore.jit.simd import aligned_zeros
from hdrcore.jit.variation import CELL, copy_cells
from hdrcore.projection.pair import Pair
from hdrcore.threads import Workers, blocks

_STRIP_VOXELS = 2_000_000  # So many are laid out in full at a time, for the projector.


class Band:
    """The cells, in the sense of `jit.variation`, that hold the `wanted` voxels and their neighbours.

    By default those are all. Whole volumes are `[y, x, z]`. `free` is 1 in the voxels that may change, and else 0.
    """

    def __init__(self, pair: Pair, workers: Workers, wanted: np.ndarray | None = None) -> None:
        self.pair = pair
        self.workers = workers
        nz, ny, nx = pair.grid.shape
        wanted = as_lines(np.ones((ny, nx, nz), bool) if wanted is None else wanted)
        length = wanted.shape[2]
        wanted_cells = np.logical_or.reduceat(wanted, np.arange(0, length, CELL), axis=2)
        held = ndimage.binary_dilation(wanted_cells)
        y, x, cell = np.nonzero(held)
        self._places = np.column_stack([y, x, CELL * cell])  # each cell's first voxel
        self.links = _links(held, length)
        self.free = self.zeros()
        within_grid = self._places[:, 2:] + np.arange(CELL) < length
        self.free[1:-1] = wanted_cells[held][:, None] & within_grid
        self._strips: list[tuple[range, int, int]] = []  # a run of planes, and the run of cells that lie in it
        for planes in blocks(ny, 16 * math.ceil(_STRIP_VOXELS / (16 * nx * nz))):
            first, last = np.searchsorted(y, [planes.start, planes.stop])
            self._strips.append((planes, int(first), int(last)))

    def zeros(self, *more: int) -> np.ndarray:
        """Return one array of empty cells, or several."""
        return aligned_zeros((*more, len(self.links), CELL))

    def take(self, volume: np.ndarray) -> np.ndarray:
        """Return a volume's cells."""
        cells = self.zeros()
        for planes, places, strip_cells in self._pieces(cells):
            part = np.ascontiguousarray(volume[planes.start : planes.stop], np.float32)
            copy_cells(as_lines(part), planes.start, places, strip_cells, False)
        return cells

    def put(self, cells: np.ndarray, volume: np.ndarray) -> None:
        """Write cells into a contiguous volume."""
        copy_cells(as_lines(volume), 0, self._places, cells[1:-1], True)

    def forward(self, cells: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return some projections of cells."""
        out = np.zeros((len(views), *self.pair.geometry.detector), np.float32)
        for planes, places, strip_cells in self._pieces(cells):
            strip = self._strip(planes)
            copy_cells(as_lines(strip), planes.start, places, strip_cells, True)
            self.pair.forward(strip, planes, views, out, self.workers)
        return out

    def adjoint(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return the cells of the back-projection of some views."""
        cells = self.zeros()
        for planes, places, strip_cells in self._pieces(cells):
            strip = self._strip(planes)
            self.pair.adjoint(values, views, planes, strip, self.workers)
            copy_cells(as_lines(strip), planes.start, places, strip_cells, False)
        return cells

    def _pieces(self, cells: np.ndarray) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """Yield the planes of each strip that has cells, the places of those cells, and their values."""
        for planes, first, last in self._strips:
            if first < last:
                yield planes, self._places[first:last], cells[1 + first : 1 + last]

    def _strip(self, planes: range) -> np.ndarray:
        nz, _, nx = self.pair.grid.shape
        return np.zeros((len(planes), nx, nz), np.float32)


def as_lines(volume: np.ndarray) -> np.ndarray:
    """Return a `[y, x, z]` volume with a long last axis: that of a slice is x."""
    return volume.reshape(len(volume), 1, -1) if volume.shape[2] == 1 else volume


def _links(held: np.ndarray, length: int) -> np.ndarray:
    """Return the neighbours of each `held` cell, as `jit.variation` takes them. A line has `length` voxels."""
    # Cells are numbered from 1, so that 0 stands for one that is not held.
    numbers = np.pad(np.cumsum(held, dtype=np.int32).reshape(held.shape) * held, 1)
    y, x, z = (index + 1 for index in np.nonzero(held))
    itself = numbers[y, x, z]
    following = [np.where(cells, cells, itself) for cells in (numbers[y + 1, x, z], numbers[y, x + 1, z])]
    preceding = [numbers[y - 1, x, z], numbers[y, x - 1, z]]
    voxels = np.minimum(length - CELL * (z - 1), CELL)
    voxels_with_a_next = np.where(numbers[y, x, z + 1], CELL, voxels - 1)
    links = np.column_stack([*following, *preceding, voxels_with_a_next])
    return np.pad(links, [(1, 1), (0, 0)]).astype(np.int32)
