"""A part's surface, as compact arrays in voxels. Only it is held in memory; the volume passes through in blocks.

This is the surface determination that inspection measures by. Marching cubes gives the topology, and each point then
moves to the edge that lies half-way between the levels on its two sides: a local ISO-50.
For one global threshold, see `isosurface.py`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdrcore.inspection.blocks import VoxelBox, Voxels
from hdrcore.inspection.isosurface import marching_cubes
from hdrcore.inspection.levels import MaterialLevels
from hdrcore.inspection.regions import Labelled, Regions, labelled, reach
from hdrcore.jit.edges import REACH, find_edges
from hdrcore.memory import give_back, require
from hdrcore.threads import blocks

POINT_BYTES = 125
"""What each point of the surface takes while it is measured."""

CHUNK = 200_000
"""Points or faces that are worked on at a time."""

_THIN = 0.8  # A wall too thin to reach the material's level is taken to reach this share of it.
_BESIDE_INSERTS = 1.25  # And beside a denser material, the level is at most this share.


@dataclass
class SurfaceMesh:
    """A closed surface.

    Attributes
    ----------
    points, normals, faces
        `[point, xyz]`, in voxels from the first one; out of the material; and counter-clockwise from there.
    air
        The region of air that each point borders. It is -1 on the lids that close the part at the grid's border.
    lift
        How far each point lies outside the face of its voxel.
    blur
        The deviation of the edges' blur, in voxels.
    """

    points: np.ndarray
    normals: np.ndarray
    faces: np.ndarray
    air: np.ndarray
    lift: np.ndarray
    blur: float = 0.0

    @cached_property
    def volume(self) -> float:
        """The voxels of material."""
        middle, total = self.points[0].astype(float), 0.0
        for run in blocks(len(self.faces), CHUNK):
            a, b, c = (self.points[corner] - middle for corner in self.faces[run.start : run.stop].T)
            total += np.einsum("ij,ij", a, np.cross(b, c)) / 6
        return float(total)

    @cached_property
    def size(self) -> float:
        """The longest side of the part's box, in voxels."""
        return max(float(np.ptp(self.points[:, axis])) for axis in range(3))

    def areas(self, which: np.ndarray) -> np.ndarray:
        """Return the area that some points stand for. A slanting surface crosses more edges of the grid."""
        return 1 / np.abs(self.normals[which]).sum(axis=1)


class _Piece(NamedTuple):
    """A block's share of a skin. `seam` lists the points that other blocks may have too, and `keys` names them."""

    skin: SurfaceMesh
    seam: np.ndarray
    keys: np.ndarray
    blurs: np.ndarray


def find_surface(
    voxels: Voxels, levels: MaterialLevels, room: int, material: int = 0
) -> tuple[SurfaceMesh | None, Regions, Regions]:
    """Return a material's surface, the regions outside it, and for the lightest one those that dip under its level."""
    air, dips, pieces, count = Regions(voxels), Regions(voxels), {}, 0

    def work(block: VoxelBox) -> tuple[_Piece | None, Labelled, Labelled]:
        return _in_block(voxels, levels, material, block)

    for number, (piece, outside, faint) in enumerate(voxels.workers.each(work, voxels.blocks, "Finding the surface")):
        air.add(outside)
        dips.add(faint)
        if piece:
            pieces[number], count = piece, count + len(piece.skin.points)
            way_out = "raise --memory, or measure a region or larger voxels"
            require(POINT_BYTES * count, f"the surface, which has {count} points so far,", way_out, room)
    if not pieces:
        return None, air, dips
    air.join()
    for number, piece in pieces.items():
        piece.skin.air = air.of(piece.skin.air, number)
    skin = _welded(list(pieces.values()))
    # A slope is taken over a whole voxel, which adds a twelfth to the variance that it shows.
    skin.blur = float(np.sqrt(max(skin.blur**2 - 1 / 12, 0.1)))
    return skin, air, dips.join()


def profile_spread(levels: MaterialLevels) -> float:
    """Return how far to each side the profiles across an edge are averaged, in voxels. A quiet scan needs none."""
    return 0.0 if levels.roughness < 0.02 else min(15 * levels.roughness, 1.5)


def _in_block(
    voxels: Voxels, levels: MaterialLevels, material: int, block: VoxelBox
) -> tuple[_Piece | None, Labelled, Labelled]:
    box, guide = reach(voxels, block), max(levels.first, 1)
    outer = box.grown((REACH + 2) * voxels.axes)
    wide = voxels.rungs(outer, {0, guide, *levels.rungs})
    rungs = {rung: values[box.within(outer)] for rung, values in wide.items()}
    margin = levels.margin(box, rungs, material)
    labels, air = labelled(outside := margin <= 0, block)
    dips = air if material or outside.all() else labelled(outside | levels.dips(box, rungs), block)[1]
    lids = np.column_stack([block.low == 0, block.high == voxels.grid.shape]).astype(int)
    if outside.all() or not (outside.any() or lids.any()):
        return None, air, dips

    # The topology comes from the mask alone, so each vertex lies in the middle of an edge between two voxels.
    solid = np.pad(~outside, lids)
    middles, faces = marching_cubes(solid.astype(np.float32), 0.5)
    low, high = np.floor(middles).astype(int), np.ceil(middles).astype(int)
    rising = solid[tuple(low.T)][:, None]
    inner, beyond = np.where(rising, low, high) - lids[:, 0], np.where(rising, high, low) - lids[:, 0]
    own = ((beyond >= 0) & (beyond < margin.shape)).all(axis=1)
    within, without = margin[tuple(inner[own].T)], margin[tuple(beyond[own].T)]
    share, regions = np.full(len(own), 0.5), np.zeros(len(own), np.int32)
    share[own], regions[own] = np.clip(within / (within - without), 0.02, 0.98), labels[tuple(beyond[own].T)]
    normals = np.ascontiguousarray((beyond - inner)[:, ::-1], float)
    points = (inner + box.low)[:, ::-1] + share[:, None] * normals

    turned, found = normals[own], np.empty((np.count_nonzero(own), 2))
    limits, local = _limits(levels, material, points[own]), np.ascontiguousarray(points[own] - outer.low[::-1])
    find_edges(wide[0], wide[guide], limits, profile_spread(levels), local, turned, found)
    lift = np.zeros(len(own))
    lift[own] = (share[own] - 0.5) * np.sum(normals[own] * turned, axis=1)
    normals[own] = turned
    if material or levels.fixed is None:
        points[own] = np.clip(points[own] + found[:, :1] * turned, -0.45, voxels.whole.high[::-1] - 0.55)
        lift[own] += found[:, 0]

    seam = np.flatnonzero(((middles == 0) | (middles == np.subtract(solid.shape, 1))).any(axis=1))
    keys = np.ravel_multi_index(tuple((inner + beyond + 2 * box.low + 1)[seam].T), 2 * voxels.whole.high + 1)
    skin = SurfaceMesh(points.astype("f4"), normals.astype("f4"), faces.astype(np.int32), regions, lift.astype("f2"))
    return _Piece(skin, seam, keys, found[::16, 1].copy()), air, dips


def _limits(levels: MaterialLevels, material: int, points: np.ndarray) -> np.ndarray:
    """Return the least and the most that the level inside an edge is taken to be, at each point."""
    solid = np.full(len(points), levels.denser[material - 1]) if material else levels.at(points, levels.solid)
    most = _BESIDE_INSERTS if material < len(levels.denser) else 1e6
    return levels.gray.air + np.outer(solid.astype(float) - levels.gray.air, [_THIN, most])


def _welded(pieces: list[_Piece]) -> SurfaceMesh:
    """Join the blocks' surfaces. Of the points that several have, the first is kept."""
    starts = np.cumsum([0, *(len(piece.skin.points) for piece in pieces)])
    seam = np.concatenate([piece.seam + start for piece, start in zip(pieces, starts, strict=False)])
    _, first, same = np.unique(np.concatenate([piece.keys for piece in pieces]), return_index=True, return_inverse=True)
    kept = np.ones(starts[-1], bool)
    kept[seam] = seam == seam[first[same]]
    numbers, arrays = np.cumsum(kept, dtype=np.int32) - 1, {}
    numbers[seam] = numbers[seam[first[same]]]
    for name in ("faces", "points", "normals", "air", "lift"):
        parts = []
        for piece, start, end in zip(pieces, starts, starts[1:], strict=False):
            part = vars(piece.skin).pop(name)
            parts.append(numbers[start:end][part] if name == "faces" else part[kept[start:end]])
        arrays[name] = np.concatenate(parts)
        del parts
        give_back()
    blurs = np.concatenate([piece.blurs for piece in pieces])
    return SurfaceMesh(**arrays, blur=float(np.nanmedian(blurs)) if np.isfinite(blurs).any() else 0.5)
