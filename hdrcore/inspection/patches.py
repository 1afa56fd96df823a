"""Patches of a surface: its points in one cell that face one way. Their means are steadier than single points."""

from typing import NamedTuple

import numpy as np

from hdrcore.inspection.surface import CHUNK, SurfaceMesh
from hdrcore.threads import blocks

SIDE = 4
"""Of the patches whose means stand for a surface where its extremes count, in voxels."""


class Patches(NamedTuple):
    """The patch of each point, and the number of points in each patch."""

    owners: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, normals: np.ndarray, side: float = SIDE) -> "Patches":
        """Group points, which are in voxels."""
        keys = np.empty(len(points), np.int64)
        for run in blocks(len(points), CHUNK):
            cells, own = ((points[run.start : run.stop] + 1) // side).astype(np.int64), normals[run.start : run.stop]
            ways = np.hstack([own, -own]).argmax(axis=1)
            keys[run.start : run.stop] = cells[:, 2] << 43 | cells[:, 1] << 23 | cells[:, 0] << 3 | ways
        ordered = np.sort(keys)
        index = np.searchsorted(ordered[np.append(True, ordered[1:] != ordered[:-1])], keys).astype(np.int32)
        return cls(index, np.bincount(index))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return each patch's mean of the values that are not NaN, or NaN if those are under half."""
        if values.ndim > 1:
            return np.column_stack([self.means(column) for column in values.T])
        known = np.isfinite(values)
        counts = np.bincount(self.owners[known], minlength=len(self.counts))
        sums = np.bincount(self.owners[known], values[known], len(self.counts))
        return np.where(2 * counts >= self.counts, sums / np.maximum(counts, 1), np.nan)

    def steady(self, values: np.ndarray) -> np.ndarray:
        """Return the `means`, with NaN for patches that are mere scraps, unless there are no others."""
        means = self.means(values)
        if not (known := np.isfinite(means)).any():
            return means
        return np.where(self.counts >= 0.4 * np.quantile(self.counts[known], 0.9), means, np.nan)


def sketched(skin: SurfaceMesh, most: int) -> tuple[Patches, np.ndarray]:
    """Return patches, and at most so many faces between them: a light copy of the surface, for pictures."""
    if len(skin.faces) <= most:
        return Patches(np.arange(len(skin.points)), np.ones(len(skin.points), int)), skin.faces
    side = np.sqrt(len(skin.faces) / most)
    while True:
        patches, found = Patches.of(skin.points, skin.normals, side), []
        for run in blocks(len(skin.faces), CHUNK):
            faces = patches.owners[skin.faces[run.start : run.stop]]
            found.append(faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)])
        if (count := sum(map(len, found))) <= most:
            return patches, np.concatenate(found)
        side *= 1.05 * np.sqrt(count / most)
