"""Constructors for a part that turns between a fixed source and detector."""

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import GeometryError
from hdrcore.geometry.checks import lengths, numbers, sizes
from hdrcore.geometry.views import Geometry, turns


def cone_beam(
    source_to_axis: float,
    source_to_detector: float,
    pixel: float | tuple[float, float],
    detector: tuple[int, int],
    angles: ArrayLike,
    *,
    axis_offset: float = 0.0,
    axis_tilt: float = 0.0,
    row_offset: float = 0.0,
) -> Geometry:
    """Return a circular cone-beam geometry.

    Parameters
    ----------
    source_to_axis, source_to_detector : float
        In mm. They may be equal, for a virtual detector through the axis.
    pixel : float or (row pitch, column pitch)
        In mm.
    detector : (rows, columns)
    angles : array
        In degrees. A positive angle turns the part counter-clockwise, seen from above.
    axis_offset : float
        The centre of rotation, in pixels: the column of the central ray, and so of the projected axis,
        minus `(columns - 1) / 2`.
    axis_tilt : float
        In degrees. Positive where the projected axis leans counter-clockwise in the image: top to the left.
    row_offset : float
        In pixels: the row of the central ray minus `(rows - 1) / 2`.
    """
    (near,) = lengths("source_to_axis", source_to_axis)
    (far,) = lengths("source_to_detector", source_to_detector)
    if far < near:
        raise GeometryError(f"source_to_detector ({far:g}) is less than source_to_axis ({near:g}); are they swapped?")
    panel = _panel(far - near, pixel, axis_offset, axis_tilt, row_offset)
    return orbit(Geometry(np.array([[0, -near, 0]]), *panel, detector), angles)


def fan_beam(
    source_to_axis: float,
    source_to_detector: float,
    pixel: float,
    detector: int | tuple[int, int],
    angles: ArrayLike,
    *,
    axis_offset: float = 0.0,
) -> Geometry:
    """Return a cone beam with one row. `detector` is the number of columns; the rest is as in `cone_beam`."""
    shape = _shape(detector)
    if shape[0] != 1:
        raise GeometryError(f"a fan beam has one row, not {shape[0]}; use cone_beam")
    return cone_beam(source_to_axis, source_to_detector, pixel, shape, angles, axis_offset=axis_offset)


def parallel_beam(
    pixel: float | tuple[float, float],
    detector: int | tuple[int, int],
    angles: ArrayLike,
    *,
    axis_offset: float = 0.0,
    axis_tilt: float = 0.0,
    row_offset: float = 0.0,
) -> Geometry:
    """Return a parallel-beam geometry. A single number for `detector` means one row; see `cone_beam`."""
    panel = _panel(0, pixel, axis_offset, axis_tilt, row_offset)
    return orbit(Geometry(np.array([[0, -1, 0]]), *panel, _shape(detector), parallel=True), angles)


def helical_beam(
    source_to_axis: float,
    source_to_detector: float,
    pixel: float | tuple[float, float],
    detector: tuple[int, int],
    angles: ArrayLike,
    *,
    pitch: float,
    **alignment: float,
) -> Geometry:
    """Return a `cone_beam` with the source rising `pitch` mm along the part for each turn.

    The source passes z = 0 half-way between the least and the greatest angle.
    """
    circle = cone_beam(source_to_axis, source_to_detector, pixel, detector, angles, **alignment)
    degrees = np.atleast_1d(numbers("angles", angles))
    rise = numbers("pitch", pitch, 1) * (degrees - (degrees.max() + degrees.min()) / 2) / 360
    return circle.moved(shift=np.outer(rise, (0, 0, 1)))


def tilted_axis_beam(
    source_to_axis: float,
    source_to_detector: float,
    pixel: float | tuple[float, float],
    detector: tuple[int, int],
    angles: ArrayLike,
    *,
    lean: float,
    **alignment: float,
) -> Geometry:
    """Return a `cone_beam` with the top of the axis leaning `lean` degrees toward the source.

    This is laminography. The volume's z stays along the axis.
    """
    circle = cone_beam(source_to_axis, source_to_detector, pixel, detector, angles, **alignment)
    (angle,) = np.radians(numbers("lean", lean, 1))
    about_x = [[1, 0, 0], [0, np.cos(angle), np.sin(angle)], [0, -np.sin(angle), np.cos(angle)]]
    return circle.moved(turns(-circle.angles) @ about_x @ turns(circle.angles))


def orbit(rig: Geometry, angles: ArrayLike) -> Geometry:
    """Return the views that the single view `rig` takes of a part turned to each of `angles`."""
    degrees = np.atleast_1d(numbers("angles", angles))
    if degrees.ndim != 1 or not degrees.size:
        raise GeometryError(f"angles must be a list of one or more degrees, not of shape {degrees.shape}")
    return rig[np.zeros(len(degrees), int)].moved(turns(-degrees))


def _shape(detector: int | tuple[int, int]) -> tuple[int, int]:
    rows, columns = sizes("detector", np.append(1, detector) if np.ndim(detector) == 0 else detector, 2)
    return rows, columns


def _panel(
    y: float, pixel: ArrayLike, axis_offset: float, axis_tilt: float, row_offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the centre, row step and column step of a detector at angle zero."""
    row_pitch, column_pitch = lengths("pixel", pixel, 2)
    (tilt,) = np.radians(numbers("axis_tilt", axis_tilt, 1))
    column_step = column_pitch * np.array([[np.cos(tilt), 0, -np.sin(tilt)]])
    row_step = row_pitch * np.array([[-np.sin(tilt), 0, -np.cos(tilt)]])
    shift = numbers("axis_offset", axis_offset, 1) * column_step + numbers("row_offset", row_offset, 1) * row_step
    return np.array([[0, y, 0]]) - shift, row_step, column_step
