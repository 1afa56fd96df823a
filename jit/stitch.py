"""Laying strips onto a composite, and binning."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import f32
from hdrcore.jit.fuse import LEAST, LEAST_WEIGHT, MOST, SUM, WEIGHT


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
            value, at = values[row, i], first + i
            if weight > 0:
                state[WEIGHT, row, at] += weight
                state[SUM, row, at] += weight * value
            elif weight == 0:
                state[MOST, row, at] = min(state[MOST, row, at], value)
            elif value > state[LEAST, row, at]:
                state[LEAST, row, at], state[LEAST_WEIGHT, row, at] = value, weight


@kernel
def bin_frame(
    values: np.ndarray, weights: np.ndarray, down: int, across: int, out: np.ndarray, out_weights: np.ndarray
) -> None:
    """Average blocks of pixels. A block is a lower bound if any pixel is, and else void if half of it is."""
    size = down * across
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            total = variance = f32(0)
            valid = bounded = 0
            for j in range(row * down, (row + 1) * down):
                for i in range(column * across, (column + 1) * across):
                    total += values[j, i]
                    variance += f32(1) / abs(weights[j, i]) if weights[j, i] != 0 else f32(0)
                    valid += weights[j, i] > 0
                    bounded += weights[j, i] < 0
            weight = (valid + bounded) ** 2 / variance if variance > 0 else 0.0
            out[row, column] = total / size
            out_weights[row, column] = -weight if bounded else weight if 2 * valid > size else 0.0
