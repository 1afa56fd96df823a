"""Reading a volume in blocks, and smoothing them. Boxes are in voxels, and run z, y, x."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdrcore.frames import finite
from hdrcore.geometry import Grid
from hdrcore.io.volumes import Sliceable
from hdrcore.jit.smoothing import binomial
from hdrcore.threads import Workers

STEPS = (1, 1, 2, 2, 4)
"""The ladder of smoothing. Each rung is the one before, filtered with taps so far apart; rung 0 is the volume."""

VOXEL_BYTES = 44
"""What the work on a block holds for each voxel of it and of its halo."""


def variance_of(rung: int) -> float:
    """Return the variance of a rung's blur, in voxels squared."""
    return sum(step**2 for step in STEPS[:rung]) / 2


class VoxelBox(NamedTuple):
    """The voxels from `low` up to, but without, `high`."""

    low: np.ndarray
    high: np.ndarray

    def grown(self, by: int | np.ndarray) -> "VoxelBox":
        """Return the box with a margin."""
        return VoxelBox(self.low - by, self.high + by)

    def within(self, outer: "VoxelBox") -> tuple[slice, ...]:
        """Return where the box lies in the array of a larger one."""
        return tuple(map(slice, self.low - outer.low, self.high - outer.low))

    @property
    def key(self) -> tuple[int, ...]:
        """The box, as a key of a dict."""
        return (*self.low.tolist(), *self.high.tolist())


@dataclass(frozen=True)
class Voxels:
    """A volume, in memory or on disk, and the blocks of `side` voxels in which it is worked on."""

    values: Sliceable
    grid: Grid
    workers: Workers
    side: int = 128

    @property
    def axes(self) -> np.ndarray:
        """1 for each axis that the part extends along. A single slice has two."""
        return np.array([self.grid.shape[0] > 1, 1, 1], int)

    @property
    def dimensions(self) -> int:
        """3, or 2 for a single slice."""
        return int(self.axes.sum())

    @property
    def whole(self) -> VoxelBox:
        """All voxels."""
        return VoxelBox(np.zeros(3, int), np.array(self.grid.shape))

    @property
    def blocks(self) -> list[VoxelBox]:
        """The blocks, with x running fastest."""
        side = self.side * (1 if self.dimensions == 3 else 8)
        starts = itertools.product(*(range(0, count, side) for count in self.grid.shape))
        return [self.clipped(VoxelBox(np.array(low), np.add(low, side))) for low in starts]

    def clipped(self, box: VoxelBox) -> VoxelBox:
        """Return what the volume has of a box."""
        return VoxelBox(np.maximum(box.low, 0), np.minimum(box.high, self.grid.shape))

    def read(self, box: VoxelBox) -> np.ndarray:
        """Return a box as float32. The outer voxels go on beyond the volume."""
        inner = self.clipped(box)
        values = finite(
            np.ascontiguousarray(self.values[inner.within(self.whole)], np.float32), "a block of the volume"
        )
        return np.pad(values, np.column_stack([inner.low - box.low, box.high - inner.high]), mode="edge")

    def rungs(self, box: VoxelBox, wanted: set[int]) -> dict[int, np.ndarray]:
        """Return a box on some rungs of smoothing. A voxel's value is the same in whichever box it is read."""
        outer = box.grown(sum(STEPS[: max(wanted)]) * self.axes)
        values, found = self.read(outer), {}
        spare = np.empty_like(values)
        for rung in range(max(wanted) + 1):
            for stride in values.strides[3 - self.dimensions :] if rung else ():
                binomial(values.reshape(-1), STEPS[rung - 1] * stride // values.itemsize, spare.reshape(-1))
                values, spare = spare, values
            if rung in wanted:
                found[rung] = values[box.within(outer)].copy()
        return found

    def to_mm(self, points: np.ndarray) -> np.ndarray:
        """Return `[point, xyz]` in voxels as places in the volume's frame."""
        return self.grid.origin + np.asarray(points, float) * self.grid.voxel

    def thumbnail(self, most: int) -> tuple[np.ndarray, Grid]:
        """Return at most about so many voxels, evenly spread, and their grid."""
        step = max(1, int(np.ceil((np.prod(self.grid.shape, dtype=float) / most) ** (1 / self.dimensions))))
        first = np.minimum(step // 2, self.whole.high - 1)

        def sampled(z: int) -> np.ndarray:
            plane = self.read(VoxelBox(np.array([z, 0, 0]), np.array([z + 1, *self.grid.shape[1:]])))[0]
            return plane[first[1] :: step, first[2] :: step].copy()

        values = np.array(Workers(self.workers.threads).map(sampled, range(first[0], self.grid.shape[0], step)))
        middle = first + (np.array(values.shape) - 1) * step / 2
        return values, Grid(values.shape, self.grid.voxel * step, self.to_mm(middle[::-1]).tolist())
