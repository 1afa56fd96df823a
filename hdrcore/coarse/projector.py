"""Projections of coarse volumes along the rays of a real, circular scan."""

import numpy as np

from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.detectors import homographies, upright
from hdrcore.jit.warp import warp_cubic
from hdrcore.projection.siddon import Projector
from hdrcore.threads import Workers


class ForwardProjector:
    """Projects onto an upright detector, where the vector kernels serve, and resamples that onto the real one."""

    def __init__(self, geometry: Geometry, grid: Grid, workers: Workers) -> None:
        facing, self._detector = upright(geometry), geometry.detector
        self._homographies = None if facing is geometry else homographies(facing, geometry)
        self._projector = Projector(facing, grid, workers)
        self._counts: dict[bytes, np.ndarray] = {}
        self.pack = self._projector.pack

    def __call__(self, packed: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return some views of a volume that `pack` has prepared."""
        images = self._projector.forward(packed, views)
        if self._homographies is None:
            return images
        out = np.empty((len(views), *self._detector), np.float32)
        for image, homography, target in zip(images, self._homographies[views], out, strict=True):
            warp_cubic(image, homography, target)
        return out

    def seen_in(self, masks: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return for each voxel in how many of some views it lies within a mask; not always a whole number."""
        images = masks.astype(np.float32)
        if self._homographies is not None:
            own, images = images, np.empty((len(views), *self._projector.geometry.detector), np.float32)
            for image, homography, target in zip(own, np.linalg.inv(self._homographies[views]), images, strict=True):
                warp_cubic(image, homography, target)
        if (key := views.tobytes()) not in self._counts:
            self._counts[key] = self._projector.adjoint(np.ones_like(images), views) / len(views) + np.float32(1e-6)
        return self._projector.unpack(self._projector.adjoint(images, views) / self._counts[key], 1)


def trimmed(volume: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """Return the smallest box of `[..., z, y, x]` volumes that holds all but zeros, and its grid."""
    filled = (volume != 0).reshape(-1, *grid.shape).any(axis=0)
    found = [np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    low, high = np.array([(one[0], one[-1] + 1) if len(one) else (0, 1) for one in found]).T
    centre = grid.origin + ((low + high - 1) / 2)[::-1] * grid.voxel
    z, y, x = map(slice, low, high)
    return volume[..., z, y, x].copy(), Grid(high - low, grid.voxel, centre)
