"""Open voids: air that lies within the CAD model's material, and reaches the outside."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from hdrcore.geometry.grid import part_of
from hdrcore.inspection.blocks import VoxelBox, Voxels
from hdrcore.inspection.levels import MaterialLevels
from hdrcore.inspection.regions import Labelled, Regions, label, labelled, reach
from hdrcore.meshes.mesh import Mesh
from hdrcore.projection.mesh import voxelise
from hdrcore.threads import Workers

_SAMPLES = 20_000  # of a block's voxels, among which the widest place is sought


class Gap(NamedTuple):
    """An open void, in voxels: its x, y and z, the diameter of the largest ball in it, and its volume."""

    centre: np.ndarray
    width: float
    volume: float


def find_gaps(
    voxels: Voxels, levels: MaterialLevels, air: Regions, pores: np.ndarray, cad: Mesh, walls: np.ndarray
) -> list[Gap]:
    """Return the gaps. `pores` marks the regions of air that are none, and `walls` are the points deep in the model."""
    if not len(walls):
        return []
    tree, regions, blocks = KDTree(walls), Regions(voxels), voxels.blocks
    around = VoxelBox(walls.min(axis=0)[::-1], walls.max(axis=0)[::-1]).grown(voxels.side // 2)

    def work(number: int) -> tuple[Labelled, np.ndarray, np.ndarray]:
        block, box = blocks[number], reach(voxels, blocks[number])
        found, lack = np.zeros(box.high - box.low, bool), np.zeros(0)
        if ((box.high > around.low) & (box.low < around.high)).all():
            outer = box.grown(voxels.axes)
            model = voxelise(cad, part_of(voxels.grid, *map(range, *outer)), Workers(), 2)
            outside = levels.margin(box, voxels.rungs(box, {levels.first})) <= 0
            outside &= ~np.append(pores, True)[air.of(label(outside)[0], number)]
            # A surface that merely lies a voxel or so too deep is a deviation, not a void.
            found = outside & ndimage.minimum_filter(model > 0.9, 3, mode="nearest")[box.within(outer)]
            lack = model[box.within(outer)] * outside
        labels, own = labelled(found, block)
        if not len(own.rows):
            return own, np.zeros(0), np.zeros((0, 4), int)
        core, places = block.within(block), np.argwhere(found)
        near = np.where(found, labels, ndimage.maximum_filter(labels, 5))
        volumes = np.bincount(near[core].ravel(), lack[core].ravel(), len(own.rows) + 1)[1:]
        numbers = labels[found]
        some = np.union1d(np.arange(0, len(places), 1 + len(places) // _SAMPLES), np.unique(numbers, True)[1])
        return own, volumes, np.column_stack([numbers, (places + box.low)[:, ::-1]])[some]

    results = voxels.workers.map(work, range(len(blocks)), "Finding open voids")
    for own, *_ in results:
        regions.add(own)
    volumes = np.bincount(regions.join().final, np.concatenate([each[1] for each in results]), len(regions.counts))
    owners = np.concatenate([regions.of(each[2][:, 0], number) for number, each in enumerate(results)])
    places = np.concatenate([each[2][:, 1:] for each in results])
    order = np.lexsort((-tree.query(places)[0], owners))
    steps = np.linspace(-0.5, 0.5, 7)
    nudges = np.stack(np.meshgrid(steps, steps, steps * voxels.axes[0]), axis=-1).reshape(-1, 3)
    gaps = []
    for k, best in enumerate(places[order[np.unique(owners[order], return_index=True)[1]]]):
        # The mean over a ring's worth of points is steadier than the single nearest.
        count = int(np.clip(2 * np.pi * tree.query(best)[0], 4, 60))
        radius = tree.query(best + nudges, [*range(1, min(count, tree.n) + 1)])[0].mean(axis=1).max()
        gaps.append(Gap(regions.centres[k, ::-1], 2 * float(radius), float(volumes[k])))
    return gaps
