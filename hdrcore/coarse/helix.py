"""The rough volume of a helical scan, which takes Katsevich's method in place of FDK."""

import math

import numpy as np

from hdrcore.frames import Computed, Frame, Rays, mapped
from hdrcore.geometry import Grid
from hdrcore.geometry.helix import Helix
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.reconstruction.katsevich import field_radius
from hdrcore.threads import Workers

# The coarse volume is a little finer than the views that it is checked against.
_COLUMNS = 96
_VIEWS_A_TURN = 180
_ROOM = 16 << 20  # bytes, for its filtered views


def rough_helical_volume(rays: Rays, helix: Helix, workers: Workers) -> tuple[Rays, Grid, np.ndarray]:
    """Return the rays that a volume of the whole helix must explain, its grid, and that volume, from fewer views.

    The part may go on past the ends. So the grid holds all rays, and those that leave its whole slices are marked
    as bounds, which the checks leave out.
    """
    geometry = rays.geometry
    _, rows, columns = rays.stream.shape
    factor = max(1, round(columns / _COLUMNS))
    grid = geometry.default_grid(factor * geometry.default_grid().voxel)
    views = _evenly_spaced_views(helix)
    fewer = Computed((len(views), rows, columns), lambda k: rays.stream.read(int(views[k])))
    volume = fdk_stream(fewer, geometry[views], grid, "ramp", Workers(workers.threads), room=_ROOM)
    return _within_whole_slices(rays, helix), grid, volume


def _evenly_spaced_views(helix: Helix) -> np.ndarray:
    """Return about `_VIEWS_A_TURN` views of each turn, from the lowest to the highest."""
    turned = np.abs(helix.places - helix.places[0])
    count = math.ceil(_VIEWS_A_TURN * turned[-1] / (2 * np.pi)) + 1
    places = np.searchsorted(turned, np.linspace(0, turned[-1], count))
    return helix.order[np.unique(np.minimum(places, len(turned) - 1))]


def _within_whole_slices(rays: Rays, helix: Helix) -> Rays:
    """Return the rays, with a negative weight on each that leaves the whole slices inside the field of view."""
    geometry = rays.geometry
    radius = field_radius(helix, geometry)
    first, last = helix.whole_slices(radius)
    rigs = helix.rigs(geometry)
    corners = rigs.corner - rigs.source
    _, rows, columns = rays.stream.shape
    row = np.arange(rows, dtype=np.float32)[:, None]
    column = np.arange(columns, dtype=np.float32)

    def marked(view: int, frame: Frame) -> Frame:
        corner, row_step, column_step = np.array(
            [corners[view], rigs.row_step[view], rigs.column_step[view]], np.float32
        )
        ahead = corner[1] + row * row_step[1] + column * column_step[1]
        up = corner[2] + row * row_step[2] + column * column_step[2]
        slope = up / ahead
        source_height = float(geometry.source[view, 2]) - (first + last) / 2
        within = np.abs(source_height + helix.radius * slope) + radius * np.abs(slope) <= (last - first) / 2
        return Frame(frame.values, np.where(within, frame.weights, -np.abs(frame.weights)))

    return Rays(mapped(rays.stream, marked), geometry)
