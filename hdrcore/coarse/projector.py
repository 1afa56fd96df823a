"""Forward projection of rough volumes along the rays of a real, circular scan."""

import numpy as np

from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.detectors import homographies, upright
from hdrcore.jit.warp import warp_cubic
from hdrcore.projection.siddon import Projector
from hdrcore.threads import Workers


class ForwardProjector:
    """Projects onto an upright detector, where the vector kernels serve, and resamples that onto the real one."""

    def __init__(self, geometry: Geometry, grid: Grid, workers: Workers) -> None:
        facing = upright(geometry)
        self._detector = geometry.detector
        self._homographies = None if facing is geometry else homographies(facing, geometry)
        self._projector = Projector(facing, grid, workers)
        self._view_weights: dict[bytes, np.ndarray] = {}  # by the views: what one of them adds to each voxel
        self.pack = self._projector.pack

    def __call__(self, packed: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return some views of a volume that `pack` has prepared."""
        images = self._projector.forward(packed, views)
        if self._homographies is None:
            return images
        return _resampled(images, self._homographies[views], self._detector)

    def seen_in(self, masks: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return for each voxel in how many of some views it lies within a mask; not always a whole number."""
        projector = self._projector
        images = masks.astype(np.float32)
        if self._homographies is not None:
            images = _resampled(images, np.linalg.inv(self._homographies[views]), projector.geometry.detector)
        key = views.tobytes()
        if key not in self._view_weights:
            self._view_weights[key] = projector.adjoint(np.ones_like(images), views) / len(views) + np.float32(1e-6)
        return projector.unpack(projector.adjoint(images, views) / self._view_weights[key], 1)


def _resampled(images: np.ndarray, transforms: np.ndarray, detector: tuple[int, ...]) -> np.ndarray:
    """Return `[view, row, column]` images on another detector, each through its own homography."""
    out = np.empty((len(images), *detector), np.float32)
    for image, homography, target in zip(images, transforms, out, strict=True):
        warp_cubic(image, homography, target)
    return out


def trimmed(volume: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """Return the bounding box of all that is not zero in `[..., z, y, x]` volumes, and its grid."""
    filled = (volume != 0).reshape(-1, *grid.shape).any(axis=0)
    low = np.zeros(3, int)
    high = np.ones(3, int)
    for axis, other_axes in enumerate([(1, 2), (0, 2), (0, 1)]):
        planes = np.flatnonzero(filled.any(axis=other_axes))
        if len(planes):
            low[axis] = planes[0]
            high[axis] = planes[-1] + 1
    centre = grid.origin + ((low + high - 1) / 2)[::-1] * grid.voxel
    z, y, x = map(slice, low, high)
    return volume[..., z, y, x].copy(), Grid((high - low).tolist(), grid.voxel, centre)
