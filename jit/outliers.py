"""Pixels that stand out from their neighbours."""

import numpy as np

from hdrcore.jit.compile import kernel


@kernel
def clear_sound(values: np.ndarray, weights: np.ndarray, suspect: np.ndarray) -> None:
    """Clear `suspect[row, column]` wherever a pixel looks sound in this view.

    A bad pixel lies far beyond all but one of its neighbours, which no edge or thin line of a part does; or it
    is invalid between measurements that are far from it, as in a dead row or column.
    """
    rows, columns = values.shape
    for row in range(rows):
        for column in range(columns):
            if not suspect[row, column]:
                continue
            value, near, above, below, measured = values[row, column], 0, 0, 0, 0
            for j in range(max(row - 1, 0), min(row + 2, rows)):
                for i in range(max(column - 1, 0), min(column + 2, columns)):
                    if j != row or i != column:
                        margin = 0.05 if rows > 1 else 0.25
                        margin += 2 / np.sqrt(abs(weights[j, i])) if weights[j, i] != 0 else 0.0
                        near += 1
                        above += value > values[j, i] + margin
                        below += value < values[j, i] - margin
                        measured += weights[j, i] > 0 and abs(value - values[j, i]) > 1
            alone = max(above, below) >= max(near - (near == 8), 2)
            suspect[row, column] = alone or (weights[row, column] <= 0 and 2 * measured > near)
