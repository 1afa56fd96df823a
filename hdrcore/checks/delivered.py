"""Whether the volume that is delivered is the one that its views give. All of it is read, and reduced."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.checks.slices import seen_radius, typical_level
from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.volume import RoughFdk
from hdrcore.frames import Computed
from hdrcore.geometry import Geometry, Grid
from hdrcore.io.volumes import Planes
from hdrcore.io.volumes.common import Share, in_turn
from hdrcore.noise import robust_deviation
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.threads import blocks
from hdrcore.verdict import Check, judged

_UNLIKE = (0.15, 0.4)  # of the part's contrast, anywhere. A sound volume stays under 0.05 of it.
_BLUR = 1.5  # coarse voxels; finer detail differs between any two ways to a volume
_LEAST_BLOCKS = 4  # along each axis, for a block to be judged by coarse views
_CHANCE = 6  # deviations of the difference, which noise reaches somewhere in a volume


class Reduced(NamedTuple):
    """A volume's means over blocks, and their grid. A volume with NaN or infinity in it is not `finite`."""

    values: np.ndarray
    grid: Grid
    finite: bool = True


def reduced(volume: Planes, grid: Grid, voxel: float, share: Share = in_turn) -> Reduced:
    """Return a volume in blocks of at most `voxel` mm. It is read once, a slice at a time, by whoever `share` picks."""
    sides = [size for size in grid.shape if size > 1]
    factor = max(1, min(int(voxel / grid.voxel + 1e-6), min(sides, default=1)))
    layers = np.array(share(partial(_layer, volume, factor), blocks(grid.shape[0], factor)))
    x, y, z = grid.origin + (np.array(layers.shape[::-1]) * factor - 1) / 2 * grid.voxel
    coarse = Grid(layers.shape, factor * grid.voxel, (x, y, grid.centre[2] if grid.shape[0] == 1 else z))
    return Reduced(layers, coarse, bool(np.isfinite(layers).all()))


def _layer(volume: Planes, factor: int, slices: range) -> np.ndarray:
    """Return the mean of some slices, in blocks of `factor` voxels each way."""
    _, rows, columns = volume.shape
    total = np.zeros((rows, columns), np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        for z in slices:
            total += volume[z]
        padded = np.pad(total, [(0, -rows % factor), (0, -columns % factor)], "edge")
        return padded.reshape(-1, factor, padded.shape[1] // factor, factor).mean(axis=(1, 3)) / len(slices)


def rough_on(grid: Grid, evidence: Evidence) -> np.ndarray:
    """Return the FDK of the coarse views on the grid of a reduced volume."""
    rays = evidence.rays
    coarse = evidence.coarse
    thick = grid.shape[0] * grid.voxel >= _LEAST_BLOCKS * coarse.sample.geometry.default_grid().voxel
    if thick or rays.geometry.detector[0] == 1:
        return RoughFdk(coarse.sample.geometry, evidence.workers, "ramp", grid)(coarse.sample.values)
    # A thin slab lies within a few coarse pixels, so the same views are read again with all their rows.
    views = Computed((len(coarse.views), *rays.geometry.detector), lambda k: rays.stream.read(int(coarse.views[k])))
    return fdk_stream(views, rays.geometry[coarse.views], grid, "ramp", evidence.workers.quiet, room=16 << 20)


def resampled_on(grid: Grid, volume: np.ndarray, own: Grid) -> np.ndarray:
    """Return a volume on its `own` grid at the voxels of another."""
    places = [(axis - start) / own.voxel for axis, start in zip(grid.coordinates(), own.origin[::-1], strict=True)]
    return ndimage.map_coordinates(volume, np.broadcast_arrays(*places), order=1, mode="nearest")


def difference_from(copy: Reduced, expected: np.ndarray, geometry: Geometry, contrast: float) -> float:
    """Return the largest difference between a reduced volume and the expected one, as a share of the `contrast`.

    `geometry` is that of the coarse views. Only what all of them see is compared.
    """
    z, y, x = copy.grid.coordinates()
    voxel = geometry.default_grid().voxel
    # Near the cone's edge, a coarse pixel holds rows that the voxels there do not see.
    margin = 2 * voxel if geometry.detector[0] > 2 * _LEAST_BLOCKS else 0.0
    radii = np.array([min(seen_radius(geometry, height + side) for side in (-margin, margin)) for height in z.ravel()])
    seen = np.hypot(x, y) < radii[:, None, None] - 2 * voxel
    if not seen.any():
        return 0.0
    width = _BLUR * voxel / copy.grid.voxel
    ours, theirs = (ndimage.gaussian_filter(np.where(seen, one, 0), width) for one in (copy.values, expected))
    difference = (ours - theirs)[seen]
    contrast = max(contrast, typical_level(theirs[seen]), 1e-30)
    # Edges of dense matter differ by a share of their own height.
    scale = np.maximum(ndimage.maximum_filter(np.abs(theirs), 2 * round(2 * width) + 1)[seen], contrast)
    chance = min(_CHANCE * robust_deviation(difference), _noise_of(expected, seen, width))
    return float(np.max((np.abs(difference) - chance) / scale, initial=0))


def check_delivered(difference: float) -> Check:
    """Judge how far the delivered volume lies from the one that its views give."""
    advice = (
        f"in places the volume differs by {difference:.0%} of the part's contrast from what its views give, "
        "so it is damaged, or of another scan; reconstruct it again"
    )
    return judged("volume", difference, _UNLIKE, advice)


def _noise_of(expected: np.ndarray, seen: np.ndarray, width: float) -> float:
    """Return what noise may reach in the blurred rough volume. Damage cannot pass for more noise than that."""
    fine = np.diff(expected, 2, axis=2)[seen[..., 1:-1]]
    return _CHANCE * robust_deviation(fine) / np.sqrt(6) / (2 * width)
