"""From raw counts to line integrals and their weights."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import f32, log


@kernel
def correct(
    raw: np.ndarray, dark: np.ndarray, air: np.ndarray, levels: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> int:
    """Fill `values` with ln(air / (raw - dark)) and `weights` with its inverse variance; all are flat.

    `levels` holds the saturation, the width of the fade below it, the floor, the variance a count, the
    variance in the dark, and the largest line integral. Saturated pixels get no weight, and starved ones a
    negative one. Blind pixels (NaN, or no air) become NaN; their number is returned.
    """
    saturation, fade, floor, gain, read, most = (levels[0], levels[1], levels[2], levels[3], levels[4], levels[5])
    blind = np.int32(0)
    for i in range(len(raw)):
        count = f32(raw[i])
        signal = min(count, saturation) - dark[i]
        level = max(signal, floor)
        value = log(max(air[i], f32(1e-30)) / level)
        weight = level * level / (gain * level + read)
        room = min((saturation - count) / fade, f32(1))
        weight *= max(room * room * (f32(3) - room - room), f32(1e-3))
        if (signal < floor) | (value >= most):
            weight = -weight
        if count >= saturation:
            weight = f32(0)
        unknown = not (air[i] > 0) & (abs(count) < np.inf)
        values[i] = f32(np.nan) if unknown else min(value, most)
        weights[i] = f32(0) if unknown else weight
        blind += np.int32(unknown)
    return int(blind)


@kernel
def bridge(values: np.ndarray) -> None:
    """Replace each NaN of a `[row, column]` image by linear interpolation along its row."""
    rows, columns = values.shape
    for row in range(rows):
        line, known = values[row], -1
        for column in range(columns + 1):
            if column < columns and np.isnan(line[column]):
                continue
            if column - known > 1:
                right = line[column] if column < columns else line[known] if known >= 0 else f32(0)
                left = line[known] if known >= 0 else right
                for k in range(known + 1, column):
                    line[k] = left + (right - left) * (k - known) / (column - known)
            known = column
