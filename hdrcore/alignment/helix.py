"""Finding the rotation axis of a helical scan.

No ray of a helix has an opposite in a plane. But the line that joins two places of the source about half a turn
apart, a PI line, is measured from both its ends: at the top of one view's window, and the bottom of the other's.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from hdrcore.alignment.centre_of_rotation import AxisFit
from hdrcore.frames import Stream
from hdrcore.geometry import Geometry
from hdrcore.geometry.helix import Helix
from hdrcore.jit.binning import bin_image
from hdrcore.threads import Workers

_VIEWS, _VIEWS_A_TURN = 240, 160
_PIXELS = 20_000  # in a view that is held
_BLUR = 1.0  # Pixels. Only the PI line is common to two views, and the rays beside it must not count for much.
_LEAST_LINES = 40
_MOST_MISMATCH = 0.5  # Unrelated data score 1.
_MOST_TILT = 5.0  # degrees
_CLEAR = 0.8  # What must be left, at most, of the mismatch beside an offset or without a tilt for that to be found.


@dataclass(frozen=True)
class PiLines:
    """Some `views` of a helix, binned by `factor` and blurred, with their `geometry` and the source's `places`."""

    views: np.ndarray
    images: np.ndarray
    geometry: Geometry
    places: np.ndarray
    factor: int

    @classmethod
    def read(cls, stream: Stream, geometry: Geometry, helix: Helix, workers: Workers) -> Self:
        """Read views that face each other, from all along the helix."""
        # Even steps would put all lines into a few columns. Of many turns, two opposite sectors give the most pairs.
        wanted = math.ceil(_VIEWS_A_TURN * np.ptp(helix.places) / (2 * np.pi))
        some = np.random.default_rng(0).permutation(len(geometry))[:wanted]
        some = np.sort(some[np.argsort(helix.places[some] % np.pi, kind="stable")[:_VIEWS]])
        factor = min(math.ceil(math.sqrt(math.prod(geometry.detector) / _PIXELS)), *geometry.detector)
        views, small = helix.order[some], geometry[helix.order[some]].binned(factor)
        images = np.empty(small.shape, np.float32)

        def read(k: int) -> None:
            bin_image(stream.read(int(views[k])).values, factor, factor, images[k])
            images[k] = ndimage.gaussian_filter(images[k], _BLUR, mode="nearest")

        workers.map(read, range(len(views)))
        return cls(views, images, small, helix.places[some], factor)

    def ends(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the view, row and column, each `[end, line]`, at which a geometry of these views has its PI lines."""
        views = self._pairs
        matrices = geometry.matrices()[views]
        column, row, w = np.einsum(
            "elij,elj->iel", matrices[..., :3], geometry.source[views[::-1]] - geometry.source[views]
        )
        seen = (np.abs(column / w - (geometry.detector[1] - 1) / 2) < 0.6 * geometry.detector[1]).all(axis=0)
        return views[:, seen], (row / w)[:, seen], (column / w)[:, seen]

    def mismatch(self, views: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> float:
        """Return how unlike the two ends of those lines are: 0 if equal, 1 if unrelated or too few to tell."""
        _, height, width = self.images.shape
        inside = ((np.abs(rows - (height - 1) / 2) <= height / 2) & (columns >= 0) & (columns <= width - 1)).all(axis=0)
        if inside.sum() < max(_LEAST_LINES, len(inside) / 4):
            return 1.0
        one, other = ndimage.map_coordinates(
            self.images, np.array([views, rows, columns])[..., inside], np.float64, 1, "nearest"
        )
        blank = self._blank
        return math.sqrt((np.mean((one - other) ** 2) + blank) / (one.var() + other.var() + blank))

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The `[end, line]` views that lie half a turn apart, give or take a little more than the fan's angle."""
        rig, apart = self.geometry[0], np.abs(self.places[:, None] - self.places)
        fan = rig.detector[1] * np.linalg.norm(rig.column_step) / np.linalg.norm(rig.centre - rig.source)
        return np.array(np.nonzero(np.triu(np.abs(apart - np.pi) < 2 * np.arctan(0.6 * fan))))

    @cached_property
    def _blank(self) -> float:
        """A small variance. Air matches air, and proves nothing."""
        return 1e-5 * float(self.images[:, ::4, ::4].var()) + 1e-30


def fit_helix_axis(stream: Stream, geometry: Geometry, workers: Workers, tilt: float | None = None) -> AxisFit:
    """Find the axis from a sample of a helical scan's views. A known `tilt`, which `geometry` has, is kept.

    The sense of rotation is left alone: the views cannot tell whether it or the images' hand is stated wrongly.
    """
    helix = Helix.of(geometry)
    if helix is None or geometry.detector[1] < 16:
        return AxisFit(None, tilt, False)
    lines = PiLines.read(stream, geometry, helix, workers)
    (views, rows, columns), width = lines.ends(lines.geometry), lines.geometry.detector[1]
    row, column = _central_ray(lines.geometry)
    aspect = float(np.linalg.norm(geometry.row_step[0]) / np.linalg.norm(geometry.column_step[0]))

    def moved(shift: float, roll: float) -> tuple[np.ndarray, np.ndarray]:
        x, y, cos, sin = columns - column, (rows - row) * aspect, np.cos(np.radians(roll)), np.sin(np.radians(roll))
        return row + (y * cos - x * sin) / aspect, column + shift + x * cos + y * sin

    def mismatch(shift: float, roll: float = 0.0) -> float:
        return lines.mismatch(views, *moved(shift, roll)) if abs(roll) <= _MOST_TILT else 1.0

    shifts = np.arange(-(width // 4), width // 4 + 1) + (width - 1) / 2 - column
    start = min(shifts, key=mismatch)

    def refined(*steps: float) -> tuple[np.ndarray, float]:
        first = np.array([start, 0.0][: len(steps)])
        options = {"initial_simplex": np.vstack([first, first + np.diag(steps)]), "xatol": 0.005, "fatol": 1e-4}
        fit = minimize(lambda change: mismatch(*change), first, method="Nelder-Mead", options=options)
        return np.append(fit.x, 0.0)[:2], float(fit.fun)

    (shift, roll), least = refined(0.5)
    if tilt is None:
        rolled, less = refined(0.5, 1.0)
        if less < _CLEAR * least:
            (shift, roll), least = rolled, less
    aside = min(mismatch(shift + side * max(3, width / 16), roll) for side in (-1, 1))
    if least > min(_MOST_MISMATCH, _CLEAR * aside):
        return AxisFit(None, tilt, False)
    if tilt is None and (roll or least < _CLEAR * min(mismatch(shift, side * _MOST_TILT / 2) for side in (-1, 1))):
        step = geometry.column_step[0]
        tilt = round(float(roll - np.degrees(np.arcsin(step[2] / np.linalg.norm(step)))), 4) + 0.0
    found = lines.factor * shift
    if lines.factor > 1:
        down, across = (lines.factor * (place + 0.5) - 0.5 for place in moved(shift, roll))
        found += _fine_shift(stream, lines.views[views], down, across, lines.factor, workers)
    # The mismatch is a parabola about its least. Neighbouring lines share their faults, so a few tens are independent.
    error = float(max(3, width / 16) * np.sqrt(least / (aside - least + 1e-30) / 40))
    offset = round(float(_central_ray(geometry)[1] + found - (geometry.detector[1] - 1) / 2), 3)
    return AxisFit(
        offset, tilt, False, lines.factor * error, float(np.degrees(2 * lines.factor * error / geometry.detector[0]))
    )


def _central_ray(geometry: Geometry) -> tuple[float, float]:
    """Return the row and column of the ray that meets the axis at a right angle."""
    heights = geometry.source[:, 2:]
    column, row, w = (geometry.matrices()[:, :, 2] * heights + geometry.matrices()[:, :, 3]).T
    return float(np.mean(row / w)), float(np.mean(column / w))


def _fine_shift(
    stream: Stream, views: np.ndarray, rows: np.ndarray, columns: np.ndarray, reach: int, workers: Workers
) -> float:
    """Return the shift, of up to `reach` columns, that matches the ends of `[end, line]` PI lines best, unbinned."""
    inside = ((columns >= reach) & (columns <= stream.shape[2] - 1 - reach)).all(axis=0)
    views, rows, columns = views[:, inside], rows[:, inside], columns[:, inside]
    margin = 4  # pixels, for the blur
    down, across = np.arange(-1, 2)[:, None], np.arange(-reach - margin, reach + margin + 1)
    profiles = np.zeros((*views.shape, len(across)))

    def read(view: int) -> None:
        own = views == view
        points = np.broadcast_arrays(rows[own, None, None] + down, columns[own, None, None] + across)
        profiles[own] = ndimage.map_coordinates(stream.read(view).values, points, None, 1, "nearest").mean(axis=1)

    workers.map(read, np.unique(views).tolist())
    unlike = ndimage.gaussian_filter1d(profiles[0] - profiles[1], 1.5 * _BLUR)[:, margin:-margin]
    scores = np.sum(unlike**2, axis=0)
    best = int(np.clip(np.argmin(scores), 1, len(scores) - 2))
    before, at, after = scores[best - 1 : best + 2]
    if at > min(before, after) or before + after <= 2 * at:
        return 0.0
    return float(best - reach + (before - after) / (2 * (before - 2 * at + after)))
