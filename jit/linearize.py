"""Scatter and hardening, undone in one pass over an exposure."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import exp, f32, log
from hdrcore.jit.fuse import WEIGHT, enter

_LEAST_PRIMARY = f32(0.1)  # A pixel of whose signal less is left is starved.
_SCATTER_DOUBT = f32(0.03)  # the share by which an estimate of scatter may be off


@kernel
def subtract_scatter(
    values: np.ndarray,
    weights: np.ndarray,
    scatter: np.ndarray,
    zero: np.float32,
    out: np.ndarray,
    out_weights: np.ndarray,
) -> None:
    """Take `scatter`, which may be empty, from the signal of some pixels whose air reads `zero`. Its noise stays."""
    if not len(scatter):
        for i in range(len(values)):
            out[i], out_weights[i] = values[i] - zero, weights[i]
        return
    for i in range(len(values)):
        left = max(f32(1) - scatter[i] * exp(values[i] - zero), _LEAST_PRIMARY)
        doubt = _SCATTER_DOUBT * (f32(1) - left)
        weight = weights[i] * left * left / (f32(1) + abs(weights[i]) * doubt * doubt)
        out[i], out_weights[i] = values[i] - zero - log(left), -abs(weight) if left == _LEAST_PRIMARY else weight


@kernel
def add_linearized(
    values: np.ndarray,
    weights: np.ndarray,
    scatter: np.ndarray,
    inserts: np.ndarray,
    table: np.ndarray,
    scales: np.ndarray,
    state: np.ndarray,
) -> None:
    """Add an exposure's `[row, column]` line integrals, corrected, to the sums and bounds in `state[:, row, column]`.

    `scatter` is a share of the open beam, and `inserts` a place among the rows of `table`; either may be empty.
    Along a row, the table goes with the line integral: `scales` holds what air reads, the first value, and the density.
    """
    rows, columns = values.shape
    zero, first, density, last, top = scales[0], scales[1], scales[2], table.shape[1] - 2, table.shape[0] - 2
    places, own = np.empty(columns, f32), np.empty(columns, f32)
    for row in range(rows):
        stray = scatter[row] if len(scatter) else places[:0]
        subtract_scatter(values[row], weights[row], stray, zero, places, own)
        for i in range(columns):
            places[i] = (places[i] - first) * density
        for i in range(columns):
            if own[i] == 0 and state[WEIGHT, row, i] > 0:
                continue
            cell = min(max(int(places[i]), 0), last)
            low, high = table[0, cell], table[0, cell + 1]
            if len(inserts) and inserts[row, i] > 0:
                j = min(int(inserts[row, i]), top)
                share = inserts[row, i] - f32(j)
                low = table[j, cell] + share * (table[j + 1, cell] - table[j, cell])
                high = table[j, cell + 1] + share * (table[j + 1, cell + 1] - table[j, cell + 1])
            value, slope = low + (places[i] - f32(cell)) * (high - low), (high - low) * density
            enter(state, row, i, value, own[i] / (slope * slope + f32(1e-12)))
