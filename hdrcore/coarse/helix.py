"""The rough volume of a helical scan, which takes Katsevich's method in place of FDK."""

import math

import numpy as np

from hdrcore.frames import Computed, Frame, Rays, mapped
from hdrcore.geometry import Grid
from hdrcore.geometry.helix import Helix
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.reconstruction.katsevich import field_radius
from hdrcore.threads import Workers

_COLUMNS, _VIEWS_A_TURN = 96, 180  # of the coarse volume: a little finer than the views that it is checked against
_ROOM = 16 << 20  # bytes, for its filtered views


def coarse_copy(rays: Rays, helix: Helix, workers: Workers) -> tuple[Rays, Grid, np.ndarray]:
    """Return the rays that a volume of the whole helix must explain, its grid, and that volume, from fewer views.

    The part may go on past the ends. So the grid holds all rays, and those that leave its whole slices are marked
    as bounds, which the checks leave out.
    """
    geometry, (_, rows, columns) = rays.geometry, rays.stream.shape
    grid = geometry.default_grid(geometry.default_grid().voxel * max(1, round(columns / _COLUMNS)))
    along = np.abs(helix.places - helix.places[0])
    even = np.linspace(0, along[-1], math.ceil(_VIEWS_A_TURN * along[-1] / (2 * np.pi)) + 1)
    views = helix.order[np.unique(np.minimum(np.searchsorted(along, even), len(along) - 1))]
    fewer = Computed((len(views), rows, columns), lambda k: rays.stream.read(int(views[k])))
    volume = fdk_stream(fewer, geometry[views], grid, "ramp", Workers(workers.threads), room=_ROOM)
    radius, rigs = field_radius(helix, geometry), helix.rigs(geometry)
    (first, last), corners = helix.whole_slices(radius), rigs.corner - rigs.source
    down, across = np.arange(rows, dtype=np.float32)[:, None], np.arange(columns, dtype=np.float32)

    def marked(view: int, frame: Frame) -> Frame:
        steps = np.array([corners[view], rigs.row_step[view], rigs.column_step[view]], np.float32)
        ahead, up = (start + down * row + across * column for start, row, column in steps.T[1:])
        slope, height = up / ahead, float(geometry.source[view, 2]) - (first + last) / 2
        within = np.abs(height + helix.radius * slope) + radius * np.abs(slope) <= (last - first) / 2
        return Frame(frame.values, np.where(within, frame.weights, -np.abs(frame.weights)))

    return Rays(mapped(rays.stream, marked), geometry), grid, volume
