"""Filtered back-projection."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import GeometryError
from hdrcore.geometry import Geometry, Grid
from hdrcore.reconstruction.backprojection import BackProjector
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.stream import ArrayStream, Stream
from hdrcore.threads import Progress, Workers, blocks

_BATCH_BYTES = 256 << 20
_LEAST_BATCH = 32  # views; with fewer, moving the volume through the caches costs more than the sums


def fdk(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid | None = None,
    *,
    filter: str = "ramp",
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Reconstruct a circular scan by FDK, which is FBP for fan and parallel beams.

    Short scans, displaced and tilted detectors, uneven or repeated angles and a part that leaves the field
    are all recognised from the input. Voxels outside the field of view are 0.

    Parameters
    ----------
    projections : array, `[view, row, column]`
        Line integrals.
    geometry : Geometry
    grid : Grid, optional
        By default `geometry.default_grid()`.
    filter : {"ramp", "shepp-logan", "hann"}
        From the sharpest to the least noisy.
    threads : int, optional
        By default, all the CPUs that the process may use.
    progress : callable, optional
        Called as `progress(stage, done, total)`. An exception from it cancels the work.

    Returns
    -------
    volume : float32 array, `[z, y, x]`
        Attenuation in 1/mm.

    References
    ----------
    Feldkamp, Davis and Kress, "Practical cone-beam algorithm", J. Opt. Soc. Am. A 1, 612 (1984).
    """
    stream = ArrayStream(projections, geometry.shape)
    return fdk_stream(stream, geometry, grid or geometry.default_grid(), filter, Workers.of(threads, progress))


def fdk_stream(
    stream: Stream, geometry: Geometry, grid: Grid, filter: str, workers: Workers, path: str | None = None
) -> np.ndarray:
    """Reconstruct by FDK, reading each view once and holding only a batch of them."""
    if len(geometry) < 2:
        raise GeometryError("FDK needs more than one view")
    view_filter = ViewFilter(geometry, filter)
    projector = BackProjector(view_filter.geometry, grid, view_filter.radius, path)
    most = max(_LEAST_BATCH, _BATCH_BYTES // (4 * math.prod(projector.view_shape)))
    batches = blocks(len(geometry), math.ceil(len(geometry) / math.ceil(len(geometry) / most)))
    views = np.zeros((len(batches[0]), *projector.view_shape), np.float32)
    volume = np.zeros(grid.shape, np.float32)

    def prepare(run: range) -> None:
        for view in run:
            projector.store(view_filter(view, stream.read(view).values), views[view - batch.start])

    def add(corner: tuple[int, int, int]) -> None:
        projector.add(views[: len(batch)], batch.start, corner, volume)

    run = max(1, (1 << 18) // math.prod(geometry.detector))
    steps = [([batch[part.start : part.stop] for part in blocks(len(batch), run)], batch) for batch in batches]
    done, total = 0, sum(len(runs) + len(projector.corners) for runs, _ in steps)
    workers.tell("Reconstructing", 0, total)
    for runs, batch in steps:  # noqa: B007 (the tasks read `batch`)
        for results in (workers.each(prepare, runs), workers.each(add, projector.corners)):
            for _ in results:
                done += 1
                workers.tell("Reconstructing", done, total)
    return volume
