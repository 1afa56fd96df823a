"""Some of a grid's voxels, held without the others."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from hdrcore.jit.simd import aligned_zeros
from hdrcore.jit.variation import CELL, copy_cells
from hdrcore.projection.pair import Pair
from hdrcore.threads import Workers, blocks

_STRIP = 2_000_000  # voxels that are laid out in full at a time, for the projector


class Band:
    """The cells, in the sense of `jit.variation`, that hold the `wanted` voxels and their neighbours.

    By default those are all. Whole volumes are `[y, x, z]`. `free` is 1 in the voxels that may change, and else 0.
    """

    def __init__(self, pair: Pair, workers: Workers, wanted: np.ndarray | None = None) -> None:
        self.pair, self.workers = pair, workers
        nz, ny, nx = pair.grid.shape
        wanted = as_lines(np.ones((ny, nx, nz), bool) if wanted is None else wanted)
        length = wanted.shape[2]
        inner = np.logical_or.reduceat(wanted, np.arange(0, length, CELL), axis=2)
        held = ndimage.binary_dilation(inner)
        numbers = np.pad(np.cumsum(held, dtype=np.int32).reshape(held.shape) * held, 1)
        a, b, c = (index + 1 for index in np.nonzero(held))
        own, self._places = numbers[a, b, c], np.column_stack([a - 1, b - 1, CELL * (c - 1)])
        ahead = [np.where(cells, cells, own) for cells in (numbers[a + 1, b, c], numbers[a, b + 1, c])]
        linked = np.where(numbers[a, b, c + 1], CELL, np.minimum(length - self._places[:, 2], CELL) - 1)
        links = np.column_stack([*ahead, numbers[a - 1, b, c], numbers[a, b - 1, c], linked])
        self.links = np.pad(links, [(1, 1), (0, 0)]).astype(np.int32)
        self.free = self.zeros()
        self.free[1:-1] = inner[held][:, None] & (self._places[:, 2:] + np.arange(CELL) < length)
        strips = blocks(ny, 16 * math.ceil(_STRIP / (16 * nx * nz)))
        self._strips: list[Any] = [(run, *map(int, np.searchsorted(a - 1, [run.start, run.stop]))) for run in strips]

    def zeros(self, *more: int) -> np.ndarray:
        """Return one array of empty cells, or several."""
        return aligned_zeros((*more, len(self.links), CELL))

    def take(self, volume: np.ndarray) -> np.ndarray:
        """Return a volume's cells."""
        cells = self.zeros()
        for planes, places, own in self._pieces(cells):
            part = np.ascontiguousarray(volume[planes.start : planes.stop], np.float32)
            copy_cells(as_lines(part), planes.start, places, own, False)
        return cells

    def put(self, cells: np.ndarray, volume: np.ndarray) -> None:
        """Write cells into a contiguous volume."""
        copy_cells(as_lines(volume), 0, self._places, cells[1:-1], True)

    def forward(self, cells: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return some projections of cells."""
        out = np.zeros((len(views), *self.pair.geometry.detector), np.float32)
        for planes, places, own in self._pieces(cells):
            copy_cells(as_lines(strip := self._strip(planes)), planes.start, places, own, True)
            self.pair.forward(strip, planes, views, out, self.workers)
        return out

    def adjoint(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return the cells of the back-projection of some views."""
        cells = self.zeros()
        for planes, places, own in self._pieces(cells):
            self.pair.adjoint(values, views, planes, strip := self._strip(planes), self.workers)
            copy_cells(as_lines(strip), planes.start, places, own, False)
        return cells

    def _pieces(self, cells: np.ndarray) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        for planes, first, last in self._strips:
            if first < last:
                yield planes, self._places[first:last], cells[1 + first : 1 + last]

    def _strip(self, planes: range) -> np.ndarray:
        nz, _, nx = self.pair.grid.shape
        return np.zeros((len(planes), nx, nz), np.float32)


def as_lines(volume: np.ndarray) -> np.ndarray:
    """Return a `[y, x, z]` volume with a long last axis: that of a slice is x."""
    return volume.reshape(len(volume), 1, -1) if volume.shape[2] == 1 else volume
