"""Resampling from one flat detector to another that the same source lights: a homography."""

from typing import Any

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.simd import SIXTEEN, load, store, vector

f32 = np.float32


@inline
def cubic_weights(t: Any) -> tuple:
    """Return the four Catmull-Rom weights at a vector of fractions."""
    rest = f32(1) - t
    bulge = t * rest * f32(-0.5)
    first, last = bulge * rest, bulge * t
    return first, rest - first - first + last, t - last - last + first, last


@inline
def _across(padded: np.ndarray, at: int, weights: tuple) -> Any:
    """Return the weighted sums of four neighbours, for a vector of pixels from a flat index on."""
    a, b, c, d = weights
    return (
        a * load(padded, at, a)
        + b * load(padded, at + 1, a)
        + c * load(padded, at + 2, a)
        + d * load(padded, at + 3, a)
    )


@inline
def _padded(image: np.ndarray) -> np.ndarray:
    """Return an image with its edges repeated, once before and twice after, and a vector's room behind each row."""
    rows, columns = image.shape
    padded = np.empty((rows + 3, columns + 19), f32)
    for row in range(rows + 3):
        source, line = image[min(max(row - 1, 0), rows - 1)], padded[row, 1:]
        for column in range(columns):
            line[column] = source[column]
        padded[row, 0], line[columns:] = source[0], source[columns - 1]
    return padded


@kernel
def warp_cubic(image: np.ndarray, homography: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` from `image`, whose edges are repeated. `homography` takes out's (column, row, 1) to image's."""
    (rows, columns), width, padded, like = image.shape, out.shape[1], _padded(image), vector(SIXTEEN)
    pitch, starts = padded.shape[1], np.zeros(width + 16, np.int64)
    across, down, line = np.zeros(width + 16, f32), np.zeros(width + 16, f32), np.empty(width + 16, f32)
    (du, u_step, u0), (dv, v_step, v0), (dw, w_step, w0) = homography[0], homography[1], homography[2]
    for row in range(out.shape[0]):
        u, v, w = u0 + u_step * row, v0 + v_step * row, w0 + w_step * row
        for i in range(width):
            zoom = 1.0 / max(w + dw * i, 1e-9)
            x, y = min(max((u + du * i) * zoom, 0.0), columns - 1.0), min(max((v + dv * i) * zoom, 0.0), rows - 1.0)
            left, top = np.floor(x), np.floor(y)
            starts[i], across[i], down[i] = np.int64(top * pitch + left) - i, x - left, y - top
        # Neighbours in `out` are mostly neighbours in `image`. The next vector starts where that ends.
        first = 0
        while first < width:
            at, weights = starts[first] + first, cubic_weights(load(across, first, like))
            a, b, c, d = cubic_weights(load(down, first, like))
            upper = a * _across(padded, at, weights) + b * _across(padded, at + pitch, weights)
            lower = c * _across(padded, at + 2 * pitch, weights) + d * _across(padded, at + 3 * pitch, weights)
            store(line, first, upper + lower)
            start, most = starts[first], first + 16
            while first < most and starts[first] == start:
                first += 1
        target = out[row]
        for i in range(width):
            target[i] = line[i]
