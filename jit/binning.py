"""Averaging blocks of pixels. Leftover last rows and columns are dropped."""

import numpy as np

from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.elementary import f32


@inline
def _add_across(line: np.ndarray, across: int, scale: np.float32, out: np.ndarray) -> None:
    """Set `out` to `scale` times the sums of `across` neighbours. Constant strides let the usual cases vectorise."""
    if across == 2:
        for i in range(len(out)):
            out[i] = (line[2 * i] + line[2 * i + 1]) * scale
    elif across == 4:
        for i in range(len(out)):
            out[i] = (line[4 * i] + line[4 * i + 1] + line[4 * i + 2] + line[4 * i + 3]) * scale
    else:
        for i in range(len(out)):
            total = f32(0)
            for k in range(across):
                total += line[across * i + k]
            out[i] = total * scale


@kernel
def bin_image(image: np.ndarray, down: int, across: int, out: np.ndarray) -> None:
    """Fill `out` with the means of blocks of `image`."""
    line = np.empty(image.shape[1], f32)
    for row in range(len(out)):
        line[:] = 0
        for j in range(row * down, (row + 1) * down):
            source = image[j]
            for i in range(len(line)):
                line[i] += source[i]
        _add_across(line, across, f32(1 / (down * across)), out[row])


@kernel
def bin_weights(weights: np.ndarray, down: int, across: int, out: np.ndarray) -> None:
    """Fill `out` with the weights of those means. A block is a lower bound if any pixel is, and invalid if half are."""
    lines, sums = np.empty((3, weights.shape[1]), f32), np.empty((3, out.shape[1]), f32)
    variances, valid, bounded = lines[0], lines[1], lines[2]
    for row in range(len(out)):
        lines[:] = 0
        for j in range(row * down, (row + 1) * down):
            source = weights[j]
            for i in range(len(source)):
                variances[i] += f32(1) / abs(source[i]) if source[i] != 0 else f32(0)
                valid[i] += f32(source[i] > 0)
                bounded[i] += f32(source[i] < 0)
        for k in range(3):
            _add_across(lines[k], across, f32(1), sums[k])
        for i in range(out.shape[1]):
            weight = (sums[1, i] + sums[2, i]) ** 2 / max(sums[0, i], f32(1e-30))
            out[row, i] = -weight if sums[2, i] > 0 else weight if 2 * sums[1, i] > down * across else f32(0)
