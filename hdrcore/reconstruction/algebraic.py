"""ART, SART and CGLS, on Siddon's projector."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import InputError, check_choice
from hdrcore.frames import ArrayStream
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.views import checked_grid
from hdrcore.jit.art import relax
from hdrcore.jit.siddon_slice import relax_slice
from hdrcore.reconstruction.iteration import Bounds, Monitor, Problem, Stopping, spread_order, squared, subsets
from hdrcore.threads import Progress, Workers, blocks

_SUBSETS = 30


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
    problem = array_problem(projections, geometry, grid, start, weights, Workers.of(threads, progress))
    return problem.solve(art_steps(problem, relaxation, bounds, order), stopping, monitor)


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
    """Reconstruct by SART: correct the volume for a subset of views at once, on all threads. See `art`."""
    stopping = Stopping(iterations, stop, max_iterations)
    problem = array_problem(projections, geometry, grid, start, weights, Workers.of(threads, progress))
    return problem.solve(sart_steps(problem, relaxation, bounds), stopping, monitor)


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
    """Reconstruct by conjugate gradients on the weighted least-squares problem, without bounds. See `art`."""
    stopping = Stopping(iterations, stop, max_iterations)
    problem = array_problem(projections, geometry, grid, start, weights, Workers.of(threads, progress))
    return problem.solve(cgls_steps(problem), stopping, monitor)


def array_problem(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid | None,
    start: ArrayLike | None,
    weights: ArrayLike | None,
    workers: Workers,
) -> Problem:
    """Return the problem that a caller's arrays pose."""
    grid = checked_grid(geometry, grid)
    stream = ArrayStream(projections, geometry.shape, weights)
    return Problem(stream, geometry, grid, workers, start)


def art_steps(
    problem: Problem, relaxation: float = 0.2, bounds: Bounds = (0, None), order: str = "spread"
) -> Iterator[float]:
    """Sweep over all rays, again and again."""
    check_choice("order", order, ("spread", "sequential"))
    projector, count = problem.projector, len(problem.values)
    steps = problem.trust() * _checked(relaxation)
    views = spread_order(count) if order == "spread" else np.arange(count)
    # A ray that only grazes a corner of the grid would put all its noise into one voxel.
    limits = np.array([*problem.limits(bounds), 0.02 * max(projector.grid.shape)], np.float32)
    runs = blocks(count, math.ceil(3e7 / problem.x.size))  # Returning now and then lets Ctrl-C through.
    parts = [(problem.values, steps, views[run.start : run.stop], limits) for run in runs]
    while not projector.sliced:
        volume = projector.flat(problem.x)
        yield sum(relax(volume, projector.rays, projector.behind, projector.layout, *part) for part in parts)
    tiles, inside = (
        projector.tiled(problem.x),
        projector.tiled(np.ones_like(problem.x)) if np.mod(problem.x.shape[:2], 4).any() else None,
    )
    while True:
        squares = sum(relax_slice(tiles, inside, projector.rays, *part) for part in parts)
        problem.x = projector.untiled([tiles])
        yield squares


def sart_steps(problem: Problem, relaxation: float = 1.0, bounds: Bounds = (0, None)) -> Iterator[float]:
    """Pass over all subsets, again and again."""
    projector, trust = problem.projector, problem.trust()
    least, most = problem.limits(bounds)
    groups = subsets(projector.geometry, min(_SUBSETS, len(trust)))
    ones = projector.zeros()
    projector.inner(ones)[...] = 1
    shares = trust / np.maximum(projector.forward(ones), 1)
    # Each voxel's step is divided by its largest sum over any subset, which is safe for all of them.
    steps = ones
    steps[...] = 1e-3
    for views in groups:
        np.maximum(steps, projector.adjoint(trust[views], views), out=steps)
    np.divide(_checked(relaxation), steps, out=steps)
    inner = projector.inner(problem.x)
    while True:
        squares = 0.0
        for views in groups:
            residual = (problem.values[views] - projector.forward(problem.x, views)) * (trust[views] > 0)
            squares += squared(residual)
            change = projector.adjoint(residual * shares[views], views)
            change *= steps
            problem.x += change
            np.clip(inner, least, most, out=inner)
        yield squares


def cgls_steps(problem: Problem) -> Iterator[float]:
    """Take one conjugate-gradient step after another."""
    projector = problem.projector
    positive = np.maximum(problem.weights, 0)
    root = np.sqrt(positive / positive[positive > 0].mean(dtype=np.float64), dtype=np.float32)
    residual = root * (problem.values - projector.forward(problem.x))
    direction, before = projector.zeros(), 1.0
    while True:
        gradient = projector.adjoint(root * residual)
        norm = squared(gradient)
        direction *= np.float32(norm / before)
        direction += gradient
        image = root * projector.forward(direction)
        if norm and (curvature := squared(image)):
            problem.x += np.float32(norm / curvature) * direction
            residual -= np.float32(norm / curvature) * image
            before = norm
        yield squared(residual)


def _checked(relaxation: float) -> np.float32:
    if not 0 < relaxation < 2:
        raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")
    return np.float32(relaxation)
