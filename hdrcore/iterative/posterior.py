"""Maximising the posterior in memory: for coarse volumes, and for shapes.

The solver is the stochastic primal-dual hybrid gradient method, with subsets of views and a step for each ray and
voxel. It passes over the volume many times an iteration, and so soon fills what few rays see. It works in shares of
the material: 1 is solid, and a ray's value is its thickness in voxels.
"""

import math
from functools import partial

import numpy as np

from hdrcore.iterative.band import Band
from hdrcore.iterative.iteration import squared, subsets
from hdrcore.jit.variation import dual_step, primal_step
from hdrcore.threads import blocks

VOXEL_ERROR = 0.3
"""No ray is trusted more than this, in voxels of thickness: a grid cannot follow a surface better."""

STRENGTH = 0.5
"""The prior's default weight, in deviations of the noise that the rays put into a voxel."""

KNEE = 0.01
"""In a gray volume, steps between voxels under this share of the material cost their square, and not their size."""

_VIEWS_A_SUBSET = 6


class Posterior:
    """The state of one solution. `x` and `mean` are cells of the band.

    Parameters
    ----------
    values, weights
        Thickness in voxels within the band, and its inverse variance. A negative weight marks a lower bound.
    strength
        A factor on the prior's default weight.
    mean
        The volume from which departures cost their total variation. By default, zero.
    """

    def __init__(
        self,
        band: Band,
        values: np.ndarray,
        weights: np.ndarray,
        x: np.ndarray,
        strength: float = 1.0,
        mean: np.ndarray | None = None,
    ) -> None:
        self.band, self.values, self.x = band, values, x
        self.ceiling, self.push, self.knee = np.inf, 0.0, 0.0
        self._bound, self._weights = weights < 0, trusted(np.abs(weights))
        self._mean, views = band.zeros() if mean is None else mean, np.arange(len(values))
        self._groups = subsets(band.pair.geometry, int(np.clip(len(views) / _VIEWS_A_SUBSET, 1, 24)))

        # A ray's dual ends up about as large as the root of its weight, and a difference's as the strength.
        pace = np.sqrt(self._weights)
        self._ray_steps = pace / np.maximum(band.forward(band.free, views), 1)
        certainty = band.adjoint(self._weights * ~self._bound, views) * band.free
        self.strength = strength * STRENGTH * math.sqrt(typical_certainty(certainty, x))

        load = certainty
        load[...] = 0
        for group in self._groups:
            np.maximum(load, band.adjoint(pace[group], group), out=load)
        axes = 2 if band.pair.grid.shape[0] == 1 else 3
        self._steps = np.divide(band.free, len(self._groups) * load + np.float32(4 * axes * self.strength), out=load)
        self._ray_duals, self._dual, self._pulls = np.zeros_like(values), band.zeros(3), band.zeros(2)

    def charge(self, cost: np.ndarray) -> None:
        """Add a cost for each voxel's share of material, in units of the prior's weight."""
        self._pulls[0] += self.strength * cost

    def sweep(self) -> float:
        """Pass once over all subsets, and return the squared residuals that were met, in voxels."""
        band, x, squares, count = self.band, self.x, 0.0, len(self.x) - 2
        size = max(math.ceil(count / band.workers.threads), 40_000)
        shares = [(run.start + 1, run.stop + 1) for run in blocks(count, size)]
        duals = np.array([self.strength, self.knee], np.float32)
        primals = np.array([len(self._groups), self.ceiling, self.push * self.strength], np.float32)
        for group in self._groups:
            residual = band.forward(x, group) - self.values[group]
            weights, step, before = self._weights[group], self._ray_steps[group], self._ray_duals[group]
            after = (before + step * residual) * weights / (weights + step + np.float32(1e-30))
            bound = self._bound[group]
            after[bound], residual[bound] = np.minimum(after[bound], 0), np.minimum(residual[bound], 0)
            squares += squared(residual * (weights > 0))
            self._ray_duals[group] = after
            change = band.adjoint(after - before, group)
            band.workers.map(partial(dual_step, x, self._mean, self._dual, band.links, duals), shares)
            band.workers.map(
                partial(primal_step, x, self._dual, self._pulls, change, self._steps, band.links, primals), shares
            )
        return squares


def trusted(weights: np.ndarray, solid: float = 1.0) -> np.ndarray:
    """Return weights with `VOXEL_ERROR` added to their noise. A voxel of material adds `solid` to a ray."""
    return weights / (1 + np.abs(weights) * np.float32(VOXEL_ERROR * solid) ** 2)


def typical_certainty(certainty: np.ndarray, share: np.ndarray) -> float:
    """Return the median of the weights that the rays put into the voxels, where those hold material."""
    held = (certainty > 0) & (share > 0.25)
    return float(np.median(certainty[held if held.any() else certainty > 0])) if (certainty > 0).any() else 1.0
