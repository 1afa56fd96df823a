"""Hull deformation: moving a surface until its path lengths match the measured ones."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from hdrcore.coarse.sample import Sample
from hdrcore.geometry import Grid
from hdrcore.inspection.isosurface import extract_contours, extract_surface
from hdrcore.iterative.iteration import squared
from hdrcore.iterative.posterior import VOXEL_ERROR
from hdrcore.jit.nodes import gather
from hdrcore.meshes.mesh import Mesh, area_vectors, incidence, unit
from hdrcore.meshes.refine import refined
from hdrcore.projection.mesh import outline, path_lengths, voxelise, walls
from hdrcore.threads import Workers, blocks

BLURS = (4.0, 2.0, 1.0)
"""From coarse to fine: the pixels over which residuals are smoothed."""

_PATIENCE = 3  # iterations without improvement
_LEAST_GAIN = 0.003  # The share of the squared residual that counts as an improvement.


class Hull:
    """A closed surface on a grid: a mesh, or contours if the grid is one slice. Its `faces` are then edges."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray, grid: Grid) -> None:
        self.vertices, self.faces, self.grid = vertices, faces, grid

    @classmethod
    def of_voxels(cls, share: np.ndarray, grid: Grid) -> "Hull":
        """Return the surface at which `share` is one half."""
        if grid.shape[0] == 1:
            return cls(*outline(extract_contours(share[0], grid, 0.5)), grid)
        mesh = extract_surface(share, grid, 0.5)
        return cls(mesh.vertices, mesh.faces, grid)

    @classmethod
    def of_mesh(cls, mesh: Mesh, grid: Grid, workers: Workers) -> "Hull":
        """Return a mesh as a hull; in a single slice, its section."""
        if grid.shape[0] > 1:
            return cls(mesh.vertices, mesh.faces, grid)
        fine = Grid((1, 2 * grid.shape[1], 2 * grid.shape[2]), grid.voxel / 2, grid.centre)
        section = cls.of_voxels(voxelise(mesh, fine, workers), fine)
        return cls(section.vertices, section.faces, grid)

    def solid(self, vertices: np.ndarray | None = None) -> Mesh:
        """Return the hull as a mesh that rays can be traced through, perhaps with other vertices."""
        vertices = self.vertices if vertices is None else vertices
        return Mesh(vertices, self.faces) if self.faces.shape[1] == 3 else walls(vertices, self.faces, self.grid)

    def voxels(self, workers: Workers) -> np.ndarray:
        """Return the share of each voxel that lies inside."""
        return voxelise(self.solid(), self.grid, workers)


def deform(
    hull: Hull,
    seen: Sample,
    workers: Workers,
    note: Callable[[float], None],
    blurs: Sequence[float] = BLURS,
    cap: int = 40,
    relaxation: float = 0.9,
) -> Hull:
    """Return the hull that fits `seen` best, whose values are thickness in mm. `note` gets each RMS residual."""
    size = np.abs(seen.weights)
    weights = size / (1 + size * (VOXEL_ERROR * hull.grid.voxel) ** 2)
    pixel = seen.geometry.default_grid().voxel
    for blur in blurs:
        hull = Hull(*refined(hull.vertices, hull.faces, 2.5 * blur * max(pixel, hull.grid.voxel)), hull.grid)
        hull = _Stage(hull, seen, weights, blur, pixel, workers).run(cap, relaxation, note)
    return hull


class _Stage:
    """Deformation at one degree of blur. Each node moves along the normal that it had at the start."""

    def __init__(
        self, hull: Hull, seen: Sample, weights: np.ndarray, blur: float, pixel: float, workers: Workers
    ) -> None:
        self.hull, self.seen, self.weights, self.blur, self.workers = hull, seen, weights, blur, workers
        self.around, self.reach = incidence(hull.faces, len(hull.vertices)), blur * pixel
        self.areas = area_vectors(hull.vertices, hull.faces)
        sizes = np.linalg.norm(self.areas, axis=1)
        self.sizes, self.node_sizes = sizes / hull.faces.shape[1], self.around @ sizes + 1e-30
        self.normals = unit(self._smoothed(unit(self.around @ self.areas)))
        # A ray changes by 1 / cos for each crossing that moves, so it says the most where it grazes.
        outer, inner = (self._lengths(np.full(len(hull.vertices), side * pixel / 2)) for side in (1, -1))
        response = np.abs(outer - inner) / np.float32(pixel)
        self.curvature = self._gathered(weights * (seen.weights > 0) * response, hull.vertices)
        self.curvature += 0.1 * np.median(self.curvature[self.curvature > 0]) if self.curvature.any() else np.inf

    def run(self, cap: int, relaxation: float, note: Callable[[float], None]) -> Hull:
        heights = plain = best = np.zeros(len(self.hull.vertices))
        least, stale, speed = math.inf, 0, 0
        for _ in range(cap):
            residual = self.seen.values - self._lengths(heights)
            residual[(self.seen.weights < 0) & (residual < 0)] = 0
            misfit = squared(residual * np.sqrt(self.weights)) / float(self.weights.sum(dtype=np.float64))
            note(math.sqrt(misfit))
            stale = 0 if misfit < (1 - _LEAST_GAIN) * least else stale + 1
            speed = speed + 1 if misfit < least else 0
            if misfit < least:
                least, best = misfit, heights
            if stale == _PATIENCE:
                break
            step = self._gathered(self.weights * residual, self._moved(heights)) / self.curvature
            before, plain = plain, heights + np.clip(relaxation * self._smoothed(step), -self.reach, self.reach)
            plain += 0.1 * (self._smoothed(plain) - plain)
            heights = self._unfolded(plain + speed / (speed + 3) * (plain - before), heights)
        return Hull(self._moved(best), self.hull.faces, self.hull.grid)

    def _moved(self, heights: np.ndarray) -> np.ndarray:
        return self.hull.vertices + heights[:, None] * self.normals

    def _lengths(self, heights: np.ndarray) -> np.ndarray:
        return path_lengths(self.hull.solid(self._moved(heights)), self.seen.geometry, self.workers)

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        """Average over the faces at each node, by area."""
        return ((self.around @ (self.sizes * (self.around.T @ values).T).T).T / self.node_sizes).T

    def _gathered(self, images: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return, for each node, the sum over the views of the blurred images."""
        matrices, widths = self.seen.geometry.matrices(), (0, self.blur * 0.7 * (images.shape[1] > 1), self.blur * 0.7)
        nodes = nodes + np.array([0, 0, self.hull.grid.centre[2] * (self.hull.faces.shape[1] == 2)])

        def run(views: range) -> np.ndarray:
            part, sums = slice(views.start, views.stop), np.zeros(len(nodes))
            gather(nodes, matrices[part], ndimage.gaussian_filter(images[part], widths, truncate=2.5), sums)
            return sums

        return np.sum(self.workers.map(run, blocks(len(images), math.ceil(len(images) / self.workers.threads))), axis=0)

    def _unfolded(self, heights: np.ndarray, safe: np.ndarray) -> np.ndarray:
        """Return `heights`, with the nodes of any face that would turn over left at their `safe` ones."""
        while True:
            folded = np.sum(area_vectors(self._moved(heights), self.hull.faces) * self.areas, axis=1) < 0
            nodes = self.hull.faces[folded].ravel()
            if (heights[nodes] == safe[nodes]).all():
                return heights
            heights[nodes] = safe[nodes]
