"""The steps of Katsevich's filter that lie either side of its Hilbert transform."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.simd import SIXTEEN, load, store, vector
from hdrcore.jit.warp import cubic_weights

f32 = np.float32


@kernel
def differentiate(
    views: tuple[np.ndarray, np.ndarray, np.ndarray], rates: np.ndarray, up: np.ndarray, along: float, out: np.ndarray
) -> None:
    """Fill `out` with how fast rays of fixed direction change as the source moves, between each column and the next.

    `views` are the one before, this one and the one after. The difference of the outer two counts `along` times,
    that along a row `rates[0, column]` times, and that up a column `rates[1, column] * up[row]` times.
    `out` is at least as large as a view. Its first and last row are left alone.
    """
    (before, image, after), across, lean, onward = views, rates[0], rates[1], f32(along / 2)
    rows, columns = image.shape
    for row in range(1, rows - 1):
        early, late, above, level, below = before[row], after[row], image[row - 1], image[row], image[row + 1]
        line, upward = out[row], f32(0.25) * up[row]
        for i in range(columns - 1):
            line[i] = (
                onward * ((late[i] - early[i]) + (late[i + 1] - early[i + 1]))
                + across[i] * (level[i + 1] - level[i])
                + upward * lean[i] * ((above[i] - below[i]) + (above[i + 1] - below[i + 1]))
            )


@kernel
def resample_runs(
    image: np.ndarray, runs: np.ndarray, fractions: np.ndarray, gains: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate cubically down the columns of `image`, for runs of up to 16 pixels that lie between the same rows.

    A run is the flat index of its first pixel in `out`, and that of the first of its four rows in `image`. Runs are
    in the order of `out`, and each writes 16 pixels. `fractions` and `gains` have the shape of `out`.
    """
    pitch, like = image.shape[1], vector(SIXTEEN)
    for run in range(len(runs)):
        to, at = runs[run, 0], runs[run, 1]
        a, b, c, d = cubic_weights(load(fractions, to, like))
        upper = a * load(image, at, like) + b * load(image, at + pitch, like)
        lower = c * load(image, at + 2 * pitch, like) + d * load(image, at + 3 * pitch, like)
        store(out, to, (upper + lower) * load(gains, to, like))
