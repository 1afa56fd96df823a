"""The rays' step of the splitting solver."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import f32


@kernel
def estimate(
    values: np.ndarray, weights: np.ndarray, step_size: float, before: tuple, estimates: np.ndarray, gaps: np.ndarray
) -> tuple[float, float]:
    """Weigh each ray's estimate against its value, and return the sums of the squared residuals and moves.

    All arrays are flat. `before` holds the last estimates and multipliers. `gaps` holds the volume's projections, from
    which the new estimates are taken. A negative weight marks a lower bound, which pulls only while it is not met.
    """
    (old, multipliers), misfit, moved = before, f32(0), f32(0)
    for k in range(len(values)):
        aim, pull = old[k] + f32(step_size) * multipliers[k], f32(step_size) * abs(weights[k])
        lack, residual = values[k] - aim, values[k] - gaps[k] if weights[k] != 0 else f32(0)
        if weights[k] < 0:
            lack, residual = max(lack, f32(0)), max(residual, f32(0))
        found = aim + lack * pull / (f32(1) + pull)
        misfit, moved = misfit + residual * residual, moved + (found - old[k]) * (found - old[k])
        estimates[k], gaps[k] = found, gaps[k] - found
    return float(misfit), float(moved)
