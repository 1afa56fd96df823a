"""What the overlaps of a multiscan say: the true distance and shifts, and each strip's flux."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from hdrcore.detector.levels import estimate_air
from hdrcore.errors import DataError
from hdrcore.frames import spread
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import apply, homographies
from hdrcore.layouts.strips import Strip, between, common_angles, overlap
from hdrcore.noise import MAD, line_integral_noise
from hdrcore.threads import Workers

_SAMPLE_SIDE = 200  # pixels
_LEAST_PIXELS = 30
_DISTANCE_DOUBT = 0.05  # How far the stated distance may well be off, as a share.
_SHIFT_DOUBT = 0.5  # And each shift, in pixels.


class Overlaps:
    """Binned, lightly smoothed views of all strips at the same angles of the part; NaN where invalid."""

    def __init__(self, strips: Sequence[Strip], workers: Workers) -> None:
        self.factor = math.ceil(max(strips[0].stream.shape[1], strips[0].stream.shape[2] / 2) / _SAMPLE_SIDE)
        angles = common_angles(strips)
        angles = angles[spread(len(angles), 24 if strips[0].stream.shape[1] > 8 else 180)]

        def look(strip: Strip) -> tuple[np.ndarray, np.ndarray]:
            frames = [between(strip.binned(self.factor).stream, *place) for place in strip.neighbours(angles)]
            values, weights = map(np.array, zip(*frames, strict=True))
            values[weights <= 0] = np.nan
            return values, ndimage.gaussian_filter(values, (0, 0.8, 0.8), mode="nearest", truncate=2.5)

        self.sharp, self.smooth = zip(*workers.map(look, strips, "Sampling the strips"), strict=True)

    def rigs(self, strips: Sequence[Strip]) -> list[Geometry]:
        """Return the strips' rigs at their binning."""
        return [strip.rig.binned(self.factor) for strip in strips]

    def points(self, left: Geometry, right: Geometry, margin: float) -> np.ndarray:
        """Return `[2, point]` columns and rows of `right` that both rigs see, `margin` pixels clear of their edges."""
        (rows, _), width = right.detector, overlap(left, right)
        margin = min(margin, width / 3)
        across = np.linspace(margin - 0.5, width - margin - 0.5, int(np.clip(width - 2 * margin, 2, 48)))
        down = np.unique(np.round(np.linspace(0.05, 0.95, 16) * (rows - 1)))
        return np.array(np.meshgrid(across, down)).reshape(2, -1)

    def pair(self, k: int, rigs: Sequence[Geometry], points: np.ndarray, smooth: bool = True) -> np.ndarray:
        """Return `[2, view, point]`: what strips `k` and `k + 1` show along the same rays."""
        images = self.smooth if smooth else self.sharp
        there = apply(homographies(rigs[k], rigs[k + 1])[0], *points)
        return np.array([_sampled(images[k], *there), _sampled(images[k + 1], *points)])


def _sampled(images: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Interpolate `[view, row, column]` images at the same points of each."""
    _, height, width = images.shape
    x, y = np.clip(columns, 0, width - 1), np.clip(rows, 0, height - 1)
    i, j = np.minimum(x.astype(int), width - 2), y.astype(int)
    near, far = (
        images[:, k, i] + (x - i) * (images[:, k, i + 1] - images[:, k, i]) for k in (j, np.ceil(y).astype(int))
    )
    return near + (y - j) * (far - near)


def _steps(pair: np.ndarray, slope: float = 1.0) -> np.ndarray:
    """Return the differences across a seam, less their median; NaN where either side is invalid."""
    difference = (slope * pair[1] - pair[0]).ravel()
    known = np.isfinite(difference)
    return np.where(known, difference - (np.median(difference[known]) if known.any() else 0), np.nan)


def _slope(pair: np.ndarray, left: Strip, right: Strip) -> float:
    """Return the factor from the right strip's line integrals to the left one's: 1 at equal voltages."""
    a, b = pair[:, np.isfinite(pair).all(axis=0)]
    return float(a.std() / b.std()) if left.kv and right.kv and left.kv != right.kv and len(a) > 2 and b.std() else 1.0


def refine(strips: Sequence[Strip], overlaps: Overlaps) -> tuple[list[Strip], float]:
    """Return the strips with the distance and shifts that match them best, and the mm added to the distance.

    A wrong distance and wrong shifts both slide the strips apart. What is common to all seams is put down
    to the distance, since a stage is the easier thing to measure.
    """
    scanner, seams = strips[0].scanner, range(len(strips) - 1)
    far = 0.0 if scanner.parallel else float(scanner.centre[0, 1] - scanner.source[0, 1])
    pixel = strips[0].scanner.default_grid().voxel
    # A virtual detector through the axis can come no closer.
    least = -float(scanner.centre[0, 1]) / far / _DISTANCE_DOUBT if far else -1.0

    def changed(x: np.ndarray) -> list[Strip]:
        moves = zip(strips, _SHIFT_DOUBT * pixel * x[1:], strict=True)
        return [strip.stretched(far * _DISTANCE_DOUBT * max(x[0], least), strip.shift + move) for strip, move in moves]

    def steps(x: np.ndarray, points: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
        rigs = overlaps.rigs(changed(x))
        pairs = [
            overlaps.pair(k, rigs, points[k] if points else overlaps.points(rigs[k], rigs[k + 1], 2)) for k in seams
        ]
        return [_steps(pair, _slope(pair, *strips[k : k + 2])) for k, pair in enumerate(pairs)]

    def size(step: np.ndarray) -> float:
        known = np.abs(step[np.isfinite(step)])
        return float(known.mean()) + 1e-6 if len(known) >= _LEAST_PIXELS else np.nan

    def polished(x: np.ndarray) -> np.ndarray:
        rigs = overlaps.rigs(changed(x))
        points = [overlaps.points(rigs[k], rigs[k + 1], 3) for k in seams]
        scales = [np.nan_to_num(size(step), nan=1) * 1.25 for step in steps(x, points)]
        # Neighbouring samples share their noise, and their errors of interpolation even more.
        worth = [min(0.3, math.sqrt(300 / (where.shape[1] * len(overlaps.sharp[0])))) for where in points]
        nudges = np.diag([0.01, *[0.4 * overlaps.factor] * len(strips)])

        def residuals(x: np.ndarray) -> np.ndarray:
            misfits = (np.nan_to_num(step) / scale for step, scale in zip(steps(x, points), scales, strict=True))
            robust = [w * r / (1 + (r / 3) ** 2) ** 0.25 for r, w in zip(misfits, worth, strict=True)]
            return np.concatenate([*robust, x])

        def slopes(x: np.ndarray) -> np.ndarray:
            return np.column_stack([(residuals(x + d) - residuals(x - d)) / (2 * d.max()) for d in nudges])

        return least_squares(residuals, x, slopes, x_scale="jac", max_nfev=8, xtol=1e-4, ftol=1e-5).x

    # The unknowns count in their doubts: first the distance, then each shift. The distance is searched for first.
    unmoved = np.zeros(len(strips))
    trials = np.array([t for t in np.linspace(-1.2, 1.2, 49 if far else 0) if t >= least] + [0.0])
    logs = np.log([[size(step) for step in steps(np.r_[t, unmoved])] for t in trials])
    # A seam that some distances close entirely counts as its worst there.
    logs = np.where(np.isnan(logs), np.nan_to_num(logs, nan=-np.inf).max(axis=0), logs)
    scores = np.nan_to_num(logs, neginf=0).sum(axis=1) + 0.02 * trials**2
    x = polished(polished(np.r_[trials[scores.argmin()], unmoved]))
    return changed(x), far * _DISTANCE_DOUBT * max(float(x[0]), least)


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
        shown = min(0.1 * np.nanmean(np.abs(self.left)), 0.5 * np.nanstd(self.left))
        return bool(self.misfit <= shown + 4 * line_integral_noise(self.left) + 0.01)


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
    rigs, count = overlaps.rigs(strips), len(strips)
    points = [overlaps.points(*pair, 0.5) for pair in pairwise(rigs)]
    pairs = [overlaps.pair(k, rigs, where, smooth=False) for k, where in enumerate(points)]
    scales = np.cumprod([1, *(_slope(pair, *strips[k : k + 2]) for k, pair in enumerate(pairs))])
    scales /= scales[int(np.argmax([strip.kv or 0 for strip in strips]))]
    design, jumps = np.zeros((count, count)), np.zeros(count)
    for k, pair in enumerate(pairs):
        difference = (scales[k] * pair[0] - scales[k + 1] * pair[1]).ravel()
        difference = difference[np.isfinite(difference)]
        if len(difference) < max(_LEAST_PIXELS, 0.01 * pair[0].size):
            raise DataError(
                f"the overlap of {strips[k].name} and {strips[k + 1].name} is wholly saturated or starved, "
                "so their fluxes cannot be compared; bring the fluxes closer, or widen the overlap"
            )
        middle = np.median(difference)
        core = difference[np.abs(difference - middle) <= 3 * MAD * np.median(np.abs(difference - middle))]
        design[k, k : k + 2], jumps[k] = (-1, 1), core.mean()
    design[-1] = 1
    offsets = np.linalg.solve(design, jumps)

    # That leaves one level open. Flats fix it if they agree; else air is the least attenuation seen.
    seen = np.concatenate([(s * v + o).ravel()[::3] for s, v, o in zip(scales, overlaps.sharp, offsets, strict=True)])
    air, origin = -np.log(estimate_air(np.exp(-seen[np.isfinite(seen)].astype(np.float64)))), "images"
    flats = offsets[[strip.air_known for strip in strips]]
    if len(flats):
        air, origin = (
            (flats.mean(), "flat") if np.ptp(flats) < 0.02 else (flats[np.abs(flats - air).argmin()], "one flat")
        )
    flux = Flux(scales, offsets - air, origin)
    sides = [
        pair * flux.scales[k : k + 2, None, None] + flux.offsets[k : k + 2, None, None] for k, pair in enumerate(pairs)
    ]
    return flux, [
        Seam(left, right, where[0] * overlaps.factor) for (left, right), where in zip(sides, points, strict=True)
    ]
