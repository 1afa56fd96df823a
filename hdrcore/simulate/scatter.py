"""What a phantom scatters onto the detector."""

import numpy as np

from hdrcore.errors import InputError
from hdrcore.frames import spread
from hdrcore.geometry import Geometry, Grid
from hdrcore.physics.scatter import ScatterField, scatter_field
from hdrcore.physics.transport import Medium, Transport
from hdrcore.simulate.solids import Phantom
from hdrcore.threads import Workers

_VOXELS = 96  # along the phantom's longest side
_CELLS = 32  # along the detector's longest side
_VIEWS = 72  # round the part
_LEVEL = 1e-6  # Of the source's distance. A source that rises by less is on a circle.


def medium_of(phantom: Phantom) -> Medium:
    """Return a phantom as voxels."""
    names = tuple(material for material in phantom.materials if isinstance(material, str))
    if names != phantom.materials:
        raise InputError("scatter needs a phantom of named materials, and not of attenuations")
    low, high = phantom._bounds()
    voxel = float(np.max(high - low)) / _VOXELS
    shape = np.maximum(np.ceil((high - low)[::-1] / voxel - 1e-6), 1).astype(int)
    grid = Grid(shape, voxel, (low + high) / 2)
    return Medium(phantom._shares(grid), grid, names)


def part_scatter(
    phantom: Phantom, geometry: Geometry, kev: np.ndarray, spectra: np.ndarray, photons: int, seed: int
) -> ScatterField:
    """Return the scatter of a circular scan, by Monte Carlo transport."""
    if np.ptp(geometry.source[:, 2]) > _LEVEL * np.abs(geometry.source).max():
        raise InputError("scatter is simulated on a circular orbit, and not on a helix")
    views = geometry[spread(len(geometry), _VIEWS)]
    transport = Transport(medium_of(phantom), kev, spectra)
    return scatter_field(transport, views, _CELLS, photons, seed, Workers.of(None))
