"""One ray-by-ray pass of the algebraic reconstruction technique."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.siddon import scratch, trace


@kernel
def relax(
    volume: np.ndarray,
    rays: np.ndarray,
    behind: float,
    layout: np.ndarray,
    values: np.ndarray,
    steps: np.ndarray,
    views: np.ndarray,
    limits: np.ndarray,
) -> float:
    """Correct the volume along each ray of `views` in turn, and return the squared residuals that were met.

    `steps` is each ray's relaxation; 0 leaves it out. `limits` holds the least and the most value of a
    voxel, and the least squared norm that a ray counts as. The rest is as in `siddon`.
    """
    indices, lengths = scratch(layout)
    least, most, squares = limits[0], limits[1], 0.0
    for view in views:
        ray = rays[view]
        for column in range(values.shape[2]):
            for row in range(values.shape[1]):
                if steps[view, row, column] == 0:
                    continue
                count = trace(ray, row, column, behind, layout, indices, lengths)
                total = norm = np.float32(0)
                for i in range(count):
                    total += volume[indices[i]] * lengths[i]
                    norm += lengths[i] * lengths[i]
                residual = values[view, row, column] - total
                squares += residual * residual
                if residual != 0:
                    step = steps[view, row, column] * residual / max(norm, limits[2])
                    for i in range(count):
                        volume[indices[i]] = min(max(volume[indices[i]] + step * lengths[i], least), most)
    return squares
