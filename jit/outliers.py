"""Pixels that stand out from their neighbours."""

import numpy as np

from hdrcore.jit.compile import inline, kernel

DARK, BRIGHT, DEAD, ROW, DEAD_ROW = 1, 2, 4, 8, 16
"""The flags of `mark_runs`. The first three are found along a row, and the last two across rows."""

WIDEST = 8
"""The most pixels in a run along a row. A wider shadow with hard edges is more likely the part's."""

_TALLEST = 3  # pixels in a run across rows, where a plate seen edge-on looks much the same
_DEVIATIONS = 5.0  # Noise passes this in one pixel of three million.
_NOTHING = 4.6  # A pixel that gets 1% of what its neighbours get is as good as dead.
_PENUMBRA = 0.1  # A shadow dims the pixel next to it by more than this; a dead pixel does not.


@inline
def _noise(weight: float) -> float:
    """Return how far noise may take a pixel. A saturated or filled one has none."""
    return _DEVIATIONS / np.sqrt(abs(weight)) if weight != 0 else 0.0


@inline
def _run(values: np.ndarray, weights: np.ndarray, first: int, widest: int, least: float) -> tuple[int, int]:
    """Return the end and the flags of the run with hard edges that starts at `first` of a line; or no flags."""
    count, before = len(values), values[first - 1]
    sign = 1.0 if values[first] > before else -1.0
    lead = abs(before - values[max(first - 2, 0)])
    nearest, starved = np.inf, True
    for end in range(first + 1, min(first + widest + 1, count)):
        nearest, starved = min(nearest, sign * values[end - 1]), starved and weights[end - 1] < 0
        if nearest - sign * before <= least + 2 * lead:
            break
        depth = nearest - max(sign * before, sign * values[end])
        slope = max(lead, abs(values[end] - values[min(end + 1, count - 1)]))
        if depth > least + 2 * slope:
            noise = max(_noise(weights[first - 1]), _noise(weights[end]))
            if depth > max(least, noise) + 2 * slope:
                penumbra = before - values[max(first - 2, 0)] + values[end] - values[min(end + 1, count - 1)]
                dead = (starved or depth > _NOTHING) and penumbra < _PENUMBRA + noise / 2
                return end, BRIGHT if sign < 0 else DARK | DEAD if dead else DARK
    return first, 0


@kernel
def mark_runs(values: np.ndarray, weights: np.ndarray, least: float, flags: np.ndarray) -> None:
    """Flag the short runs of a `[row, column]` view that differ from both their ends, in one step at each.

    The step exceeds `least`, the noise, and twice the slope outside the run. `flags` must be 0.
    """
    rows, columns = values.shape
    for row in range(rows):
        line, above = values[row], values[max(row - 1, 0)]
        for column in range(1, columns - 1):
            if abs(line[column] - line[column - 1]) > least:
                end, found = _run(line, weights[row], column, WIDEST, least)
                for k in range(column, end):
                    flags[row, k] |= found
        for column in range(columns if row < rows - 1 else 0):
            if abs(line[column] - above[column]) > least:
                end, found = _run(values[:, column], weights[:, column], row, _TALLEST, least)
                for k in range(row, end):
                    flags[k, column] |= ROW | DEAD_ROW if found & DEAD else ROW
        if columns > 2:  # The ends of a row have one side only.
            for at, step in ((0, 1), (columns - 1, -1)):
                jump, slope = line[at] - line[at + step], abs(line[at + step] - line[at + 2 * step])
                if abs(jump) > max(least, _noise(weights[row, at + step])) + 4 * slope:
                    flags[row, at] |= BRIGHT if jump < 0 else DARK | DEAD if weights[row, at] < 0 else DARK


@inline
def _side(values: np.ndarray, row: int, column: int, down: int, right: int) -> float:
    """Return the darker of the next two pixels in one direction, or infinity beyond the detector."""
    rows, columns = values.shape
    darker = -np.inf
    for k in (1, 2):
        if 0 <= row + k * down < rows and 0 <= column + k * right < columns:
            darker = max(darker, values[row + k * down, column + k * right])
    return darker if darker > -np.inf else np.inf


@kernel
def measure_zingers(values: np.ndarray, weights: np.ndarray, least: float, excess: np.ndarray) -> None:
    """Enter by how much each spot of up to 2 x 2 pixels is brighter than its surroundings in every direction.

    `excess` must be 0, and stays so where that is under `least` or within the noise.
    """
    rows, columns = values.shape
    for row in range(rows):
        line = values[row]
        for column in range(columns) if rows > 1 else range(2, columns - 2):  # A lone row's ends may be slopes.
            value = line[column]
            if 2 <= column < columns - 2:
                around = min(max(line[column - 1], line[column - 2]), max(line[column + 1], line[column + 2]))
            else:
                around = min(_side(values, row, column, 0, -1), _side(values, row, column, 0, 1))
            if around - value <= least:
                continue
            noise = max(_noise(weights[row, max(column - 2, 0)]), _noise(weights[row, min(column + 2, columns - 1)]))
            if around - value <= noise:
                continue
            for down, right in ((1, 0), (1, 1), (1, -1)):
                around = min(around, _side(values, row, column, down, right), _side(values, row, column, -down, -right))
            if max(least, noise) < around - value < np.inf:
                excess[row, column] = around - value
