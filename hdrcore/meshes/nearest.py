"""Exact distances from a mesh."""

import math

import numpy as np

from hdrcore.jit.closest import LEAF, closest_faces
from hdrcore.meshes.mesh import Mesh, area_vectors, unit
from hdrcore.threads import Workers, blocks


class Nearest:
    """Finds the closest face of a mesh, which need not be closed, in a bounding volume hierarchy."""

    def __init__(self, mesh: Mesh) -> None:
        areas = area_vectors(mesh.vertices, mesh.faces)
        depth = max(0, math.ceil(math.log2(len(areas) / LEAF)))
        usable = np.flatnonzero(areas.any(axis=1)) if areas.any() else np.arange(len(areas))
        # Faces are repeated until they fill every leaf of the tree.
        order = _tree_order(mesh, usable[np.arange(LEAF << depth) % len(usable)], depth)
        self._corners = mesh.vertices[mesh.faces[order].ravel()]
        self._normals = unit(areas)[order]
        self._boxes = _bounding_boxes(self._corners, depth)

    def __call__(self, points: np.ndarray, workers: Workers | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's distance, positive in the air, and the normal of the closest face."""
        points = np.ascontiguousarray(points, float)
        distances = np.full(len(points), np.nan)
        faces = np.zeros(len(points), np.int64)

        def find(run: range) -> None:
            part = slice(run.start, run.stop)
            closest_faces(points[part], self._corners, self._normals, self._boxes, distances[part], faces[part])

        (workers or Workers()).map(find, blocks(len(points), 20_000))
        return distances, self._normals[faces]


def _tree_order(mesh: Mesh, faces: np.ndarray, depth: int) -> np.ndarray:
    """Return indices of faces in the order of the leaves. Each node's faces are halved along their longest side."""
    centres = mesh.vertices[mesh.faces].mean(axis=1)
    for level in range(depth):
        faces = faces.reshape(1 << level, -1)
        count = faces.shape[1]
        longest = np.ptp(centres[faces[:, :: 1 + count // 64]], axis=1).argmax(axis=1)
        faces = np.take_along_axis(faces, np.argpartition(centres[faces, longest[:, None]], count // 2), 1)
    return faces.ravel()


def _bounding_boxes(corners: np.ndarray, depth: int) -> np.ndarray:
    """Return `[node, (low, high), xyz]`. The root is node 1, and node n has the children 2n and 2n + 1."""
    boxes = np.zeros((2 << depth, 2, 3))
    points = corners
    for level in range(depth, -1, -1):
        nodes = 1 << level
        points = points.reshape(nodes, -1, 3)
        boxes[nodes : 2 * nodes] = np.stack([points.min(axis=1), points.max(axis=1)], axis=1)
        points = boxes[nodes : 2 * nodes]
    return boxes
