"""A measured surface beside its CAD model: distances, alignment, and voids."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from hdrcore.frames import spread
from hdrcore.geometry import Grid
from hdrcore.meshes.mesh import Mesh, Pose, area_vectors, nudged, unit


class Nearest:
    """Finds the closest points of a mesh, from samples about `spacing` mm apart on its faces."""

    def __init__(self, mesh: Mesh, spacing: float) -> None:
        self._triangles, areas = mesh.vertices[mesh.faces], area_vectors(mesh.vertices, mesh.faces)
        self._normals, sizes = unit(areas), np.linalg.norm(areas, axis=1)
        spacing = max(spacing, float(np.sqrt(sizes.sum() / 1e6)))
        longest = np.linalg.norm(self._triangles - np.roll(self._triangles, 1, axis=1), axis=2).max(axis=1)
        counts = np.ceil(
            np.maximum(2 * sizes / spacing**2, np.minimum(longest / spacing, 1e6 / len(sizes))) * (sizes > 0)
        )
        self._owners = np.repeat(np.arange(len(sizes)), counts.astype(int))
        shares = np.random.default_rng(0).dirichlet((1, 1, 1), len(self._owners))
        self._tree = KDTree(np.einsum("pk,pkx->px", shares, self._triangles[self._owners]), balanced_tree=False)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's distance, positive in the air, and the normal of the closest face."""
        from trimesh.triangles import closest_point

        distances, normals = np.empty(len(points)), np.empty((len(points), 3))
        for start in range(0, len(points), 50_000):
            part = slice(start, start + 50_000)
            faces = self._owners[self._tree.query(points[part], [*range(1, min(6, len(self._owners)) + 1)])[1]]
            each = np.repeat(points[part], faces.shape[1], axis=0)
            with np.errstate(all="ignore"):
                away = (each - closest_point(self._triangles[faces.ravel()], each)).reshape(*faces.shape, 3)
            lengths, along = np.linalg.norm(away, axis=2), np.sum(away * self._normals[faces], axis=2)
            # Of the faces that meet at the closest edge, the one that looks most squarely at the point tells the side.
            best = np.arange(len(faces)), np.nan_to_num(lengths - 1e-3 * np.abs(along), nan=np.inf).argmin(axis=1)
            distances[part], normals[part] = np.copysign(lengths[best], along[best]), self._normals[faces[best]]
        return distances, normals


def measured(surface: Mesh, grid: Grid, unseen: np.ndarray | None = None) -> np.ndarray:
    """Return the vertices that are the part's own: not on the lids that close it at the grid's border, nor unseen."""
    index = (surface.vertices - grid.origin) / grid.voxel
    inside = ((index > -0.25) & (index < np.array(grid.shape[::-1]) - 0.75)).all(axis=1)
    if unseen is not None:
        inside &= ~ndimage.map_coordinates(unseen, index.T[::-1], order=0, mode="nearest").astype(bool)
    return inside


def align(cad: Mesh, points: np.ndarray, grid: Grid) -> Pose:
    """Return the pose that lays a roughly placed model on surface points, by robust point-to-plane steps."""
    nearest, pose, points = Nearest(cad, grid.voxel), Pose(), points[spread(len(points), 4000)]
    pivot, radius = points.mean(axis=0), float(np.ptp(points, axis=0).max() / 2)
    free = np.eye(6)[[0, 1, 5] if grid.shape[0] == 1 else slice(None)]
    for number in range(40):
        distances, normals = nearest((points - pose.shift) @ pose.matrix)
        normals = normals @ pose.matrix.T
        design = np.hstack([normals, np.cross(points - pivot, normals) / radius]) @ free.T
        weights = (
            1
            / (
                1
                + (
                    distances
                    / max(3 * np.quantile(np.abs(distances), 0.4), 0.1 * grid.voxel, radius * 0.2 * 0.6**number)
                )
                ** 2
            )
            ** 2
        )
        normal = design.T * weights @ design
        step = (
            np.linalg.solve(normal + 1e-4 * normal.max() * np.eye(len(free)), design.T @ (weights * distances)) @ free
        )
        pose = nudged(pose, step, pivot, radius)
        if number > 10 and np.linalg.norm(step) < 1e-3 * grid.voxel:
            break
    return pose


def statistics(deviations: np.ndarray) -> dict[str, float]:
    """Return figures, in mm, for the deviations that are not NaN."""
    known = deviations[np.isfinite(deviations)]
    if not len(known):
        return {}
    figures = {"mean": known.mean(), "median": np.median(known), "rms": np.sqrt(np.mean(known**2))}
    figures |= {"least": known.min(), "most": known.max(), "95% within": np.quantile(np.abs(known), 0.95)}
    return {key: float(value) for key, value in figures.items()}


def find_voids(share: np.ndarray, grid: Grid, surface: Mesh, nominal: np.ndarray | None = None) -> list[dict[str, Any]]:
    """List where material is missing, the largest first. `share` and `nominal` are shares of material in each voxel.

    Without a model, voids are the closed pockets of air. With one, they are the air within its material, and
    may be open. A closed void's diameter is that of a ball of its volume; an open one's is its clear width.
    """
    air, flat = share < 0.5, grid.shape[0] == 1
    pockets, _ = ndimage.label(air, np.ones((3, 3, 3)))
    faces = [np.take(pockets, [0, -1], axis).ravel() for axis in range(int(flat), 3)]
    closed = ~np.isin(np.arange(pockets.max() + 1), np.concatenate(faces))
    solid = np.ones_like(air) if nominal is None else nominal > 0.5
    # A surface that merely lies a voxel or so too deep is a deviation, not a void.
    deep = closed[pockets] if nominal is None else ndimage.minimum_filter(nominal > 0.9, 3, mode="nearest")
    labels, _ = ndimage.label(air & deep, np.ones((3, 3, 3)))
    walls = surface.vertices[measured(surface, grid)]
    tree, sizes, voids = KDTree(walls if len(walls) else surface.vertices), np.bincount(pockets.ravel()), []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        box = tuple(slice(max(0, part.start - 3), part.stop + 3) for part in box)
        own = labels[box] == number
        region = ndimage.binary_dilation(own, np.ones((3, 3, 3)), 2) & solid[box] & (own | (labels[box] == 0))
        lack = (1 - np.clip(share[box], 0, 1) if nominal is None else nominal[box] - np.clip(share[box], 0, 1)) * region
        lack *= ndimage.binary_dilation(air[box] & region, np.ones((3, 3, 3)))
        points = grid.origin + grid.voxel * (np.argwhere(own) + [part.start for part in box])[:, ::-1]
        pocket = pockets[box][own][0]
        is_closed = bool(closed[pocket] and sizes[pocket] < 1.5 * np.count_nonzero(air[box] & region))
        volume = max(float(lack.sum()), 0.5) * grid.voxel**3
        if is_closed:
            diameter = (4 * volume / grid.voxel / np.pi) ** 0.5 if flat else (6 * volume / np.pi) ** (1 / 3)
        else:
            diameter = _clear_width(tree, points, grid)
        place = dict(zip("xyz", points.mean(axis=0).tolist(), strict=True))
        voids.append(place | {"diameter": diameter, "volume": volume, "closed": is_closed})
    return sorted(voids, key=lambda void: -void["volume"])


def _clear_width(walls: KDTree, points: np.ndarray, grid: Grid) -> float:
    """Return the diameter of the largest ball about a point near `points` that touches no material."""
    points = points[spread(len(points), 5000)]
    best = points[walls.query(points)[0].argmax()]
    steps = np.linspace(-0.5, 0.5, 7) * grid.voxel
    around = np.stack(np.meshgrid(steps, steps, steps * (grid.shape[0] > 1)), axis=-1).reshape(-1, 3)
    # The mean over a few vertices is steadier than the single nearest.
    return 2 * float(walls.query(best + around, [*range(1, min(4, walls.n) + 1)])[0].mean(axis=1).max())
