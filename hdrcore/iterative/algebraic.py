"""The simultaneous algebraic reconstruction technique (SART) and conjugate gradients (CGLS) on a caller's arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.frames import ArrayStream, Rays
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.views import checked_grid
from hdrcore.iterative.iteration import (
    Bounds,
    Monitor,
    Stopping,
    checked_bounds,
    checked_relaxation,
    typical_weight,
)
from hdrcore.iterative.least_squares import Cgls, Sart
from hdrcore.iterative.problem import Problem, Solver
from hdrcore.iterative.scene import Scene
from hdrcore.iterative.workspace import Workspace
from hdrcore.memory import require
from hdrcore.threads import Progress, Workers

_WAY_OUT = "use fewer voxels, or let `reconstruct` work from disk"


def sart(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid | None = None,
    *,
    iterations: int | None = None,
    stop: str = "residual",
    max_iterations: int = 50,
    relaxation: float = 1.0,
    bounds: Bounds = (0, None),
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    monitor: Monitor | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Reconstruct by SART: correct the volume for a subset of views at once, on all threads.

    The arguments are those of `art`, but the part may reach outside the grid.
    """
    stopping = Stopping(iterations, stop, max_iterations)
    workers = Workers.of(threads, progress)
    relaxation = checked_relaxation(relaxation)
    limits = checked_bounds(bounds)
    scene = scene_of(projections, geometry, grid, weights, workers)
    initial = scene.source(start, "start") or scene.plain_start
    solver = Sart(scene.problem, initial, _typical_weight(scene.problem, weights), relaxation, limits)
    return solved_in_memory(solver, scene, stopping, monitor, workers)


def cgls(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid | None = None,
    *,
    iterations: int | None = None,
    stop: str = "residual",
    max_iterations: int = 50,
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    monitor: Monitor | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Reconstruct by conjugate gradients on the weighted least-squares problem, without bounds. See `sart`."""
    stopping = Stopping(iterations, stop, max_iterations)
    workers = Workers.of(threads, progress)
    scene = scene_of(projections, geometry, grid, weights, workers)
    initial = scene.source(start, "start") or scene.plain_start
    solver = Cgls(scene.problem, initial, _typical_weight(scene.problem, weights))
    return solved_in_memory(solver, scene, stopping, monitor, workers)


def scene_of(
    projections: ArrayLike, geometry: Geometry, grid: Grid | None, weights: ArrayLike | None, workers: Workers
) -> Scene:
    """Return the scene that a caller's arrays show."""
    grid = checked_grid(geometry, grid)
    require(16 * math.prod(grid.shape), "an iterative method", _WAY_OUT)
    return Scene(Rays(ArrayStream(projections, geometry.shape, weights), geometry), grid, workers)


def solved_in_memory(
    solver: Solver, scene: Scene, stopping: Stopping, monitor: Monitor | None, workers: Workers
) -> np.ndarray:
    """Run a solver, and return the `[z, y, x]` volume on the grid that was asked for."""
    demand = solver.demand(solver.problem.pair)
    require(demand.whole, "an iterative method", _WAY_OUT)
    work = Workspace(demand, workers)
    solver.solve(work, stopping, monitor)
    volume = work.state["x"]
    work.state.clear()
    return scene.slices(volume, workers)


def _typical_weight(problem: Problem, weights: ArrayLike | None) -> float:
    """Return the typical weight of the solver's rays, or 0 if they have none."""
    if weights is None:
        return 0.0
    return typical_weight(np.asarray(weights)) * problem.rebinning.pixels
