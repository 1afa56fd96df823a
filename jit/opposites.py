"""Agreement between the two measurements of each line in a fan-beam sinogram."""

import numpy as np

from hdrcore.jit.compile import kernel


@kernel
def mismatch(sinogram: np.ndarray, twice_axis: int, focal: float, sign: float) -> tuple[float, float, int]:
    """Compare each ray with its opposite, supposing that the axis lies at column `twice_axis / 2`.

    `sinogram` is `[column, angle]` over an evenly sampled turn, NaN where nothing was measured. `focal` is
    the source's distance in pixels, negative for the reverse sense of rotation. The opposite ray is
    multiplied by `sign`. Returns the mean squared difference, the sum of both variances, and the pairs.
    """
    columns, angles = sinogram.shape
    difference = sum_a = sum_b = squares = 0.0
    pairs = 0
    for column in range(max(0, twice_axis - columns + 1), min(columns, twice_axis + 1)):
        shift = (0.5 + np.arctan((column - twice_axis / 2) / focal) / np.pi) * angles
        whole = int(shift)
        one, other, fraction = sinogram[column], sinogram[twice_axis - column], shift - whole
        for k in range(angles):
            j = k + whole - angles * (k + whole >= angles)
            a, b = one[k], sign * ((1 - fraction) * other[j] + fraction * other[(j + 1) * (j + 1 < angles)])
            if not np.isnan(a + b):
                difference += (a - b) ** 2
                sum_a, sum_b, squares, pairs = sum_a + a, sum_b + b, squares + a * a + b * b, pairs + 1
    count = max(pairs, 1)
    return difference / count, squares / count - (sum_a / count) ** 2 - (sum_b / count) ** 2, pairs
