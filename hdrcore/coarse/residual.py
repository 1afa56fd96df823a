"""The residual: what a volume's projections leave of the views. No part could have caused it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from hdrcore.coarse.rule import gain
from hdrcore.coarse.sample import Sample
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import smooth_step
from hdrcore.geometry.detectors import homographies, shifted
from hdrcore.jit.warp import warp_cubic
from hdrcore.projection.siddon import project
from hdrcore.threads import Workers

_BLUR = 1.0  # pixels. Finer detail differs between any data and the projections of voxels.
LEAST_ROWS = 8
"""With fewer rows, nothing can be told about heights."""


class Motion(NamedTuple):
    """The share of the misfit that a shift of each view removes, and the RMS of those shifts in coarse pixels."""

    gain: float
    pixels: float


@dataclass(frozen=True)
class Residual:
    """Blurred line integrals, what a volume's projections `left` of them, and how much each pixel counts, up to 1."""

    values: np.ndarray
    left: np.ndarray
    counts: np.ndarray

    @classmethod
    def of_volume(cls, volume: np.ndarray, grid: Grid, sample: Sample, workers: Workers) -> Self:
        """Compare a sample with a volume, on any orbit. A curve between the two is hardening's, and is taken off."""
        # A coarse pixel is a mean over its width, which one ray through its middle misses at a steep edge.
        single_row = sample.geometry.detector[0] == 1
        places = (-0.375, -0.125, 0.125, 0.375) if single_row else (-0.25, 0.25)
        rays = [shifted(sample.geometry, place, 0 if single_row else place) for place in places]
        again = blurred(np.mean([project(volume, one, grid, threads=workers.threads) for one in rays], axis=0))
        values = blurred(sample.values)
        return cls(values, values - again, pixel_counts(blurred(sample.weights <= 0))).less(again, again**2)

    @cached_property
    def misfit(self) -> float:
        """The edges that are left, as a share of the data's. Levels say less: hardening and truncation bend them."""
        return self.share(self.left)

    def misfit_beyond_noise(self, weights: np.ndarray) -> float:
        """Return the misfit without the share that noise of those inverse variances would leave."""
        known = weights[weights > 0]
        # The noisiest few rays would outweigh all others.
        deviation = np.sqrt(np.mean(1 / np.maximum(known, np.quantile(known, 0.02)))) if known.size else 0.0
        white = np.random.default_rng(0).standard_normal(self.values.shape, np.float32)
        of_noise = deviation * self.share(blurred(white))
        return float(np.sqrt(max(self.misfit**2 - of_noise**2, 0)))

    def edges(self, images: np.ndarray) -> np.ndarray:
        """Return the differences along the rows of some views, as far as they count."""
        return np.diff(images) * self.counts[..., 1:]

    def share(self, images: np.ndarray) -> float:
        """Return the size of some views' edges, as a share of the data's."""
        return float(np.linalg.norm(self.edges(images)) / (np.linalg.norm(self.edges(self.values)) + 1e-20))

    def amounts(self, *causes: np.ndarray) -> np.ndarray:
        """Return how much of each cause explains best what is left."""
        design = np.array([self.edges(cause).ravel() for cause in causes], np.float64)
        return np.linalg.lstsq(design @ design.T, design @ self.edges(self.left).ravel(), 1e-9)[0]

    def less(self, *causes: np.ndarray) -> Self:
        """Return the residual without what those causes explain."""
        explained = np.tensordot(self.amounts(*causes), causes, 1)
        return replace(self, left=self.left - explained.astype(np.float32))

    def shifts(self) -> np.ndarray:
        """Return `[view, (across, down)]`: how far each view lies from the projection. Few rows give no `down`."""
        axes = (2, 1) if self.values.shape[1] >= LEAST_ROWS else (2,)
        images = [*(np.gradient(self.values, axis=axis) for axis in axes), self.left]
        system = _products([self.edges(one) for one in images])
        if len(axes) > 1:  # A level edge shows only from row to row.
            system += _products([np.diff(one, axis=1) * self.counts[:, 1:] for one in images])
        damping = (0.01 * system[:, 0, 0].mean() + 1e-30) * np.eye(len(axes))
        return -np.linalg.solve(system[:, :-1, :-1] + damping, system[:, :-1, -1:])[..., 0]

    def motion(self) -> Motion:
        """Return how much a shift of each view would explain."""
        shifts = self.shifts()
        shifts -= shifts.mean(axis=0)  # That much is the axis.
        slopes = (np.gradient(self.values, axis=axis) for axis in (2, 1))
        moved = sum(shift[:, None, None] * slope for shift, slope in zip(shifts.T, slopes, strict=False))
        pixels = float(np.sqrt(np.mean(shifts**2) * shifts.shape[1]))
        return Motion(gain(self.misfit, self.share(self.left + moved)), pixels)


def _products(images: list[np.ndarray]) -> np.ndarray:
    """Return `[view, i, j]`: the inner product of each two of some images, in each view."""
    design = np.stack([one.reshape(len(one), -1) for one in images], axis=1)
    return design @ design.transpose(0, 2, 1)


def blurred(images: np.ndarray, blur: float = _BLUR) -> np.ndarray:
    """Return `[view, row, column]` images without the detail that voxels cannot hold."""
    return ndimage.gaussian_filter(images.astype(np.float32), (0, blur, blur), mode="nearest", truncate=3)


def pixel_counts(invalid: np.ndarray) -> np.ndarray:
    """Return how much each pixel counts: not at all near invalid ones, and less toward the detector's border."""
    down, across = (np.minimum(np.arange(size), np.arange(size)[::-1]) for size in invalid.shape[1:])
    rows = smooth_step((down + 1) / 3) if len(down) >= LEAST_ROWS else np.ones(len(down))
    inside = rows[:, None] * smooth_step(across / 4)
    return (inside * np.clip(1 - 5 * invalid, 0, 1)).astype(np.float32)


def warped(images: np.ndarray, geometry: Geometry, onto: Geometry) -> np.ndarray:
    """Return views as another detector would have taken them."""
    out = np.empty(onto.shape, np.float32)
    for image, homography, target in zip(images, homographies(geometry, onto), out, strict=True):
        warp_cubic(image, homography, target)
    return out
