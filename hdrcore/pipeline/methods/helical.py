"""What a helix needs around the default method: its own default grid, and a volume and a pitch to check."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from hdrcore.checks.alternatives import gain
from hdrcore.checks.verdict import Check, judged
from hdrcore.frames import Computed, Frame, Rays, mapped
from hdrcore.geometry import Grid
from hdrcore.geometry.helix import Helix
from hdrcore.geometry.views import turns
from hdrcore.preprocess.helix_axis import PiLines
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.reconstruction.katsevich import HelixFilter, field_radius
from hdrcore.threads import Workers

_COLUMNS, _VIEWS_A_TURN = 96, 180  # of the coarse volume: a little finer than the views that it is checked against
_ROOM = 16 << 20  # bytes, for its filtered views
_GAINS = (0.2, 0.45)  # The shares of the mismatch that another helix must remove, for a doubtful or a bad verdict.
_SCALES = 1.03 ** np.arange(-30, 31)  # of the pitch
_HARMLESS = 0.3  # pixels, between the two ends of a PI line


def whole_grid(rays: Rays, helix: Helix, grid: Grid) -> Grid:
    """Return a grid cut to the slices in which every voxel of the field of view has its whole PI interval."""
    first, last = helix.whole_slices(field_radius(helix, rays.geometry))
    slices, middle = max(1, int((last - first) / grid.voxel)), (first + last) / 2
    return Grid((slices, *grid.shape[1:]), grid.voxel, (0, 0, round(middle, 9) + 0.0))


def views_read(rays: Rays, helix: Helix, grid: Grid) -> int:
    """Return how many views reach a grid."""
    return len(HelixFilter(rays.geometry, helix, "ramp", grid).views)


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


def check_pitch(rays: Rays, helix: Helix, workers: Workers) -> Check:
    """Judge whether the two ends of the PI lines agree better at another pitch, or turning the other way."""
    lines = PiLines.read(rays.stream, rays.geometry, helix, workers)
    stated = lines.geometry

    def mismatch(sense: int, scale: float) -> float:
        shift = np.outer((scale - 1) * stated.source[:, 2], (0, 0, 1))
        return lines.mismatch(*lines.ends(stated.moved(turns((1 - sense) * stated.angles), shift)))

    def fitted(sense: int, sign: int) -> tuple[float, int, float]:
        rough = min(sign * _SCALES, key=lambda scale: mismatch(sense, scale))
        best = minimize_scalar(lambda s: mismatch(sense, s * rough), bounds=(0.97, 1.03), options={"xatol": 0.001})
        return float(best.fun), sense, float(rough * best.x)

    # Of the three other ways to turn and rise, only the likeliest is tried at other pitches. A symmetric part
    # fits several alike, so it must be clearly better than the stated way.
    own, other = fitted(1, 1), fitted(*min(((1, -1), (-1, 1), (-1, -1)), key=lambda signs: mismatch(*signs)))
    least, sense, scale = other if gain(own[0], other[0]) > _GAINS[0] else own
    pixel = stated.default_grid().voxel
    matters = sense < 0 or abs(scale - 1) * helix.pitch / 2 > _HARMLESS * pixel
    # `rise` is for the source's way round, which is against the part's.
    advice = f"the views fit better with helix_pitch = {-2 * np.pi * helix.rise * sense * scale:.4g}"
    if sense < 0:
        advice += " and the sign of the angles changed; or the images are mirrored"
    return judged("pitch", max(gain(mismatch(1, 1), least), 0) * matters, _GAINS, advice)
