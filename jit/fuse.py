"""Mapping exposures onto one scale, and joining them. All arrays are flat float32."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import f32

WEIGHT, SUM, LEAST, LEAST_WEIGHT, MOST = range(5)
"""The rows of `state`: total weight, weighted sum, a lower bound with its weight, and an upper bound."""


@kernel
def reset(state: np.ndarray) -> None:
    """Prepare `state` for the first exposure."""
    state[:] = 0
    state[LEAST] = -np.inf
    state[MOST] = np.inf


@kernel
def add_exposure(
    values: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    start: np.float32,
    density: np.float32,
    burnt: np.float32,
    blend: bool,
    state: np.ndarray,
    used: np.ndarray,
) -> None:
    """Map one exposure through `table` and add it to `state`; go from the dimmest to the brightest.

    The table has `density` entries a unit from `start` on, and extends linearly. Where the dimmer exposures
    are sure that the mapped value lies under `burnt`, this one is saturated, whatever it reads. Without
    `blend`, a valid pixel replaces what came before. `used` receives the weight that each pixel was given.
    """
    total, summed, last = state[WEIGHT], state[SUM], f32(len(table) - 2)
    for i in range(len(values)):
        position = (values[i] - start) * density
        cell = min(max(np.floor(position), f32(0)), last)
        index = np.uint32(cell)
        rise = table[index + np.uint32(1)] - table[index]
        mapped = table[index] + (position - cell) * rise
        slope = rise * density
        weight = weights[i] / (slope * slope)
        shortfall = burnt * total[i] - summed[i]
        if weight > 0 and shortfall > 0 and shortfall * shortfall > f32(9) * total[i]:
            weight = f32(0)
        used[i] = max(weight, f32(0))
        if weight > 0:
            total[i] = total[i] + weight if blend else weight
            summed[i] = summed[i] + weight * mapped if blend else weight * mapped
        elif weight == 0:
            state[MOST, i] = min(state[MOST, i], mapped)
        elif mapped > state[LEAST, i]:
            state[LEAST, i], state[LEAST_WEIGHT, i] = mapped, weight


@kernel
def finish(state: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
    """Turn `state` into values and weights. A pixel valid in no exposure gets its bound, or their middle."""
    for i in range(len(values)):
        total, least, most = state[WEIGHT, i], state[LEAST, i], state[MOST, i]
        if total > 0:
            values[i], weights[i] = state[SUM, i] / total, total
        elif most == np.inf:
            values[i], weights[i] = least, state[LEAST_WEIGHT, i]
        else:
            values[i], weights[i] = most if least == -np.inf else f32(0.5) * (least + most), 0
