"""Gathering, for each node of a surface, what the rays through it say."""

import numpy as np

from hdrcore.jit.compile import kernel


@kernel
def gather(nodes: np.ndarray, matrices: np.ndarray, images: np.ndarray, out: np.ndarray) -> None:
    """Add to `out[node]` the bilinear samples of `images[view, row, column]` where each view shows the node."""
    _, rows, columns = images.shape
    for view in range(len(images)):
        m, image = matrices[view], images[view]
        for node in range(len(nodes)):
            x, y, z = nodes[node, 0], nodes[node, 1], nodes[node, 2]
            zoom = 1 / (m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3])
            u = (m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]) * zoom
            v = (m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]) * zoom
            if not (-0.5 <= u <= columns - 0.5 and -0.5 <= v <= rows - 0.5):
                continue
            u, v = min(max(u, 0.0), columns - 1.0), min(max(v, 0.0), rows - 1.0)
            i, j = int(u), int(v)
            right, below = min(i + 1, columns - 1), min(j + 1, rows - 1)
            upper = image[j, i] + (u - i) * (image[j, right] - image[j, i])
            lower = image[below, i] + (u - i) * (image[below, right] - image[below, i])
            out[node] += upper + (v - j) * (lower - upper)
