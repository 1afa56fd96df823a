"""Hull-voxel reconstruction of a part of one material: voxels change its topology, and the hull its surface."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from hdrcore.coarse.sample import Sample
from hdrcore.errors import DataError
from hdrcore.frames import Frame
from hdrcore.fusion.curve import line
from hdrcore.geometry import Grid
from hdrcore.hardening.calibration import to_thickness
from hdrcore.hardening.response import Response, fit_response, steepness
from hdrcore.iterative.band import Band
from hdrcore.iterative.hull import Hull, deform
from hdrcore.iterative.level_set import ACROSS, find_holes, is_short_arc
from hdrcore.iterative.outside import resampled
from hdrcore.iterative.posterior import Posterior, trusted
from hdrcore.iterative.scene import first_guess, material_level
from hdrcore.meshes.mesh import Mesh
from hdrcore.noise import MAD
from hdrcore.projection.mesh import path_lengths, voxelise
from hdrcore.projection.pair import Rebinning
from hdrcore.threads import Workers

# Costs of a voxel, beside that of a voxel face of surface that the model lacks.
_CHANGE = 0.05  # For differing from the model, on a grid that has 64 voxels across the part.
_STRAY = 0.5  # For material away from the model.
_PUSH = 0.3  # For lying half-way between air and material; it grows to this.

_GRAZING = 0.1  # How far, in pixels, a ray may lie from where the model has it.
_COARSEST = 60  # voxels across
_ROUNDS, _SWEEPS = 6, 15  # On each coarse grid. The finest has two rounds, with the hull between.
_WHOLE = 1_000_000  # voxels; a larger grid is solved only near the surface, and where the rays ask for a change
_ASKED = 4  # deviations of their pull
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
            guess = first_guess(seen.rays, coarse, self._quiet)
            level = material_level(guess)
            self._share, self._share_grid = np.minimum(guess / np.float32(level), 1), coarse
            response = Response(line(level, 0), math.inf)
        self.response = response

    def voxels(self) -> np.ndarray:
        """Return the share of material in each voxel, found on ever finer grids."""
        short = self.cad is not None and self.grid.shape[0] == 1 and is_short_arc(self.seen.geometry)
        if short and not self._fits_response:
            self._find_holes()
            return self._update(self.grid, 1)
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
        self._share = hull.voxels(self._quiet).transpose(1, 2, 0)
        return self.hull(Hull.of_voxels(self._update(self.grid, 1), self.grid), blurs=(1.0,), cap=6)

    def unseen(self) -> np.ndarray:
        """Return the voxels about which the data say nothing: hardly a valid ray crosses them."""
        matching, (nz, ny, nx) = Rebinning.of(self.seen.geometry, self.grid, crop=False), self.grid.shape
        valid, crossings = self._matched(matching).weights > 0, np.zeros((ny, nx, nz), np.float32)
        matching.pair.adjoint(valid.astype(np.float32), np.arange(len(valid)), range(ny), crossings, self._quiet)
        least = min(_LEAST_VIEWS, len(valid) / 2) * math.prod(matching.pixels_a_voxel)
        return np.ascontiguousarray((ndimage.uniform_filter(crossings, 3, mode="nearest") < least).transpose(2, 0, 1))

    def _coarser(self, factor: int) -> Grid:
        return Grid([math.ceil(n / factor) for n in self.grid.shape], self.grid.voxel * factor, self.grid.centre)

    def _matched(self, matching: Rebinning, values: np.ndarray | None = None) -> Sample:
        seen = self.seen if values is None else self.seen._replace(values=values)
        return Sample(*matching(seen.rays.stream).load(self._quiet, None), matching.pair.geometry)

    def _thickness(self, seen: Sample, scale: float) -> Frame:
        return to_thickness(Frame(seen.values, seen.weights), replace(self.response, blind=False), scale)

    def _across(self, grid: Grid) -> float:
        assert self.cad is not None
        return float(np.ptp(self.cad.vertices[:, :2], axis=0).max()) / grid.voxel

    def _posed(self, matching: Rebinning, seen: Sample, grazing: float) -> tuple[np.ndarray, Frame]:
        """Return the model's voxels, and the rays as thickness in voxels."""
        grid = matching.pair.grid
        values, weights = self._thickness(seen, 1 / grid.voxel)
        if self.cad is None:
            return np.zeros((*grid.shape[1:], grid.shape[0]), np.float32), Frame(values, weights)
        # Voxels cannot follow the model's faces, and rays that graze them would open false voids. So the
        # model's own share of each ray is exact, and only departures from it are left to the voxels.
        nominal = np.ascontiguousarray(voxelise(self.cad, grid, self._quiet).transpose(1, 2, 0))
        exact = self._matched(matching, self._exact).values / np.float32(grid.voxel)
        values += self._projected(matching, nominal) - exact
        return nominal, Frame(values, weights / (1 + np.abs(weights) * (grazing * steepness(exact)) ** 2))

    def _projected(self, matching: Rebinning, volume: np.ndarray) -> np.ndarray:
        out = np.zeros(matching.pair.geometry.shape, np.float32)
        matching.pair.forward(volume, range(len(volume)), np.arange(len(out)), out, self._quiet)
        return out

    def _find_holes(self) -> None:
        """Start from the holes that a level set finds in the model."""
        self.workers.tell("Fitting voxels", 0, 1)
        grid = self._coarser(max(1, round(self._across(self.grid) / ACROSS)))
        matching = Rebinning.of(self.seen.geometry, grid, crop=False)
        nominal, (values, weights) = self._posed(matching, self._matched(matching), 3 * _GRAZING)
        self._share = find_holes(Band(matching.pair, Workers()), Frame(values, trusted(weights, 0.5)), nominal)
        self._share_grid = grid
        self.workers.tell("Fitting voxels", 1, 1)

    def _update(self, grid: Grid, rounds: int) -> np.ndarray:
        """Improve the shares on one grid, pushing them ever harder toward air or material."""
        matching = Rebinning.of(self.seen.geometry, grid, crop=False)
        seen, views, projected = (
            self._matched(matching),
            np.arange(len(self.seen.values)),
            partial(self._projected, matching),
        )
        nominal, (values, weights) = self._posed(matching, seen, _GRAZING)
        share, wanted = nominal.copy() if self._share is None else resampled(self._share, self._share_grid, grid), None
        if share.size > _WHOLE and self.residuals:
            wanted = _unsettled(share, nominal, Frame(values - projected(share), weights), matching, self._quiet)
            np.rint(share, out=share, where=~wanted)
        band = Band(matching.pair, self._quiet, wanted)
        start, mean = band.take(share), band.take(nominal)
        band.put(band.zeros(), share)
        settled = projected(share)
        posterior = Posterior(band, values - settled, weights, start, self.strength, mean)
        posterior.ceiling = 1
        if self.cad is not None:
            stray = band.take(~ndimage.maximum_filter(nominal > 0.01, 3))
            posterior.charge(
                np.float32(_CHANGE * 64 / self._across(grid)) * (1 - 2 * mean) + np.float32(_STRAY) * stray
            )
        del nominal, wanted
        for number in range(rounds):
            posterior.push = _PUSH * (number + 1) / rounds
            for _ in range(_SWEEPS):
                self.residuals.append(grid.voxel * math.sqrt(posterior.sweep() / np.count_nonzero(seen.weights)))
            if self._fits_response:
                lengths = (settled + band.forward(np.clip(3 * posterior.x - 1, 0, 1), views)) * np.float32(grid.voxel)
                self.response = fit_response(lengths, seen.values, seen.weights, flawed=False)[0]
                posterior.values = self._thickness(seen, 1 / grid.voxel).values - settled
        band.put(posterior.x, share)
        if not (share > 0.5).any():
            raise DataError("no material was found within the grid")
        self._share, self._share_grid = share, grid
        return share.transpose(2, 0, 1)


def _unsettled(
    share: np.ndarray, nominal: np.ndarray, left: Frame, matching: Rebinning, workers: Workers
) -> np.ndarray:
    """Return the voxels near a surface, and those which the rays that are `left` unexplained pull hard to change."""
    pull, residual = np.zeros_like(share), np.where(left.weights < 0, np.maximum(left.values, 0), left.values)
    residual *= np.sqrt(trusted(np.abs(left.weights)))
    # Differences along the rows keep a flaw's pull near it, as FDK's filter does.
    residual -= ndimage.uniform_filter1d(residual, 9)
    matching.pair.adjoint(residual, np.arange(len(residual)), range(len(pull)), pull, workers)
    np.negative(pull, out=pull, where=(solid := share > 0.5))
    noise = MAD * np.median(np.abs(pull[::3, ::3, ::3][solid[::3, ::3, ::3]]), overwrite_input=True)
    found = (pull > _ASKED * noise) & solid | (solid != (nominal > 0.5)) & nominal.any()
    for volume in (share, nominal):
        found |= (volume > 0.1) & (volume < 0.9)
    return ndimage.maximum_filter(found | (solid != ndimage.minimum_filter(solid, 3)), 3)
