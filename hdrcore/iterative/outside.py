"""What lies outside the grid: the rest of a long part, or of one around a region of interest (interior tomography).

Rays do not stop at the grid, so what they meet beyond it must be taken off them. A coarse volume of the whole field
gives that. It fades out over a margin of fine voxels around the grid, which also takes up what it gets wrong.

Ziegler, Nielsen and Grass, "Iterative reconstruction of a region of interest for transmission tomography",
Med. Phys. 35, 1317 (2008).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from hdrcore.coarse.sample import Sample
from hdrcore.frames import Frame, Rays, Stream, mapped
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import smooth_step
from hdrcore.geometry.detectors import homographies
from hdrcore.geometry.grid import corners, part_of
from hdrcore.jit.warp import warp_cubic
from hdrcore.noise import line_integral_noise
from hdrcore.projection.pair import Rebinning
from hdrcore.threads import Workers

_DENSE = 0.05  # A ray meets material if it has this share of the deepest shadows, and stands out from the noise.
_DEEPEST_QUANTILE = 0.99  # of the line integrals, which stands for the deepest shadows
_STRAY = 0.002  # The share of the rays with material that may be flaws of the detector.
_STEEPEST = 1.0  # With rays that climb more steeply than this, the grid is left as it is.
_RIM = 0.97  # Rays beyond this share of the field of view's radius show whether the part is truncated.
_WIDEST = 3.0  # The most that a part is taken to be wider than the field of view.
_NEAREST_SOURCE = 0.6  # The field reaches no further than this share of the way to the source.
_MARGIN = 3  # coarse voxels


class _Passes(NamedTuple):
    """How each ray passes the axis, as `[view, row, column]` arrays. Lengths are in mm."""

    distance: np.ndarray
    """From the axis, with a sign for the side."""
    height: np.ndarray
    """Where it is nearest to the axis."""
    slope: np.ndarray
    beside_grid: np.ndarray
    """Whether it misses the grid, as seen from above."""

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid) -> Self:
        start, along = _rays(geometry)
        horizontal = np.maximum(np.hypot(along[..., 0], along[..., 1]), 1e-9)
        distance = (start[..., 0] * along[..., 1] - start[..., 1] * along[..., 0]) / horizontal
        slope = along[..., 2] / horizontal
        height = start[..., 2] - slope * np.sum(start[..., :2] * along[..., :2], axis=-1) / horizontal
        edges = np.stack([(x * along[..., 1] - y * along[..., 0]) / horizontal for x, y, _ in corners(grid)[::2]])
        return cls(distance, height, slope, (distance < edges.min(axis=0)) | (distance > edges.max(axis=0)))


def whole_field(sample: Sample, grid: Grid) -> Grid:
    """Return the grid, grown by whole voxels on each side where rays meet material beyond it, as far as they go."""
    geometry = sample.geometry
    values = ndimage.uniform_filter(np.where(sample.weights != 0, sample.values, 0), (1, 3, 3), mode="nearest")
    deepest = np.quantile(values, _DEEPEST_QUANTILE)
    dense = values > max(_DENSE * deepest, 2 * line_integral_noise(sample.values))
    passes = _Passes.of(geometry, grid)
    if not dense.any() or np.abs(passes.slope).max() > _STEEPEST:
        return grid

    low, high = corners(grid)[[0, -1]]
    field_of_view = np.abs(passes.distance).max()
    radius = np.abs(passes.distance[dense]).max()
    rim = np.abs(passes.distance) >= _RIM * field_of_view
    truncated = _meet_material(rim, dense)
    if truncated:
        # A round part whose shadow falls only so far by the rim is this much wider.
        depth = np.quantile(values[rim], 0.9) / deepest
        radius = 1.1 * field_of_view / math.sqrt(max(1 - depth**2, _WIDEST**-2))
    if truncated or _meet_material(passes.beside_grid, dense):
        radius = 1.05 * radius
        if not geometry.parallel:
            radius = min(radius, _NEAREST_SOURCE * np.hypot(*geometry.source.T[:2]).min())
        low[:2] = np.minimum(low[:2], -radius)
        high[:2] = np.maximum(high[:2], radius)
    if geometry.detector[0] > 1:
        low[2], high[2] = _heights(passes, dense, radius, low[2], high[2])
    return _grown(grid, low, high)


def _meet_material(rays: np.ndarray, dense: np.ndarray) -> bool:
    """Return whether more of some rays are `dense` than flaws of the detector would explain. Both are masks."""
    return bool(np.count_nonzero(rays & dense) > _STRAY * np.count_nonzero(dense))


def _heights(passes: _Passes, dense: np.ndarray, radius: float, bottom: float, top: float) -> tuple[float, float]:
    """Return the grid's `bottom` and `top` in mm, each moved outward if the part goes on beyond it."""
    pixel = np.abs(np.diff(passes.height, axis=1)).max()
    climb = np.abs(passes.slope) * radius
    if _meet_material(passes.height < bottom + pixel, dense):
        bottom = min(bottom, (passes.height - climb)[dense].min() - pixel / 2)
    if _meet_material(passes.height > top - pixel, dense):
        top = max(top, (passes.height + climb)[dense].max() + pixel / 2)
    return bottom, top


def _grown(grid: Grid, low: np.ndarray, high: np.ndarray) -> Grid:
    """Return the grid, grown by whole voxels to two `(x, y, z)` corners. A tenth of a voxel may be left out."""
    first = np.floor((low - grid.origin) / grid.voxel + 0.6)
    last = np.ceil((high - grid.origin) / grid.voxel + 0.4)
    runs = [range(int(start), int(stop)) for start, stop in zip(first[::-1], last[::-1], strict=True)]
    return grid if tuple(map(len, runs)) == grid.shape else part_of(grid, *runs)


def with_margin(grid: Grid, field: Grid, coarse: float) -> Grid:
    """Return the grid with the margin that `coarse` voxels need, where the field has it."""
    if field == grid:
        return grid
    margin = math.ceil(_MARGIN * coarse / grid.voxel)
    runs = []
    for place, size, field_size in zip(window(grid, field), grid.shape, field.shape, strict=True):
        before = min(margin, place.start)
        after = min(margin, field_size - place.stop)
        runs.append(range(-before, size + after))
    return part_of(grid, *runs)


def window(grid: Grid, within: Grid) -> tuple[slice, ...]:
    """Return where a grid lies in a larger one of the same voxels: z, y and x."""
    first = np.rint((grid.origin - within.origin) / grid.voxel).astype(int)[::-1].tolist()
    return tuple(slice(start, start + n) for start, n in zip(first, grid.shape, strict=True))


@dataclass(frozen=True)
class Outside:
    """A coarse `[y, x, z]` volume in 1/mm, of all that the solver's own grid does not hold."""

    volume: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, volume: np.ndarray, coarse: Grid, working: Grid, field: Grid) -> Self:
        """Clear the `working` grid out of a coarse volume of the whole `field`."""
        low, high = corners(working)[[0, -1], ::-1]
        place = window(working, field)
        inside = np.ones((1, 1, 1))

        def fade(depth: np.ndarray) -> np.ndarray:
            return smooth_step((depth / coarse.voxel - 0.5) / (_MARGIN - 1))

        for axis, positions in enumerate(coarse.coordinates()):
            if place[axis].start > 0:
                inside = inside * fade(positions - low[axis])
            if place[axis].stop < field.shape[axis]:
                inside = inside * fade(high[axis] - positions)
        return cls(volume * (1 - inside.transpose(1, 2, 0)).astype(np.float32), coarse)

    def taken_from(self, rays: Rays) -> Stream:
        """Return the views less this volume's projections."""
        pair = Rebinning.of(rays.geometry, self.grid, crop=False).pair
        per_voxel = self.volume * np.float32(self.grid.voxel)
        maps = homographies(pair.geometry, rays.geometry)

        def less(view: int, frame: Frame) -> Frame:
            small = np.zeros((1, *pair.geometry.detector), np.float32)
            shadow = np.empty(frame.values.shape, np.float32)
            pair.forward(per_voxel, range(len(per_voxel)), np.array([view]), small, Workers())
            warp_cubic(small[0], maps[view], shadow)
            return Frame(frame.values - shadow, frame.weights)

        return mapped(rays.stream, less)


def resampled(volume: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Return a `[y, x, z]` volume on another grid, interpolated linearly. Its outer voxels go on beyond it."""
    taps = []
    for count, places, first in zip(old.shape, new.coordinates(), old.origin[::-1], strict=True):
        where = np.round((places.ravel() - first) / old.voxel, 6).clip(0, count - 1)
        taps.append((np.floor(where).astype(int), np.ceil(where).astype(int), (where % 1).astype(np.float32)))
    (down, up, dz), rows, (left, right, dx) = taps
    out = np.empty((*new.shape[1:], new.shape[0]), np.float32)
    held: dict[int, np.ndarray] = {}  # Old planes that are already interpolated in z and x, and still needed.
    for plane, below, above, dy in zip(out, *rows, strict=True):
        for y in {below, above} - held.keys():
            lines = volume[y][:, down] * (1 - dz) + volume[y][:, up] * dz
            held = {number: held[number] for number in held if number >= below}
            held[y] = lines[left] * (1 - dx[:, None]) + lines[right] * dx[:, None]
        np.add(held[below] * (1 - dy), held[above] * dy, out=plane)
    return out


def _rays(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return a point of each ray and its direction, `[view, row, column, xyz]`."""
    rows, columns = np.indices(geometry.detector, np.float32)[..., None]
    corner, down, across, source = (
        v[:, None, None].astype(np.float32)
        for v in (geometry.corner, geometry.row_step, geometry.column_step, geometry.source)
    )
    pixels = corner + rows * down + columns * across
    if geometry.parallel:
        return pixels, np.broadcast_to(-source, pixels.shape)
    return pixels, pixels - source
