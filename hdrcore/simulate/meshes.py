"""Meshes as phantoms, and simple meshes to build them from."""

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry, Grid
from hdrcore.meshes.mesh import Mesh, cavity
from hdrcore.projection.mesh import path_lengths, voxelise
from hdrcore.simulate.solids import BOX, CYLINDER, Material, Phantom, Solid
from hdrcore.threads import Workers


class MeshPhantom(Phantom):
    """A closed mesh of one material, for use wherever a `Phantom` is."""

    def __init__(self, mesh: Mesh, material: Material) -> None:
        if not mesh.closed:
            raise InputError("the mesh is not closed; read_mesh mends what can be mended")
        self.mesh = mesh
        self.materials = (material,)

    def shifted(self, by: tuple[float, float, float]) -> "MeshPhantom":  # type: ignore[override]
        return MeshPhantom(self.mesh.moved(shift=by), self.materials[0])

    def path_lengths(self, geometry: Geometry, view: int) -> np.ndarray:
        return path_lengths(self.mesh, geometry[view], Workers())

    def sample(self, grid: Grid, *, kev: float | None = None, oversample: int = 1) -> np.ndarray:
        return self._attenuations(kev)[0] * voxelise(self.mesh, grid, Workers(), oversample)

    def _shares(self, grid: Grid) -> np.ndarray:
        return np.clip(voxelise(self.mesh, grid, Workers()), 0, 1)[None]

    def _bounds(self) -> np.ndarray:
        return np.array([self.mesh.vertices.min(axis=0), self.mesh.vertices.max(axis=0)])


def solid_mesh(solid: Solid) -> Mesh:
    """Return an analytic solid as a mesh; a hole as a cavity."""
    from trimesh import creation

    if solid._kind == BOX:
        unit_solid = creation.box((2, 2, 2))
    elif solid._kind == CYLINDER:
        unit_solid = creation.cylinder(radius=1, height=2, sections=96)
    else:
        unit_solid = creation.icosphere(subdivisions=4)
    mesh = Mesh(unit_solid.vertices, unit_solid.faces).moved(np.linalg.inv(solid._frame()[:, :3]), solid.centre)
    return cavity(mesh) if solid.material is None else mesh


def slab(upper: np.ndarray, lower: np.ndarray, height: float) -> Mesh:
    """Return the prism, `height` tall, between two `[point, xy]` curves that run from left to right."""
    outline = np.concatenate([lower, upper[::-1]])
    count = len(outline)
    vertices = np.concatenate([np.pad(outline, [(0, 0), (0, 1)], constant_values=z) for z in (-height / 2, height / 2)])

    # A lid joins each point of the lower curve to the one above it. The top's vertices come `count` after the bottom's.
    below = np.arange(len(lower) - 1)
    above = count - 1 - below
    lid = np.concatenate([np.column_stack([below, below + 1, above - 1]), np.column_stack([below, above - 1, above])])
    start = np.arange(count)
    end = np.roll(start, -1)
    sides = [np.column_stack([start, end, end + count]), np.column_stack([start, end + count, start + count])]
    return Mesh(vertices, np.concatenate([lid[:, ::-1], lid + count, *sides]))
