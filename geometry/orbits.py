"""Between the scan file's keys and vectors for each view."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hdrcore.errors import GeometryError
from hdrcore.geometry.beams import cone_beam, helical_beam, parallel_beam, tilted_axis_beam
from hdrcore.geometry.detectors import at_rest, slanted
from hdrcore.geometry.views import Geometry, turns

_NEGLIGIBLE = 0.02  # pixels; tables are rounded to about this
_STEADIED = 0.25  # pixels by which a ray may stray at the field's edge, if the source's wobble is put on the detector
_MOST_TURN = 44.0  # degrees of slant or lean that the keys can hold
_RISE_TO_WOBBLE = 4  # A source is on a helix if it rises so many times further than it wobbles about that rise.


def beam_of(keys: Mapping[str, Any], detector: tuple[int, int], angles: np.ndarray) -> Geometry:
    """Return the geometry that keys of `[geometry]` describe."""
    shared = {key: keys[key] for key in ("pixel", "axis_offset", "axis_tilt", "row_offset")}
    shared |= {"detector": detector, "angles": angles}
    if keys.get("beam") == "parallel":
        geometry = parallel_beam(**shared)
    elif keys.get("helix_pitch"):
        geometry = helical_beam(keys["source_to_axis"], keys["source_to_detector"], pitch=keys["helix_pitch"], **shared)
    elif keys.get("axis_lean"):
        geometry = tilted_axis_beam(
            keys["source_to_axis"], keys["source_to_detector"], lean=keys["axis_lean"], **shared
        )
    else:
        geometry = cone_beam(keys["source_to_axis"], keys["source_to_detector"], **shared)
    return slanted(geometry, keys.get("detector_slant") or 0.0, keys.get("detector_lean") or 0.0)


class Orbit(NamedTuple):
    """Any views, as the nearest circle or helix and what each view adds to that.

    `departures` are `[view, (source, centre, row step, column step), xyz]`, with each view turned back to angle 0.
    """

    keys: dict[str, Any]
    angles: np.ndarray
    departures: np.ndarray


def orbit_of(geometry: Geometry) -> Orbit:
    """Take views apart. Their images must stand upright, and be seen from the source."""
    angles = np.unwrap(geometry.angles, period=360)
    source, centre, down, across = _vectors(at_rest(geometry))
    row_pitch = float(np.median(np.linalg.norm(down, axis=1)))
    column_pitch = float(np.median(np.linalg.norm(across, axis=1)))
    square = np.isclose(row_pitch, column_pitch, rtol=1e-5)
    keys: dict[str, Any] = {"pixel": column_pitch if square else [row_pitch, column_pitch]}

    path = np.zeros_like(source)  # of the source on the circle or helix, where the keys have it at height 0
    if geometry.parallel:
        keys["beam"] = "parallel"
        centre = _slid_along_rays(centre, source, 0.0)
    else:
        turned = angles - (angles.max() + angles.min()) / 2
        rise = _rise_per_degree(turned, source[:, 2], row_pitch)
        if rise:
            keys["helix_pitch"] = 360 * rise
            path[:, 2] = rise * turned
        path += np.mean(source - path, axis=0)
        source, centre, down, across = _steadied(path, source, centre, down, across, geometry.detector)

    steps = np.array([across.mean(axis=0), down.mean(axis=0)])
    middle = np.mean(centre - path * (0, 0, 1), axis=0)
    # The columns and rows from the detector's middle to the central ray, where x and z are 0.
    offsets = np.linalg.lstsq(steps[:, ::2].T, -middle[::2], rcond=None)[0]
    if not geometry.parallel:
        source_to_axis = max(-float(path[0, 1]), 1e-3)
        axis_to_detector = max(float((middle + offsets @ steps)[1]), 0)
        keys |= {"source_to_axis": source_to_axis, "source_to_detector": source_to_axis + axis_to_detector}
    keys |= _alignment_keys(offsets, steps)

    nearest = _vectors(beam_of(keys, geometry.detector, angles).moved(turns(angles)))
    if geometry.parallel:  # Where along the rays a detector stands is of no account.
        centre = _slid_along_rays(centre, source, nearest[1][:, 1:2])
    return Orbit(keys, angles, np.swapaxes(np.array([source, centre, down, across]) - nearest, 0, 1))


def _slid_along_rays(centre: np.ndarray, direction: np.ndarray, y: np.ndarray | float) -> np.ndarray:
    """Return a parallel beam's detector centres, moved along the rays until they lie at `y`."""
    return centre + direction * (y - centre[:, 1:2]) / np.minimum(direction[:, 1:2], -1e-9)


def _rise_per_degree(turned: np.ndarray, heights: np.ndarray, row_pitch: float) -> float:
    """Return the mm that the source rises for each degree, by least squares; 0 if it only wobbles about a circle."""
    rise = turned @ heights - turned.sum() * heights.mean()
    rise /= max(len(turned) * turned.var(), 1e-30)
    wobble = np.ptp(heights - rise * turned)
    return float(rise) if np.ptp(rise * turned) > max(row_pitch, _RISE_TO_WOBBLE * wobble) else 0.0


def _alignment_keys(offsets: np.ndarray, steps: np.ndarray) -> dict[str, float]:
    """Return the keys for a detector's column and row `offsets`, and for the directions of its two `steps`."""
    across, down = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    x, y, z = across
    tilt = np.degrees(np.arctan2(-z, x))
    slant = np.degrees(np.arcsin(y))
    lean = np.degrees(np.arcsin(np.clip(-down[1] / max(np.hypot(x, z), 1e-9), -1, 1)))
    keys = {
        "axis_offset": offsets[0],
        "row_offset": offsets[1],
        "axis_tilt": tilt,
        "detector_slant": np.clip(slant, -_MOST_TURN, _MOST_TURN),
        "detector_lean": np.clip(lean, -_MOST_TURN, _MOST_TURN),
    }
    return {key: float(np.round(value, 6)) + 0.0 for key, value in keys.items()}  # Adding 0 turns -0.0 into 0.0.


def departs(departures: np.ndarray, nearest: Geometry) -> bool:
    """Whether departures move any ray by a noticeable share of a pixel."""
    pitch = float(np.linalg.norm(nearest.column_step[0]))
    rows, columns = nearest.detector
    reach = np.array([columns * pitch if nearest.parallel else 1, 1, rows / 2, columns / 2])
    return bool((np.linalg.norm(departures, axis=2) * reach).max() > _NEGLIGIBLE * pitch)


def with_departures(geometry: Geometry, angles: np.ndarray, departures: np.ndarray) -> Geometry:
    """Return a circle or helix with what each view adds to it."""
    if len(departures) != len(geometry):
        raise GeometryError(f"there are vectors for {len(departures)} views, but the exposures share {len(geometry)}")
    source, centre, down, across = _vectors(geometry.moved(turns(angles))) + np.swapaxes(departures, 0, 1)
    return replace(geometry, source=source, centre=centre, row_step=down, column_step=across).moved(turns(-angles))


def stood_upright(geometry: Geometry) -> tuple[Geometry, int, bool]:
    """Return views whose images stand upright and are seen from the source; and the quarter turns and mirror for it."""
    rest = at_rest(geometry)
    steps = np.array([rest.row_step.mean(axis=0), rest.column_step.mean(axis=0)])

    def uprightness(option: tuple[int, bool]) -> float:
        down, across = _reordering(*option) @ steps
        return across[0] - down[2]

    # Of equally good options the first is taken, which has the fewest turns and no mirror.
    quarters, mirror = max(product(range(4), (False, True)), key=uprightness)
    down, across = np.tensordot(_reordering(quarters, mirror), [geometry.row_step, geometry.column_step], 1)
    detector = (geometry.detector[1], geometry.detector[0]) if quarters % 2 else geometry.detector
    return replace(geometry, row_step=down, column_step=across, detector=detector), quarters, mirror


def _reordering(quarters: int, mirror: bool) -> np.ndarray:
    """Return the matrix from the stored (row, column) steps to those of the image once it is turned and mirrored."""
    return np.diag([1, -1 if mirror else 1]) @ np.linalg.matrix_power([[0, -1], [1, 0]], quarters)


def _vectors(geometry: Geometry) -> np.ndarray:
    return np.array([geometry.source, geometry.centre, geometry.row_step, geometry.column_step])


def _steadied(
    path: np.ndarray, source: np.ndarray, centre: np.ndarray, down: np.ndarray, across: np.ndarray, detector: tuple
) -> tuple[np.ndarray, ...]:
    """Put a source that wobbles a little on its path, as FDK needs. Return all four vectors.

    The detector is moved so that the axis is seen as before. Elsewhere in the field a ray then errs by the wobble
    times the cone's half angle.
    """
    near = -source[:, 1:2]
    far = centre[:, 1:2] - source[:, 1:2]
    if min(near.min(), far.min(), (centre - path)[:, 1].min()) <= 0:
        return source, centre, down, across
    if np.abs(source - path).max() * max(detector) / 2 > _STEADIED * near.min():
        return source, centre, down, across
    shrink = near / far  # from the detector to the axis, for the true source
    grow = (centre - path)[:, 1:2] / -path[:, 1:2]  # and back, for the source on its path
    return (
        path,
        path + (source + (centre - source) * shrink - path) * grow,
        down * shrink * grow,
        across * shrink * grow,
    )
