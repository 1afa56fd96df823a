"""What lies outside the grid: the rest of a long part, or of one around a region of interest.

Rays do not stop at the grid, so what they meet beyond it must be taken off them. A coarse volume of the whole field
gives that. It fades out over a margin of fine voxels around the grid, which also takes up what it gets wrong.

Ziegler, Nielsen and Grass, "Iterative reconstruction of a region of interest for transmission tomography",
Med. Phys. 35, 1317 (2008).
"""

import math
from dataclasses import dataclass
from typing import Self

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
_STRAY = 0.002  # The share of those rays that may be flaws of the detector.
_WIDEST = 3.0  # The most that a part is taken to be wider than the field of view.
_MARGIN = 3  # coarse voxels


def whole_field(sample: Sample, grid: Grid) -> Grid:
    """Return the grid, grown by whole voxels on each side where rays meet material beyond it, as far as they go."""
    geometry, (low, high) = sample.geometry, corners(grid)[[0, -1]]
    values = ndimage.uniform_filter(np.where(sample.weights != 0, sample.values, 0), (1, 3, 3), mode="nearest")
    dense = values > max(_DENSE * np.quantile(values, 0.99), 2 * line_integral_noise(sample.values))
    start, along = _rays(geometry)
    level = np.maximum(np.hypot(along[..., 0], along[..., 1]), 1e-9)
    # Each ray passes the axis at some distance and height, and climbs at some slope.
    aside = (start[..., 0] * along[..., 1] - start[..., 1] * along[..., 0]) / level
    slope = along[..., 2] / level
    height = start[..., 2] - slope * np.sum(start[..., :2] * along[..., :2], axis=-1) / level
    if not dense.any() or np.abs(slope).max() > 1:
        return grid

    def shown(rays: np.ndarray) -> bool:
        return bool(np.count_nonzero(rays & dense) > _STRAY * np.count_nonzero(dense))

    sides = np.stack([(x * along[..., 1] - y * along[..., 0]) / level for x, y, _ in corners(grid)[::2]])
    seen, radius = np.abs(aside).max(), np.abs(aside[dense]).max()
    rim = np.abs(aside) >= 0.97 * seen
    if cut_off := shown(rim):
        # A round part whose shadow falls only so far by the rim is this much wider.
        depth = np.quantile(values[rim], 0.9) / np.quantile(values, 0.99)
        radius = 1.1 * seen / math.sqrt(max(1 - depth**2, _WIDEST**-2))
    if cut_off or shown((aside < sides.min(axis=0)) | (aside > sides.max(axis=0))):
        radius = min(1.05 * radius, math.inf if geometry.parallel else 0.6 * np.hypot(*geometry.source.T[:2]).min())
        low[:2], high[:2] = np.minimum(low[:2], -radius), np.maximum(high[:2], radius)
    if geometry.detector[0] > 1:
        pixel, climb = np.abs(np.diff(height, axis=1)).max(), np.abs(slope) * radius
        top, bottom = (height + climb)[dense].max() + pixel / 2, (height - climb)[dense].min() - pixel / 2
        low[2] = min(low[2], bottom) if shown(height < low[2] + pixel) else low[2]
        high[2] = max(high[2], top) if shown(height > high[2] - pixel) else high[2]
    first, last = np.floor((low - grid.origin) / grid.voxel + 0.6), np.ceil((high - grid.origin) / grid.voxel + 0.4)
    runs = [range(int(a), int(b)) for a, b in zip(first[::-1], last[::-1], strict=True)]
    return grid if tuple(map(len, runs)) == grid.shape else part_of(grid, *runs)


def with_margin(grid: Grid, field: Grid, coarse: float) -> Grid:
    """Return the grid with the margin that `coarse` voxels need, where the field has it."""
    most, first = math.ceil(_MARGIN * coarse / grid.voxel), window(grid, field)
    runs = [
        range(-min(most, own.start), n + min(most, all_ - own.stop))
        for own, n, all_ in zip(first, grid.shape, field.shape, strict=True)
    ]
    return grid if field == grid else part_of(grid, *runs)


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
        (low, high), own, inside = corners(working)[[0, -1], ::-1], window(working, field), np.ones((1, 1, 1))
        for axis, places in enumerate(coarse.coordinates()):
            for depth, cut in (
                (places - low[axis], own[axis].start > 0),
                (high[axis] - places, own[axis].stop < field.shape[axis]),
            ):
                inside = inside * (
                    smooth_step((depth / coarse.voxel - 0.5) / (_MARGIN - 1)) if cut else np.ones_like(depth)
                )
        return cls(volume * (1 - inside.transpose(1, 2, 0)).astype(np.float32), coarse)

    def taken_from(self, rays: Rays) -> Stream:
        """Return the views less this volume's projections."""
        pair, per_voxel = (
            Rebinning.of(rays.geometry, self.grid, crop=False).pair,
            self.volume * np.float32(self.grid.voxel),
        )
        maps = homographies(pair.geometry, rays.geometry)

        def less(view: int, frame: Frame) -> Frame:
            small, shadow = np.zeros((1, *pair.geometry.detector), np.float32), np.empty(frame.values.shape, np.float32)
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
    out, held = np.empty((*new.shape[1:], new.shape[0]), np.float32), dict[int, np.ndarray]()
    for plane, below, above, dy in zip(out, *rows, strict=True):
        for y in {below, above} - held.keys():
            lines = volume[y][:, down] * (1 - dz) + volume[y][:, up] * dz
            held = {k: held[k] for k in held if k >= below} | {
                y: lines[left] * (1 - dx[:, None]) + lines[right] * dx[:, None]
            }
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
    return pixels, np.broadcast_to(-source, pixels.shape) if geometry.parallel else pixels - source
