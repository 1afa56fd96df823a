"""Weighting a view, and continuing its rows, before they are filtered."""

import numpy as np

from hdrcore.jit.compile import kernel


@kernel
def weigh_rows(image: np.ndarray, left: int, by_pixel: np.ndarray, by_column: np.ndarray, out: np.ndarray) -> None:
    """Lay `image` into the wider `out` from column `left` on, and multiply by two weights of out's width.

    Beyond each end of a row stands the mean of its last three pixels.
    """
    rows, columns = image.shape
    edge = min(3, columns)
    for row in range(rows):
        source, line, weights = image[row], out[row], by_pixel[row]
        line[:left], line[left + columns :] = source[:edge].mean(), source[columns - edge :].mean()
        middle = line[left:]
        for i in range(columns):
            middle[i] = source[i]
        for i in range(len(line)):
            line[i] *= weights[i] * by_column[i]
