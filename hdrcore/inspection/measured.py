"""All that is measured of one part, and its figures in mm."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from hdrcore.errors import DataError
from hdrcore.geometry import Grid
from hdrcore.inspection.blocks import VoxelBox, Voxels
from hdrcore.inspection.deviation import statistics
from hdrcore.inspection.gaps import find_gaps
from hdrcore.inspection.isosurface import GrayValues, find_denser, find_gray_values
from hdrcore.inspection.levels import MaterialLevels
from hdrcore.inspection.patches import Patches, sketched
from hdrcore.inspection.pores import Pore, confidence, diameter_of, find_pores, smallest_pore
from hdrcore.inspection.porosity import worst_window
from hdrcore.inspection.regions import Regions
from hdrcore.inspection.surface import CHUNK, POINT_BYTES, SurfaceMesh, find_surface
from hdrcore.inspection.walls import thinnest, wall_thickness
from hdrcore.io.volumes import Sliceable
from hdrcore.memory import give_back
from hdrcore.meshes.mesh import Mesh
from hdrcore.meshes.nearest import Nearest
from hdrcore.threads import blocks

_THUMBNAIL = 2_200_000  # voxels
_SKETCH = 160_000  # faces
_CAVITY = 0.25  # A pocket wider than this share of the part has walls, as one that the CAD model has. Others are pores.
_AS_DRAWN = 1.5  # voxels; most of the wall of a pocket that the model has lies as near to it
_BINS = 60


@dataclass
class Measured:
    """A volume's surfaces and regions. Lengths are in voxels; the figures that its methods return are in mm.

    Attributes
    ----------
    skin, denser
        The surface against air, and those of the denser materials.
    measured
        The points of the skin that are the part's own: not on a lid, nor unseen.
    cad
        The model, in place, once it was given to `compare`.
    deviations
        Of each point from the model, or NaN.
    known_noise, known_blur
        As the reconstruction measured them, if it did. The blur includes the voxel's own width.
    """

    voxels: Voxels
    thumbnail: tuple[np.ndarray, Grid]
    levels: MaterialLevels
    skin: SurfaceMesh
    air: Regions
    dips: Regions
    denser: list[SurfaceMesh]
    measured: np.ndarray
    cad: Mesh | None = None
    deviations: np.ndarray | None = None
    known_noise: float | None = None
    known_blur: float | None = None
    _drawn: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def of(
        cls, voxels: Voxels, room: int, stated: list[float], threshold: float | None, unseen: Sliceable | None = None
    ) -> Self:
        """Find the surfaces, within `room` bytes. The materials' levels may be `stated`, the lightest first."""
        thumbnail = voxels.thumbnail(_THUMBNAIL)
        gray = GrayValues(0.0, stated[0]) if stated else find_gray_values(thumbnail[0])
        denser = tuple(stated[1:]) if stated else find_denser(thumbnail[0], gray)
        denser = tuple(level for level in denser if (thumbnail[0] > (gray.material + level) / 2).any())
        levels = MaterialLevels.of(voxels, thumbnail[0], gray, denser, threshold)
        give_back()
        skin, air, dips = find_surface(voxels, levels, room)
        if skin is None:
            raise DataError("the volume shows no material that stands out from its noise")
        others = (
            find_surface(voxels, levels, room - POINT_BYTES * len(skin.points), k + 1)[0] for k in range(len(denser))
        )
        measured = skin.air >= 0
        for run in blocks(len(measured), CHUNK) if unseen is not None else ():
            places = np.rint(skin.points[run.start : run.stop, ::-1]).astype(int).clip(0, voxels.whole.high - 1)
            assert unseen is not None
            for z in np.unique(places[:, 0]):
                here = np.flatnonzero(places[:, 0] == z)
                measured[run.start + here] &= unseen[z : z + 1, :, :][0][tuple(places[here, 1:].T)] == 0
        return cls(voxels, thumbnail, levels, skin, air, dips, [other for other in others if other], measured)

    @cached_property
    def outside(self) -> np.ndarray:
        """Some places, in mm, on the surface that faces the open air."""
        own = np.flatnonzero(self.measured & ~self._in(self.air.closed))
        return self.voxels.to_mm(self.skin.points[own[:: 1 + len(own) // 20_000]])

    def compare(self, cad: Mesh) -> None:
        """Find each point's deviation from a model. A pore's wall is no part of the model's surface, and has none."""
        nearest, grid, deviations = Nearest(cad), self.voxels.grid, np.full(len(self.measured), np.nan, np.float32)
        for run in self.voxels.workers.each(lambda run: run, blocks(len(deviations), CHUNK), "Comparing with CAD"):
            own = run.start + np.flatnonzero(self.measured[run.start : run.stop])
            deviations[own] = nearest(self.voxels.to_mm(self.skin.points[own]), self.voxels.workers)[0] / grid.voxel
        walls = self._in(self.air.closed) & self.measured
        votes = np.bincount(self.skin.air[walls], (deviations[walls] > -_AS_DRAWN) - 0.5, len(self.air.closed))
        self.cad, self._drawn = cad, np.flatnonzero(votes > 0)
        deviations[self._in(self.flaws)] = np.nan
        self.deviations = deviations

    @cached_property
    def flaws(self) -> np.ndarray:
        """The regions of air that are closed, and not in the model."""
        flaws = self.air.closed.copy()
        flaws[self._drawn] = False
        return flaws

    @cached_property
    def walls(self) -> np.ndarray:
        """The points that bound walls, which run on through pores."""
        small = np.diff(self.air.boxes, axis=1).max(axis=(1, 2), initial=0) < _CAVITY * self.skin.size
        return self.measured & ~self._in(self.flaws & (small | (self.cad is not None)))

    @cached_property
    def pores(self) -> list[Pore]:
        """The largest first."""
        return find_pores(self.voxels, self.levels, self.skin, self.air, self.dips, self.air.closed & ~self.flaws)

    @cached_property
    def thickness(self) -> np.ndarray:
        """Of the wall at each point, or NaN."""
        return wall_thickness(self.voxels, self.skin, self.walls)

    @cached_property
    def patches(self) -> Patches:
        """Those whose means are held against limits."""
        return Patches.of(self.skin.points, self.skin.normals)

    @cached_property
    def sketch(self) -> tuple[Patches, Mesh]:
        """A light copy of the surface, in mm, and the points that each of its vertices stands for."""
        patches, faces = sketched(self.skin, _SKETCH)
        return patches, Mesh(self.voxels.to_mm(patches.means(self.skin.points)), faces)

    def voids(self) -> list[dict[str, Any]]:
        """List the pores, and with a model the open voids, the largest first."""
        voxel, dimensions, voids = self.voxels.grid.voxel, self.voxels.dimensions, []

        def enter(centre: np.ndarray, diameter: float, volume: float, **more: Any) -> None:
            place = dict(zip("xyz", self.voxels.to_mm(centre).tolist(), strict=True))
            voids.append(place | {"diameter": float(diameter * voxel), "volume": float(volume * voxel**3)} | more)

        trials = self._solid_voxels
        for pore, depth in zip(self.pores, self._depths(), strict=True):
            more = {"sphericity": pore.sphericity, "depth": depth, "confidence": confidence(pore.score, trials)}
            enter(pore.centre, diameter_of(pore.volume, dimensions), pore.volume, closed=True, **more)
        if self.cad is not None and self.deviations is not None:
            deep = self.skin.points[self.deviations < -0.5]
            for gap in find_gaps(self.voxels, self.levels, self.air, self.flaws, self.cad, deep):
                enter(*gap, closed=False, sphericity=None, depth=0.0, confidence=None)
        return sorted(voids, key=lambda void: -void["volume"])

    def porosity(self, window: float | None) -> dict[str, Any]:
        """Return the total porosity in percent, the worst in a `window` in mm, and the smallest pore to be seen."""
        (values, grid), voxel = self.thumbnail, self.voxels.grid.voxel
        whole = self._solid_voxels + float(self.air.counts[self.flaws].sum())
        side = max(window or float(f"{self.skin.size * voxel / 5:.1g}"), voxel)
        return {
            "total": 100 * float(sum(pore.volume for pore in self.pores)) / whole,
            "window": worst_window(self.voxels, self.pores, values > self.levels.gray.threshold, grid, side),
            "smallest_pore": self._smallest_pore() * voxel,
        }

    def wall_figures(self) -> dict[str, Any]:
        """Return figures for the walls, their histogram, and the thinnest places; or nothing, if there are no walls."""
        voxel, known = self.voxels.grid.voxel, self.thickness[np.isfinite(self.thickness)]
        if not (ends := self._extremes(self.thickness)):
            return {}
        counts, edges = np.histogram(known, _BINS, (0, 1.02 * float(known.max())))
        places = [
            dict(zip("xyz", self.voxels.to_mm(place).tolist(), strict=True)) | {"thickness": thickness * voxel}
            for place, thickness in thinnest(self.skin, self.patches, self.thickness)
        ]
        figures = {"median": float(np.median(known)) * voxel, "share_of_surface": len(known) / int(self.walls.sum())}
        histogram = {"edges": (edges.astype(float) * voxel).tolist(), "shares": (counts / len(known)).tolist()}
        return ends | figures | {"histogram": histogram, "thinnest": places}

    def deviation_figures(self) -> dict[str, float]:
        """Return figures for the deviation."""
        assert self.deviations is not None
        return statistics(self.deviations * self.voxels.grid.voxel) | self._extremes(self.deviations)

    def cuts(self, void: dict[str, Any], pixels: int) -> tuple[list[np.ndarray], float]:
        """Return squares of `pixels` through a void, across z, y and x; and their side in mm."""
        grid = self.voxels.grid
        step = max(1, math.ceil(2 * void["diameter"] / grid.voxel / pixels))
        centre = np.rint(([void[axis] for axis in "xyz"] - grid.origin) / grid.voxel).astype(int)[::-1]
        cuts = []
        for axis in range(3 if self.voxels.dimensions == 3 else 1):
            half = pixels * step // 2 * (np.arange(3) != axis)
            cuts.append(
                self.voxels.read(VoxelBox(centre - half, centre + np.maximum(half, 1))).take(0, axis)[::step, ::step]
            )
        return cuts, pixels * step * grid.voxel

    @property
    def _solid_voxels(self) -> float:
        return math.prod(self.voxels.grid.shape) - float(self.air.counts.sum())

    def _smallest_pore(self) -> float:
        """Return the diameter from which pores show. What the reconstruction measured can only raise it."""
        blur = max(self.skin.blur, math.sqrt(max((self.known_blur or 0) ** 2 - 1 / 12, 0)))
        own_noise = self.levels.roughness * self.levels.gray.contrast
        noisier = max(1.0, (self.known_noise or 0) / own_noise) if own_noise else 1.0
        return smallest_pore(self.levels, self.skin, blur, noisier, self.voxels.dimensions)

    def _in(self, regions: np.ndarray) -> np.ndarray:
        """Return the points that border some regions of air."""
        return np.append(regions, False)[self.skin.air]

    def _extremes(self, values: np.ndarray) -> dict[str, float]:
        means = self.patches.steady(values) * self.voxels.grid.voxel
        if np.isnan(means).all():
            return {}
        return {"least patch": float(np.nanmin(means)), "most patch": float(np.nanmax(means))}

    def _depths(self) -> list[float | None]:
        """Return the least material between each pore and the part's surface, in mm."""
        if not self.pores:
            return []
        (patches, mesh), walls = self.sketch, self._in(self.flaws)
        outer = np.nan_to_num(patches.means((self.measured & ~walls).astype(np.float32))) > 0.5
        if self.voxels.dimensions == 2:  # A slice's sides are strips, between its edge and its lids.
            faces = mesh.faces[outer[mesh.faces].sum(axis=1) >= 2]
        else:
            faces = mesh.faces[outer[mesh.faces].all(axis=1)]
        if not len(faces):
            return [None] * len(self.pores)
        nearest, voxel = Nearest(Mesh(mesh.vertices, faces)), self.voxels.grid.voxel
        gaps = np.full(len(self.flaws), np.inf)
        distances = np.abs(nearest(self.voxels.to_mm(self.skin.points[walls]), self.voxels.workers)[0])
        np.minimum.at(gaps, self.skin.air[walls], distances)
        middles = np.abs(nearest(self.voxels.to_mm(np.array([pore.centre for pore in self.pores])))[0])
        balls = middles - [voxel * diameter_of(pore.volume, self.voxels.dimensions) / 2 for pore in self.pores]
        return [max(0.0, float(gaps[p.pockets].min(initial=ball))) for p, ball in zip(self.pores, balls, strict=True)]
