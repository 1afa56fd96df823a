"""Maximum a posteriori reconstruction."""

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
    stopping, workers, grid = (
        Stopping(iterations, "change", CAP),
        Workers.of(threads, progress),
        checked_grid(geometry, grid),
    )
    values, known = ArrayStream(projections, geometry.shape, weights).load(Workers(workers.threads))
    beyond = values >= (max_line_integral or np.inf)
    if weights is None:
        some = spread(len(geometry), 16)
        known *= line_integral_noise(np.where(beyond[some], np.nan, values[some])) ** -2
    if beyond.any():
        values[beyond], known[beyond] = max_line_integral, -np.abs(known[beyond])
    scene = scene_of(values, geometry, grid, known, workers)
    prior = scene.source(mean, "mean"), scene.source(support, "support")
    solver = Splitting(scene.problem, scene.level, scene.start, strength, *prior)
    return solved_in_memory(solver, scene, stopping, monitor, workers)
