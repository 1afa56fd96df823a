"""Laying strips onto a composite."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import f32
from hdrcore.jit.fuse import enter


@kernel
def add_strip(
    values: np.ndarray, weights: np.ndarray, homography: np.ndarray, feather: np.ndarray, first: int, state: np.ndarray
) -> None:
    """Add a strip to the `[5, row, column]` state of `fuse`, from column `first` on.

    `values` are resampled already. `weights` are not: each pixel takes the one nearest to where `homography`
    sends it, times that column's `feather`. A pixel that the strip does not cover gets only a stand-in.
    """
    rows, columns = weights.shape
    for row in range(values.shape[0]):
        u, v, w = homography[:, 1] * row + homography[:, 2]
        for i in range(values.shape[1]):
            zoom = 1.0 / (w + homography[2, 0] * i)
            x, y = (u + homography[0, 0] * i) * zoom + 0.5, (v + homography[1, 0] * i) * zoom + 0.5
            weight = weights[int(y), int(x)] * feather[int(x)] if 0 <= x < columns and 0 <= y < rows else f32(0)
            enter(state, row, first + i, values[row, i], weight)
