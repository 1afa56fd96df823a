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

_HOLE = -1  # In place of a material's number. It picks the last entry of a table, which is that of the holes.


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
        self._frame()  # This refuses a bad centre, size or rotation.

    def _frame(self) -> np.ndarray:
        """Return the 3 x 4 map from mm to the coordinates in which the solid spans -1 to 1."""
        turn = Rotation.from_euler("xyz", numbers("rotation", self.rotation, 3).tolist(), degrees=True).as_matrix()
        linear = 2 * turn.T / np.array(lengths("size", self.size, 3))[:, None]
        return np.column_stack([linear, -linear @ numbers("centre", self.centre, 3)])

    def _holds(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return whether each point lies inside."""
        xx, yy, zz = ((row[0] * x + row[1] * y + row[2] * z + row[3]) ** 2 for row in self._frame())
        if self._kind == ELLIPSOID:
            return xx + yy + zz <= 1
        if self._kind == CYLINDER:
            return np.maximum(xx + yy, zz) <= 1
        return np.maximum(np.maximum(xx, yy), zz) <= 1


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
        self._material_numbers = np.array(
            [_HOLE if solid.material is None else self.materials.index(solid.material) for solid in solids]
        )

    def shifted(self, by: Triple) -> Self:
        """Return the phantom moved by (x, y, z) mm."""
        return type(self)([replace(solid, centre=tuple(np.add(solid.centre, by))) for solid in self.solids])

    def path_lengths(self, geometry: Geometry, view: int) -> np.ndarray:
        """Return `[material, row, column]`: the mm that each ray of one view runs in each of `materials`."""
        vectors = [geometry.source, geometry.corner, geometry.row_step, geometry.column_step]
        rays = np.array([vector[view] for vector in vectors])
        out = np.zeros((len(self.materials), *geometry.detector), np.float32)
        trace_solids(rays, geometry.parallel, self._kinds, self._frames, self._material_numbers, out)
        return out

    def project(self, geometry: Geometry, *, kev: float | None = None, threads: int | None = None) -> np.ndarray:
        """Return exact line integrals, `[view, row, column]`. Named materials need a photon energy, `kev`."""
        attenuations = self._attenuations(kev)[:-1, None, None]

        def line_integrals(view: int) -> np.ndarray:
            return (attenuations * self.path_lengths(geometry, view)).sum(0)

        return np.array(Workers.of(threads).map(line_integrals, range(len(geometry))))

    def sample(self, grid: Grid, *, kev: float | None = None, oversample: int = 1) -> np.ndarray:
        """Return the attenuation on a grid, averaged over `oversample` points along each edge of a voxel."""
        return self._averaged(self._attenuations(kev), grid, oversample)

    def _shares(self, grid: Grid) -> np.ndarray:
        """Return `[material, z, y, x]`: how much of each voxel each of `materials` fills."""
        picks = np.eye(len(self.materials) + 1, dtype=np.float32)[:-1]
        return np.array([self._averaged(pick, grid, 2) for pick in picks])

    def _bounds(self) -> np.ndarray:
        """Return the lowest and the highest (x, y, z) of a box that holds the phantom."""
        filled = self._frames[self._material_numbers != _HOLE]
        axes = np.linalg.inv(filled[:, :, :3])
        centres = -(axes @ filled[:, :, 3:])[..., 0]
        reach = np.abs(axes).sum(axis=2)
        return np.array([(centres - reach).min(axis=0), (centres + reach).max(axis=0)])

    def _averaged(self, values: np.ndarray, grid: Grid, oversample: int) -> np.ndarray:
        """Return each voxel's mean of `values`, which has one for each material and then one for the holes."""
        shifts = ((np.arange(oversample) + 0.5) / oversample - 0.5) * grid.voxel
        volume = np.zeros(grid.shape, np.float32)
        for shift in np.stack(np.meshgrid(shifts, shifts, shifts), axis=-1).reshape(-1, 3):
            volume += values[self._materials_at(grid, shift)]
        return volume / oversample**3

    def _materials_at(self, grid: Grid, shift: np.ndarray) -> np.ndarray:
        """Return `[z, y, x]`: the number of the material at (x, y, z) mm from each voxel's centre."""
        z, y, x = grid.coordinates()
        dx, dy, dz = shift
        materials = np.full(grid.shape, _HOLE, np.int16)
        for solid, frame, number in zip(self.solids, self._frames, self._material_numbers, strict=True):
            # Only the voxels in the solid's bounding box are tested.
            reach = np.abs(np.linalg.inv(frame[:, :3])).sum(axis=1) + grid.voxel
            i, j, k = (
                slice(*np.searchsorted(axis.ravel(), [middle - half, middle + half]))
                for axis, middle, half in zip((x, y, z), solid.centre, reach, strict=True)
            )
            materials[k, j, i][solid._holds(x[..., i] + dx, y[:, j] + dy, z[k] + dz)] = number
        return materials

    def _attenuations(self, kev: float | None) -> np.ndarray:
        """Return each material's attenuation in 1/mm, and then 0 for the holes."""
        if kev is None and any(isinstance(material, str) for material in self.materials):
            raise InputError("a phantom of named materials needs a photon energy: pass kev")
        energy = np.array([kev or 1.0])
        return np.array([*(attenuation(material, energy)[0] for material in self.materials), 0], np.float32)
