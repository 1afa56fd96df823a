"""The algebraic reconstruction technique, on Siddon's exact lengths, and in memory."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import check_choice
from hdrcore.frames import ArrayStream, Rays, as_volume
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.views import checked_grid
from hdrcore.iterative.iteration import (
    Bounds,
    Iteration,
    Monitor,
    Stopping,
    checked_bounds,
    checked_relaxation,
    memory_needed,
    spread_order,
    squared,
    typical_weight,
)
from hdrcore.jit.art import relax
from hdrcore.jit.moments import moments
from hdrcore.jit.siddon_slice import relax_slice
from hdrcore.memory import require
from hdrcore.projection.siddon import Projector
from hdrcore.threads import Progress, Workers, blocks

# A ray that only grazes a corner of the grid would put all its noise into one voxel.
_LEAST_NORM = 0.02  # of a ray's squared lengths in voxels, as a share of the voxels across the grid
_WORK_A_CALL = 3e7  # voxels times views. Returning from the kernel now and then lets Ctrl-C through.


def art(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid | None = None,
    *,
    iterations: int | None = None,
    stop: str = "residual",
    max_iterations: int = 50,
    relaxation: float = 0.2,
    bounds: Bounds = (0, None),
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    order: str = "spread",
    monitor: Monitor | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Reconstruct by the algebraic reconstruction technique: correct the volume along one ray after another.

    Parameters
    ----------
    projections : array, `[view, row, column]`
        Line integrals.
    geometry : Geometry
    grid : Grid, optional
        It should hold all that the rays cross. By default `geometry.default_grid()`.
    iterations : int, optional
        Run exactly so many sweeps over all rays. Otherwise `stop` decides, up to `max_iterations`.
    stop : {"residual", "deviation", "change"}
        Stop once a sweep takes under 1% off the residual; or once the middle of three sweeps has the least
        standard deviation, and return that one; or once a sweep changes the volume by under 0.3%.
    relaxation : float
        The share of each correction that is made, between 0 and 2. Less is slower, and less noisy.
    bounds : (least, most) or None
        In 1/mm; either may be None.
    start : array, `[z, y, x]`, optional
    weights : array, `[view, row, column]`, optional
        Rays without a positive weight are left out. Those under the median weight correct less.
    order : {"spread", "sequential"}
        Of the views. Spread views converge in fewer sweeps.
    monitor : callable, optional
        Called with an `Iteration` after each sweep.
    threads : int, optional
        Each ray needs the one before, so the sweep itself uses one thread.

    Returns
    -------
    volume : float32 array, `[z, y, x]`
        Attenuation in 1/mm.

    References
    ----------
    Fu, Liu and Wang, "Multi-mounted X-ray computed tomography", doi:10.1371/journal.pone.0153406, Eq. 1.
    """
    stopping = Stopping(iterations, stop, max_iterations)
    grid = checked_grid(geometry, grid)
    rays = Rays(ArrayStream(projections, geometry.shape, weights), geometry)
    return Art(rays, grid, Workers.of(threads, progress), start).solve(stopping, monitor, relaxation, bounds, order)


class Art:
    """Line integrals, their weights and a projector. `x` is the volume, in the projector's layout."""

    def __init__(self, rays: Rays, grid: Grid, workers: Workers, start: ArrayLike | None = None) -> None:
        require(memory_needed(rays.geometry, grid, 4), "art", "use sart, fewer voxels, or binning")
        self.workers = workers
        self.projector = Projector(rays.geometry, grid, Workers(workers.threads))
        self.values, self.weights = rays.stream.load(workers)
        self.x = self.projector.zeros() if start is None else self.projector.pack(as_volume(start, grid, "start"))

    def solve(
        self,
        stopping: Stopping,
        monitor: Monitor | None,
        relaxation: float = 0.2,
        bounds: Bounds = (0, None),
        order: str = "spread",
    ) -> np.ndarray:
        """Sweep until `stopping` says so, and return the `[z, y, x]` volume."""
        check_choice("order", order, ("spread", "sequential"))
        grid = self.projector.grid
        power = squared(self.values * (self.weights > 0))
        steps = np.clip(self.weights / np.float32(typical_weight(self.weights)), 0, 1)
        steps *= np.float32(checked_relaxation(relaxation))
        low, high = np.multiply(checked_bounds(bounds), grid.voxel)
        limits = np.array([low, high, _LEAST_NORM * max(grid.shape)], np.float32)
        inner = self.projector.inner(self.x)
        np.clip(inner, limits[0], limits[1], out=inner)
        views = spread_order(len(steps)) if order == "spread" else np.arange(len(steps))
        sweeps = self._sweeps(steps, limits, views)
        history: list[Iteration] = []
        for number in range(stopping.most):
            self.workers.tell("Iterating", number, stopping.most)
            before = self.x.copy() if stopping.rule != "residual" else self.x
            residual = math.sqrt(next(sweeps) / (power or 1))
            stopped = stopping.enter(history, residual, moments(self.x.reshape(-1), before.reshape(-1)), grid)
            if monitor:
                monitor(history[-1])
            if stopped:
                if stopping.back:
                    self.x = before
                break
        self.workers.tell("Iterating", stopping.most, stopping.most)
        return self.projector.unpack(self.x)

    def _sweeps(self, steps: np.ndarray, limits: np.ndarray, views: np.ndarray) -> Iterator[float]:
        """Sweep over all rays, again and again, and yield the squared residuals that were met."""
        projector = self.projector
        runs = blocks(len(views), math.ceil(_WORK_A_CALL / self.x.size))
        parts = [(self.values, steps, views[run.start : run.stop], limits) for run in runs]
        while not projector.sliced:
            volume = projector.flat(self.x)
            yield sum(relax(volume, projector.rays, projector.behind, projector.layout, *part) for part in parts)
        tiles = projector.tiled(self.x)
        has_partial_tiles = np.mod(self.x.shape[:2], 4).any()
        inside = projector.tiled(np.ones_like(self.x)) if has_partial_tiles else None
        while True:
            squares = sum(relax_slice(tiles, inside, projector.rays, *part) for part in parts)
            self.x = projector.untiled([tiles])
            yield squares
