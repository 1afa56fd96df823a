"""Virtual detectors: other flat detectors that the same source lights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import GeometryError
from hdrcore.geometry.beams import orbit
from hdrcore.geometry.views import Geometry, turns

_LONG_SIDE = 0.4  # of the width; a side that lies nearer to the axis is the short one of a displaced detector
_SOURCE_WOBBLE = 0.1  # pixels by which the source of a circular orbit may move, once the views are at rest
_DIRECTION_WOBBLE = 1e-4  # radians, likewise, for the rays of a parallel beam
_MOST_LEAN = 0.75  # the z of a detector's unit normal, beyond which it lies too flat to be stood up

# The least depth of a pixel, where the source is at 0 and the virtual detector at 1. Toward 0, its ray lands ever
# further out on that detector.
_LEAST_DEPTH_FACING = 0.2
_LEAST_DEPTH_STOOD_UP = 0.5


def homographies(onto: Geometry, of: Geometry) -> np.ndarray:
    """Return, for each view, the matrix from a pixel (column, row, 1) of `of` to the same ray's in `onto`."""
    pixels = np.zeros((len(of), 4, 3))
    pixels[:, :3] = np.stack([of.column_step, of.row_step, of.corner], axis=2)
    pixels[:, 3, 2] = 1
    return onto.matrices() @ pixels


def apply(homography: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and rows that one homography takes the given ones to."""
    u, v, w = (line[0] * columns + line[1] * rows + line[2] for line in homography)
    return u / w, v / w


def at_rest(geometry: Geometry) -> Geometry:
    """Return each view turned about the axis so that its source lies on the negative y axis."""
    return geometry.moved(turns(geometry.angles))


def axis_column(geometry: Geometry) -> float:
    """Return the column on which the first view sees the centre of rotation."""
    column, _, w = geometry[0].matrices()[0, :, 3]
    return float(column / w)


def long_sides(geometry: Geometry) -> np.ndarray:
    """Return whether the first and the last column bound the field of view.

    The short side of a displaced detector cuts nothing off, as the opposite views see what lies beyond it.
    """
    axis = axis_column(geometry)
    columns = geometry.detector[1]
    return np.array([axis, columns - 1 - axis]) > _LONG_SIDE * columns


def shifted(geometry: Geometry, across: ArrayLike = 0.0, down: ArrayLike = 0.0) -> Geometry:
    """Return a geometry in which each shadow falls so many columns and rows further on, in all views or in each."""
    move = np.reshape(across, (-1, 1)) * geometry.column_step + np.reshape(down, (-1, 1)) * geometry.row_step
    return replace(geometry, centre=geometry.centre - move)


def rolled(geometry: Geometry, degrees: float) -> Geometry:
    """Return a geometry whose `axis_tilt` is so much more: its detector turns about where the origin is seen."""
    column, row, w = geometry.matrices()[:, :, 3].T
    foot = geometry.corner + (column / w)[:, None] * geometry.column_step + (row / w)[:, None] * geometry.row_step
    normal = np.cross(geometry.column_step, geometry.row_step)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    angle = np.radians(degrees)

    def turned(vectors: np.ndarray) -> np.ndarray:
        return np.cos(angle) * vectors + np.sin(angle) * np.cross(normal, vectors)

    return replace(
        geometry,
        centre=foot + turned(geometry.centre - foot),
        row_step=turned(geometry.row_step),
        column_step=turned(geometry.column_step),
    )


def slanted(geometry: Geometry, slant: float, lean: float = 0.0) -> Geometry:
    """Return a geometry whose detector faced the source, with that detector turned about the central ray's foot.

    `slant` degrees about its columns take the last column away from the source; then `lean` degrees about its
    rows take the top row away.
    """
    if not (slant or lean):
        return geometry
    column_pitch = np.linalg.norm(geometry.column_step, axis=1, keepdims=True)
    row_pitch = np.linalg.norm(geometry.row_step, axis=1, keepdims=True)
    across = geometry.column_step / column_pitch
    down = geometry.row_step / row_pitch
    ahead = np.cross(across, down)
    ahead *= np.sign(np.sum(ahead * (geometry.centre - geometry.source), axis=1, keepdims=True))
    beside = geometry.centre - (0 if geometry.parallel else geometry.source)
    x = np.sum(beside * across, axis=1, keepdims=True)
    y = np.sum(beside * down, axis=1, keepdims=True)
    foot = geometry.centre - x * across - y * down

    slant, lean = np.radians([slant, lean])
    slanted_ahead = np.cos(slant) * ahead - np.sin(slant) * across
    across = np.cos(slant) * across + np.sin(slant) * ahead
    down = np.cos(lean) * down - np.sin(lean) * slanted_ahead
    return replace(
        geometry, centre=foot + x * across + y * down, column_step=column_pitch * across, row_step=row_pitch * down
    )


def facing_rig(rigs: Sequence[Geometry], pitch: Sequence[float] | None = None) -> Geometry:
    """Return one view at rest whose detector is upright, faces the axis, and covers those of all `rigs`.

    `rigs` are at rest and share a source. By default the pixels subtend what the first detector's do. They
    are laid so that one coincides with a pixel of that detector, which keeps a small resampling sharp.
    """
    first = rigs[0][0]
    normal = np.cross(first.row_step[0], first.column_step[0])
    reach = abs((first.centre - first.source)[0] @ normal) / np.linalg.norm(normal)
    y = 0.0 if first.parallel else first.source[0, 1] + reach
    down, across = pitch or (np.linalg.norm(first.row_step), np.linalg.norm(first.column_step))
    plane = replace(
        first,
        centre=np.array([[0, y, 0]]),
        row_step=np.array([[0, 0, -down]]),
        column_step=np.array([[across, 0, 0]]),
        detector=(1, 1),
    )

    def land(rig: Geometry, columns: list[float], rows: list[float]) -> np.ndarray:
        points = homographies(plane, rig) @ np.array([columns, rows, np.ones(len(rows))])
        if (points[:, 2] < _LEAST_DEPTH_FACING).any():
            raise GeometryError("the detector lies too far to the side of the rotation axis")
        return points[:, :2] / points[:, 2:]

    # Half-way along its edges: the corners of a tilted detector would add pixels that it hardly covers.
    edges = []
    for rig in rigs:
        bottom = rig.detector[0] - 1
        right = rig.detector[1] - 1
        edges.append(land(rig, [0, right, right / 2, right / 2], [bottom / 2, bottom / 2, 0, bottom]))
    anchor = land(first, [first.detector[1] // 2], [first.detector[0] // 2])[0, :, 0]
    low = anchor + np.round(np.min([edge.min(axis=(0, 2)) for edge in edges], axis=0) - anchor)
    high = anchor + np.round(np.max([edge.max(axis=(0, 2)) for edge in edges], axis=0) - anchor)
    columns, rows = np.round(high - low).astype(int) + 1
    middle = (low + high) / 2
    centre = plane.centre + middle[0] * plane.column_step + middle[1] * plane.row_step
    return replace(plane, centre=centre, detector=(rows, columns))


def upright(geometry: Geometry) -> Geometry:
    """Return a circular orbit with one upright detector that faces the axis; `geometry` itself if it has one."""
    rest = at_rest(geometry)
    rig = facing_rig([rest])
    pixel = np.linalg.norm(rig.column_step)
    wobble = np.ptp(rest.source, axis=0).max()
    if wobble > (_DIRECTION_WOBBLE if geometry.parallel else _SOURCE_WOBBLE * pixel):
        raise GeometryError("FDK needs a source that circles the z axis at one height; use an iterative method")
    virtual = orbit(rig, geometry.angles)
    error = np.abs(homographies(rest, rig) - np.eye(3)) @ np.array([*geometry.detector[::-1], 1])
    same = rig.detector == geometry.detector and error[:, :2].max() < 1e-6 and error[:, 2].max() < 1e-9
    return geometry if same else virtual


def is_upright(geometry: Geometry) -> bool:
    """Return whether the rows follow each other straight down the z axis, in every view."""
    return bool((np.abs(geometry.row_step[:, :2]).max(axis=1) <= -1e-9 * geometry.row_step[:, 2]).all())


def with_upright_detector(geometry: Geometry) -> Geometry | None:
    """Return any orbit with each view's detector turned upright about its centre, and grown to cover what it did.

    That is `geometry` itself if it is upright, and None if it lies too flat or too far aslant.
    """
    if is_upright(geometry):
        return geometry
    column_pitch = np.linalg.norm(geometry.column_step, axis=1, keepdims=True)
    row_pitch = np.linalg.norm(geometry.row_step, axis=1, keepdims=True)
    normal = np.cross(geometry.column_step, geometry.row_step) / (column_pitch * row_pitch)
    if (np.abs(normal[:, 2]) > _MOST_LEAN).any():
        return None

    # Of the detector's two directions, the one that is nearer to level becomes that of the new rows.
    column_rise = np.mean(np.abs(geometry.column_step[:, 2:]) / column_pitch)
    row_rise = np.mean(np.abs(geometry.row_step[:, 2:]) / row_pitch)
    if column_rise > row_rise:
        level = geometry.row_step
        across = row_pitch
        down = column_pitch
        size = np.array(geometry.detector)
    else:
        level = geometry.column_step
        across = column_pitch
        down = row_pitch
        size = np.array(geometry.detector[::-1])
    along = np.cross(normal, [0, 0, 1])
    sense = np.where(np.sum(along * level, axis=1, keepdims=True) < 0, -1, 1)
    along *= sense / np.linalg.norm(along, axis=1, keepdims=True)
    try:
        plane = replace(geometry, row_step=down * [0, 0, -1], column_step=across * along, detector=(1, 1))
    except GeometryError:
        return None
    corners = [[column, row, 1] for column in (0, geometry.detector[1] - 1) for row in (0, geometry.detector[0] - 1)]
    points = homographies(plane, geometry) @ np.array(corners).T
    if (points[:, 2] < _LEAST_DEPTH_STOOD_UP).any():
        return None
    # Growing by the same at both sides keeps the pixels at the centre where they were.
    reach = np.abs(points[:, :2] / points[:, 2:]).max(axis=(0, 2))
    size += 2 * np.round(reach - (size - 1) / 2).clip(0).astype(int)
    return replace(plane, detector=(size[1], size[0]))
