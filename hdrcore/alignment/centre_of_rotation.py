"""Finding the rotation axis in the projections.

Two symmetries serve. In the plane of the source, every line is measured twice, from opposite sides: that
gives the offset and the sense of rotation. And the mean of all views of a full turn is a projection of a
body of revolution, so it mirrors about the axis even in a cone beam: that gives the tilt.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.optimize import OptimizeResult, least_squares

from hdrcore.alignment.half_fan import match_overlap
from hdrcore.frames import ArrayStream, Stream, spread
from hdrcore.geometry import Geometry
from hdrcore.geometry.coverage import Coverage
from hdrcore.jit.opposites import mismatch
from hdrcore.threads import Workers

_SURVEY_PIXELS = 8_000_000
_SURVEY_VIEWS = 90
_COARSE_COLUMNS = 128
_LEAST_ERROR = 0.03  # pixels, which interpolation leaves
_NARROW = 0.12  # of the detector, on the axis's short side. So narrow a mean view is too level to mirror.
_MOST_MISMATCH = 0.5  # Of opposite rays, or of the mean's two halves; unrelated data score 1.


class Axis(NamedTuple):
    """Where the data put the rotation axis. What they do not determine is None.

    Attributes
    ----------
    offset, tilt
        As `axis_offset` (pixels) and `axis_tilt` (degrees) of `cone_beam`.
    reversed
        Whether the views fit clearly better with the sign of the angles changed.
    """

    offset: float | None
    tilt: float | None
    reversed: bool


class AxisFit(NamedTuple):
    """An `Axis` with the standard errors of its offset and tilt."""

    offset: float | None
    tilt: float | None
    reversed: bool
    offset_error: float = 0.0
    tilt_error: float = 0.0

    def unbinned(self, factor: int, shift: float) -> "AxisFit":
        """Return the fit for pixels `factor` times as small, with `shift` of them added to its offset."""
        return self._replace(offset=float(factor * (self.offset or 0) + shift), offset_error=factor * self.offset_error)


def find_axis(projections: ArrayLike, geometry: Geometry, *, threads: int | None = None) -> Axis:
    """Find the offset and tilt of the rotation axis, and check the sense of rotation.

    Parameters
    ----------
    projections : array, `[view, row, column]`
        Line integrals.
    geometry : Geometry
        The nominal circular scan. Its own offset and tilt do not matter.

    Returns
    -------
    Axis : (offset, tilt, reversed)
        The offset needs more than half a turn, and the tilt a full turn and 16 rows; else they are None.
    """
    return Axis(*fit_axis(ArrayStream(projections, geometry.shape), geometry, Workers.of(threads))[:3])


def fit_axis(stream: Stream, geometry: Geometry, workers: Workers, tilt: float | None = None) -> AxisFit:
    """Find the axis from a sample of a stream's views. A known `tilt` is kept."""
    views, rows, columns = stream.shape
    if columns < 16 or views < 4:
        return AxisFit(None, tilt, False)
    chosen = _survey_views(geometry)
    angles, coverage = geometry.angles[chosen], Coverage.of(geometry.angles[chosen])
    origin = geometry.matrices()[0, :, 3]
    level = float(np.clip(origin[1] / origin[2], 0, rows - 1))
    half = max(0.5, min(rows / 64, 4))
    band = slice(max(0, math.ceil(level - half)), math.floor(level + half) + 1)
    mean, lines = np.zeros((rows, columns), np.float32), []
    images = workers.each(lambda view: stream.read(view).values, chosen, "Finding the axis")
    for image, share in zip(images, coverage.shares, strict=True):
        mean += np.float32(share / 360) * image
        lines.append(image[band].mean(axis=0))

    pitch = np.linalg.norm(geometry.column_step[0])
    normal = np.cross(geometry.row_step[0], geometry.column_step[0])
    reach = abs((geometry.centre - geometry.source)[0] @ normal) / np.linalg.norm(normal)
    focal = np.inf if geometry.parallel else reach / pitch
    column, is_reversed, errors = None, False, [0.0, 0.0]
    if abs(geometry.source[0, 2]) < 1e-3 * np.linalg.norm(geometry.source[0]):  # A leaning axis has no opposite rays.
        sinogram = _on_even_turn(np.array(lines), angles, coverage)
        column, is_reversed, errors[0] = _match_opposites(sinogram, focal)
        if column is None and coverage.full:  # The axis may lie at the very edge, on the side where the part is.
            width = max(16, columns // 8)
            first = 0 if sinogram[0].mean() > sinogram[-1].mean() else columns - width
            column, _, errors[0] = _match_opposites(sinogram[first : first + width], focal)
            column = None if column is None else first + column
    if coverage.full and rows >= 16:
        aspect = float(np.linalg.norm(geometry.row_step[0]) / pitch)
        if column is not None and min(column, columns - 1 - column) < _NARROW * columns:
            signed = -focal if is_reversed else focal
            found = match_overlap(stream, geometry.angles, chosen, (column, level), aspect, signed, tilt, workers)
            return AxisFit(round(found[0] - (columns - 1) / 2, 3), found[1], is_reversed, errors[0], found[2])
        mirrored, tilt, (mirror_error, errors[1]) = _match_mirror(mean, aspect, level, column, tilt)
        # Opposite rays are the sharper test, but only where a row of the detector lies in the source's plane.
        if mirrored is not None and (column is None or abs(np.radians(tilt or 0)) * columns / 2 > half):
            column, errors[0] = mirrored, mirror_error
    return AxisFit(None if column is None else round(column - (columns - 1) / 2, 3), tilt, is_reversed, *errors)


def _survey_views(geometry: Geometry) -> list[int]:
    """Return views from all round the scan; of a short one, more, since only its ends face each other."""
    wanted = max(
        _SURVEY_VIEWS * (1 if Coverage.of(geometry.angles).full else 4), _SURVEY_PIXELS // math.prod(geometry.detector)
    )
    return np.argsort(geometry.angles, kind="stable")[spread(len(geometry), min(wanted, 1440))].tolist()


def _on_even_turn(lines: np.ndarray, angles: np.ndarray, coverage: Coverage) -> np.ndarray:
    """Return a `[column, angle]` sinogram at even steps over a turn, with NaN outside the scan's arcs."""
    if len(coverage.arcs) == 1 and abs(coverage.degrees - 180) < 1.5 * coverage.degrees / len(angles):
        # Half a turn just misses its opposite views, so one more is extrapolated at each end.
        order = np.argsort((angles - coverage.arcs[0, 0]) % 360)
        angles, lines = np.unwrap(angles[order], period=360), lines[order]
        angles, lines = (np.concatenate([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]]) for x in (angles, lines))
        coverage = Coverage.of(angles)
    count = 2 * min(1440, math.ceil(180 * len(angles) / max(coverage.degrees, 1)))
    start = angles[0] if coverage.full else angles[np.argmin((angles - coverage.arcs[0, 0]) % 360)]
    even = start + np.arange(count) * 360 / count
    sinogram = np.array([np.interp(even, angles, column, period=360) for column in lines.T])
    sinogram[:, coverage.taper(even) <= 0] = np.nan
    return sinogram


def _match_opposites(sinogram: np.ndarray, focal: float) -> tuple[float | None, bool, float]:
    """Return the column of the axis, whether the sense of rotation is reversed, and the column's error."""
    columns = len(sinogram)
    factor = math.ceil(columns / _COARSE_COLUMNS)
    small = sinogram[: columns // factor * factor].reshape(-1, factor, sinogram.shape[1]).mean(axis=1)
    # On little more than half a turn, the few views that face each other must all be kept.
    strides = (8, 4, 2) if np.isfinite(small[0]).mean() > 0.6 else ()
    stride = next((s for s in strides if small.shape[1] % s == 0 and small.shape[1] >= 90 * s), 1)
    small = np.ascontiguousarray(small[:, ::stride])
    margin = max(4, len(small) // 16)
    candidates = range(margin, 2 * len(small) - 1 - margin)
    # Edges say more than levels, which a poor flat tilts.
    edges = ndimage.gaussian_filter1d(sinogram, max(1.0, columns / 512), axis=0, order=1, mode="nearest")
    found = []
    for sense in (1, -1) if np.isfinite(focal) else (1,):
        coarse = _scores(small, candidates, sense * focal / factor, 1)
        middle = candidates[int(np.argmin(coarse))] * factor + factor - 1
        near = range(middle - 2 * factor - 4, middle + 2 * factor + 5)
        scores = _scores(edges, near, sense * focal, -1)
        best = int(np.clip(np.argmin(scores), 1, len(near) - 2))
        before, at, after = scores[best - 1 : best + 2]
        sharp = at <= min(before, after) and before + after > 2 * at and coarse.min() < _MOST_MISMATCH
        twice = near[best] + (before - after) / (2 * (before - 2 * at + after)) if sharp else np.nan
        # Neighbouring rays share their faults, so a few tens count as independent.
        independent = 40 * np.mean(np.isfinite(sinogram[0])) ** 2
        error = np.hypot(np.sqrt(at / max(before - 2 * at + after, 1e-9) / 2 / independent), _LEAST_ERROR)
        found.append((at, coarse.min(), twice / 2, float(error)))
    (fine, coarse_score, column, error), (fine_back, coarse_back, column_back, error_back) = found[0], found[-1]
    # The ends of a short scan share few lines, so the evidence must be the stronger.
    lead, ratio = (0.05, 0.25) if np.isnan(sinogram).any() else (0.002, 0.6)
    is_reversed = bool(
        fine_back < fine - lead and coarse_back < ratio * coarse_score - 1e-5 and np.isfinite(column_back)
    )
    column, error = (column_back, error_back) if is_reversed else (column, error)
    return (float(column) if np.isfinite(column) else None), is_reversed, error


def _scores(sinogram: np.ndarray, twice_axes: range, focal: float, sign: float) -> np.ndarray:
    """Return how unlike opposite rays are for each axis: 0 if equal, 1 if unrelated or too few to tell."""
    difference, variance, pairs = np.array([mismatch(sinogram, k, float(focal), float(sign)) for k in twice_axes]).T
    known = sinogram[np.isfinite(sinogram)]
    blank = 1e-5 * known.var() + 1e-30 if known.size else 1.0  # Air matches air, and proves nothing.
    enough = pairs >= max(16, len(sinogram) // 4)
    return np.where(enough, (difference + blank) / (np.maximum(variance, 0) + blank), 1)


def _match_mirror(
    mean: np.ndarray, aspect: float, level: float, column: float | None, tilt: float | None
) -> tuple[float | None, float | None, Sequence[float]]:
    """Return the column at row `level`, and the tilt, of the line about which `mean` is symmetric; and their errors."""
    rows, columns = mean.shape
    if np.ptp(mean) == 0:
        return None, tilt, (0, 0)
    if column is None:
        profile = np.repeat(mean.mean(axis=0, dtype=np.float64)[:, None], 8, axis=1)
        column = _match_opposites(profile, np.inf)[0] or (columns - 1) / 2
    guess = np.array([column, tilt or 0.0])
    for blur in (max(2.0, columns / 40), max(1.0, columns / 400)):
        width = min(guess[0], columns - 1 - guess[0]) - 1
        across = np.arange(0, width, max(blur, width / 100))
        if len(across) < 3:
            return None, tilt, (0, 0)
        fit = _fit_mirror(mean, blur, aspect, level, across, guess, tilt is None)
        guess = guess + fit.x
    misfit = float(np.mean(fit.fun**2))
    if misfit > _MOST_MISMATCH or abs(guess[1]) > 15:
        return None, tilt, (0, 0)
    # Neighbouring residuals are not independent, hence the factor.
    column_error, error = (2 * np.sqrt(misfit / np.maximum(np.sum(fit.jac**2, axis=0), 1e-30))).tolist()
    if tilt is None:
        shows = abs(np.radians(guess[1])) * max(rows, columns) / 2 > 0.1 and abs(guess[1]) > 2 * error
        tilt = round(float(guess[1]), 4) if shows else 0.0 if error < 0.25 else None
    least_tilt = np.degrees(2 * _LEAST_ERROR / max(rows, columns))
    return float(guess[0]), tilt, (math.hypot(column_error, _LEAST_ERROR), math.hypot(error, least_tilt))


def _fit_mirror(
    mean: np.ndarray, blur: float, aspect: float, level: float, across: np.ndarray, guess: np.ndarray, lean: bool
) -> OptimizeResult:
    """Fit the change to a (column, tilt) at which the slopes `across` the axis are the same on both sides."""
    shrink = max(1, int(blur / 1.5))
    padded = np.pad(mean, [(0, -size % shrink) for size in mean.shape], mode="edge")
    small = padded.reshape(len(padded) // shrink, shrink, -1, shrink).mean(axis=(1, 3))
    smooth = ndimage.gaussian_filter(small, blur / shrink, mode="nearest")
    along = (np.linspace(0.04, 0.96, min(len(mean), 64))[:, None] * (len(mean) - 1) - level) * aspect

    def slopes(change: Sequence[float], side: int) -> np.ndarray:
        angle = np.radians(guess[1] + lean * change[1])
        x = guess[0] + change[0] + along * np.sin(angle) + side * across * np.cos(angle)
        y = level + (along * np.cos(angle) - side * across * np.sin(angle)) / aspect
        points = (np.array([y, x]) - (shrink - 1) / 2) / shrink
        return np.diff(ndimage.map_coordinates(smooth, points, np.float64, 1, "nearest")).ravel()

    size = np.sqrt(np.mean(slopes([0, 0], 1) ** 2 + slopes([0, 0], -1) ** 2)) + 1e-30
    options = {"loss": "soft_l1", "f_scale": 0.3, "x_scale": [1, 100 / len(mean)], "xtol": 1e-4, "ftol": 1e-5}
    return least_squares(
        lambda change: (slopes(change, 1) - slopes(change, -1)) / size, [0.0, 0.0], max_nfev=30, **options
    )
