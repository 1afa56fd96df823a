"""The seams of a multiscan: what neighbouring strips show where they overlap, and each strip's flux from that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.detector.levels import estimate_air
from hdrcore.errors import DataError
from hdrcore.frames import spread
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import apply, homographies
from hdrcore.layouts.strips import Strip, between, common_angles, overlap
from hdrcore.noise import line_integral_noise, robust_deviation
from hdrcore.threads import Workers

LEAST_PIXELS = 30
"""With fewer valid pixels in an overlap, its two sides are not compared."""

_SAMPLE_SIDE = 200  # Strips are binned to at most so many rows, and twice as many columns.
_SAMPLE_VIEWS = 24
_FAN_ROWS = 8  # A detector with no more rows gives few pixels in a view, so more views are taken.
_FAN_SAMPLE_VIEWS = 180
_LEAST_VALID = 0.01  # of an overlap; with less, it counts as wholly saturated or starved
_OUTLIER = 3  # deviations, beyond which a difference is left out of a seam's mean
_FLATS_AGREE = 0.02  # Flats whose levels of air differ by less, as line integrals, are averaged.

# A seam closes if its misfit is under the sum of these: a part of what the strips show, the noise, and a floor.
_SHARE_OF_MEAN = 0.1
_SHARE_OF_SPREAD = 0.5
_NOISE_DEVIATIONS = 4
_MISFIT_FLOOR = 0.01


class Overlaps:
    """Binned, lightly smoothed views of all strips at the same angles of the part; NaN where invalid."""

    def __init__(self, strips: Sequence[Strip], workers: Workers) -> None:
        _, rows, columns = strips[0].stream.shape
        self.factor = math.ceil(max(rows, columns / 2) / _SAMPLE_SIDE)
        angles = common_angles(strips)
        angles = angles[spread(len(angles), _SAMPLE_VIEWS if rows > _FAN_ROWS else _FAN_SAMPLE_VIEWS)]

        def sample(strip: Strip) -> tuple[np.ndarray, np.ndarray]:
            frames = [between(strip.binned(self.factor).stream, *place) for place in strip.neighbours(angles)]
            values, weights = map(np.array, zip(*frames, strict=True))
            values[weights <= 0] = np.nan
            return values, ndimage.gaussian_filter(values, (0, 0.8, 0.8), mode="nearest", truncate=2.5)

        self.sharp, self.smooth = zip(*workers.map(sample, strips, "Sampling the strips"), strict=True)

    def rigs(self, strips: Sequence[Strip]) -> list[Geometry]:
        """Return the strips' rigs at their binning."""
        return [strip.rig.binned(self.factor) for strip in strips]

    def points(self, left: Geometry, right: Geometry, margin: float) -> np.ndarray:
        """Return `[2, point]` columns and rows of `right` that both rigs see, `margin` pixels clear of their edges."""
        rows = right.detector[0]
        width = overlap(left, right)
        margin = min(margin, width / 3)
        across = np.linspace(margin - 0.5, width - margin - 0.5, int(np.clip(width - 2 * margin, 2, 48)))
        down = np.unique(np.round(np.linspace(0.05, 0.95, 16) * (rows - 1)))
        return np.array(np.meshgrid(across, down)).reshape(2, -1)

    def pair(self, k: int, rigs: Sequence[Geometry], points: np.ndarray, smooth: bool = True) -> np.ndarray:
        """Return `[2, view, point]`: what strips `k` and `k + 1` show along the same rays."""
        images = self.smooth if smooth else self.sharp
        in_left = apply(homographies(rigs[k], rigs[k + 1])[0], *points)
        return np.array([_sampled(images[k], *in_left), _sampled(images[k + 1], *points)])


def _sampled(images: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Interpolate `[view, row, column]` images at the same points of each."""
    _, height, width = images.shape
    x = np.clip(columns, 0, width - 1)
    y = np.clip(rows, 0, height - 1)
    left = np.minimum(x.astype(int), width - 2)
    top = y.astype(int)

    def along(row: np.ndarray) -> np.ndarray:
        return images[:, row, left] + (x - left) * (images[:, row, left + 1] - images[:, row, left])

    upper = along(top)
    lower = along(np.ceil(y).astype(int))
    return upper + (y - top) * (lower - upper)


def voltage_scale(pair: np.ndarray, left: Strip, right: Strip) -> float:
    """Return the factor from the right strip's line integrals to the left one's: 1 at equal voltages."""
    if not (left.kv and right.kv) or left.kv == right.kv:
        return 1.0
    in_left, in_right = pair[:, np.isfinite(pair).all(axis=0)]
    if len(in_left) > 2 and in_right.std():
        return float(in_left.std() / in_right.std())
    return 1.0


class Seam(NamedTuple):
    """Both sides of a seam, as `[view, point]`, and the points' columns in the right strip."""

    left: np.ndarray
    right: np.ndarray
    columns: np.ndarray

    @property
    def misfit(self) -> float:
        """The RMS difference of the two sides."""
        return float(np.sqrt(np.nanmean((self.left - self.right) ** 2)))

    @property
    def closes(self) -> bool:
        """Whether the misfit is within the noise, and a small part of what the strips show."""
        shown = min(_SHARE_OF_MEAN * np.nanmean(np.abs(self.left)), _SHARE_OF_SPREAD * np.nanstd(self.left))
        return bool(self.misfit <= shown + _NOISE_DEVIATIONS * line_integral_noise(self.left) + _MISFIT_FLOOR)


@dataclass(frozen=True)
class Flux:
    """For each strip, the line integral is `scale * value + offset`."""

    scales: np.ndarray
    offsets: np.ndarray
    air_from: str = "flat"

    @property
    def ratios(self) -> np.ndarray:
        """Each strip's open beam, relative to the level that its values refer to."""
        return np.exp(self.offsets / self.scales)


def calibrate_flux(strips: Sequence[Strip], overlaps: Overlaps) -> tuple[Flux, list[Seam]]:
    """Solve for the offsets of all strips together, and return them with the seams that they leave."""
    rigs = overlaps.rigs(strips)
    points = [overlaps.points(left, right, margin=0.5) for left, right in pairwise(rigs)]
    pairs = [overlaps.pair(k, rigs, where, smooth=False) for k, where in enumerate(points)]

    # All strips are put on the scale of the highest voltage.
    scales = np.cumprod([1, *(voltage_scale(pair, strips[k], strips[k + 1]) for k, pair in enumerate(pairs))])
    scales /= scales[int(np.argmax([strip.kv or 0 for strip in strips]))]
    offsets = _relative_offsets(strips, pairs, scales)
    air, air_from = _air_level(strips, overlaps, scales, offsets)
    flux = Flux(scales, offsets - air, air_from)

    seams = []
    for k, (pair, where) in enumerate(zip(pairs, points, strict=True)):
        left, right = pair * flux.scales[k : k + 2, None, None] + flux.offsets[k : k + 2, None, None]
        seams.append(Seam(left, right, where[0] * overlaps.factor))
    return flux, seams


def _relative_offsets(strips: Sequence[Strip], pairs: Sequence[np.ndarray], scales: np.ndarray) -> np.ndarray:
    """Return the offsets that take the jump out of every seam. That leaves one level open, so they sum to 0."""
    design = np.zeros((len(strips), len(strips)))
    jumps = np.zeros(len(strips))
    for k, pair in enumerate(pairs):
        difference = (scales[k] * pair[0] - scales[k + 1] * pair[1]).ravel()
        difference = difference[np.isfinite(difference)]
        if len(difference) < max(LEAST_PIXELS, _LEAST_VALID * pair[0].size):
            raise DataError(
                f"the overlap of {strips[k].name} and {strips[k + 1].name} is wholly saturated or starved, "
                "so their fluxes cannot be compared; bring the fluxes closer, or widen the overlap"
            )
        centred = difference - np.median(difference)
        inliers = np.abs(centred) <= _OUTLIER * robust_deviation(centred)
        design[k, k : k + 2] = (-1, 1)
        jumps[k] = difference[inliers].mean()
    design[-1] = 1
    return np.linalg.solve(design, jumps)


def _air_level(
    strips: Sequence[Strip], overlaps: Overlaps, scales: np.ndarray, offsets: np.ndarray
) -> tuple[float, str]:
    """Return the line integral that air has after `scales` and `offsets`, and where that level is taken from.

    Flat fields fix it if they agree. If they do not, the one that is nearest to the least attenuation in the images
    does. Without any, air is that least attenuation.
    """
    joined = zip(scales, overlaps.sharp, offsets, strict=True)
    values = np.concatenate([(scale * views + offset).ravel()[::3] for scale, views, offset in joined])
    air = -np.log(estimate_air(np.exp(-values[np.isfinite(values)].astype(np.float64))))
    flats = offsets[[strip.air_known for strip in strips]]
    if not len(flats):
        return air, "images"
    if np.ptp(flats) < _FLATS_AGREE:
        return flats.mean(), "flat"
    return flats[np.abs(flats - air).argmin()], "one flat"
