"""Runs of neighbouring views, at full resolution. A part changes smoothly from one to the next, and noise does not."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from hdrcore.frames import Computed, Frame, Rays, Stream
from hdrcore.geometry.coverage import Coverage, in_turn
from hdrcore.geometry.helix import Helix
from hdrcore.noise import quiet_deviation
from hdrcore.threads import Workers

THIRD_DIFFERENCE = np.array([-1, 3, -3, 1], np.float32) / np.float32(np.sqrt(20))
"""Takes off all that changes smoothly over four views, and leaves white noise at its own deviation."""

_RUNS = 7  # An odd number keeps them from facing each other. A fan's views are small, so it gets five times as many.
_WIDEST_STEP = 5.0  # degrees; over a wider step, most of a part's shadow changes abruptly
_EDGE = 3.5  # deviations, from which a difference is an edge that passes, and not noise
_FAINT_EDGE = 1.65  # likewise, RMS over
_ALONG_AN_EDGE = 9  # rows
_BORROWINGS = 4
_MOST_SHIFT = 4  # pixels: enough for other noise, and too few to move the part's shadow much
_MOST_PIXELS = 400_000  # that are kept of each run


@dataclass(frozen=True)
class ViewNoise:
    """The noise of a scan's views, apart from their signal, with its level and its correlation from pixel to pixel.

    Attributes
    ----------
    images
        `[run, row, column]`, of some `rows` of the detector.
    nearest
        For each view of the scan, the run that stands for it.
    """

    images: np.ndarray
    rows: range
    nearest: np.ndarray

    @classmethod
    def read(cls, rays: Rays, around_row: int, workers: Workers) -> Self:
        """Read some runs of views, and keep a band of rows around one."""
        count, rows, columns = rays.stream.shape
        height = min(rows, max(1, _MOST_PIXELS // columns))
        first = int(np.clip(around_row - height // 2, 0, rows - height))
        band = slice(first, first + height)

        angles = rays.geometry.angles
        coverage = Coverage.of(angles)
        order = np.arange(count) if Helix.of(rays.geometry) else in_turn(angles, coverage)
        step = np.median(np.abs((np.diff(angles[order], append=angles[order[0]]) + 180) % 360 - 180))
        runs = max(1, min(_RUNS * (5 if rows == 1 else 1), count // len(THIRD_DIFFERENCE)))
        starts = ((np.arange(runs) + 0.5) * count / runs - 2).astype(int).clip(0, max(count - 4, 0))

        def noise_of(start: int) -> np.ndarray:
            frames = [rays.stream.read(int(view)) for view in order[start : start + 4]]
            values, weights = (np.array([image[band] for image in images]) for images in zip(*frames, strict=True))
            return _noise_in(values, weights, step <= _WIDEST_STEP and len(frames) == 4, np.random.default_rng(start))

        nearest = np.empty(count, int)
        nearest[order] = np.arange(count) * runs // count
        return cls(np.array(workers.map(noise_of, starts.tolist())), range(first, first + height), nearest)

    def scan(self, views: np.ndarray, detector: tuple[int, int]) -> Stream:
        """Return some views of a scan of noise alone. Those that share a run differ by a sign and a small shift."""
        random = np.random.default_rng(0)
        signs = random.choice(np.array([-1, 1], np.float32), len(views))
        shifts = random.integers(-_MOST_SHIFT, _MOST_SHIFT + 1, (len(views), 2))
        ones = np.ones(detector, np.float32)

        def read(k: int) -> Frame:
            rows = (np.arange(detector[0]) - self.rows.start + shifts[k, 0]) % len(self.rows)
            image = np.roll(self.images[self.nearest[views[k]]][rows], shifts[k, 1], axis=1)
            return Frame(np.multiply(image, signs[k], out=image), ones)

        return Computed((len(views), *detector), read)


def _noise_in(values: np.ndarray, weights: np.ndarray, near: bool, random: np.random.Generator) -> np.ndarray:
    """Return the noise of a run of views. If they are not `near` each other, white noise of their weights stands in.

    Where edges pass, the noise is borrowed from other columns, and scaled by the weights.
    """
    deviations = np.where(weights > 0, 1 / np.sqrt(np.maximum(weights, 1e-20)), 0)
    expected = np.sqrt(np.mean(deviations**2, axis=0))
    white = random.standard_normal(expected.shape, np.float32)
    if not near or not expected.any():
        return (white * expected).astype(np.float32)

    noise = np.tensordot(THIRD_DIFFERENCE, values, 1) / np.maximum(expected, 1e-10)
    scale = quiet_deviation(noise[expected > 0])
    # An edge runs on down the rows, so a faint one shows in their mean power.
    power = ndimage.uniform_filter1d(noise**2, _ALONG_AN_EDGE, axis=0)
    edges = np.abs(noise) > _EDGE * scale
    if len(noise) >= _ALONG_AN_EDGE:
        edges |= power > (_FAINT_EDGE * scale) ** 2
    lacking = ndimage.maximum_filter1d(edges, 5, axis=1) | (expected == 0)
    usable = ~lacking
    for shift in random.integers(noise.shape[1], size=_BORROWINGS):
        taken = lacking & np.roll(usable, shift, axis=1)
        noise[taken] = np.roll(noise, shift, axis=1)[taken]
        lacking &= ~taken
    return (np.where(lacking, scale * white, noise) * expected).astype(np.float32)
