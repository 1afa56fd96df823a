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

_NODES = 256  # energies in the tables
_ANGLES = 128  # bins of the scattering angle, which are finest in the forward direction
_TRANSFERS = 200  # momentum transfers at which the form factors are looked up
_ANGSTROM_KEV = 12.3984  # a photon's wavelength times its energy
_MOST_ORDERS = 1000  # times that one photon may scatter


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
        self.grid = medium.grid
        self._shares = np.ascontiguousarray(np.moveaxis(medium.shares, 0, -1), np.float32)
        if self._shares.shape != (*self.grid.shape, len(medium.materials)) or not (self._shares >= 0).all():
            raise ValueError("a medium needs shares from 0 up, for each of its materials and voxels")
        nodes = np.geomspace(min(8.0, np.max(kev) / 4), np.max(kev), _NODES)
        effects = [_effects(material, nodes[0], nodes[-1]) for material in medium.materials]
        per_voxel = np.stack([per_mm for per_mm, _ in effects], 2) * self.grid.voxel  # [effect, node, material]
        density = np.stack([chances for _, chances in effects], 2)  # [effect, node, material, angle]
        cumulative = np.cumsum(density * _solid_angles(), axis=-1)
        signal = usual_response(nodes)
        self._tables = nodes, signal, per_voxel.sum(axis=0), per_voxel, density, cumulative

        nearest = np.abs(np.log(kev / nodes[:, None])).argmin(axis=0)
        shares = np.array([np.bincount(nearest, row / row.sum(), _NODES) for row in spectra])
        # Photons are drawn by the signal that they give, and all spectra share them.
        self._drawn = shares.mean(axis=0) * nodes / (shares.mean(axis=0) @ nodes)
        self._weights = shares / signal / np.maximum(self._drawn, 1e-30)

    def __call__(
        self, view: Geometry, cells: tuple[int, int], photons: int, seed: Sequence[int], orders: int = _MOST_ORDERS
    ) -> Scattered:
        """Return the scatter on so many rows and columns of one view's detector. The beam just fills that."""
        # The kernel counts in voxels from the grid's lowest corner.
        voxel = self.grid.voxel
        low = self.grid.origin - voxel / 2
        edges = np.array([view.row_step[0] * view.detector[0], view.column_step[0] * view.detector[1]]) / voxel
        corner = (view.centre[0] - low) / voxel - edges.sum(axis=0) / 2
        source = view.source[0] if view.parallel else (view.source[0] - low) / voxel
        vectors = np.vstack([source, corner, edges, np.linalg.pinv(edges).T])

        # The photons' first energies are a stratified sample.
        random = np.random.default_rng(seed)
        starts = np.searchsorted(np.cumsum(self._drawn), (np.arange(photons) + random.random()) / photons)
        starts = np.minimum(starts, _NODES - 1)
        tallies = np.zeros((2, _NODES, *cells))
        energy = np.zeros(3)
        transport(self._shares, vectors, view.parallel, starts, self._tables, orders, random, tallies, energy)

        # The open beam of a cell goes with its solid angle.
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

    kev = np.geomspace(least, most, _NODES)
    half_sine = ((np.arange(_ANGLES) + 0.5) / _ANGLES) ** 2  # of the scattering angle
    cosine = 1 - 2 * half_sine**2
    transfer = np.outer(kev / _ANGSTROM_KEV, half_sine)  # of momentum, in 1/angstrom

    # The incoherent scattering function and the squared form factor, summed over the atoms.
    tabled = np.geomspace(0.005, transfer.max(), _TRANSFERS)
    incoherent = np.zeros(_TRANSFERS)
    coherent = np.zeros(_TRANSFERS)
    for z, mass in densities(material).items():
        atoms = mass / element(z)[1]
        incoherent += atoms * np.array([xraylib.SF_Compt(z, q) for q in tabled])
        coherent += atoms * np.array([xraylib.FF_Rayl(z, q) for q in tabled]) ** 2

    kept = 1 / (1 + np.outer(kev / ELECTRON_KEV, 1 - cosine))  # the share of its energy that a Compton photon keeps
    klein_nishina = kept**2 * (kept + 1 / kept - 1 + cosine**2)
    thomson = 1 + cosine**2
    density = np.ones((3, _NODES, _ANGLES))
    density[COMPTON] = klein_nishina * np.interp(transfer, tabled, incoherent)
    density[RAYLEIGH] = thomson * np.interp(transfer, tabled, coherent)
    parts = np.array([attenuation(material, kev, effect) for effect in ("photo", "incoh", "coh")])
    return parts, density / (density @ _solid_angles())[..., None]
