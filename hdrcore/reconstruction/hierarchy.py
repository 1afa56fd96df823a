"""The hierarchical back-projector, and the cost model that chooses between it and the direct one.

A small tile of the volume needs few views, however many were taken. So each tile first gathers all views into a few
virtual ones, and then back-projects only those. The work for a voxel grows with the square root of the number of views.
Xiao, Bresler and Munson published the idea for cone beams; docs/methods.md describes this form of it.
"""

import math
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import Coverage, in_turn
from hdrcore.geometry.grid import part_of
from hdrcore.jit.hierarchy import BLOCK, PLANE_SPACING, SLOTS, Band, Layout, backproject_hierarchical, move_tile
from hdrcore.jit.simd import FOUR, LANES, aligned_zeros
from hdrcore.jit.strips import GROUP, RING
from hdrcore.reconstruction.backprojection import WIDEST_STEP, BackProjector, Corner

_WIDTHS = (16, 32, 48, 64)  # voxels, of a tile
_OVERSAMPLING = 1.5  # a strip's lines for each pixel; with fewer, the resolution falls by over 3%
_SHARPENING = 0.125  # undoes the blur of a linear interpolation between those lines
_NODES = 5.75  # virtual views in a turn, for each pixel across a tile; with fewer, its corners are the less noisy
_DEPTH = 2 * BLOCK  # slices, of a tile; a taller one reads less from memory, but its virtual views leave the cache
_FINE_SHIFT = 1.3  # slices; where the cone moves voxels further, strips are sampled twice as finely along z
_LEAST_SPAN = 0.25  # pixels a voxel; with fewer virtual views than that gives, they would lie too far apart
_TAIL = 7  # virtual views that a batch adds at its ends
_STEEPEST_TILE = 0.04  # a tile's radius over its distance from the source; beyond it, a vector's lanes drift apart
_BOOST = (0.5, 1.0)  # Keys's parameter, negated: the most exact, and the most that leaves edges without overshoot

# The cost model, in units of one direct update. It is the same on every CPU, so all of them give the same volume.
_READING_COST = 1.3  # of fetching from memory what a strip's sample needs
_STRIP_COST = 0.8  # of a view's sample on a strip
_NODE_COST = 1.6  # of finishing a sample of a virtual view
_PLANE_COST = 0.6  # of a sample of a plane, of which some lines are left out
_UPDATE_COST = 0.45  # of adding a plane to a voxel
_A_LINE = 32  # The direct kernel pays as much for each line of voxels as for so many updates.
_WORTH_IT = 0.7  # The hierarchy must promise to take under this share of the time, as the model is rough.
_LEAST_UPDATES = 2e9  # With less work, the direct kernel takes under a fifth of a second.


@dataclass(frozen=True)
class Hierarchy:
    """How a whole grid is cut into tiles. Every slab follows this one plan, so the volume does not depend on them.

    Attributes
    ----------
    width
        Of a tile, in voxels.
    order
        The views, by their angle.
    turns
        Their angles in that order, `[view, (radians, sine, cosine)]`.
    nearest
        How near a tile comes to the source, as a share of the axis's distance.
    rows
        The rows of the detector that a slice spans at the axis.
    """

    grid: Grid
    width: int
    layout: Layout
    order: np.ndarray
    turns: np.ndarray
    nearest: float
    rows: float

    @classmethod
    def if_faster(cls, geometry: Geometry, grid: Grid, radius: float) -> Self | None:
        """Return the best plan for some filtered views, or None if the direct back-projector is about as fast."""
        if len(geometry) * math.prod(grid.shape) < _LEAST_UPDATES:
            return None
        best = cls.best(geometry, grid, radius)
        slices = grid.shape[0]
        direct = len(geometry) * (16 * math.ceil(slices / 16) + _A_LINE * math.ceil(slices / 256)) / slices
        return best if best and slices > 1 and best.cost < _WORTH_IT * direct else None

    @classmethod
    def best(cls, geometry: Geometry, grid: Grid, radius: float) -> Self | None:
        """Return the cheapest plan, or None if the geometry allows none."""
        plans = (cls.of_width(geometry, grid, radius, width) for width in _WIDTHS)
        return min(filter(None, plans), key=lambda plan: plan.cost, default=None)

    @classmethod
    def of_width(cls, geometry: Geometry, grid: Grid, radius: float, width: int) -> Self | None:
        """Return the plan with tiles of one width, or None if those would come too near the source."""
        source = geometry.source[0]
        if geometry.parallel and abs(source[2]) > 1e-9:
            return None
        curvature = 0.0 if geometry.parallel else grid.voxel / float(np.hypot(*source[:2]))
        tile_radius = (width - 1) / math.sqrt(2)
        furthest = min(radius, _reach(grid)) / grid.voxel + tile_radius  # from the axis, of a tile's centre
        nearest = 1 - curvature * furthest  # to the source, as a share of the axis's distance
        on_detector = grid.voxel / geometry[0].matrices()[0, 2, 3]  # a voxel at the axis, in mm
        columns = on_detector / float(np.linalg.norm(geometry.column_step[0]))
        rows = on_detector / float(np.linalg.norm(geometry.row_step[0]))
        if curvature * tile_radius > _STEEPEST_TILE * nearest or rows > WIDEST_STEP * nearest:
            return None

        spacing = 1 / (_OVERSAMPLING * columns)
        # A tile is seen aslant by the fan's angle, and its near corners are magnified.
        reach = tile_radius / math.sqrt(1 - (curvature * furthest) ** 2) / (1 - curvature * tile_radius / nearest)
        layout = Layout(
            axis_x=float(-grid.origin[0] / grid.voxel),
            axis_y=float(-grid.origin[1] / grid.voxel),
            source_z=float((source[2] - grid.origin[2]) / grid.voxel),
            curvature=curvature,
            width=width,
            spacing=float(spacing),
            lines=math.ceil(2 * (reach / spacing + 0.4)) + 3,
            nodes=float(_NODES * width * max(columns, rows / 2, _LEAST_SPAN) / (2 * np.pi)),
            sharpening=_SHARPENING,
        )
        coverage = Coverage.of(geometry.angles)
        order = in_turn(geometry.angles, coverage)
        angles = geometry.angles[order]
        radians = np.radians(np.maximum.accumulate(angles[0] + (angles - angles[0] + 1e-5) % 360 - 1e-5))
        turns = np.column_stack([radians, np.sin(radians), np.cos(radians)])
        return cls(grid, width, layout, order, turns, nearest, rows)

    @property
    def cost_of_a_batch(self) -> float:
        """What each further batch of views adds to the cost: its tail of virtual views, and adding it to the volume."""
        return _TAIL * 2 * _UPDATE_COST + 3

    def shift(self, first: int, last: int) -> float:
        """Return the most slices by which the cone moves a tile's voxels between two slices, against its strips."""
        nearness = self.layout.curvature * (self.width - 1) / math.sqrt(2) / self.nearest
        height = max(abs(first - self.layout.source_z), abs(last - self.layout.source_z))
        return height * nearness / (1 - nearness)

    def band(self, z: int) -> Band:
        """Return what the tiles that hold a slice share."""
        first = z - z % _DEPTH
        shift = self.shift(first, min(first + _DEPTH, self.grid.shape[0]))
        phases = 2 if shift > _FINE_SHIFT else 1
        # A strip must hold the shift of a whole last block, a plane's error, and the cubic's taps.
        halo = 8 * math.ceil((self.shift(first, first + _DEPTH) + 2.5) / 8) if self.layout.curvature else 0
        return Band(halo, phases, _boost(self.rows / phases))

    @cached_property
    def cost(self) -> float:
        """The predicted work for each voxel, in direct updates."""
        slices, rows, columns = self.grid.shape
        lines = self.layout.lines
        nodes = np.ptp(self.turns[:, 0]) * self.layout.nodes + _TAIL
        total = 0.0
        for z in range(0, slices, _DEPTH):
            depth = min(_DEPTH, BLOCK * math.ceil((slices - z) / BLOCK))
            band = self.band(z)
            samples = lines * (depth + 2 * band.halo)
            planes = 1 + (self.shift(z, z) + self.shift(z + depth, z + depth)) / PLANE_SPACING
            a_view = samples * (_READING_COST + _STRIP_COST * band.phases)
            a_node = _NODE_COST * samples * band.phases + depth * (
                _PLANE_COST * lines * planes + _UPDATE_COST * self.width**2
            )
            total += len(self.turns) * a_view + nodes * a_node
        tiles = math.ceil(rows / self.width) * math.ceil(columns / self.width)
        return float(total * tiles / (slices * rows * columns))

    def corner_of(self, slab: Grid) -> Corner:
        """Return the indices of a slab's first voxel in the whole grid."""
        x, y, z = np.rint((slab.origin - self.grid.origin) / self.grid.voxel).astype(int).tolist()
        return x, y, z

    def around(self, slab: Grid) -> Grid:
        """Return a slab with all that its strips pass through."""
        first = self.corner_of(slab)[2]
        more = math.ceil(self.shift(first, first + slab.shape[0])) + 3
        slices, rows, columns = slab.shape
        sides = (range(-2 * self.width, size + 2 * self.width) for size in (rows, columns))
        return part_of(slab, range(-more, slices + more), *sides)


class HierarchicalProjector(BackProjector):
    """Adds filtered views to a slab of a `Hierarchy`'s grid. They are numbered in its `order`.

    Corners are in the whole grid's indices. The slab must have whole rows.
    """

    batch_bytes = 1 << 31  # Each batch adds a tail of virtual views.

    def __init__(self, geometry: Geometry, slab: Grid, radius: float, plan: Hierarchy, path: str | None = None) -> None:
        super().__init__(geometry[plan.order], plan.grid, radius, path, within=slab)
        self.order = plan.order
        self._plan = plan
        self._start = plan.corner_of(slab)
        self._rooms = threading.local()
        _, y, z = self._start
        slices, rows, columns = slab.shape
        self._top = BLOCK * math.ceil((z + slices) / BLOCK)
        levels = [z - z % BLOCK, *range(z - z % _DEPTH + _DEPTH, self._top, _DEPTH)]
        squares = [
            (i, j)
            for j in range(y - y % plan.width, y + rows, plan.width)
            for i in range(0, columns, plan.width)
            if self.seen[max(j - y, 0) : j - y + plan.width, i : i + plan.width].any()
        ]
        self.corners = [(i, j, k) for k in levels for i, j in squares]

    def add(self, views: np.ndarray, first: int, corner: Corner, volume: np.ndarray) -> None:
        """Add the stored `views`, numbered from `first`, to the tile of `volume` at one of `corners`."""
        x, y, z = corner
        band, sums, room = self._room(z)
        some = slice(first, first + len(views))
        turns = self._plan.turns[some]
        lanes = LANES.get(self.path, FOUR)
        backproject_hierarchical(views, self._matrices[some], turns, self._plan.layout, band, corner, sums, room, lanes)
        move_tile(sums, self.seen, (x, y - self._start[1], z - self._start[2]), volume)

    def _room(self, z: int) -> tuple[Band, np.ndarray, tuple[np.ndarray, ...]]:
        """Return the band of the tiles from slice `z` on, and this thread's arrays for a tile and for the kernel."""
        if getattr(self._rooms, "z", None) != z:
            plan = self._plan
            band = plan.band(z)
            depth = min(z - z % _DEPTH + _DEPTH, self._top) - z
            lines = plan.layout.lines
            height = band.phases * (depth + 2 * band.halo)
            columns = math.ceil(lines / _OVERSAMPLING / plan.nearest) + 3
            planes = math.ceil(2 * plan.shift(z, z + depth) / PLANE_SPACING) + 3
            sizes = (
                RING * lines * height,
                GROUP * columns * height,
                SLOTS * lines * height,
                SLOTS * planes * lines * BLOCK,
            )
            room = tuple(aligned_zeros((size,)) for size in sizes)
            self._rooms.kept = band, aligned_zeros((plan.width, plan.width, depth)), room
            self._rooms.z = z
        return self._rooms.kept


def _reach(grid: Grid) -> float:
    """Return how far a grid's corners lie from the axis."""
    far = np.abs(grid.centre[:2]) + np.array(grid.shape[:0:-1]) * grid.voxel / 2
    return float(np.hypot(*far))


def _boost(rows: float) -> float:
    """Return the cubic that keeps the noise of slices half-way between them, if a slice spans so many rows."""
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4))) * rows
    # White noise that was interpolated linearly is correlated as the cubic B-spline.
    correlation = (np.maximum(2 - lags, 0) ** 3 - 4 * np.maximum(1 - lags, 0) ** 3) / 4
    boosts = np.linspace(*_BOOST, 21)
    taps = np.array([-boosts, 4 + boosts, 4 + boosts, -boosts]) / 8
    variances = np.einsum("ik,ij,jk->k", taps, correlation, taps)
    return float(boosts[np.abs(variances - 1).argmin()])
