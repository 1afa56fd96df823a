"""Splitting the long edges of a mesh or a contour, so that it stays closed."""

import numpy as np

_MOST_FACES = 3_000_000  # Edges are left longer than was asked, rather than make about so many faces.


def refined(vertices: np.ndarray, faces: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Halve edges until none is over `longest`. Faces have three vertices, or two in a contour.

    Each face is cut at its own longest edge, and both faces at an edge share the new vertex.
    """
    # The edges that have been cut, in order, and the vertex in the middle of each.
    known_edges = np.empty(0, np.int64)
    known_middles = np.empty(0, np.int64)
    corners = faces.shape[1]
    while True:
        ends = np.roll(faces, -1, axis=1)
        lengths = np.linalg.norm(vertices[faces] - vertices[ends], axis=2)
        if not len(known_edges):  # Stay within the limit by stopping at a length, which all neighbours agree on.
            longest = max(longest, float(np.sqrt(np.sum(lengths.min(axis=1) * lengths.max(axis=1)) * 8 / _MOST_FACES)))
        cut = lengths.max(axis=1) > longest
        if not cut.any():
            return vertices, faces
        # Each face is turned so that its longest edge comes first. An edge is its two vertices, packed in one integer.
        turned = np.take_along_axis(
            faces[cut], (lengths[cut].argmax(axis=1)[:, None] + np.arange(corners)) % corners, 1
        )
        edges = turned[:, :2].min(axis=1) << 32 | turned[:, :2].max(axis=1)
        fresh = np.setdiff1d(edges, known_edges)
        known_edges = np.r_[known_edges, fresh]
        known_middles = np.r_[known_middles, len(vertices) + np.arange(len(fresh))]
        order = np.argsort(known_edges, kind="stable")
        known_edges = known_edges[order]
        known_middles = known_middles[order]
        vertices = np.concatenate([vertices, (vertices[fresh >> 32] + vertices[fresh & 0xFFFFFFFF]) / 2])
        first = turned.copy()
        second = turned
        first[:, 1] = second[:, 0] = known_middles[np.searchsorted(known_edges, edges)]
        faces = np.concatenate([faces[~cut], first, second])
