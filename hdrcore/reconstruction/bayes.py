"""Maximum a posteriori reconstruction."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import DataError, InputError
from hdrcore.frames import as_volume, spread
from hdrcore.geometry import Geometry, Grid
from hdrcore.preprocess.levels import deviation_of
from hdrcore.reconstruction.algebraic import array_problem, sart_steps
from hdrcore.reconstruction.iteration import Monitor, Problem, Stopping
from hdrcore.reconstruction.posterior import Posterior
from hdrcore.threads import Progress, Workers

CAP = 100

_KNEE = 0.01  # Steps between voxels under this share of the material cost their square, and not their size.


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
    problem = array_problem(projections, geometry, grid, None, weights, Workers.of(threads, progress))
    beyond = problem.values >= (max_line_integral or np.inf)
    if weights is None:
        problem.weights *= deviation_of(np.where(beyond, np.nan, problem.values)[spread(len(geometry), 16)]) ** -2
    if beyond.any():
        problem.values[beyond], problem.weights[beyond] = max_line_integral, -np.abs(problem.weights[beyond])
    grid = problem.projector.grid
    volumes = (None if v is None else as_volume(v, grid, name) for name, v in (("support", support), ("mean", mean)))
    return problem.solve(bayes_steps(problem, strength, *volumes), Stopping(iterations, "change", CAP), monitor)


def first_guess(problem: Problem) -> float:
    """Start `problem.x` with two passes of SART, and return the material's attenuation a voxel."""
    from skimage.filters import threshold_otsu

    weights = problem.weights
    problem.weights = (weights != 0).astype(np.float32)  # A bound is a better start than nothing.
    steps = sart_steps(problem)
    next(steps), next(steps)
    problem.weights = weights
    values = problem.projector.inner(problem.x).ravel()[:: 1 + problem.x.size // 2_000_000]
    if not values.max() > 0:
        raise DataError("the projections show no material")
    return float(np.median(values[values >= threshold_otsu(np.minimum(values, np.quantile(values, 0.9999)))])) or float(
        values.max()
    )


def bayes_steps(
    problem: Problem, strength: float = 1.0, support: np.ndarray | None = None, mean: np.ndarray | None = None
) -> Iterator[float]:
    """Pass over all subsets, again and again. `support` and `mean` are `[z, y, x]`."""
    if not 0 < strength < math.inf:
        raise InputError(f"strength must be positive, not {strength}")
    projector, level = problem.projector, np.float32(first_guess(problem))
    expected = None if mean is None else projector.pack(mean) / level
    allowed = None if support is None else projector.pack(support > 0) > 0
    start = problem.x / level if expected is None else np.maximum(expected, 0)
    posterior = Posterior(
        projector, problem.values / level, problem.weights * level**2, start, strength, expected, allowed
    )
    posterior.knee = _KNEE
    while True:
        squares = posterior.sweep() * float(level) ** 2
        np.multiply(posterior.x, level, out=problem.x)
        yield squares
