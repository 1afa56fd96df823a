"""A coarse look at a scan, ahead of the solver: how far the part reaches, what it is like, and where to start."""

import math
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.coarse.sample import sample_views
from hdrcore.errors import DataError
from hdrcore.frames import Rays, as_volume, spread
from hdrcore.geometry import Grid
from hdrcore.geometry.grid import coarser, part_of
from hdrcore.iterative.band import Band
from hdrcore.iterative.iteration import Stopping
from hdrcore.iterative.least_squares import Sart
from hdrcore.iterative.outside import Outside, resampled, whole_field, window, with_margin
from hdrcore.iterative.posterior import KNEE, Posterior
from hdrcore.iterative.problem import Problem, Source
from hdrcore.iterative.workspace import Pieces, Workspace
from hdrcore.projection.pair import Rebinning, binning
from hdrcore.threads import Workers

_FEW, _VOXELS, _RAYS, _LEAST_VIEWS = 40_000, 600_000, 800_000, 60  # of the finest coarse level
_COARSEST = 24  # voxels across
_SWEEPS = 8  # on the finest coarse level; each coarser one has twice as many
_CHECKED = 128  # voxels across a rough copy, at least
_MISSING = 0.02  # of the rays
_GLANCE = 24  # views that tell how far the part reaches


class Scene:
    """What is found of a scan on coarse grids. None of it depends on the memory or the threads.

    Attributes
    ----------
    field
        The grid that was asked for, grown to hold all material that the rays meet.
    working
        The grid to solve on: that which was asked for, with a margin where the part goes on.
    """

    def __init__(self, rays: Rays, grid: Grid, workers: Workers) -> None:
        self.rays, self.grid, self._workers = rays, grid, Workers(workers.threads)
        count, rows, columns = rays.stream.shape
        factor = max(1, round(math.sqrt(rows * columns / 10_000)))
        views = spread(count, max(_GLANCE, 200_000 * factor**2 // (rows * columns)) | 1)
        glance = sample_views(rays, np.array(views), factor, self._workers)
        self.field = whole_field(glance, grid)
        # The coarse solver is the quicker where rays are missing, so it then takes a small scan at its full size.
        voxels, missing = math.prod(self.field.shape), np.mean(glance.weights <= 0) > _MISSING
        self._sweeps, self._factor = _SWEEPS * (4 if missing else 1), 1
        while math.prod(coarser(self.field, self._factor).shape) > min(
            _VOXELS, voxels if missing else max(voxels / 50, _FEW)
        ):
            self._factor += 1
        self.working = with_margin(grid, self.field, self._factor * grid.voxel)

    @cached_property
    def outside(self) -> Outside | None:
        """What the working grid does not hold, if anything."""
        if self.working.shape == self.field.shape:
            return None
        return Outside.of(self._coarse[0], self._coarse[1], self.working, self.field)

    @cached_property
    def problem(self) -> Problem:
        """What is left to the solver."""
        return Problem.of(self.rays, self.working, self.outside)

    def source(self, volume: ArrayLike | None, what: str) -> Source | None:
        """Return a caller's `[z, y, x]` volume, if there is one, as the solvers take it."""
        if volume is None:
            return None
        return partial(resampled, as_volume(volume, self.grid, what).transpose(1, 2, 0), self.grid)

    def slices(self, volume: Pieces, workers: Workers) -> np.ndarray:
        """Return what the grid has of a solver's volume, as `[z, y, x]` in 1/mm."""
        return cut_out(window(self.grid, self.working), self.grid.voxel, volume, workers)

    def rough_copy(self, volume: Pieces) -> tuple[np.ndarray, Grid]:
        """Return a solver's volume and what lies outside it, `[z, y, x]` in 1/mm on larger voxels, and their grid."""
        factor = max(1, max(self.field.shape[1:]) // _CHECKED, round(math.cbrt(math.prod(self.field.shape)) / _CHECKED))
        inner, spare = (
            coarser(self.working, factor),
            zip(window(self.working, self.field), self.field.shape, strict=True),
        )
        grid = part_of(inner, *(range(-own.start // factor, -((own.start - n) // factor)) for own, n in spare))
        out = np.zeros((*grid.shape[1:], grid.shape[0]), np.float32)
        z, y, x = window(inner, grid)
        for planes, part in volume.batches():
            for number, plane in zip(planes, part, strict=True):
                for axis in (0, 1):
                    plane = np.add.reduceat(plane, np.arange(0, plane.shape[axis], factor), axis)
                out[y.start + number // factor, x, z] += plane
        out /= self.grid.voxel * factor ** (2 if self.working.shape[0] == 1 else 3)
        if self.outside:
            out += resampled(self.outside.volume, self.outside.grid, grid)
        return np.ascontiguousarray(out.transpose(2, 0, 1)), grid

    @property
    def level(self) -> float:
        """The attenuation of the material, in 1/mm."""
        return material_level(self._coarse[0])

    @property
    def start(self) -> Source:
        """The coarse volume less what is taken off the rays, on any grid."""
        volume, grid = self._coarse
        return partial(resampled, volume - self.outside.volume if self.outside else volume, grid)

    @property
    def plain_start(self) -> Source | None:
        """The start of a method without a prior. It cannot fill a margin that few rays see; else it needs none."""
        return self.start if self.field != self.grid else None

    @cached_property
    def _coarse(self) -> tuple[np.ndarray, Grid]:
        grids = [coarser(self.field, self._factor)]
        while max(grids[-1].shape[1:]) >= 2 * _COARSEST and math.prod(grids[-1].shape) > 10_000:
            grids.append(coarser(grids[-1], 2))
        (count, _, _), geometry = self.rays.stream.shape, self.rays.geometry
        factor = binning(geometry, grids[0])
        rows, columns = geometry.binned(factor).detector
        # A view for each voxel across is enough, at each height of a helix.
        wanted = max(_LEAST_VIEWS, min(_RAYS // (rows * columns), max(grids[0].shape[1:]) * grids[0].shape[0] // rows))
        sample = sample_views(self.rays, np.array(spread(count, wanted)), factor, self._workers)
        volume, before = first_guess(sample.rays, grids[-1], self._workers), grids[-1]
        for depth, grid in reversed(list(enumerate(grids))):
            matching, level = Rebinning.of(sample.geometry, grid), material_level(volume)
            band, solid = Band(matching.pair, self._workers), np.float32(level * grid.voxel)
            values, weights = matching(sample.rays.stream).load(Workers(), None)
            volume, before = resampled(volume / np.float32(level), before, grid), grid
            posterior = Posterior(band, values / solid, weights * solid**2, band.take(volume))
            posterior.knee = KNEE
            for _ in range(2 * self._sweeps if depth else self._sweeps):
                posterior.sweep()
            band.put(posterior.x * np.float32(level), volume)
        return volume, before


def cut_out(where: tuple[slice, ...], voxel: float, volume: Pieces, workers: Workers) -> np.ndarray:
    """Return a window of a solver's volume, as `[z, y, x]` in 1/mm."""
    (z, _, x), planes = where, range(where[1].start, where[1].stop)
    out = np.empty((z.stop - z.start, len(planes), x.stop - x.start), np.float32)

    def turn(k: int) -> None:
        np.multiply(volume[planes[k : k + 1]][0, x, z].T, np.float32(1 / voxel), out=out[:, k])

    (workers if out[:, :1].size > 10_000 else Workers()).map(turn, range(len(planes)))
    return out


def first_guess(rays: Rays, grid: Grid, workers: Workers) -> np.ndarray:
    """Return two passes of SART, as `[y, x, z]` in 1/mm. A bound is a better start than nothing."""
    solver = Sart(Problem.of(rays, grid), literal=True)
    solver.solve(work := Workspace(solver.demand(solver.problem.pair), workers), Stopping(2))
    return work.state["x"][work.state["x"].span] / np.float32(grid.voxel)


def material_level(volume: np.ndarray) -> float:
    """Return the typical value of what is not air."""
    from skimage.filters import threshold_otsu

    values = volume.ravel()[:: 1 + volume.size // 2_000_000]
    if not values.max() > 0:
        raise DataError("the projections show no material")
    solid = values >= threshold_otsu(np.minimum(values, np.quantile(values, 0.9999)))
    return float(np.median(values[solid])) or float(values.max())
