"""Connected regions of voxels, labelled in blocks and joined across them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hdrcore.inspection.blocks import VoxelBox, Voxels


class Labelled(NamedTuple):
    """A block's regions: a row for each, of `count, low, high, sum of places`; and the labels on its six sides."""

    box: VoxelBox
    rows: np.ndarray
    sides: list[tuple[np.ndarray, np.ndarray]]


def reach(voxels: Voxels, block: VoxelBox) -> VoxelBox:
    """Return a block with the first layer of the next ones, by which they are joined."""
    return voxels.clipped(VoxelBox(block.low, block.high + 1))


def label(mask: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the labels, from 1, of voxels that touch if only by a corner; and their number."""
    import cc3d

    if mask.all() or not mask.any():
        return mask.view(np.uint8), int(mask.flat[0])
    labels, count = cc3d.connected_components(np.ascontiguousarray(mask), return_N=True, binary_image=True)
    return labels, count


def labelled(mask: np.ndarray, block: VoxelBox) -> tuple[np.ndarray, Labelled]:
    """Return the labels of a mask on a block's `reach`, and what `Regions` needs of them."""
    import cc3d

    labels, count = label(mask)
    rows, own = np.zeros((count, 10)), labels[block.within(block)]
    rows[:, 1:4], rows[:, 4:7] = np.inf, -np.inf
    if count and mask.all():
        rows[0] = own.size, *block.low, *block.high, *own.size * (block.low + block.high - 1) / 2
    elif own.any():
        found = cc3d.statistics(np.ascontiguousarray(own), no_slice_conversion=True)
        there = np.flatnonzero(found["voxel_counts"][1:])
        counts, boxes = found["voxel_counts"][there + 1, None], found["bounding_boxes"][there + 1]
        places = found["centroids"][there + 1] + block.low
        rows[there] = np.hstack([counts, boxes[:, ::2] + block.low, boxes[:, 1::2] + block.low + 1, counts * places])
    return labels, Labelled(block, rows, [(labels.take(0, axis), labels.take(-1, axis)) for axis in range(3)])


class Regions:
    """The regions of a whole volume. Blocks are added in their order, and then joined.

    Attributes
    ----------
    starts
        What is added to a label of each block, less 1, to make it an index of `final`.
    final
        The region of each such label.
    counts, boxes, centres, closed
        Of each region: its voxels, their `[low, high]` and mean z, y, x, and whether they stay clear of the border.
    """

    def __init__(self, voxels: Voxels) -> None:
        self._voxels, self.starts = voxels, [0]
        self.final: np.ndarray = np.zeros(0, int)
        self._rows: list[np.ndarray] = []
        self._pairs = [np.zeros((2, 0), int)]
        self._waiting: dict[tuple[int, ...], tuple[np.ndarray, int]] = {}

    def add(self, block: Labelled) -> None:
        """Take the next block."""
        (low, high), start = block.box, self.starts[-1]
        for axis, (near, far) in enumerate(block.sides):
            if before := self._waiting.pop((axis, *low), None):
                both = np.unique(before[0][near > 0].astype(np.int64) << 32 | near[near > 0])
                self._pairs.append(np.array([(both >> 32) + before[1], (both & 0xFFFFFFFF) + start]) - 1)
            if high[axis] < self._voxels.grid.shape[axis]:
                self._waiting[axis, *np.where(np.arange(3) == axis, high, low)] = far, start
        self._rows.append(block.rows)
        self.starts.append(start + len(block.rows))

    def join(self) -> "Regions":
        """Merge the regions that meet across blocks."""
        rows, pairs = np.concatenate(self._rows), np.hstack(self._pairs)
        links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(rows),) * 2)
        count, self.final = connected_components(links, directed=False) if len(rows) else (0, np.zeros(0, int))
        sums, low, high = np.zeros((count, 4)), np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
        np.add.at(sums, self.final, rows[:, [0, 7, 8, 9]])
        np.minimum.at(low, self.final, rows[:, 1:4])
        np.maximum.at(high, self.final, rows[:, 4:7])
        self.counts, self.centres = sums[:, 0], sums[:, 1:] / sums[:, :1]
        self.boxes = np.stack([low, high], axis=1).astype(int)
        self.closed = ((low > 0) & (high < self._voxels.grid.shape) | (self._voxels.axes == 0)).all(axis=1)
        self._rows = []
        return self

    def of(self, labels: np.ndarray, block: int) -> np.ndarray:
        """Return the regions that labels of the block with this number belong to, and -1 for none."""
        return np.append(np.int32(-1), self.final[self.starts[block] : self.starts[block + 1]].astype(np.int32))[labels]
