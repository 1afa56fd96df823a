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
_MOST_SUBSETS = 24
_LEAST_CELLS = 40_000  # that are worth a thread
_MATERIAL_SHARE = 0.25  # A voxel with more than this share counts as material.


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

    Attributes
    ----------
    ceiling
        The largest share that a voxel may have.
    gray_cost
        The cost of lying between air and material, in units of the prior's weight.
    knee
        Steps between voxels under this share cost their square, as in the Huber penalty.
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
        self.band = band
        self.values = values
        self.x = x
        self.ceiling = np.inf
        self.gray_cost = 0.0
        self.knee = 0.0
        self._bound = weights < 0
        self._weights = trusted(np.abs(weights))
        self._mean = band.zeros() if mean is None else mean
        views = np.arange(len(values))
        self._subsets = subsets(band.pair.geometry, int(np.clip(len(views) / _VIEWS_A_SUBSET, 1, _MOST_SUBSETS)))

        # A ray's dual ends up about as large as the root of its weight, and a difference's as the strength.
        root_weights = np.sqrt(self._weights)
        self._ray_steps = root_weights / np.maximum(band.forward(band.free, views), 1)
        certainty = band.adjoint(self._weights * ~self._bound, views) * band.free
        self.strength = strength * STRENGTH * math.sqrt(typical_certainty(certainty, x))

        load = certainty  # The array is used again, to save memory.
        load[...] = 0
        for subset in self._subsets:
            np.maximum(load, band.adjoint(root_weights[subset], subset), out=load)
        axes = 2 if band.pair.grid.shape[0] == 1 else 3
        self._steps = np.divide(band.free, len(self._subsets) * load + np.float32(4 * axes * self.strength), out=load)
        self._ray_duals = np.zeros_like(values)
        self._dual = band.zeros(3)
        self._pulls = band.zeros(2)

    def charge(self, cost: np.ndarray) -> None:
        """Add a cost for each voxel's share of material, in units of the prior's weight."""
        self._pulls[0] += self.strength * cost

    def sweep(self) -> float:
        """Pass once over all subsets, and return the squared residuals that were met, in voxels."""
        band = self.band
        x = self.x
        squares = 0.0
        count = len(self.x) - 2
        size = max(math.ceil(count / band.workers.threads), _LEAST_CELLS)
        cell_runs = [(run.start + 1, run.stop + 1) for run in blocks(count, size)]
        dual_settings = np.array([self.strength, self.knee], np.float32)
        primal_settings = np.array([len(self._subsets), self.ceiling, self.gray_cost * self.strength], np.float32)
        for subset in self._subsets:
            residual = band.forward(x, subset) - self.values[subset]
            weights = self._weights[subset]
            step = self._ray_steps[subset]
            before = self._ray_duals[subset]
            after = (before + step * residual) * weights / (weights + step + np.float32(1e-30))
            bound = self._bound[subset]
            after[bound] = np.minimum(after[bound], 0)
            residual[bound] = np.minimum(residual[bound], 0)
            squares += squared(residual * (weights > 0))
            self._ray_duals[subset] = after
            change = band.adjoint(after - before, subset)
            dual = partial(dual_step, x, self._mean, self._dual, band.links, dual_settings)
            primal = partial(primal_step, x, self._dual, self._pulls, change, self._steps, band.links, primal_settings)
            band.workers.map(dual, cell_runs)
            band.workers.map(primal, cell_runs)
            del primal  # It would keep this subset's back-projection alive.
        return squares


def trusted(weights: np.ndarray, solid: float = 1.0) -> np.ndarray:
    """Return weights with `VOXEL_ERROR` added to their noise. A voxel of material adds `solid` to a ray."""
    return weights / (1 + np.abs(weights) * np.float32(VOXEL_ERROR * solid) ** 2)


def typical_certainty(certainty: np.ndarray, share: np.ndarray) -> float:
    """Return the median of the weights that the rays put into the voxels, where those hold material."""
    seen = certainty > 0
    if not seen.any():
        return 1.0
    material = seen & (share > _MATERIAL_SHARE)
    return float(np.median(certainty[material if material.any() else seen]))
