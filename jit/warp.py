"""Resampling from one flat detector to another that the same source lights: a homography."""

import numpy as np

from hdrcore.jit.compile import inline, kernel


@inline
def _cubic(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the four Catmull-Rom weights at a fraction `t`."""
    half, one = np.float32(0.5), np.float32(1)
    first, last = -half * t * (one - t) * (one - t), -half * t * t * (one - t)
    second = one - t - first - first + last
    return first, second, one - first - second - last, last


@kernel
def warp_cubic(image: np.ndarray, homography: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` from `image`, whose edges are repeated. `homography` takes out's (column, row, 1) to image's."""
    rows, columns = image.shape
    width = out.shape[1]
    padded = np.empty((rows + 3, columns + 3), np.float32)
    for row in range(rows + 3):
        source = image[min(max(row - 1, 0), rows - 1)]
        for column in range(columns):
            padded[row, column + 1] = source[column]
        padded[row, 0] = source[0]
        padded[row, columns + 1] = padded[row, columns + 2] = source[columns - 1]
    flat, pitch = padded.ravel(), columns + 3
    starts, weights = np.empty(width, np.int64), np.empty((8, width), np.float32)
    for row in range(out.shape[0]):
        u, v, w = homography[:, 1] * row + homography[:, 2]
        du, dv, dw = homography[0, 0], homography[1, 0], homography[2, 0]
        for i in range(width):
            zoom = 1.0 / max(w + dw * i, 1e-9)
            x, y = (min(max((u + du * i) * zoom, 0.0), columns - 1.0), min(max((v + dv * i) * zoom, 0.0), rows - 1.0))
            left, top = np.int32(x), np.int32(y)
            starts[i] = top * pitch + left - i
            weights[0, i], weights[1, i], weights[2, i], weights[3, i] = _cubic(np.float32(x - left))
            weights[4, i], weights[5, i], weights[6, i], weights[7, i] = _cubic(np.float32(y - top))
        # Where neighbours in `out` are neighbours in `image`, which is most places, the sum vectorises.
        first = 0
        while first < width:
            last = first + 1
            while last < width and starts[last] == starts[first]:
                last += 1
            line, one, down = out[row], np.uint64(1), np.uint64(pitch)
            for i in range(np.uint64(first), np.uint64(last)):
                at, total = np.uint64(starts[first]) + i, np.float32(0)
                for k in range(4):
                    near = weights[0, i] * flat[at] + weights[1, i] * flat[at + one]
                    far = weights[2, i] * flat[at + one + one] + weights[3, i] * flat[at + one + one + one]
                    total += weights[4 + k, i] * (near + far)
                    at += down
                line[i] = total
            first = last
