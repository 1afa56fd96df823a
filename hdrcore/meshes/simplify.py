"""Mesh decimation by edge collapse: fewer faces, within a tolerance."""

import numpy as np

from hdrcore.jit.collapse import collapse_edges
from hdrcore.threads import Workers

_PASSES = 60
_LEAST_GAIN = 0.002  # of the faces. A pass that removes no more is the last.


def simplified(points: np.ndarray, faces: np.ndarray, tolerance: float, workers: Workers) -> np.ndarray:
    """Return fewer faces on the same points, with the same topology, and within `tolerance` of every point."""
    faces = np.array(faces, np.int32)
    stuck = np.zeros(len(points), bool)
    # Each face has a linked list of the removed points that it must stay near.
    first = np.full(len(faces), -1, np.int32)
    following = np.full(len(points), -1, np.int32)
    for number in range(_PASSES):
        workers.tell("Simplifying", number, _PASSES)
        gone = collapse_edges(points, faces, first, following, stuck, tolerance)
        kept = faces[:, 0] >= 0
        faces = faces[kept]
        first = first[kept]
        if gone <= _LEAST_GAIN * len(faces):
            break
    workers.tell("Simplifying", _PASSES, _PASSES)
    return faces
