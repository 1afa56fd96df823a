"""Closed triangle meshes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from hdrcore.errors import InputError
from hdrcore.geometry.checks import numbers

IN_PLANE = [0, 1, 5]
"""The entries of a step of `nudged` that a single slice can show: the shifts in x and y, and the turn about z."""


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """An immutable closed surface. Cavities are shells that face inward.

    Attributes
    ----------
    vertices : array, `[vertex, xyz]`
        In mm.
    faces : array, `[face, 3]`
        Indices of vertices, counter-clockwise as seen from the air.
    """

    vertices: np.ndarray
    faces: np.ndarray

    def __post_init__(self) -> None:
        vertices = numbers("vertices", self.vertices)
        faces = np.array(self.faces, order="C")
        if any(array.ndim != 2 or array.shape[1] != 3 or not array.size for array in (vertices, faces)):
            raise InputError(f"a mesh needs vertices and faces of shape (n, 3), not {vertices.shape} and {faces.shape}")
        if faces.dtype.kind not in "iu" or faces.min() < 0 or faces.max() >= len(vertices):
            raise InputError("the faces of a mesh must be indices of its vertices")
        for name, array in (("vertices", np.ascontiguousarray(vertices)), ("faces", faces.astype(np.int64))):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __repr__(self) -> str:
        return f"<Mesh: {len(self.vertices)} vertices, {len(self.faces)} faces>"

    @cached_property
    def closed(self) -> bool:
        """Whether every edge is run along as often one way as the other."""
        start = self.faces.ravel()
        end = np.roll(self.faces, -1, axis=1).ravel()
        count = len(self.vertices)
        return bool(np.array_equal(np.sort(start * count + end), np.sort(end * count + start)))

    @property
    def volume(self) -> float:
        """The volume of material, in mm^3."""
        first = self.vertices[self.faces[:, 0]] - self.vertices.mean(axis=0)
        return float(np.sum(first * area_vectors(self.vertices, self.faces)) / 3)

    def moved(self, rotation: ArrayLike | None = None, shift: ArrayLike = (0, 0, 0)) -> Self:
        """Return the mesh with each point p at `rotation @ p + shift`."""
        matrix = np.eye(3) if rotation is None else numbers("rotation", rotation).reshape(3, 3)
        faces = self.faces if np.linalg.det(matrix) > 0 else self.faces[:, ::-1]
        return replace(self, vertices=self.vertices @ matrix.T + numbers("shift", shift, 3), faces=faces)


def area_vectors(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return each face's outward normal times its area. Faces of two vertices are the edges of contours."""
    first = vertices[faces[:, 0]]
    if faces.shape[1] == 2:
        return np.cross(vertices[faces[:, 1]] - first, (0, 0, 1))
    return np.cross(vertices[faces[:, 1]] - first, vertices[faces[:, 2]] - first) / 2


def incidence(faces: np.ndarray, count: int) -> sparse.csr_array:
    """Return the `[vertex, face]` matrix that sums over the faces at each of `count` vertices."""
    owners = np.repeat(np.arange(len(faces)), faces.shape[1])
    return sparse.csr_array((np.ones(faces.size), (faces.ravel(), owners)), (count, len(faces)))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors at unit length; those of no length stay 0."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def outward(mesh: Mesh) -> np.ndarray:
    """Return the motion of each vertex that carries the faces around it 1 mm out into the air."""
    normals = unit(area_vectors(mesh.vertices, mesh.faces))
    around = incidence(mesh.faces, len(mesh.vertices))
    # Least squares for motion . normal = 1 over those faces. The damping holds a vertex still along a flat face.
    planes = (around @ (normals[:, :, None] * normals[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    damping = 0.01 * np.trace(planes, axis1=1, axis2=2)[:, None, None] + 1e-12
    return np.linalg.solve(planes + damping * np.eye(3), 1.01 * (around @ normals)[:, :, None])[:, :, 0]


def shells_of(mesh: Mesh) -> np.ndarray:
    """Return, for each vertex, the number of the connected shell that it belongs to."""
    count = len(mesh.vertices)
    a, b, c = mesh.faces.T
    edges = sparse.coo_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, c])), (count, count))
    _, shells = connected_components(edges, directed=False)
    return shells


def joined(*meshes: Mesh) -> Mesh:
    """Return the shells of several meshes as one."""
    starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    faces = [mesh.faces + start for mesh, start in zip(meshes, starts, strict=False)]
    return Mesh(np.concatenate([mesh.vertices for mesh in meshes]), np.concatenate(faces))


def cavity(mesh: Mesh) -> Mesh:
    """Return a mesh turned inside out."""
    return Mesh(mesh.vertices, mesh.faces[:, ::-1])


@dataclass(frozen=True)
class Pose:
    """A rigid motion: a turn about the origin (a rotation vector in degrees), and then a shift in mm."""

    rotation: tuple[float, ...] = (0.0, 0.0, 0.0)
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def matrix(self) -> np.ndarray:
        """The turn, as a 3 x 3 matrix."""
        return Rotation.from_rotvec(self.rotation, degrees=True).as_matrix()

    def __call__(self, mesh: Mesh) -> Mesh:
        return mesh.moved(self.matrix, self.shift)


def nudged(pose: Pose, step: np.ndarray, pivot: np.ndarray, radius: float) -> Pose:
    """Return the pose after a further shift `step[:3]`, and a turn about `pivot` by `step[3:]` mm at `radius`."""
    turn = Rotation.from_rotvec(step[3:] / radius)
    rotation = (turn * Rotation.from_rotvec(pose.rotation, degrees=True)).as_rotvec(degrees=True)
    shift = turn.apply(pose.shift - pivot) + pivot + step[:3]
    return Pose(tuple(rotation.tolist()), tuple(shift.tolist()))
