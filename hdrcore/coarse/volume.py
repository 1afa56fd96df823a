"""The one rough volume: FDK of coarse views, which a fit makes many times over; and when it can be had."""

from functools import cached_property

import numpy as np

from hdrcore.frames import Stream
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import Coverage
from hdrcore.geometry.detectors import axis_column
from hdrcore.jit.simd import aligned_zeros
from hdrcore.reconstruction.backprojection import BackProjector
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.threads import Workers, blocks

LEAST_VIEWS = 20
"""With fewer views, even a volume of 24 voxels across has streaks."""

LEAST_ARC = 170
"""In degrees. A wider gap in the directions leaves whole faces of a part out of the volume."""

MOST_STARVED = 0.002
"""The share of starved rays from which FDK has streaks that no fit should be judged by."""

_LEAST_COLUMNS = 8
_AT_THE_EDGE = 0.02  # of the width; an axis nearer to the detector's side leaves opposite views nothing in common
_BATCH_PIXELS = 500_000  # that are filtered at once: enough to hide Python's own time, and few enough for the cache


def why_no_rough_volume(geometry: Geometry) -> str | None:
    """Return why FDK gives no volume of a scan that a fit could rely on; None if it does."""
    columns = geometry.detector[1]
    if np.ptp(geometry.source[:, 2]) > 1e-6 * np.abs(geometry.source).max():
        return "the source does not circle at one height"
    if len(geometry) < LEAST_VIEWS or Coverage.of(geometry.angles).degrees < LEAST_ARC:
        return f"a rough volume takes {LEAST_VIEWS} views over half a turn"
    if columns < _LEAST_COLUMNS:
        return f"a rough volume takes {_LEAST_COLUMNS} columns"
    if not _AT_THE_EDGE < (axis_column(geometry) + 0.5) / columns < 1 - _AT_THE_EDGE:
        return "the axis lies at the very edge of the detector"
    return None


def allows_rough_volume(geometry: Geometry) -> bool:
    """Return whether FDK gives a volume of a scan that a fit can rely on."""
    return why_no_rough_volume(geometry) is None


class RoughFdk:
    """FDK of any small views with one geometry. It is set up once; by default, on that geometry's default grid."""

    def __init__(
        self, geometry: Geometry, workers: Workers, filter: str = "shepp-logan", grid: Grid | None = None
    ) -> None:
        self.geometry = geometry
        self.grid = grid or geometry.default_grid()
        self._workers = Workers(workers.threads)
        self._filter = ViewFilter(geometry, filter, self.grid)
        self._projector = BackProjector(self._filter.geometry, self.grid, self._filter.radius)

    def __call__(self, images: np.ndarray | Stream) -> np.ndarray:
        """Return the volume of `[view, row, column]` line integrals."""
        views = aligned_zeros((images.shape[0], *self._projector.view_shape))
        volume = aligned_zeros(self.grid.shape)

        def store(run: range) -> None:
            if isinstance(images, Stream):
                batch = np.array([images.read(view).values for view in run])
            else:
                batch = images[run.start : run.stop]
            for view, filtered in zip(run, self._filter.together(run, batch), strict=True):
                self._projector.store(filtered, views[view])

        def add(corners: range) -> None:
            for corner in self._projector.corners[corners.start : corners.stop]:
                self._projector.add(views, 0, corner, volume)

        tiles = len(self._projector.corners)
        self._workers.map(store, blocks(len(views), max(1, _BATCH_PIXELS // (images.shape[1] * images.shape[2]))))
        self._workers.map(add, blocks(tiles, max(1, tiles // (4 * self._workers.threads))))
        return volume

    @cached_property
    def trusted(self) -> np.ndarray:
        """The voxels that every view sees, with a margin. Only there is FDK right."""
        grid = self.grid
        z, y, x = grid.coordinates()
        radius = np.hypot(x, y)
        half_width = grid.shape[1] / 2 * grid.voxel
        to_source = np.inf if self.geometry.parallel else np.linalg.norm(self.geometry.source[0])
        in_the_fan = radius < half_width / np.hypot(1, half_width / to_source) - 2 * grid.voxel
        half_height = (grid.shape[0] / 2 * (1 - radius / to_source) - 1) * grid.voxel if grid.shape[0] > 1 else np.inf
        return in_the_fan & (np.abs(z - grid.centre[2]) <= half_height)
