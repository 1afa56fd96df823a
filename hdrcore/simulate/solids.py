"""Phantoms built from analytic solids, and their exact projections."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.spatial.transform import Rotation

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.checks import lengths, numbers
from hdrcore.jit.solids import BOX, CYLINDER, ELLIPSOID, trace_solids
from hdrcore.physics.materials import attenuation
from hdrcore.threads import Workers

Material = str | float
Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Solid:
    """A shape of one material.

    Parameters
    ----------
    centre, size : (x, y, z)
        In mm. `size` is the full extent along the solid's own axes.
    material : str, float or None
        A name or formula for the attenuation tables, an attenuation in 1/mm, or None for a hole.
    rotation : (x, y, z)
        Degrees about the fixed x, y and z axes, in that order.
    """

    centre: Triple
    size: Triple
    material: Material | None
    rotation: Triple = (0, 0, 0)
    _kind: ClassVar[int]

    def __post_init__(self) -> None:
        self._frame()

    def _frame(self) -> np.ndarray:
        """Return the 3 x 4 map from mm to the coordinates in which the solid spans -1 to 1."""
        turn = Rotation.from_euler("xyz", numbers("rotation", self.rotation, 3).tolist(), degrees=True).as_matrix()
        linear = 2 * turn.T / np.array(lengths("size", self.size, 3))[:, None]
        return np.column_stack([linear, -linear @ numbers("centre", self.centre, 3)])

    def _holds(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return whether each point lies inside."""
        a, b, c = ((row[0] * x + row[1] * y + row[2] * z + row[3]) ** 2 for row in self._frame())
        if self._kind == ELLIPSOID:
            return a + b + c <= 1
        return np.maximum(a + b if self._kind == CYLINDER else np.maximum(a, b), c) <= 1


class Ellipsoid(Solid):
    """An ellipsoid; see `Solid`."""

    _kind = ELLIPSOID


class Cylinder(Solid):
    """An elliptic cylinder along its own z; see `Solid`."""

    _kind = CYLINDER


class Box(Solid):
    """A box; see `Solid`."""

    _kind = BOX


class Phantom:
    """Solids, of which each replaces the earlier ones where they meet."""

    def __init__(self, solids: Sequence[Solid]) -> None:
        self.solids = tuple(solids)
        self.materials = tuple(dict.fromkeys(solid.material for solid in solids if solid.material is not None))
        if not self.materials:
            raise InputError("a phantom needs at least one solid that is not a hole")
        self._kinds = np.array([solid._kind for solid in solids])
        self._frames = np.array([solid._frame() for solid in solids])
        self._owners = np.array([-1 if s.material is None else self.materials.index(s.material) for s in solids])

    def shifted(self, by: Triple) -> Self:
        """Return the phantom moved by (x, y, z) mm."""
        return type(self)([replace(s, centre=tuple(np.add(s.centre, by))) for s in self.solids])

    def path_lengths(self, geometry: Geometry, view: int) -> np.ndarray:
        """Return `[material, row, column]`: the mm that each ray of one view runs in each of `materials`."""
        rays = [geometry.source, geometry.corner, geometry.row_step, geometry.column_step]
        out = np.zeros((len(self.materials), *geometry.detector), np.float32)
        trace_solids(np.array([r[view] for r in rays]), geometry.parallel, self._kinds, self._frames, self._owners, out)
        return out

    def project(self, geometry: Geometry, *, kev: float | None = None, threads: int | None = None) -> np.ndarray:
        """Return exact line integrals, `[view, row, column]`. Named materials need a photon energy, `kev`."""
        values = self._values(kev)[:-1, None, None]
        views = Workers.of(threads).map(
            lambda v: (values * self.path_lengths(geometry, v)).sum(0), range(len(geometry))
        )
        return np.array(views)

    def sample(self, grid: Grid, *, kev: float | None = None, oversample: int = 1) -> np.ndarray:
        """Return the attenuation on a grid, averaged over `oversample` points along each edge of a voxel."""
        return self._averaged(self._values(kev), grid, oversample)

    def _shares(self, grid: Grid) -> np.ndarray:
        """Return `[material, z, y, x]`: how much of each voxel each of `materials` fills."""
        picks = np.eye(len(self.materials) + 1, dtype=np.float32)[:-1]
        return np.array([self._averaged(pick, grid, 2) for pick in picks])

    def _bounds(self) -> np.ndarray:
        """Return the lowest and the highest (x, y, z) of a box that holds the phantom."""
        filled = self._frames[self._owners >= 0]
        axes = np.linalg.inv(filled[:, :, :3])
        centres, reach = -(axes @ filled[:, :, 3:])[..., 0], np.abs(axes).sum(axis=2)
        return np.array([(centres - reach).min(axis=0), (centres + reach).max(axis=0)])

    def _averaged(self, values: np.ndarray, grid: Grid, oversample: int) -> np.ndarray:
        """Return each voxel's mean of `values`, which has one for each material and then one for the holes."""
        z, y, x = grid.coordinates()
        shifts = ((np.arange(oversample) + 0.5) / oversample - 0.5) * grid.voxel
        volume = np.zeros(grid.shape, np.float32)
        for dx, dy, dz in np.stack(np.meshgrid(shifts, shifts, shifts), axis=-1).reshape(-1, 3):
            owner = np.full(grid.shape, -1, np.int16)
            for solid, frame, index in zip(self.solids, self._frames, self._owners, strict=True):
                reach = np.abs(np.linalg.inv(frame[:, :3])).sum(axis=1) + grid.voxel
                i, j, k = (
                    slice(*np.searchsorted(axis.ravel(), [middle - half, middle + half]))
                    for axis, middle, half in zip((x, y, z), solid.centre, reach, strict=True)
                )
                owner[k, j, i][solid._holds(x[..., i] + dx, y[:, j] + dy, z[k] + dz)] = index
            volume += values[owner]
        return volume / oversample**3

    def _values(self, kev: float | None) -> np.ndarray:
        """Return each material's attenuation, and then 0 for the holes."""
        if kev is None and any(isinstance(material, str) for material in self.materials):
            raise InputError("a phantom of named materials needs a photon energy: pass kev")
        energy = np.array([kev or 1.0])
        return np.array([*(attenuation(material, energy)[0] for material in self.materials), 0], np.float32)
