"""Nominal-actual comparison: the best fit of a CAD model to a measured surface, and figures for the deviation."""

import numpy as np

from hdrcore.frames import spread
from hdrcore.geometry import Grid
from hdrcore.meshes.mesh import IN_PLANE, Mesh, Pose, nudged
from hdrcore.meshes.nearest import Nearest

_POINTS = 4000  # of the surface, to which the model is fitted
_MOST_STEPS = 40
_LEAST_STEPS = 10  # Until then, the weights are still too wide for a small step to mean that the fit has settled.
_SETTLED = 1e-3  # voxels; the fit ends with a step that is shorter
_DAMPING = 1e-4  # keeps a motion that changes little, such as a disc's spin, from running away


def measured(surface: Mesh, grid: Grid) -> np.ndarray:
    """Return the vertices that are the part's own, and not on the lids that close it at the grid's border."""
    index = (surface.vertices - grid.origin) / grid.voxel
    return ((index > -0.25) & (index < np.array(grid.shape[::-1]) - 0.75)).all(axis=1)


def align(cad: Mesh, points: np.ndarray, grid: Grid) -> Pose:
    """Return the pose that lays a roughly placed model on surface points, `[point, xyz]` in mm.

    This is the iterative closest point (ICP) method, with robust point-to-plane steps.
    """
    nearest = Nearest(cad)
    points = points[spread(len(points), _POINTS)]
    pivot = points.mean(axis=0)
    radius = float(np.ptp(points, axis=0).max() / 2)
    free = np.eye(6)[IN_PLANE] if grid.shape[0] == 1 else np.eye(6)
    pose = Pose()
    for number in range(_MOST_STEPS):
        distances, normals = nearest((points - pose.shift) @ pose.matrix)
        normals = normals @ pose.matrix.T
        design = np.hstack([normals, np.cross(points - pivot, normals) / radius]) @ free.T

        # Points far beyond `width` hardly count. It starts wide, and narrows to the distances of the nearer points.
        narrowing = radius * 0.2 * 0.6**number
        width = max(3 * np.quantile(np.abs(distances), 0.4), 0.1 * grid.voxel, narrowing)
        weights = 1 / (1 + (distances / width) ** 2) ** 2

        normal_matrix = design.T * weights @ design
        damped = normal_matrix + _DAMPING * normal_matrix.max() * np.eye(len(free))
        step = np.linalg.solve(damped, design.T @ (weights * distances)) @ free
        pose = nudged(pose, step, pivot, radius)
        if number > _LEAST_STEPS and np.linalg.norm(step) < _SETTLED * grid.voxel:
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
