"""Meshes from files, mended; and to files."""

from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError, check_choice
from hdrcore.geometry import Grid
from hdrcore.io.meshfiles import READERS
from hdrcore.io.text import reason
from hdrcore.meshes.mesh import Mesh, area_vectors, shells_of
from hdrcore.threads import blocks

UNITS = {"mm": 1.0, "um": 1e-3, "cm": 10.0, "m": 1000.0, "inch": 25.4}
SUFFIXES = (".stl", ".obj", ".ply")

_MOST_BYTES = 4 << 30
_MOST_PATCHED = 0.02  # The share of the surface that may be made up to close it.
_FLAT = 1e-9  # A mesh that fills less than this share of the cube around it encloses nothing.


def read_mesh(path: str | PathLike[str], unit: str = "mm") -> Mesh:
    """Read an STL, OBJ or PLY file as a closed mesh in mm.

    Faces and shells that point the wrong way are turned, and missing single faces are put back. A mesh with
    larger openings is refused. `unit` is the file's: "mm", "um", "cm", "m" or "inch".
    """
    return read_and_mend(Path(path), unit)[0]


def read_and_mend(path: Path, unit: str = "mm") -> tuple[Mesh, list[str]]:
    """Return a file's mesh, and a sentence for each repair."""
    import trimesh

    check_choice("unit", unit, UNITS)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a mesh must be one of {', '.join(SUFFIXES)}")
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError("larger than the limit of 4 GB")
        vertices, faces = READERS[path.suffix.lower()](path)
        vertices = vertices * UNITS[unit]
        if not len(faces) or not np.isfinite(vertices).all():
            raise ValueError("it holds no faces, or is damaged")
        vertices, faces = _welded(vertices, faces)
        mesh = Mesh(vertices, faces)
        repairs = []
    except Exception as error:
        raise InputError(f"{path}: cannot be read as a mesh: {reason(error)}") from None

    if not mesh.closed:
        work = trimesh.Trimesh(vertices, faces, process=False)
        work.update_faces(work.unique_faces())
        area = work.area
        trimesh.repair.fix_winding(work)
        trimesh.repair.fill_holes(work)
        trimesh.repair.fix_winding(work)
        mesh = Mesh(work.vertices, work.faces)
        if not mesh.closed or work.area - area > _MOST_PATCHED * area:
            raise InputError(f"{path}: the mesh is open, with gaps too large to close safely; export it as a solid")
        repairs.append(f"{path.name}: the mesh was not closed; faces were turned, dropped or added to mend it")
    outward = _facing_out(mesh)
    if not np.array_equal(outward.faces, mesh.faces):
        repairs.append(f"{path.name}: shells of the mesh were inside out, and were turned")
    if outward.volume <= _FLAT * np.ptp(vertices, axis=0).max() ** 3:
        raise InputError(f"{path}: the mesh encloses no volume")
    return outward, repairs


def write_mesh(path: Path, mesh: Mesh) -> None:
    """Write a mesh in the format of the path's suffix."""
    import trimesh

    trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).export(path)


def write_faces(
    path: Path, points: np.ndarray, faces: np.ndarray, grid: Grid, colours: Callable[[slice], np.ndarray] | None = None
) -> None:
    """Write a large mesh, whose points are in voxels, a run at a time: as STL, or with `colours` from 0 to 1 as PLY."""

    def runs(count: int, *fields: Any) -> Iterator[tuple[slice, np.ndarray]]:
        for run in blocks(count, 100_000):
            yield slice(run.start, run.stop), (records := np.zeros(len(run), list(fields)))
            file.write(records.data)

    origin = grid.origin.astype(np.float32)
    voxel = np.float32(grid.voxel)
    with path.open("wb") as file:
        if colours is None:
            file.write(b"hdrcore, in mm".ljust(80) + len(faces).to_bytes(4, "little"))
            for run, records in runs(len(faces), ("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")):
                records["corners"] = origin + voxel * (corners := points[faces[run]])
                areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
                records["normal"] = areas / np.sqrt(np.einsum("ij,ij->i", areas, areas) + np.float32(1e-30))[:, None]
            return
        lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
        lines += [
            *(f"property float {axis}" for axis in "xyz"),
            *(f"property uchar {c}" for c in ("red", "green", "blue")),
        ]
        lines += [f"element face {len(faces)}", "property list uchar int vertex_indices", "end_header", ""]
        file.write("\n".join(lines).encode())
        for run, records in runs(len(points), ("place", "<f4", 3), ("colour", "u1", 3)):
            records["place"] = origin + voxel * points[run]
            records["colour"] = 255 * colours(run)
        for run, records in runs(len(faces), ("count", "u1"), ("corners", "<i4", 3)):
            records["count"] = 3
            records["corners"] = faces[run]


def _welded(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the vertices that coincide, and drop the faces that collapse."""
    used = vertices[faces.ravel()]
    cells = np.round(used / (1e-7 * np.ptp(used, axis=0).max() or 1)).astype(np.int64)
    order = np.lexsort(cells.T)
    fresh = np.r_[True, np.diff(cells[order], axis=0).any(axis=1)]
    index = np.empty(len(used), int)
    index[order] = np.cumsum(fresh) - 1
    faces = index.reshape(-1, 3)
    return used[order[fresh]], faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]


def _facing_out(mesh: Mesh) -> Mesh:
    """Turn each shell to face the air: a shell wholly inside an odd number of others is a cavity."""
    labels = shells_of(mesh)
    a = mesh.faces[:, 0]
    order = np.argsort(labels[a], kind="stable")
    shells = np.split(order, np.flatnonzero(np.diff(labels[a][order])) + 1)
    corners = [mesh.vertices[mesh.faces[shell]] for shell in shells]
    low, high = (np.array([limit(points, axis=(0, 1)) for points in corners]) for limit in (np.min, np.max))
    volumes = np.sum((mesh.vertices[a] - mesh.vertices.mean(axis=0)) * area_vectors(mesh.vertices, mesh.faces), axis=1)
    faces = mesh.faces.copy()
    for k, shell in enumerate(shells):
        around = np.flatnonzero(((low < low[k]) & (high > high[k])).all(axis=1))
        probes = corners[k][:: max(1, len(shell) // 2), 0][:2]
        depth = sum(all(_encloses(corners[other], probe) for probe in probes) for other in around)
        if (volumes[shell].sum() > 0) == depth % 2:
            faces[shell] = faces[shell, ::-1]
    return Mesh(mesh.vertices, faces)


def _encloses(triangles: np.ndarray, point: np.ndarray) -> bool:
    """Whether the solid angles of a shell's faces, seen from a point, add up to a sphere."""
    a, b, c = np.moveaxis(triangles - point, 1, 0)
    la, lb, lc = (np.linalg.norm(v, axis=1) for v in (a, b, c))
    below = la * lb * lc + np.sum(a * b, axis=1) * lc + np.sum(b * c, axis=1) * la + np.sum(c * a, axis=1) * lb
    return bool(abs(np.arctan2(np.sum(a * np.cross(b, c), axis=1), below).sum()) > np.pi)
