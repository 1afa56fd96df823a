"""Filtered back-projection."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.frames import ArrayStream, Stream
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.helix import Helix
from hdrcore.geometry.views import checked_grid
from hdrcore.jit.backproject_plan import VIEWS_A_PASS
from hdrcore.jit.simd import aligned_zeros
from hdrcore.memory import budget, require
from hdrcore.reconstruction.backprojection import BackProjector, Corner, HelixProjector
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.reconstruction.hierarchy import HierarchicalProjector, Hierarchy
from hdrcore.reconstruction.katsevich import HelixFilter
from hdrcore.threads import Progress, Workers, blocks

Zeros = Callable[[tuple[int, ...]], np.ndarray]

_ROOM = 1 << 31  # bytes of filtered views that are held at once
_TASK_PIXELS = 1 << 20
_TASK_UPDATES = 200_000_000
_LEAST_BATCH = 128  # views; with fewer, moving the volume through the caches costs more than the sums


def fdk(
    projections: ArrayLike,
    geometry: Geometry,
    grid: Grid | None = None,
    *,
    filter: str = "ramp",
    threads: int | None = None,
    progress: Progress | None = None,
    direct: bool = False,
) -> np.ndarray:
    """Reconstruct a circular scan by FDK, which is FBP for fan and parallel beams, or a helical one exactly.

    Short scans, displaced and tilted detectors, uneven or repeated angles and a part that leaves the field are all
    recognised from the input. A short scan gets Parker-type weights. Voxels outside the field of view are 0. Where a
    voxel spans two pixels or more, those are averaged first. A helix takes Katsevich's filter, and the voxels at its
    ends that it does not surround are 0.

    Parameters
    ----------
    projections : array, `[view, row, column]`
        Line integrals, in anything that can be sliced. They are read a view at a time.
    geometry : Geometry
    grid : Grid, optional
        By default `geometry.default_grid()`.
    filter : {"ramp", "shepp-logan", "hann"}
        From the sharpest to the least noisy.
    threads : int, optional
        By default, all the CPUs that the process may use.
    progress : callable, optional
        Called as `progress(stage, done, total)`. An exception from it cancels the work.
    direct : bool
        Add every view to every voxel, as the textbook does. By default, a hierarchical back-projector takes over
        wherever it is faster; its error, resolution and noise are within a few percent of the direct one's.

    Returns
    -------
    volume : float32 array, `[z, y, x]`
        Attenuation in 1/mm.

    References
    ----------
    Feldkamp, Davis and Kress, "Practical cone-beam algorithm", J. Opt. Soc. Am. A 1, 612 (1984).
    """
    grid = checked_grid(geometry, grid)
    stream = ArrayStream(projections, geometry.shape)
    room = min(_ROOM, budget() // 8)  # The caller holds the projections, and needs room for the volume.
    return fdk_stream(stream, geometry, grid, filter, Workers.of(threads, progress), room=room, direct=direct)


def fdk_stream(
    stream: Stream,
    geometry: Geometry,
    grid: Grid,
    filter: str,
    workers: Workers,
    path: str | None = None,
    room: int = _ROOM,
    direct: bool = False,
) -> np.ndarray:
    """Reconstruct by FDK, reading each view once and holding only `room` bytes of them."""
    require(4 * math.prod(grid.shape), "the volume", "choose a smaller grid, or let `reconstruct` stream it to disk")
    if helix := Helix.of(geometry):
        exact = HelixFilter(geometry, helix, filter, grid)
        images = exact.images(lambda view: stream.read(view).values, workers.threads)
        projector = HelixProjector(exact, range(len(exact.views)), grid, path)
        return backproject_views(images, exact.geometry, grid, projector, workers, room)
    view_filter = ViewFilter(geometry, filter, grid)
    plan = None if direct else Hierarchy.if_faster(view_filter.geometry, grid, view_filter.radius)
    return backproject_stream(stream, view_filter, grid, plan, workers, path, room)


def backproject_stream(
    stream: Stream,
    view_filter: ViewFilter,
    grid: Grid,
    plan: Hierarchy | None,
    workers: Workers,
    path: str | None = None,
    room: int = _ROOM,
) -> np.ndarray:
    """Filter the views of a circular scan, and back-project them by a `plan`, or else directly."""

    def filtered(view: int) -> np.ndarray:
        return view_filter(view, stream.read(view).values)

    projector = projector_for(view_filter.geometry, grid, view_filter.radius, plan, path)
    return backproject_views(filtered, view_filter.geometry, grid, projector, workers, room)


def projector_for(
    geometry: Geometry, slab: Grid, radius: float, plan: Hierarchy | None, path: str | None = None
) -> BackProjector:
    """Return the back-projector of a circular scan: the hierarchical one if there is a plan for it."""
    if plan:
        return HierarchicalProjector(geometry, slab, radius, plan, path)
    return BackProjector(geometry, slab, radius, path)


def backproject_views(
    filtered: Callable[[int], np.ndarray],
    geometry: Geometry,
    grid: Grid,
    projector: BackProjector,
    workers: Workers,
    room: int,
    zeros: Zeros = aligned_zeros,
) -> np.ndarray:
    """Return the back-projection of the images that `filtered(view)` gives, in batches of about `room` bytes."""
    volume = zeros(grid.shape)
    add_views(filtered, geometry, grid, projector, partial(projector.add, volume=volume), workers, room, zeros)
    projector.finish(volume)
    return volume


def add_views(
    filtered: Callable[[int], np.ndarray],
    geometry: Geometry,
    grid: Grid,
    projector: BackProjector,
    add_batch: Callable[[np.ndarray, int, Corner], None],
    workers: Workers,
    room: int,
    zeros: Zeros = aligned_zeros,
) -> None:
    """Call `add_batch(views, first, corner)` for each tile, with each batch of about `room` bytes of stored views."""
    batches = _batches(len(geometry), projector, room)
    views = zeros((len(batches[0]), *projector.view_shape))

    def prepare(batch: range, slots: range) -> None:
        for slot in slots:
            projector.store(filtered(int(projector.order[batch[slot]])), views[slot])

    def add(batch: range, tiles: range) -> None:
        for tile in tiles:
            add_batch(views[: len(batch)], batch.start, projector.corners[tile])

    # A task takes some milliseconds, or handing it out would cost more than doing it.
    images_a_task = max(1, _TASK_PIXELS // math.prod(geometry.detector))
    tiles = len(projector.corners)
    enough_work = _TASK_UPDATES * tiles // (math.prod(grid.shape) * len(views))
    tile_runs = blocks(tiles, max(1, min(enough_work, tiles // (8 * workers.threads))))
    steps = []
    for batch in batches:
        steps.append((partial(prepare, batch), blocks(len(batch), images_a_task)))
        steps.append((partial(add, batch), tile_runs))

    done = 0
    total = sum(len(items) for _, items in steps)
    workers.tell("Reconstructing", 0, total)
    for task, items in steps:
        with closing(workers.each(task, items)) as results:
            for _ in results:
                done += 1
                workers.tell("Reconstructing", done, total)


def _batches(count: int, projector: BackProjector, room: int) -> list[range]:
    """Cut the views into batches of about one size, which fit in `room` bytes."""
    view_bytes = 4 * math.prod(projector.view_shape)
    most = max(1, min(room, max(projector.batch_bytes, _LEAST_BATCH * view_bytes)) // view_bytes)
    unit = VIEWS_A_PASS if most >= VIEWS_A_PASS else 1  # A pass that is not full takes nearly as long.
    passes = math.ceil(count / unit)
    batches = math.ceil(passes / (most // unit))
    return blocks(count, unit * math.ceil(passes / batches))
