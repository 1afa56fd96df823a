"""Hull-voxel reconstruction of a part of one material: voxels change its topology, and the hull its surface."""

import math
from dataclasses import replace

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
from hdrcore.noise import robust_deviation
from hdrcore.projection.mesh import path_lengths, voxelise
from hdrcore.projection.pair import Rebinning
from hdrcore.threads import Workers

# These are costs of a voxel, as shares of the cost of a voxel face of surface that the CAD model lacks.
_CHANGE_COST = 0.05  # For differing from the model, on a grid that has `_CHANGE_ACROSS` voxels across the part.
_CHANGE_ACROSS = 64
_STRAY_COST = 0.5  # For material away from the model.
_GRAY_COST = 0.3  # For lying half-way between air and material. It grows to this from round to round.

_GRAZING = 0.1  # How far, in pixels, a ray may lie from where the model has it.
_COARSEST = 60  # The least number of voxels across a coarse grid.
_ROUNDS = 6  # On each coarse grid. The finest has two rounds, with the hull between.
_SWEEPS = 15  # in each round
_LARGEST_WHOLE = 1_000_000  # voxels. A larger grid is solved only near the surface, and where the rays ask for it.
_PULL_TO_NOISE = 4  # The rays ask for a change where their pull on a voxel is so many deviations.
_LEAST_VIEWS = 3  # A voxel that fewer valid rays cross is unseen.
_EMPTY = 0.01  # A voxel with a smaller share of the model lies outside it.
_PARTIAL = 0.1  # A voxel whose share is further than this from both 0 and 1 lies on a surface.
_PROGRESS_STEPS = 60  # How long a deformation takes is not known ahead, so its progress is told out of so many.


class BinaryFit:
    """A part's shape, fitted to line integrals as a binary volume: discrete tomography with one material.

    Without a `response`, the beam hardening is fitted along with it. `residuals` collects the RMS residual of each
    iteration, in mm.
    """

    def __init__(
        self, seen: Sample, grid: Grid, cad: Mesh | None, response: Response | None, strength: float, workers: Workers
    ) -> None:
        self.seen = seen
        self.grid = grid
        self.cad = cad
        self.strength = strength
        self.workers = workers
        self._quiet = Workers(workers.threads)
        self._cad_lengths = None if cad is None else path_lengths(cad, seen.geometry, self._quiet)
        self.residuals: list[float] = []
        self._factors = [f for f in (32, 16, 8, 4, 2) if max(grid.shape) / f >= _COARSEST]
        self._fits_response = response is None
        self._share = None
        self._share_grid = grid
        if response is None:
            coarse = self._coarser(self._factors[0] if self._factors else 1)
            guess = first_guess(seen.rays, coarse, self._quiet)
            level = material_level(guess)
            self._share = np.minimum(guess / np.float32(level), 1)
            self._share_grid = coarse
            response = Response(line(level, 0), math.inf)
        self.response = response

    def voxels(self) -> np.ndarray:
        """Return the share of material in each voxel, found on ever finer grids."""
        short = self.cad is not None and self.grid.shape[0] == 1 and is_short_arc(self.seen.geometry)
        if short and not self._fits_response:
            self._find_holes()
            return self._update(self.grid, 1)
        stages = len(self._factors) + 1
        for done, factor in enumerate(self._factors):
            self.workers.tell("Fitting voxels", done, stages)
            self._update(self._coarser(factor), _ROUNDS)
        self.workers.tell("Fitting voxels", stages - 1, stages)
        share = self._update(self.grid, 2 if self._factors else _ROUNDS)
        self.workers.tell("Fitting voxels", stages, stages)
        return share

    def hull(self, start: Hull, **settings: object) -> Hull:
        """Return a hull deformed to fit."""
        thickness = Sample(*self._thickness(self.seen, 1), self.seen.geometry)
        count = len(self.residuals)

        def note(residual: float) -> None:
            self.residuals.append(residual)
            done = min(len(self.residuals) - count, _PROGRESS_STEPS - 1)
            self.workers.tell("Deforming the hull", done, _PROGRESS_STEPS)

        hull = deform(start, thickness, self._quiet, note, **settings)  # type: ignore[arg-type]
        self.workers.tell("Deforming the hull", _PROGRESS_STEPS, _PROGRESS_STEPS)
        return hull

    def alternate(self) -> Hull:
        """Let voxels open and close holes, and the hull place the surface, twice each."""
        hull = self.hull(Hull.of_voxels(self.voxels(), self.grid), blurs=(1.0,), cap=6)
        self._share = hull.voxels(self._quiet).transpose(1, 2, 0)
        return self.hull(Hull.of_voxels(self._update(self.grid, 1), self.grid), blurs=(1.0,), cap=6)

    def unseen(self) -> np.ndarray:
        """Return the voxels about which the data say nothing: hardly a valid ray crosses them."""
        rebinning = Rebinning.of(self.seen.geometry, self.grid, crop=False)
        nz, ny, nx = self.grid.shape
        valid = self._rebinned(rebinning).weights > 0
        crossings = np.zeros((ny, nx, nz), np.float32)
        rebinning.pair.adjoint(valid.astype(np.float32), np.arange(len(valid)), range(ny), crossings, self._quiet)
        least = min(_LEAST_VIEWS, len(valid) / 2) * math.prod(rebinning.pixels_a_voxel)
        return np.ascontiguousarray((ndimage.uniform_filter(crossings, 3, mode="nearest") < least).transpose(2, 0, 1))

    def _coarser(self, factor: int) -> Grid:
        return Grid([math.ceil(n / factor) for n in self.grid.shape], self.grid.voxel * factor, self.grid.centre)

    def _rebinned(self, rebinning: Rebinning, values: np.ndarray | None = None) -> Sample:
        """Return the views, or other `values` with their weights, as a grid's projector takes them."""
        seen = self.seen if values is None else self.seen._replace(values=values)
        return Sample(*rebinning(seen.rays.stream).load(self._quiet, None), rebinning.pair.geometry)

    def _thickness(self, seen: Sample, scale: float) -> Frame:
        return to_thickness(Frame(seen.values, seen.weights), replace(self.response, blind=False), scale)

    def _across(self, grid: Grid) -> float:
        """Return the model's width in voxels."""
        assert self.cad is not None
        return float(np.ptp(self.cad.vertices[:, :2], axis=0).max()) / grid.voxel

    def _posed(self, rebinning: Rebinning, seen: Sample, grazing: float) -> tuple[np.ndarray, Frame]:
        """Return the model's voxels, and the rays as thickness in voxels."""
        grid = rebinning.pair.grid
        values, weights = self._thickness(seen, 1 / grid.voxel)
        if self.cad is None:
            return np.zeros((*grid.shape[1:], grid.shape[0]), np.float32), Frame(values, weights)
        # Voxels cannot follow the model's faces, and rays that graze them would open false voids. So the
        # model's own share of each ray is exact, and only departures from it are left to the voxels.
        nominal = np.ascontiguousarray(voxelise(self.cad, grid, self._quiet).transpose(1, 2, 0))
        exact = self._rebinned(rebinning, self._cad_lengths).values / np.float32(grid.voxel)
        values += self._projected(rebinning, nominal) - exact
        return nominal, Frame(values, weights / (1 + np.abs(weights) * (grazing * steepness(exact)) ** 2))

    def _projected(self, rebinning: Rebinning, volume: np.ndarray) -> np.ndarray:
        out = np.zeros(rebinning.pair.geometry.shape, np.float32)
        rebinning.pair.forward(volume, range(len(volume)), np.arange(len(out)), out, self._quiet)
        return out

    def _find_holes(self) -> None:
        """Start from the holes that a level set finds in the model."""
        self.workers.tell("Fitting voxels", 0, 1)
        grid = self._coarser(max(1, round(self._across(self.grid) / ACROSS)))
        rebinning = Rebinning.of(self.seen.geometry, grid, crop=False)
        nominal, (values, weights) = self._posed(rebinning, self._rebinned(rebinning), 3 * _GRAZING)
        self._share = find_holes(Band(rebinning.pair, Workers()), Frame(values, trusted(weights, 0.5)), nominal)
        self._share_grid = grid
        self.workers.tell("Fitting voxels", 1, 1)

    def _update(self, grid: Grid, rounds: int) -> np.ndarray:
        """Improve the shares on one grid, pushing them ever harder toward air or material."""
        rebinning = Rebinning.of(self.seen.geometry, grid, crop=False)
        seen = self._rebinned(rebinning)
        nominal, (values, weights) = self._posed(rebinning, seen, _GRAZING)
        share = nominal.copy() if self._share is None else resampled(self._share, self._share_grid, grid)
        wanted = None
        if share.size > _LARGEST_WHOLE and self.residuals:
            unexplained = Frame(values - self._projected(rebinning, share), weights)
            wanted = _unsettled(share, nominal, unexplained, rebinning, self._quiet)
            del unexplained
            np.rint(share, out=share, where=~wanted)
        band = Band(rebinning.pair, self._quiet, wanted)
        start = band.take(share)
        mean = band.take(nominal)

        # What lies outside the band stays as it is, and is taken off the rays.
        band.put(band.zeros(), share)
        settled = self._projected(rebinning, share)
        posterior = Posterior(band, values - settled, weights, start, self.strength, mean)
        posterior.ceiling = 1
        if self.cad is not None:
            stray = band.take(~ndimage.maximum_filter(nominal > _EMPTY, 3))
            change_cost = np.float32(_CHANGE_COST * _CHANGE_ACROSS / self._across(grid))
            posterior.charge(change_cost * (1 - 2 * mean) + np.float32(_STRAY_COST) * stray)
        del nominal, wanted

        for number in range(rounds):
            posterior.gray_cost = _GRAY_COST * (number + 1) / rounds
            for _ in range(_SWEEPS):
                self.residuals.append(grid.voxel * math.sqrt(posterior.sweep() / np.count_nonzero(seen.weights)))
            if self._fits_response:
                self._refit_response(posterior, seen, settled)
        band.put(posterior.x, share)
        if not (share > 0.5).any():
            raise DataError("no material was found within the grid")
        self._share = share
        self._share_grid = grid
        return share.transpose(2, 0, 1)

    def _refit_response(self, posterior: Posterior, seen: Sample, settled: np.ndarray) -> None:
        """Fit the hardening to the present shape, and linearise the rays anew. `settled` lies outside the band."""
        band = posterior.band
        voxel = band.pair.grid.voxel
        sharpened = np.clip(3 * posterior.x - 1, 0, 1)
        lengths = (settled + band.forward(sharpened, np.arange(len(settled)))) * np.float32(voxel)
        del sharpened
        self.response = fit_response(lengths, seen.values, seen.weights, flawed=False)[0]
        posterior.values = self._thickness(seen, 1 / voxel).values - settled


def _unsettled(
    share: np.ndarray, nominal: np.ndarray, left: Frame, rebinning: Rebinning, workers: Workers
) -> np.ndarray:
    """Return the voxels near a surface, and those which the rays that are `left` unexplained pull hard to change."""
    pull = np.zeros_like(share)
    residual = np.where(left.weights < 0, np.maximum(left.values, 0), left.values)
    residual *= np.sqrt(trusted(np.abs(left.weights)))
    # Differences along the rows keep a flaw's pull near it, as FDK's filter does.
    residual -= ndimage.uniform_filter1d(residual, 9)
    rebinning.pair.adjoint(residual, np.arange(len(residual)), range(len(pull)), pull, workers)
    solid = share > 0.5
    np.negative(pull, out=pull, where=solid)
    sparse = np.s_[::3, ::3, ::3]
    # Without a sample of the material, no pull can be told from noise.
    noise = robust_deviation(pull[sparse][solid[sparse]]) if solid[sparse].any() else math.inf
    unsettled = (pull > _PULL_TO_NOISE * noise) & solid
    if nominal.any():
        unsettled |= solid != (nominal > 0.5)
    for volume in (share, nominal):
        unsettled |= (volume > _PARTIAL) & (volume < 1 - _PARTIAL)
    unsettled |= solid != ndimage.minimum_filter(solid, 3)
    return ndimage.maximum_filter(unsettled, 3)
