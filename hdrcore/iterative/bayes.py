"""Bayesian reconstruction: the maximum a posteriori (MAP) volume under a total-variation (TV) prior."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import InputError
from hdrcore.frames import ArrayStream, spread
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.views import checked_grid
from hdrcore.iterative.algebraic import scene_of, solved_in_memory
from hdrcore.iterative.iteration import Monitor, Stopping
from hdrcore.iterative.splitting import Splitting
from hdrcore.noise import line_integral_noise
from hdrcore.threads import Progress, Workers

CAP = 100
"""The most iterations that are run, unless the caller gives their number."""

_NOISE_VIEWS = 16  # The noise is measured on so many views.


def bayes(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid | None = None,
    *,
    weights: ArrayLike | None = None,
    max_line_integral: float | None = None,
    strength: float = 1.0,
    support: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    iterations: int | None = None,
    monitor: Monitor | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return the most probable volume that is nowhere negative, under a prior that keeps edges.

    Parameters
    ----------
    projections : array, `[view, row, column]`
        Line integrals.
    geometry : Geometry
    grid : Grid, optional
    weights : array, optional
        Inverse variances, as `fuse` returns them: 0 leaves a ray out, and a negative one makes it a lower
        bound. By default all rays get the noise that the data show.
    max_line_integral : float, optional
        A value this high or higher only means "at least this".
    strength : float
        A factor on the prior's weight, which comes from the noise.
    support : array, `[z, y, x]`, optional
        Where material may be.
    mean : array, `[z, y, x]`, optional
        The expected volume, in 1/mm. Only departures from it are penalised.
    iterations : int, optional
        By default, until one changes the volume by under 0.3%, and at most 100.

    Returns
    -------
    volume : float32 array, `[z, y, x]`
        Attenuation in 1/mm.
    """
    if not 0 < strength < math.inf:
        raise InputError(f"strength must be positive, not {strength}")
    stopping = Stopping(iterations, "change", CAP)
    workers = Workers.of(threads, progress)
    grid = checked_grid(geometry, grid)
    values, ray_weights = ArrayStream(projections, geometry.shape, weights).load(Workers(workers.threads))
    starved = values >= (max_line_integral or np.inf)
    if weights is None:
        views = spread(len(geometry), _NOISE_VIEWS)
        ray_weights *= line_integral_noise(np.where(starved[views], np.nan, values[views])) ** -2
    if starved.any():
        values[starved] = max_line_integral
        ray_weights[starved] = -np.abs(ray_weights[starved])
    scene = scene_of(values, geometry, grid, ray_weights, workers)
    mean_source = scene.source(mean, "mean")
    support_source = scene.source(support, "support")
    solver = Splitting(scene.problem, scene.level, scene.start, strength, mean_source, support_source)
    return solved_in_memory(solver, scene, stopping, monitor, workers)
