"""The centre of rotation of a circular scan, the tilt of its axis, and its sense of rotation.

The search has three steps:

1. Read views from all round the scan. Keep their sinogram in the plane of the source, and their mean.
2. In that plane every line is measured twice, from opposite sides. Matching the two gives the centre of rotation and
   the sense of rotation (`opposite_rays`).
3. On a full turn, find the tilt from the symmetry of the mean view (`mean_view`). If the axis lies near an edge of the
   detector, use the strip that opposite views share instead (`half_fan`).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.alignment.half_fan import match_overlap
from hdrcore.alignment.mean_view import AxisLine, match_mirror
from hdrcore.alignment.opposite_rays import LEAST_COLUMNS, RayMatch, even_sinogram, match_near_edge, match_opposites
from hdrcore.frames import ArrayStream, Stream, spread
from hdrcore.geometry import Geometry
from hdrcore.geometry.coverage import Coverage
from hdrcore.threads import Workers

LEAST_ROWS_FOR_TILT = 16
"""A detector with fewer rows does not show the tilt of the axis."""

_LEAST_VIEWS = 4  # With fewer, no axis is sought.
_FULL_TURN_VIEWS = 90  # are read at least
_SHORT_SCAN_VIEWS = 360  # are read at least, since only the ends of a short scan face each other
_SURVEY_PIXELS = 8_000_000  # Of a small detector, more views are read, up to so many pixels in all.
_MOST_VIEWS = 1440  # are read, however small the detector
_LEVEL_SOURCE = 1e-3  # The source's height over its distance. Beyond this the axis leans, and no rays are opposite.
_HALF_FAN = 0.12  # of the detector, on the axis's short side. So narrow a mean view is too level to mirror.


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
        offset = float(factor * (self.offset or 0) + shift)
        return self._replace(offset=offset, offset_error=factor * self.offset_error)


def find_axis(projections: ArrayLike, geometry: Geometry, *, threads: int | None = None) -> Axis:
    """Find the centre of rotation and the tilt of the axis, and check the sense of rotation.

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
    fit = fit_axis(ArrayStream(projections, geometry.shape), geometry, Workers.of(threads))
    return Axis(fit.offset, fit.tilt, fit.reversed)


class _Survey(NamedTuple):
    """What is kept of the views that were read.

    Attributes
    ----------
    views, coverage
        Their numbers in the scan, and the arcs that they cover.
    source_row, half_band
        The row in the plane of the source, and how many rows to each side of it are averaged into the sinogram.
    sinogram, mean_view
        Line integrals, `[view, column]` and `[row, column]`.
    """

    views: list[int]
    coverage: Coverage
    source_row: float
    half_band: float
    sinogram: np.ndarray
    mean_view: np.ndarray


def fit_axis(stream: Stream, geometry: Geometry, workers: Workers, tilt: float | None = None) -> AxisFit:
    """Find the axis from a sample of a stream's views. A known `tilt`, in degrees, is kept."""
    views, rows, columns = stream.shape
    if columns < LEAST_COLUMNS or views < _LEAST_VIEWS:
        return AxisFit(None, tilt, False)

    survey = _read_survey(stream, geometry, workers)
    match = _from_opposite_rays(survey, geometry)
    if not survey.coverage.full or rows < LEAST_ROWS_FOR_TILT:
        axis = AxisLine(match.column, tilt, match.error)
    elif match.column is not None and min(match.column, columns - 1 - match.column) < _HALF_FAN * columns:
        axis = _from_overlap(stream, geometry, survey, match, tilt, workers)
    else:
        axis = _from_mean_view(survey, geometry, match, tilt)

    middle = (columns - 1) / 2
    offset = None if axis.column is None else round(axis.column - middle, 3)
    return AxisFit(offset, axis.tilt, match.reversed, axis.column_error, axis.tilt_error)


def _read_survey(stream: Stream, geometry: Geometry, workers: Workers) -> _Survey:
    """Read views from all round the scan, and keep only their central sinogram and their mean."""
    _, rows, columns = stream.shape
    views = _survey_views(geometry)
    coverage = Coverage.of(geometry.angles[views])

    _, row, w = geometry.matrices()[0, :, 3]
    source_row = float(np.clip(row / w, 0, rows - 1))
    half_band = max(0.5, min(rows / 64, 4))
    band = slice(max(0, math.ceil(source_row - half_band)), math.floor(source_row + half_band) + 1)

    mean_view = np.zeros((rows, columns), np.float32)
    sinogram = []
    images = workers.each(lambda view: stream.read(view).values, views, "Finding the axis")
    for image, degrees in zip(images, coverage.shares, strict=True):
        mean_view += np.float32(degrees / 360) * image
        sinogram.append(image[band].mean(axis=0))
    return _Survey(views, coverage, source_row, half_band, np.array(sinogram), mean_view)


def _survey_views(geometry: Geometry) -> list[int]:
    """Return the views to read, in the order of their angles."""
    least = _FULL_TURN_VIEWS if Coverage.of(geometry.angles).full else _SHORT_SCAN_VIEWS
    affordable = _SURVEY_PIXELS // math.prod(geometry.detector)
    count = min(max(least, affordable), _MOST_VIEWS)
    by_angle = np.argsort(geometry.angles, kind="stable")
    return by_angle[spread(len(geometry), count)].tolist()


def _from_opposite_rays(survey: _Survey, geometry: Geometry) -> RayMatch:
    """Return the centre of rotation in the plane of the source, and the sense of rotation."""
    source = geometry.source[0]
    if abs(source[2]) >= _LEVEL_SOURCE * np.linalg.norm(source):
        return RayMatch(None, False, 0.0)
    sinogram = even_sinogram(survey.sinogram, geometry.angles[survey.views], survey.coverage)
    focal_length = _focal_length(geometry)
    match = match_opposites(sinogram, focal_length)
    if match.column is None and survey.coverage.full:
        return match_near_edge(sinogram, focal_length)
    return match


def _from_overlap(
    stream: Stream, geometry: Geometry, survey: _Survey, match: RayMatch, tilt: float | None, workers: Workers
) -> AxisLine:
    """Return the axis of a half-fan scan, starting from the column that opposite rays gave."""
    assert match.column is not None
    sense = -1 if match.reversed else 1
    column, tilt, tilt_error = match_overlap(
        stream,
        geometry.angles,
        survey.views,
        start=(match.column, survey.source_row),
        aspect=_pixel_aspect(geometry),
        focal_length=sense * _focal_length(geometry),
        tilt=tilt,
        workers=workers,
    )
    return AxisLine(column, tilt, match.error, tilt_error)


def _from_mean_view(survey: _Survey, geometry: Geometry, match: RayMatch, tilt: float | None) -> AxisLine:
    """Return the tilt of the mean view's mirror line, with the better of its column and that of opposite rays."""
    mirror = match_mirror(survey.mean_view, _pixel_aspect(geometry), survey.source_row, match.column, tilt)
    # Opposite rays are the sharper test, but only while the sinogram's rows lie in the source's plane.
    rows_off_at_edge = abs(np.radians(mirror.tilt or 0)) * geometry.detector[1] / 2
    if mirror.column is not None and (match.column is None or rows_off_at_edge > survey.half_band):
        return mirror
    return mirror._replace(column=match.column, column_error=match.error)


def _focal_length(geometry: Geometry) -> float:
    """Return the distance from the source to the detector's plane, in columns. It is infinite in a parallel beam."""
    if geometry.parallel:
        return np.inf
    normal = np.cross(geometry.row_step[0], geometry.column_step[0])
    distance = abs((geometry.centre - geometry.source)[0] @ normal) / np.linalg.norm(normal)
    return distance / np.linalg.norm(geometry.column_step[0])


def _pixel_aspect(geometry: Geometry) -> float:
    """Return a pixel's height over its width."""
    return float(np.linalg.norm(geometry.row_step[0]) / np.linalg.norm(geometry.column_step[0]))
