"""Maximising the posterior of noise-weighted rays under an edge-preserving prior.

The solver is the stochastic primal-dual hybrid gradient method, with subsets of views and a step for each
ray and voxel. It works in shares of the material: 1 is solid, and a ray's value is its thickness in voxels.
"""

import math
from functools import partial

import numpy as np

from hdrcore.jit.variation import dual_step, primal_step
from hdrcore.projection.siddon import Projector
from hdrcore.reconstruction.iteration import squared, subsets
from hdrcore.threads import blocks

VOXEL_ERROR = 0.3
"""No ray is trusted more than this, in voxels of thickness: a grid cannot follow a surface better."""

_STRENGTH = 0.5  # The prior's default weight, in deviations of the noise that the rays put into a voxel.
_VIEWS_A_SUBSET = 6


class Posterior:
    """The state of one solution. `x`, `mean` and `support` are in the projector's layout.

    Parameters
    ----------
    values, weights
        Thickness in voxels, and its inverse variance. A negative weight marks a lower bound.
    strength
        A factor on the prior's default weight.
    mean
        The volume from which departures cost their total variation. By default, zero.
    support
        Where material may be.
    """

    def __init__(
        self,
        projector: Projector,
        values: np.ndarray,
        weights: np.ndarray,
        x: np.ndarray,
        strength: float = 1.0,
        mean: np.ndarray | None = None,
        support: np.ndarray | None = None,
    ) -> None:
        self.projector, self.values, self.x = projector, values, x
        self.ceiling, self.push, self.knee = np.inf, 0.0, 0.0
        self._bound, size = weights < 0, np.abs(weights)
        self._weights = size / (1 + size * VOXEL_ERROR**2)
        self._mean = projector.zeros() if mean is None else mean
        views = len(values)
        self._groups = subsets(projector.geometry, int(np.clip(views / _VIEWS_A_SUBSET, 1, 24)))

        free = projector.zeros()
        projector.inner(free)[...] = 1 if support is None else projector.inner(support)
        self.x *= free
        # A ray's dual ends up about as large as the root of its weight, and a difference's as the strength.
        pace = np.sqrt(self._weights)
        self._ray_steps = pace / np.maximum(projector.forward(free), 1)
        certainty = projector.adjoint(self._weights * ~self._bound)
        where = (free > 0) & (certainty > 0)
        held = where & (x > 0.25)
        typical = np.median(certainty[held if held.any() else where]) if where.any() else 1.0
        self.strength = strength * _STRENGTH * math.sqrt(typical)

        load = certainty
        load[...] = 0
        for group in self._groups:
            np.maximum(load, projector.adjoint(pace[group], group), out=load)
        axes = 2 if projector.grid.shape[0] == 1 else 3
        self._steps = free / (len(self._groups) * load + np.float32(4 * axes * self.strength))
        self._ray_duals = np.zeros_like(values)
        self._dual = np.zeros((3, *self._as_cube(x).shape), np.float32)
        self._pulls = np.zeros((2, *self._as_cube(x).shape), np.float32)

    def charge(self, cost: np.ndarray) -> None:
        """Add a cost for each voxel's share of material, in units of the prior's weight."""
        self._pulls[0] += self.strength * self._as_cube(cost)

    def sweep(self) -> float:
        """Pass once over all subsets, and return the squared residuals that were met, in voxels."""
        projector, squares = self.projector, 0.0
        x, mean, steps = (self._as_cube(volume) for volume in (self.x, self._mean, self._steps))
        span = (0, x.shape[2]) if len(x) == 1 else (projector.pad, projector.pad + projector.grid.shape[0])
        workers = projector.workers
        shares = [(run.start, run.stop) for run in blocks(len(x), math.ceil(len(x) / workers.threads))]
        duals = np.array([self.strength, self.strength, self.knee], np.float32)
        primals = np.array([len(self._groups), self.ceiling, self.push * self.strength], np.float32)
        for group in self._groups:
            residual = projector.forward(self.x, group) - self.values[group]
            weights, step, before = self._weights[group], self._ray_steps[group], self._ray_duals[group]
            after = (before + step * residual) * weights / (weights + step + np.float32(1e-30))
            bound = self._bound[group]
            after[bound], residual[bound] = np.minimum(after[bound], 0), np.minimum(residual[bound], 0)
            squares += squared(residual * (weights > 0))
            self._ray_duals[group] = after
            change = self._as_cube(projector.adjoint(after - before, group))
            workers.map(partial(dual_step, x, mean, self._dual, duals, span), shares)
            workers.map(partial(primal_step, x, self._dual, self._pulls, change, steps, primals, span), shares)
        return squares

    def _as_cube(self, volume: np.ndarray) -> np.ndarray:
        """Return a volume with a long last axis: a slice lies in the last two."""
        return volume.reshape(1, *volume.shape[:2]) if volume.shape[2] == 1 else volume
