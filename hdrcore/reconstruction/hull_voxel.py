"""Hull-voxel reconstruction of a part of one material: voxels change its topology, and the hull its surface."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hdrcore.errors import DataError
from hdrcore.frames import Frame
from hdrcore.fusion.curve import line
from hdrcore.geometry import Grid
from hdrcore.hardening.calibration import to_thickness
from hdrcore.hardening.response import Response, fit_response, steepness
from hdrcore.meshes.mesh import Mesh
from hdrcore.preprocess.sample import Sample
from hdrcore.projection.mesh import path_lengths, voxelise
from hdrcore.projection.siddon import Projector
from hdrcore.reconstruction.bayes import first_guess
from hdrcore.reconstruction.hull import Hull, deform
from hdrcore.reconstruction.iteration import Problem
from hdrcore.reconstruction.posterior import Posterior
from hdrcore.threads import Workers

# Costs of a voxel, beside that of a voxel face of surface that the model lacks.
_CHANGE = 0.05  # For differing from the model, on a grid that has 64 voxels across the part.
_STRAY = 0.5  # For material away from the model.
_PUSH = 0.3  # For lying half-way between air and material; it grows to this.

_GRAZING = 0.1  # How far, in pixels, a ray may lie from where the model has it.
_COARSEST = 60  # voxels across
_ROUNDS, _SWEEPS = 6, 15  # On each coarse grid. The finest has two rounds, with the hull between.
_LEAST_VIEWS = 3  # A voxel that fewer valid rays cross is unseen.


class BinaryFit:
    """A part's shape, fitted to line integrals. Without a `response`, the hardening is fitted along with it."""

    def __init__(
        self, seen: Sample, grid: Grid, cad: Mesh | None, response: Response | None, strength: float, workers: Workers
    ) -> None:
        self.seen, self.grid, self.cad, self.strength = seen, grid, cad, strength
        self.workers, self._quiet = workers, Workers(workers.threads)
        self._exact = None if cad is None else path_lengths(cad, seen.geometry, self._quiet)
        self.residuals: list[float] = []
        self._factors = [f for f in (32, 16, 8, 4, 2) if max(grid.shape) / f >= _COARSEST]
        self._fits_response, self._share, self._share_grid = response is None, None, grid
        if response is None:
            coarse = self._coarser((self._factors or [1])[0])
            problem = Problem(*self._binned(coarse).rays, coarse, self._quiet)
            level = first_guess(problem)
            self._share, self._share_grid = np.minimum(problem.projector.unpack(problem.x, 1 / level), 1), coarse
            response = Response(line(level / coarse.voxel, 0), math.inf)
        self.response = response

    def voxels(self) -> np.ndarray:
        """Return the share of material in each voxel, found on ever finer grids."""
        for done, factor in enumerate(self._factors):
            self.workers.tell("Fitting voxels", done, len(self._factors) + 1)
            self._update(self._coarser(factor), _ROUNDS)
        self.workers.tell("Fitting voxels", len(self._factors), len(self._factors) + 1)
        share = self._update(self.grid, 2 if self._factors else _ROUNDS)
        self.workers.tell("Fitting voxels", len(self._factors) + 1, len(self._factors) + 1)
        return share

    def hull(self, start: Hull, **settings: object) -> Hull:
        """Return a hull deformed to fit."""
        thickness = Sample(*self._thickness(self.seen, 1), self.seen.geometry)
        count = len(self.residuals)

        def note(residual: float) -> None:
            self.residuals.append(residual)
            self.workers.tell("Deforming the hull", min(len(self.residuals) - count, 59), 60)

        hull = deform(start, thickness, self._quiet, note, **settings)  # type: ignore[arg-type]
        self.workers.tell("Deforming the hull", 60, 60)
        return hull

    def alternate(self) -> Hull:
        """Let voxels open and close holes, and the hull place the surface, twice each."""
        hull = self.hull(Hull.of_voxels(self.voxels(), self.grid), blurs=(1.0,), cap=6)
        self._share = hull.voxels(self._quiet)
        return self.hull(Hull.of_voxels(self._update(self.grid, 1), self.grid), blurs=(1.0,), cap=6)

    def unseen(self) -> np.ndarray:
        """Return the voxels about which the data say nothing: hardly a valid ray crosses them."""
        projector = Projector(self.seen.geometry, self.grid, self._quiet)
        crossings = projector.unpack(projector.adjoint(self.seen.weights > 0), 1)
        rays_a_voxel = (self.grid.voxel / self.seen.geometry.default_grid().voxel) ** (1 + (self.grid.shape[0] > 1))
        return (
            ndimage.uniform_filter(crossings, 3, mode="nearest")
            < min(_LEAST_VIEWS, len(self.seen.values) / 2) * rays_a_voxel
        )

    def _coarser(self, factor: int) -> Grid:
        return Grid([math.ceil(n / factor) for n in self.grid.shape], self.grid.voxel * factor, self.grid.centre)

    def _binned(self, grid: Grid, values: np.ndarray | None = None) -> Sample:
        seen = self.seen if values is None else self.seen._replace(values=values)
        return seen.binned(max(1, int(grid.voxel / self.seen.geometry.default_grid().voxel + 0.2)), self._quiet)

    def _thickness(self, seen: Sample, scale: float) -> Frame:
        return to_thickness(Frame(seen.values, seen.weights), replace(self.response, blind=False), scale)

    def _update(self, grid: Grid, rounds: int) -> np.ndarray:
        """Improve the shares on one grid, pushing them ever harder toward air or material."""
        seen = self._binned(grid)
        projector = Projector(seen.geometry, grid, self._quiet)
        nominal = np.zeros(grid.shape, np.float32) if self.cad is None else voxelise(self.cad, grid, self._quiet)
        start = nominal if self._share is None else _resampled(self._share, self._share_grid, grid)

        def pack(share: np.ndarray) -> np.ndarray:
            return projector.pack(share / np.float32(grid.voxel))

        values, weights = self._thickness(seen, 1 / grid.voxel)
        if self._exact is not None:
            # Voxels cannot follow the model's faces, and rays that graze them would open false voids. So the
            # model's own share of each ray is exact, and only departures from it are left to the voxels.
            exact = self._binned(grid, self._exact).values / np.float32(grid.voxel)
            values += projector.forward(pack(nominal)) - exact
            weights = weights / (1 + np.abs(weights) * (_GRAZING * steepness(exact)) ** 2)
        posterior = Posterior(projector, values, weights, pack(start), self.strength, pack(nominal))
        posterior.ceiling = 1
        if self.cad is not None:
            across = float(np.ptp(self.cad.vertices[:, :2], axis=0).max()) / grid.voxel
            stray = ~ndimage.maximum_filter(nominal > 0.01, 3)
            posterior.charge(pack(np.float32(_CHANGE * 64 / across) * (1 - 2 * nominal) + np.float32(_STRAY) * stray))
        for number in range(rounds):
            posterior.push = _PUSH * (number + 1) / rounds
            for _ in range(_SWEEPS):
                self.residuals.append(grid.voxel * math.sqrt(posterior.sweep() / np.count_nonzero(seen.weights)))
            if self._fits_response:
                lengths = projector.forward(np.clip(3 * posterior.x - 1, 0, 1)) * np.float32(grid.voxel)
                self.response = fit_response(lengths, seen.values, seen.weights, flawed=False)[0]
                posterior.values = self._thickness(seen, 1 / grid.voxel).values
        share = projector.unpack(posterior.x, 1)
        if not (share > 0.5).any():
            raise DataError("no material was found within the grid")
        self._share, self._share_grid = share, grid
        return share


def _resampled(share: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    if old == new:
        return share
    offset = ((new.origin - old.origin) / old.voxel)[::-1]
    return ndimage.affine_transform(share, [new.voxel / old.voxel] * 3, offset, new.shape, order=1, mode="nearest")
