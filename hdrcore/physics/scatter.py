"""Scatter on the detector, which is smooth: it is held on coarse cells and few views."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from hdrcore.geometry import Geometry
from hdrcore.physics.transport import Transport
from hdrcore.threads import Workers

# The filter of photon noise compares the power of each cosine term with that of the noise.
_ALONE = 12  # times the noise, from which a term counts by itself
_TOGETHER = 2  # times the noise, from which its neighbourhood counts
_MOST_LENT = 30  # times the noise: the most that one strong term adds to its neighbourhood


@dataclass(frozen=True, eq=False)
class ScatterField:
    """`values[exposure, view, row, column]`, as shares of the open beam. The cells tile the whole detector."""

    values: np.ndarray
    angles: np.ndarray

    def at(self, angle: float, shape: tuple[int, int]) -> np.ndarray:
        """Return `[exposure, row, column]` at any angle, on a detector of so many pixels."""
        ahead = (self.angles - angle) % 360
        after = ahead.argmin()
        before = ahead.argmax()
        share = np.float32(ahead[after] / (ahead[after] + 360 - ahead[before] + 1e-9))
        return resized(share * self.values[:, before] + (1 - share) * self.values[:, after], shape)


def resized(images: np.ndarray, shape: tuple[int, ...], covered: tuple[float, ...] = (1.0, 1.0)) -> np.ndarray:
    """Return `[..., row, column]` images on other pixels. They have `covered` those shares of the new ones' extent."""
    down, across = (_resampling(*sizes) for sizes in zip(images.shape[-2:], shape, covered, strict=True))
    return down @ images.astype(np.float32) @ across.T


@lru_cache(16)
def _resampling(old: int, new: int, covered: float) -> np.ndarray:
    """Return the matrix that interpolates linearly, and goes on straight at the ends; or averages, if `new` is less."""
    if old == 1:
        return np.ones((new, 1), np.float32)
    points = math.ceil(2 * old / new) if old > new else 1
    at = (np.arange(new * points) + 0.5) / (new * points) * old / covered - 0.5
    left = np.clip(np.floor(at).astype(int), 0, old - 2)
    matrix = np.zeros((new, old), np.float32)
    for column, weight in ((left, left + 1 - at), (left + 1, at - left)):
        np.add.at(matrix, (np.arange(len(at)) // points, column), weight / points)
    return matrix


def scatter_field(
    transport: Transport, geometry: Geometry, cells: int, photons: int, seed: int, workers: Workers
) -> ScatterField:
    """Return the scatter of views that follow each other round the part, from `photons` in all.

    The detector's longer side has `cells`. Photon noise is filtered out as far as two half runs disagree.
    """
    sides = np.linalg.norm([geometry.row_step[0], geometry.column_step[0]], axis=1) * geometry.detector
    rows, columns = np.minimum(np.ceil(cells * sides / sides.max() - 1e-6), geometry.detector).astype(int).tolist()
    photons_a_run = math.ceil(photons / 2 / len(geometry))

    def run(view: int) -> list[np.ndarray]:
        return [transport(geometry[view], (rows, columns), photons_a_run, [seed, view, half]).aimed for half in (0, 1)]

    halves = np.array(workers.map(run, range(len(geometry)))).transpose(1, 2, 0, 3, 4)
    return ScatterField(np.maximum(_denoised(*halves), 0).astype(np.float32), geometry.angles)


def _denoised(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the mean of two runs, `[spectrum, view, row, column]`, after Wiener's filter."""
    mean = fft.dctn((first + second) / 2, axes=(1, 2, 3), norm="ortho")
    noise = fft.dctn((first - second) / 2, axes=(1, 2, 3), norm="ortho")
    noise_power = ndimage.uniform_filter(np.mean(noise**2, axis=1, keepdims=True), (1, 1, 3, 3))
    nearby_power = ndimage.uniform_filter(np.minimum(mean**2, _MOST_LENT * noise_power), (1, 1, 5, 5)).clip(0)
    # These are the shares to take off a term. It stays if it stands out by itself, or its neighbours do together.
    alone = np.minimum(_ALONE * noise_power / (mean**2 + 1e-60), 1) ** 3
    together = _TOGETHER * noise_power / (nearby_power + 1e-60)
    return fft.idctn((1 - np.minimum(alone, together)) * mean, axes=(1, 2, 3), norm="ortho")
