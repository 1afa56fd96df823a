"""The centre of rotation of a helical scan, and the tilt of its axis.

No ray of a helix has an opposite in a plane. But the line that joins two places of the source about half a turn
apart, a PI line, is measured from both its ends: at the top of one view's window, and the bottom of the other's.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from hdrcore.alignment.centre_of_rotation import AxisFit
from hdrcore.alignment.opposite_rays import INDEPENDENT_RAYS, LEAST_COLUMNS, MOST_MISMATCH, parabola_minimum
from hdrcore.frames import Stream
from hdrcore.geometry import Geometry
from hdrcore.geometry.helix import Helix
from hdrcore.jit.binning import bin_image
from hdrcore.threads import Workers

_MOST_VIEWS = 240  # that are held
_VIEWS_A_TURN = 160  # from which those are chosen
_PIXELS = 20_000  # in a view that is held
_BLUR = 1.0  # Pixels. Only the PI line is common to two views, and the rays beside it must not count for much.
_REACH = 0.6  # of the detector's width, from its middle. Lines just off it are kept, as a shift may bring them on.
_LEAST_LINES = 40  # Fewer may agree by chance.
_MOST_TILT = 5.0  # degrees, beyond which none is sought
_CLEAR_DIP = 0.8  # An offset or a tilt is found only if it leaves at most this share of the mismatch beside it.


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
        drawn = np.random.default_rng(0).permutation(len(geometry))[:wanted]
        by_sector = np.argsort(helix.places[drawn] % np.pi, kind="stable")
        chosen = np.sort(drawn[by_sector[:_MOST_VIEWS]])

        views = helix.order[chosen]
        factor = min(math.ceil(math.sqrt(math.prod(geometry.detector) / _PIXELS)), *geometry.detector)
        binned = geometry[views].binned(factor)
        images = np.empty(binned.shape, np.float32)

        def read(k: int) -> None:
            bin_image(stream.read(int(views[k])).values, factor, factor, images[k])
            images[k] = ndimage.gaussian_filter(images[k], _BLUR, mode="nearest")

        workers.map(read, range(len(views)))
        return cls(views, images, binned, helix.places[chosen], factor)

    def ends(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the view, row and column, each `[end, line]`, at which a geometry of these views has its PI lines."""
        views = self._pairs
        width = geometry.detector[1]
        to_other_end = geometry.source[views[::-1]] - geometry.source[views]
        column, row, w = np.einsum("elij,elj->iel", geometry.matrices()[views][..., :3], to_other_end)
        seen = (np.abs(column / w - (width - 1) / 2) < _REACH * width).all(axis=0)
        return views[:, seen], (row / w)[:, seen], (column / w)[:, seen]

    def mismatch(self, views: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> float:
        """Return how unlike the two ends of those lines are: 0 if equal, 1 if unrelated or too few to tell."""
        _, height, width = self.images.shape
        in_rows = np.abs(rows - (height - 1) / 2) <= height / 2
        in_columns = (columns >= 0) & (columns <= width - 1)
        inside = (in_rows & in_columns).all(axis=0)
        if inside.sum() < max(_LEAST_LINES, len(inside) / 4):
            return 1.0
        points = np.array([views, rows, columns])[..., inside]
        first_end, second_end = ndimage.map_coordinates(self.images, points, np.float64, order=1, mode="nearest")
        difference = np.mean((first_end - second_end) ** 2)
        variance = first_end.var() + second_end.var()
        return math.sqrt((difference + self._air_variance) / (variance + self._air_variance))

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The `[end, line]` views that lie half a turn apart, give or take a little more than the fan's angle."""
        view = self.geometry[0]
        fan = view.detector[1] * np.linalg.norm(view.column_step) / np.linalg.norm(view.centre - view.source)
        apart = np.abs(self.places[:, None] - self.places)
        facing = np.abs(apart - np.pi) < 2 * np.arctan(_REACH * fan)
        return np.array(np.nonzero(np.triu(facing)))

    @cached_property
    def _air_variance(self) -> float:
        """A small variance. Air matches air, and proves nothing."""
        return 1e-5 * float(self.images[:, ::4, ::4].var()) + 1e-30


class _Pose(NamedTuple):
    """A shift of the detector in binned columns, its roll in degrees, and the mismatch that they leave."""

    shift: float
    roll: float
    mismatch: float


class _PoseSearch:
    """The mismatch of PI lines, as the detector is shifted, and rolled about its central ray."""

    def __init__(self, lines: PiLines, aspect: float) -> None:
        self.lines = lines
        self.aspect = aspect
        self.views, self.rows, self.columns = lines.ends(lines.geometry)
        self.central_row, self.central_column = _central_ray(lines.geometry)

    def moved_ends(self, shift: float, roll: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the `[end, line]` rows and columns of the lines on the moved detector."""
        x = self.columns - self.central_column
        y = (self.rows - self.central_row) * self.aspect
        cos = np.cos(np.radians(roll))
        sin = np.sin(np.radians(roll))
        return self.central_row + (y * cos - x * sin) / self.aspect, self.central_column + shift + x * cos + y * sin

    def mismatch(self, shift: float, roll: float = 0.0) -> float:
        """Return how unlike the lines' ends are on the moved detector."""
        if abs(roll) > _MOST_TILT:
            return 1.0
        return self.lines.mismatch(self.views, *self.moved_ends(shift, roll))

    def best_pose(self, free_roll: bool) -> _Pose:
        """Try each column in the detector's middle half, and refine the best. A roll must clearly help to be kept."""
        width = self.lines.geometry.detector[1]
        shifts = np.arange(-(width // 4), width // 4 + 1) + (width - 1) / 2 - self.central_column
        start = min(shifts, key=self.mismatch)
        upright = self._refine([start], first_steps=[0.5])
        if free_roll:
            rolled = self._refine([start, 0.0], first_steps=[0.5, 1.0])
            if rolled.mismatch < _CLEAR_DIP * upright.mismatch:
                return rolled
        return upright

    def fixes_roll(self, pose: _Pose) -> bool:
        """Return whether the lines determine the roll: one was found, or else a roll either way is clearly worse."""
        if pose.roll:
            return True
        beside = min(self.mismatch(pose.shift, side * _MOST_TILT / 2) for side in (-1, 1))
        return pose.mismatch < _CLEAR_DIP * beside

    def _refine(self, start: list[float], first_steps: list[float]) -> _Pose:
        """Minimise the mismatch from `[shift]` or from `[shift, roll]`."""
        simplex = np.vstack([start, start + np.diag(first_steps)])
        options = {"initial_simplex": simplex, "xatol": 0.005, "fatol": 1e-4}
        fit = minimize(lambda pose: self.mismatch(*pose), start, method="Nelder-Mead", options=options)
        roll = fit.x[1] if len(start) > 1 else 0.0
        return _Pose(fit.x[0], roll, float(fit.fun))


def fit_helix_axis(stream: Stream, geometry: Geometry, workers: Workers, tilt: float | None = None) -> AxisFit:
    """Find the axis from a sample of a helical scan's views. A known `tilt`, which `geometry` has, is kept.

    The sense of rotation is left alone: the views cannot tell whether it or the images' hand is stated wrongly.
    """
    rows, columns = geometry.detector
    helix = Helix.of(geometry)
    if helix is None or columns < LEAST_COLUMNS:
        return AxisFit(None, tilt, False)
    lines = PiLines.read(stream, geometry, helix, workers)
    column_step = geometry.column_step[0]
    search = _PoseSearch(lines, aspect=float(np.linalg.norm(geometry.row_step[0]) / np.linalg.norm(column_step)))
    pose = search.best_pose(free_roll=tilt is None)

    probe = max(3, lines.geometry.detector[1] / 16)  # binned columns
    beside = min(search.mismatch(pose.shift + side * probe, pose.roll) for side in (-1, 1))
    if pose.mismatch > min(MOST_MISMATCH, _CLEAR_DIP * beside):
        return AxisFit(None, tilt, False)

    if tilt is None and search.fixes_roll(pose):
        stated_roll = np.degrees(np.arcsin(column_step[2] / np.linalg.norm(column_step)))
        tilt = round(float(pose.roll - stated_roll), 4) + 0.0  # The sum turns -0.0 into 0.0.

    shift = lines.factor * pose.shift
    if lines.factor > 1:
        down, across = (lines.factor * (place + 0.5) - 0.5 for place in search.moved_ends(pose.shift, pose.roll))
        shift += _fine_shift(stream, lines.views[search.views], down, across, lines.factor, workers)
    _, central_column = _central_ray(geometry)
    offset = round(float(central_column + shift - (columns - 1) / 2), 3)

    # The mismatch is a parabola about its minimum.
    rise = beside - pose.mismatch + 1e-30
    offset_error = lines.factor * float(probe * np.sqrt(pose.mismatch / rise / INDEPENDENT_RAYS))
    tilt_error = float(np.degrees(2 * offset_error / rows))
    return AxisFit(offset, tilt, False, offset_error, tilt_error)


def _central_ray(geometry: Geometry) -> tuple[float, float]:
    """Return the row and column of the ray that meets the axis at a right angle."""
    heights = geometry.source[:, 2:]
    matrices = geometry.matrices()
    column, row, w = (matrices[:, :, 2] * heights + matrices[:, :, 3]).T
    return float(np.mean(row / w)), float(np.mean(column / w))


def _fine_shift(
    stream: Stream, views: np.ndarray, rows: np.ndarray, columns: np.ndarray, reach: int, workers: Workers
) -> float:
    """Return the shift, of up to `reach` columns, that matches the ends of `[end, line]` PI lines best, unbinned."""
    inside = ((columns >= reach) & (columns <= stream.shape[2] - 1 - reach)).all(axis=0)
    views = views[:, inside]
    rows = rows[:, inside]
    columns = columns[:, inside]
    margin = 4  # pixels, for the blur
    down = np.arange(-1, 2)[:, None]
    across = np.arange(-reach - margin, reach + margin + 1)
    profiles = np.zeros((*views.shape, len(across)))

    def read(view: int) -> None:
        in_view = views == view
        points = np.broadcast_arrays(rows[in_view, None, None] + down, columns[in_view, None, None] + across)
        patches = ndimage.map_coordinates(stream.read(view).values, points, order=1, mode="nearest")
        profiles[in_view] = patches.mean(axis=1)

    workers.map(read, np.unique(views).tolist())
    differences = ndimage.gaussian_filter1d(profiles[0] - profiles[1], 1.5 * _BLUR)[:, margin:-margin]
    scores = np.sum(differences**2, axis=0)
    best = int(np.clip(np.argmin(scores), 1, len(scores) - 2))
    fraction = parabola_minimum(*scores[best - 1 : best + 2])
    return 0.0 if fraction is None else float(best - reach + fraction)
