"""Signs that a scan is not what its scan file says, which would otherwise give a wrong volume in silence."""

import numpy as np

from hdrcore.geometry import Grid
from hdrcore.pipeline.record import Record
from hdrcore.preprocess.levels import deviation_of
from hdrcore.preprocess.sample import Sample
from hdrcore.simulate.solids import Box, Phantom


def check_air(seen: Sample, record: Record) -> None:
    """Warn if the line integrals are upside down, or air lies far from 0."""
    values, side = seen.values, max(1, seen.values.shape[2] // 16)
    low, high = np.quantile(values, [0.02, 0.98])
    edges = min(np.median(values[:, :, :side]), np.median(values[:, :, -side:]))
    if edges > low + 0.85 * (high - low) and high - low > 10 * deviation_of(np.abs(values) + 1):
        record.warn(
            "the images are denser at both edges than in the middle; are they inverted, or is `values` set wrongly?"
        )
    elif low < -0.1 - 3 * deviation_of(np.abs(values) + 1):
        record.warn(
            f"air reads {low:.2f} and not 0, so values are too low; is the flat from another setting of the tube?"
        )


def check_grid(seen: Sample, grid: Grid, method: str, record: Record) -> None:
    """Warn if the grid misses the field of view; or, for a method that must explain whole rays, some of the part."""
    box = Box(grid.centre, tuple(grid.voxel * np.array(grid.shape[::-1])), 1.0)
    missing = Phantom([box]).project(seen.geometry, threads=1) == 0
    dense = seen.values > 0.2 * np.quantile(seen.values, 0.99)
    if missing.all(axis=(1, 2)).mean() > 0.5 and any(grid.centre):
        record.warn("the grid lies outside the beam in most views; check --centre and --voxel")
    elif method != "fdk" and np.count_nonzero(dense & missing) > 0.02 * np.count_nonzero(dense):
        record.warn(
            f"the part reaches outside the grid, so {method} puts too much into it; use a larger --shape, or fdk"
        )
