"""Monte Carlo photon transport: the photoelectric effect, and Compton and Rayleigh scattering with form factors.

Fluorescence, Doppler broadening, diffraction by crystals, and scatter in air and in the detector are left out.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hdrcore.geometry import Geometry, Grid
from hdrcore.jit.transport import COMPTON, ELECTRON_KEV, RAYLEIGH, transport
from hdrcore.physics.detector import usual_response
from hdrcore.physics.materials import attenuation, densities, element

_NODES, _ANGLES = 256, 128
_ANGSTROM_KEV = 12.3984
_MOST_ORDERS = 1000


class Medium(NamedTuple):
    """What the photons pass through: `shares[material, z, y, x]` of named materials, on a grid."""

    shares: np.ndarray
    grid: Grid
    materials: tuple[str, ...]


class Scattered(NamedTuple):
    """The scattered signal of one view, `[spectrum, row, column]`, as a share of each pixel's open beam.

    `aimed` sums each collision's chance of reaching the detector, and has far less noise. `counted` sums the photons
    that did. `energy` is the keV that were emitted, absorbed, and escaped.
    """

    aimed: np.ndarray
    counted: np.ndarray
    energy: np.ndarray


class Transport:
    """Sends photons through a medium. `spectra[spectrum, energy]` is the signal of the open beam at each of `kev`."""

    def __init__(self, medium: Medium, kev: np.ndarray, spectra: np.ndarray) -> None:
        self.grid, self._shares = medium.grid, np.ascontiguousarray(np.moveaxis(medium.shares, 0, -1), np.float32)
        if self._shares.shape != (*self.grid.shape, len(medium.materials)) or not (self._shares >= 0).all():
            raise ValueError("a medium needs shares from 0 up, for each of its materials and voxels")
        nodes = np.geomspace(min(8.0, np.max(kev) / 4), np.max(kev), _NODES)
        parts, density = (
            np.stack(x, 2) for x in zip(*(_effects(m, *nodes[[0, -1]]) for m in medium.materials), strict=True)
        )
        parts, cumulative = parts * self.grid.voxel, np.cumsum(density * _solid_angles(), axis=-1)
        self._tables = nodes, (signal := usual_response(nodes)), parts.sum(axis=0), parts, density, cumulative
        nearest = np.abs(np.log(kev / nodes[:, None])).argmin(axis=0)
        shares = np.array([np.bincount(nearest, row / row.sum(), _NODES) for row in spectra])
        # Photons are drawn by the signal that they give, and all spectra share them.
        self._drawn = shares.mean(axis=0) * nodes / (shares.mean(axis=0) @ nodes)
        self._weights = shares / signal / np.maximum(self._drawn, 1e-30)

    def __call__(
        self, view: Geometry, cells: tuple[int, int], photons: int, seed: Sequence[int], orders: int = _MOST_ORDERS
    ) -> Scattered:
        """Return the scatter on so many rows and columns of one view's detector. The beam just fills that."""
        low, voxel = self.grid.origin - self.grid.voxel / 2, self.grid.voxel
        edges = np.array([view.row_step[0] * view.detector[0], view.column_step[0] * view.detector[1]]) / voxel
        corner = (view.centre[0] - low) / voxel - edges.sum(axis=0) / 2
        source = view.source[0] if view.parallel else (view.source[0] - low) / voxel
        vectors, random = np.vstack([source, corner, edges, np.linalg.pinv(edges).T]), np.random.default_rng(seed)
        starts = np.searchsorted(np.cumsum(self._drawn), (np.arange(photons) + random.random()) / photons)
        tallies, energy = np.zeros((2, _NODES, *cells)), np.zeros(3)
        starts = np.minimum(starts, _NODES - 1)
        transport(self._shares, vectors, view.parallel, starts, self._tables, orders, random, tallies, energy)
        down, across = ((np.arange(count) + 0.5) / count for count in cells)
        rays = corner - source + down[:, None, None] * edges[0] + across[:, None] * edges[1]
        flux = 1.0 if view.parallel else np.abs(rays @ np.cross(*edges)) / np.linalg.norm(rays, axis=2) ** 3
        aimed, counted = np.tensordot(self._weights, tallies, (1, 1)).swapaxes(0, 1) * np.prod(cells) / photons / flux
        return Scattered(aimed, counted, energy)


def _solid_angles() -> np.ndarray:
    return 4 * np.pi * np.diff(np.linspace(0, 1, _ANGLES + 1) ** 4)


@lru_cache(16)
def _effects(material: str, least: float, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each effect's attenuation `[effect, node]`, and its chance per steradian `[effect, node, angle]`."""
    import xraylib

    kev, half_sine = np.geomspace(least, most, _NODES), ((np.arange(_ANGLES) + 0.5) / _ANGLES) ** 2
    cosine, transfer = 1 - 2 * half_sine**2, np.outer(kev / _ANGSTROM_KEV, half_sine)
    at, bound, coherent = np.geomspace(0.005, transfer.max(), 200), np.zeros(200), np.zeros(200)
    for z, mass in densities(material).items():
        atoms = mass / element(z)[1]
        bound += atoms * np.array([xraylib.SF_Compt(z, q) for q in at])
        coherent += atoms * np.array([xraylib.FF_Rayl(z, q) for q in at]) ** 2
    kept = 1 / (1 + np.outer(kev / ELECTRON_KEV, 1 - cosine))
    density = np.ones((3, _NODES, _ANGLES))
    density[COMPTON] = kept**2 * (kept + 1 / kept - 1 + cosine**2) * np.interp(transfer, at, bound)  # Klein and Nishina
    density[RAYLEIGH] = (1 + cosine**2) * np.interp(transfer, at, coherent)  # Thomson
    parts = np.array([attenuation(material, kev, effect) for effect in ("photo", "incoh", "coh")])
    return parts, density / (density @ _solid_angles())[..., None]
