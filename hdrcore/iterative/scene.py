"""A coarse look at a scan, ahead of the solver: how far the part reaches, what it is like, and where to start."""

import math
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.coarse.sample import Sample, sample_views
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

# The finest of the coarse grids, and the views for it.
_MOST_VOXELS = 600_000
_FEW_VOXELS = 40_000  # A field with no more than this is taken at its full size.
_REDUCTION = 50  # A larger field is reduced to one voxel for so many of its own, unless rays are missing.
_MOST_RAYS = 800_000
_LEAST_VIEWS = 60
_SWEEPS = 8  # Each coarser grid has twice as many.

# No coarser grid is made from one that is this small.
_COARSEST_ACROSS = 24  # voxels, after halving
_COARSEST_VOXELS = 10_000

# The first glance, which tells how far the part reaches.
_GLANCE_VIEWS = 24  # at least
_GLANCE_PIXELS = 10_000  # in a view, after binning
_GLANCE_RAYS = 200_000  # Small views are taken in greater number, up to this.
_MISSING_SHARE = 0.02  # With more invalid rays or bounds than this, the coarse solver does more of the work.

_ROUGH_ACROSS = 128  # voxels across a rough copy, at least
_THREADED_PLANE = 10_000  # voxels. A smaller plane is copied on one thread.
_LEVEL_SAMPLES = 2_000_000  # The material's level is taken from no more voxels than this.
_OUTLIER_QUANTILE = 0.9999  # Brighter voxels are clipped, so that they do not move Otsu's threshold.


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
        self.rays = rays
        self.grid = grid
        self._workers = Workers(workers.threads)
        glance = _glance(rays, self._workers)
        self.field = whole_field(glance, grid)
        # The coarse solver is the quicker where rays are missing, so it then takes a small scan at its full size.
        voxels: float = math.prod(self.field.shape)
        if np.mean(glance.weights <= 0) > _MISSING_SHARE:
            self._sweeps = 4 * _SWEEPS
        else:
            self._sweeps = _SWEEPS
            voxels = max(voxels / _REDUCTION, _FEW_VOXELS)
        self._factor = 1
        while math.prod(coarser(self.field, self._factor).shape) > min(voxels, _MOST_VOXELS):
            self._factor += 1
        self.working = with_margin(grid, self.field, self._factor * grid.voxel)

    @cached_property
    def outside(self) -> Outside | None:
        """What the working grid does not hold, if anything."""
        if self.working.shape == self.field.shape:
            return None
        volume, grid = self._coarse
        return Outside.of(volume, grid, self.working, self.field)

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
        by_width = max(self.field.shape[1:]) // _ROUGH_ACROSS
        by_volume = round(math.cbrt(math.prod(self.field.shape)) / _ROUGH_ACROSS)
        factor = max(1, by_width, by_volume)
        inner = coarser(self.working, factor)
        runs = []  # The whole field, in coarse voxels that are counted from the working grid's first.
        for place, size in zip(window(self.working, self.field), self.field.shape, strict=True):
            runs.append(range(-place.start // factor, math.ceil((size - place.start) / factor)))
        grid = part_of(inner, *runs)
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
        """A `[y, x, z]` volume of the whole field in 1/mm, and its grid. It is solved from coarse to fine."""
        grids = _pyramid(coarser(self.field, self._factor))
        sample = self._sample_for(grids[0])
        volume = first_guess(sample.rays, grids[-1], self._workers)
        previous = grids[-1]
        for grid in reversed(grids):
            rebinning = Rebinning.of(sample.geometry, grid)
            band = Band(rebinning.pair, self._workers)
            values, weights = rebinning(sample.rays.stream).load(Workers(), None)
            level = material_level(volume)
            solid = np.float32(level * grid.voxel)  # what a voxel of material adds to a ray
            volume = resampled(volume / np.float32(level), previous, grid)
            posterior = Posterior(band, values / solid, weights * solid**2, band.take(volume))
            posterior.knee = KNEE
            for _ in range(self._sweeps if grid is grids[0] else 2 * self._sweeps):
                posterior.sweep()
            band.put(posterior.x * np.float32(level), volume)
            previous = grid
        return volume, grids[0]

    def _sample_for(self, grid: Grid) -> Sample:
        """Return enough binned views for a coarse grid."""
        geometry = self.rays.geometry
        factor = binning(geometry, grid)
        rows, columns = geometry.binned(factor).detector
        # A view for each voxel across is enough, at each height of a helix.
        enough = max(grid.shape[1:]) * grid.shape[0] // rows
        affordable = _MOST_RAYS // (rows * columns)
        views = spread(self.rays.stream.shape[0], max(_LEAST_VIEWS, min(affordable, enough)))
        return sample_views(self.rays, np.array(views), factor, self._workers)


def _glance(rays: Rays, workers: Workers) -> Sample:
    """Return an odd number of small views from all round the scan, or all views if there are fewer."""
    count, rows, columns = rays.stream.shape
    factor = max(1, round(math.sqrt(rows * columns / _GLANCE_PIXELS)))
    wanted = max(_GLANCE_VIEWS, _GLANCE_RAYS * factor**2 // (rows * columns))
    return sample_views(rays, np.array(spread(count, wanted | 1)), factor, workers)


def _pyramid(finest: Grid) -> list[Grid]:
    """Return a grid and ever coarser ones, each with voxels twice as large as the last."""
    grids = [finest]
    while max(grids[-1].shape[1:]) >= 2 * _COARSEST_ACROSS and math.prod(grids[-1].shape) > _COARSEST_VOXELS:
        grids.append(coarser(grids[-1], 2))
    return grids


def cut_out(where: tuple[slice, ...], voxel: float, volume: Pieces, workers: Workers) -> np.ndarray:
    """Return a window of a solver's volume, as `[z, y, x]` in 1/mm."""
    z, y, x = where
    planes = range(y.start, y.stop)
    out = np.empty((z.stop - z.start, len(planes), x.stop - x.start), np.float32)

    def transpose_plane(k: int) -> None:
        np.multiply(volume[planes[k : k + 1]][0, x, z].T, np.float32(1 / voxel), out=out[:, k])

    if out[:, :1].size <= _THREADED_PLANE:
        workers = Workers()
    workers.map(transpose_plane, range(len(planes)))
    return out


def first_guess(rays: Rays, grid: Grid, workers: Workers) -> np.ndarray:
    """Return two passes of SART, as `[y, x, z]` in 1/mm. A bound is a better start than nothing."""
    solver = Sart(Problem.of(rays, grid), literal=True)
    work = Workspace(solver.demand(solver.problem.pair), workers)
    solver.solve(work, Stopping(2))
    return work.state["x"][work.state["x"].span] / np.float32(grid.voxel)


def material_level(volume: np.ndarray) -> float:
    """Return the typical value of what is not air: the median above Otsu's threshold."""
    from skimage.filters import threshold_otsu

    values = volume.ravel()[:: 1 + volume.size // _LEVEL_SAMPLES]
    if not values.max() > 0:
        raise DataError("the projections show no material")
    solid = values >= threshold_otsu(np.minimum(values, np.quantile(values, _OUTLIER_QUANTILE)))
    return float(np.median(values[solid])) or float(values.max())
