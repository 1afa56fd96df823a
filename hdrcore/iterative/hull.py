"""Hull deformation: moving a surface until its path lengths match the measured ones.

Each node moves along its normal by the back-projected residual of the rays that pass it, with momentum. The residuals
are blurred, less in each stage, and the mesh is refined to match.
"""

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

_PATIENCE = 3  # A stage ends after so many iterations without improvement.
_LEAST_GAIN = 0.003  # The share of the squared residual that counts as an improvement.
_EDGE_LENGTH = 2.5  # The length to which edges are refined, in widths of the blur.
_DAMPING = 0.1  # of the median curvature. It limits the step of a node that few rays see.
_SMOOTHING = 0.1  # In each iteration, a node moves this share of the way to the mean of its neighbours.
_SIGMA_A_BLUR = 0.7  # The Gaussian's standard deviation, in widths of the blur.


class Hull:
    """A closed surface on a grid: a mesh, or contours if the grid is one slice. Its `faces` are then edges."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray, grid: Grid) -> None:
        self.vertices = vertices
        self.faces = faces
        self.grid = grid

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

    @property
    def is_contour(self) -> bool:
        """Whether the hull consists of contours in one slice."""
        return self.faces.shape[1] == 2

    def solid(self, vertices: np.ndarray | None = None) -> Mesh:
        """Return the hull as a mesh that rays can be traced through, perhaps with other vertices."""
        vertices = self.vertices if vertices is None else vertices
        if self.is_contour:
            return walls(vertices, self.faces, self.grid)
        return Mesh(vertices, self.faces)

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
    inverse_variances = np.abs(seen.weights)
    weights = inverse_variances / (1 + inverse_variances * (VOXEL_ERROR * hull.grid.voxel) ** 2)
    pixel = seen.geometry.default_grid().voxel
    for blur in blurs:
        edge_length = _EDGE_LENGTH * blur * max(pixel, hull.grid.voxel)
        hull = Hull(*refined(hull.vertices, hull.faces, edge_length), hull.grid)
        hull = _Stage(hull, seen, weights, blur, pixel, workers).run(cap, relaxation, note)
    return hull


class _Stage:
    """Deformation at one degree of blur. Each node moves along the normal that it had at the start."""

    def __init__(
        self, hull: Hull, seen: Sample, weights: np.ndarray, blur: float, pixel: float, workers: Workers
    ) -> None:
        self.hull = hull
        self.seen = seen
        self.weights = weights
        self.blur = blur
        self.workers = workers
        self.incidence = incidence(hull.faces, len(hull.vertices))
        self.largest_step = blur * pixel
        self.areas = area_vectors(hull.vertices, hull.faces)
        sizes = np.linalg.norm(self.areas, axis=1)
        self.sizes = sizes / hull.faces.shape[1]
        self.node_sizes = self.incidence @ sizes + 1e-30
        self.normals = unit(self._smoothed(unit(self.incidence @ self.areas)))
        # A ray changes by 1 / cos for each crossing that moves, so it says the most where it grazes.
        outer, inner = (self._lengths(np.full(len(hull.vertices), side * pixel / 2)) for side in (1, -1))
        response = np.abs(outer - inner) / np.float32(pixel)
        self.curvature = self._gathered(weights * (seen.weights > 0) * response, hull.vertices)
        if self.curvature.any():
            self.curvature += _DAMPING * np.median(self.curvature[self.curvature > 0])
        else:
            self.curvature += np.inf  # No ray sees the hull, so it stays where it is.

    def run(self, cap: int, relaxation: float, note: Callable[[float], None]) -> Hull:
        """Return the best hull of up to `cap` iterations. A node's height is how far it has moved outward, in mm."""
        heights = np.zeros(len(self.hull.vertices))
        stepped = heights  # where the last step led, before momentum was added
        best_heights = heights
        least_misfit = math.inf
        stalled = 0  # iterations since the last one that counted as an improvement
        streak = 0  # iterations in a row that lowered the misfit
        for _ in range(cap):
            residual = self.seen.values - self._lengths(heights)
            residual[(self.seen.weights < 0) & (residual < 0)] = 0  # These lower bounds are met.
            misfit = squared(residual * np.sqrt(self.weights)) / float(self.weights.sum(dtype=np.float64))
            note(math.sqrt(misfit))
            stalled = 0 if misfit < (1 - _LEAST_GAIN) * least_misfit else stalled + 1
            if misfit < least_misfit:
                least_misfit = misfit
                best_heights = heights
                streak += 1
            else:
                streak = 0
            if stalled == _PATIENCE:
                break
            step = self._gathered(self.weights * residual, self._moved(heights)) / self.curvature
            before = stepped
            stepped = heights + np.clip(relaxation * self._smoothed(step), -self.largest_step, self.largest_step)
            stepped += _SMOOTHING * (self._smoothed(stepped) - stepped)
            momentum = streak / (streak + 3)
            heights = self._unfolded(stepped + momentum * (stepped - before), heights)
        return Hull(self._moved(best_heights), self.hull.faces, self.hull.grid)

    def _moved(self, heights: np.ndarray) -> np.ndarray:
        return self.hull.vertices + heights[:, None] * self.normals

    def _lengths(self, heights: np.ndarray) -> np.ndarray:
        return path_lengths(self.hull.solid(self._moved(heights)), self.seen.geometry, self.workers)

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        """Average over the faces at each node, by area."""
        face_sums = self.incidence.T @ values
        node_sums = self.incidence @ (self.sizes * face_sums.T).T
        return (node_sums.T / self.node_sizes).T

    def _gathered(self, images: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return, for each node, the sum over the views of the blurred images."""
        matrices = self.seen.geometry.matrices()
        sigma = _SIGMA_A_BLUR * self.blur
        widths = (0, sigma if images.shape[1] > 1 else 0, sigma)
        height = self.hull.grid.centre[2] if self.hull.is_contour else 0.0  # Contours are stored at z = 0.
        nodes = nodes + np.array([0, 0, height])

        def run(views: range) -> np.ndarray:
            part = slice(views.start, views.stop)
            sums = np.zeros(len(nodes))
            gather(nodes, matrices[part], ndimage.gaussian_filter(images[part], widths, truncate=2.5), sums)
            return sums

        runs = blocks(len(images), math.ceil(len(images) / self.workers.threads))
        return np.sum(self.workers.map(run, runs), axis=0)

    def _unfolded(self, heights: np.ndarray, safe: np.ndarray) -> np.ndarray:
        """Return `heights`, with the nodes of any face that would turn over left at their `safe` ones."""
        while True:
            folded = np.sum(area_vectors(self._moved(heights), self.hull.faces) * self.areas, axis=1) < 0
            nodes = self.hull.faces[folded].ravel()
            if (heights[nodes] == safe[nodes]).all():
                return heights
            heights[nodes] = safe[nodes]
