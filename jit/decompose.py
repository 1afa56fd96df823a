"""Two thicknesses from a ray's line integrals at several voltages."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import exp, f32, log

_STEPS, _SETTLED = 12, f32(0.02)  # at most; and the change of any line integral after which one more is needless


@kernel
def decompose(
    values: np.ndarray, weights: np.ndarray, spectra: np.ndarray, bases: np.ndarray, likely: np.ndarray, out: np.ndarray
) -> None:
    """Fit `out[2, ray]`, amounts of `bases[2, energy]`, to `values[exposure, ray]` by Gauss-Newton steps.

    The second base has next to no mean effect, and tells materials apart. Where the data say little of its amount,
    that is `likely[ray]`, give or take the amount of the first. A negative weight marks a lower bound.
    """
    count, energies = spectra.shape
    passed, a, b = np.empty(energies, f32), f32(0), f32(0)
    for ray in range(values.shape[1]):
        for _ in range(_STEPS):
            for e in range(energies):
                passed[e] = exp(min(-a * bases[0, e] - b * bases[1, e], f32(1)))
            hold = f32(1) / (f32(0.25) * a * a + f32(0.01))
            aa, ab, bb, pull_a, pull_b = f32(1e-6), f32(0), hold, f32(0), hold * (likely[ray] - b)
            steepest_a = steepest_b = f32(0)
            for k in range(count):
                signal = slope_a = slope_b = f32(1e-30)
                for e in range(energies):
                    part = spectra[k, e] * passed[e]
                    signal, slope_a, slope_b = signal + part, slope_a + part * bases[0, e], slope_b + part * bases[1, e]
                slope_a, slope_b, left = slope_a / signal, slope_b / signal, values[k, ray] + log(signal)
                weight = weights[k, ray]
                if weight <= 0:  # A bound that is kept, or a stand-in, counts only if there is nothing else.
                    weight = -weight if weight < 0 and left > 0 else f32(0.01)
                aa, ab, bb = aa + weight * slope_a**2, ab + weight * slope_a * slope_b, bb + weight * slope_b**2
                pull_a, pull_b = pull_a + weight * slope_a * left, pull_b + weight * slope_b * left
                steepest_a, steepest_b = max(steepest_a, abs(slope_a)), max(steepest_b, abs(slope_b))
            across = np.float64(aa) * bb - np.float64(ab) * ab + 1e-6 * aa * bb
            step_a, step_b = f32((bb * pull_a - ab * pull_b) / across), f32((aa * pull_b - ab * pull_a) / across)
            size = abs(step_a) * steepest_a + abs(step_b) * steepest_b
            share = min(f32(1), f32(3) / size)
            a, b = a + share * step_a, b + share * step_b
            if size < _SETTLED:
                break
        else:
            if not abs(a) + abs(b) < 1e6:
                a, b = f32(0), f32(0)
        out[0, ray], out[1, ray] = a, b
