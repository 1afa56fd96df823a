"""SART and CGLS on a caller's arrays."""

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
    stopping, workers = Stopping(iterations, stop, max_iterations), Workers.of(threads, progress)
    settings = checked_relaxation(relaxation), checked_bounds(bounds)
    scene = scene_of(projections, geometry, grid, weights, workers)
    first = scene.source(start, "start") or scene.plain_start
    solver = Sart(scene.problem, first, _typical(scene.problem, weights), *settings)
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
    stopping, workers = Stopping(iterations, stop, max_iterations), Workers.of(threads, progress)
    scene = scene_of(projections, geometry, grid, weights, workers)
    solver = Cgls(scene.problem, scene.source(start, "start") or scene.plain_start, _typical(scene.problem, weights))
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
    solver.solve(work := Workspace(demand, workers), stopping, monitor)
    volume = work.state["x"]
    work.state.clear()
    return scene.slices(volume, workers)


def _typical(problem: Problem, weights: ArrayLike | None) -> float:
    """Return the typical weight of the solver's rays, or 0 if they have none."""
    return 0.0 if weights is None else typical_weight(np.asarray(weights)) * problem.matching.pixels
