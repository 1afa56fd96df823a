"""A measured surface beside its CAD model: alignment, and figures for the deviation."""

import numpy as np

from hdrcore.frames import spread
from hdrcore.geometry import Grid
from hdrcore.meshes.mesh import Mesh, Pose, nudged
from hdrcore.meshes.nearest import Nearest


def measured(surface: Mesh, grid: Grid) -> np.ndarray:
    """Return the vertices that are the part's own, and not on the lids that close it at the grid's border."""
    index = (surface.vertices - grid.origin) / grid.voxel
    return ((index > -0.25) & (index < np.array(grid.shape[::-1]) - 0.75)).all(axis=1)


def align(cad: Mesh, points: np.ndarray, grid: Grid) -> Pose:
    """Return the pose that lays a roughly placed model on surface points, by robust point-to-plane steps."""
    nearest, pose, points = Nearest(cad), Pose(), points[spread(len(points), 4000)]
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
    figures = {"mean": known.mean(), "median": np.median(known), "rms": np.sqrt(np.mean(known**2, dtype=float))}
    figures |= {"least": known.min(), "most": known.max(), "95% within": np.quantile(np.abs(known), 0.95)}
    return {key: float(value) for key, value in figures.items()}
