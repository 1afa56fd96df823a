"""Turntables off the central ray: several side by side, or one moved between turns."""

import math

import numpy as np

from hdrcore.errors import GeometryError
from hdrcore.geometry.checks import lengths, sizes
from hdrcore.geometry.views import Geometry, turns

_WIDEST_RAY = 1.4  # radians from the central ray. Toward a right angle, a shadow grows without bound.


def on_table(geometry: Geometry, x: float, y: float = 0.0) -> Geometry:
    """Return a circular scan's rays in the frame of a table that stands at (x, y) instead of at the origin.

    The table's frame is parallel to the scanner's at angle zero. The source then stands atan(s / D) to the
    side, so the rays themselves hold the turn that a part off the central ray would otherwise show.
    """
    return geometry.moved(shift=turns(-geometry.angles) @ np.array([-x, -y, 0]))


def moved_table(geometry: Geometry, shift: float) -> Geometry:
    """Return the rays of a table moved sideways to x = `shift`, and closer so as to keep its distance."""
    near = float(np.hypot(*geometry.source[0, :2]))
    if geometry.parallel:
        return on_table(geometry, shift)
    if abs(shift) >= near:
        raise GeometryError(f"table_shift = {shift:g} mm is beyond the source distance of {near:g} mm")
    return on_table(geometry, shift, math.sqrt(near**2 - shift**2) - near)


def table_x(geometry: Geometry, axis_at: float) -> float:
    """Return x of a table on the line y = 0 whose axis projects `axis_at` mm from the detector's centre."""
    rig = geometry[0].moved(turns(geometry.angles[0]))
    point = (rig.centre + axis_at * rig.column_step / np.linalg.norm(rig.column_step))[0]
    return float(point[0] if rig.parallel else point[0] * rig.source[0, 1] / (rig.source[0, 1] - point[1]))


def segment(axis_at: float, radius: float, source_to_axis: float, source_to_detector: float) -> tuple[float, float]:
    """Return the ends of the shadow of a table's circle, in mm along the detector from the central ray.

    These are Eqs. 3 and 4 of Fu, Liu and Wang, doi:10.1371/journal.pone.0153406.
    """
    lean = math.atan(axis_at / source_to_detector)
    half = math.asin(min(radius * math.cos(lean) / source_to_axis, 1))
    if abs(lean) + half > _WIDEST_RAY:
        raise GeometryError(f"a table of radius {radius:g} mm would reach the source")
    return source_to_detector * math.tan(lean - half), source_to_detector * math.tan(lean + half)


def table_count(length: float, radius: float, source_to_detector: float) -> int:
    """Return how many tables of `radius` fit on a detector of `length`, without magnification (their Eq. 5)."""
    (length,) = lengths("the detector's length", length)
    (radius,) = lengths("radius", radius)
    spare = length - 2 * radius * _edge_secant(length, source_to_detector)
    return max(0, 1 + math.floor(spare / (2 * radius) + 1e-9))


def table_radius(length: float, count: int, source_to_detector: float) -> float:
    """Return the largest radius for which `table_count` is `count`."""
    (length,) = lengths("the detector's length", length)
    (count,) = sizes("the number of tables", count)
    return length / (2 * (count - 1 + _edge_secant(length, source_to_detector)))


def _edge_secant(length: float, source_to_detector: float) -> float:
    """Return how much wider a table's shadow is at the detector's edge, where the rays slant."""
    return math.hypot(1, length / 2 / lengths("source_to_detector", source_to_detector)[0])
