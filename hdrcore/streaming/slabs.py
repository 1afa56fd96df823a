"""The two kinds of task of a streamed FDK, and how large they may be.

First each view is read, corrected, fused, stitched and filtered, once, into the checkpoint. Then each slab
of slices reads back only the rows that it needs. So no image is decoded twice, however many slabs there are.
Where whole slices would make a slab thin, which is slow, it has only some rows of many slices.
On a helix a slab reads only the views that reach it, and a run of views also decodes the one at either side.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hdrcore.frames import THUMBNAIL, Stream, Tally, tallied
from hdrcore.geometry import Grid
from hdrcore.geometry.grid import part_of
from hdrcore.jit.backproject import PAD
from hdrcore.jit.hierarchy import BLOCK
from hdrcore.jit.simd import aligned_zeros
from hdrcore.memory import give_back, require
from hdrcore.reconstruction.backprojection import HelixProjector, Tiles
from hdrcore.reconstruction.fdk import Zeros, add_views, backproject_views, projector_for
from hdrcore.reconstruction.filtering import ViewFilter, rows_needed
from hdrcore.reconstruction.hierarchy import Hierarchy
from hdrcore.reconstruction.katsevich import HelixFilter
from hdrcore.streaming.checkpoint import Checkpoint, Slab
from hdrcore.threads import Workers

_LEAST_VIEWS = 8  # in a batch
_DEPTHS = (256, 128, 64, 32, 16, 8, 4, 2, 1)  # slices; a deeper slab is no faster, and more is lost with it
_TILE = 16  # rows
_READING = 8  # Reading and laying out a view's pixel takes about as long as so many updates.
_SHARING = 0.25  # And so many more for each task that reads at once, from storage that serves some 50 GB/s.
_A_LINE = 64  # Each line of a slab costs as much again as so many of its voxels.
_A_BATCH = 3  # Adding a batch to a slab costs as much as so many views.
_A_HELIX_BATCH = 10


class Arena:
    """Memory that serves one slab after another. Pages that are new to the process are much slower to fill."""

    def __init__(self, size: int, workers: Workers) -> None:
        self._memory = aligned_zeros((size // 4,))
        self._workers = Workers(workers.threads)
        self._taken = 0
        self._touched = 0

    def reset(self) -> None:
        """Take back all that was handed out."""
        self._taken = 0

    def zeros(self, shape: tuple[int, ...]) -> np.ndarray:
        """Hand out aligned float32 zeros."""
        size = math.prod(shape)
        if self._taken + size > len(self._memory):
            return aligned_zeros(shape)
        array = self._memory[self._taken : self._taken + size]
        used_before = array[: max(self._touched - self._taken, 0)]
        self._workers.map(lambda part: part.fill(0), np.array_split(used_before, self._workers.threads))
        self._taken += 16 * math.ceil(size / 16)
        self._touched = max(self._touched, self._taken)
        return array.reshape(shape)


@dataclass(frozen=True)
class Job:
    """All that a task needs. It is sent to each worker once.

    Attributes
    ----------
    memory
        The bytes that one task may hold.
    view_bytes
        What preparing one view takes.
    plan
        That of the hierarchical back-projector, if it is to run.
    """

    stream: Stream
    view_filter: ViewFilter | HelixFilter
    grid: Grid
    checkpoint: Checkpoint
    memory: int
    view_bytes: int
    plan: Hierarchy | None = None

    def filter_views(self, views: range, workers: Workers) -> None:
        """Store some filtered views, and after them their thumbnails and the counts of their invalid pixels."""
        threads, view_filter = max(1, min(workers.threads, self.memory // self.view_bytes)), self.view_filter
        stream, tally = tallied(self.stream)
        if isinstance(view_filter, HelixFilter):
            own = view_filter.views[views.start : views.stop]
            filtered = view_filter.images(lambda view: stream.read(view).values, threads)
        else:
            own = np.array(views)

            def filtered(view: int, /) -> np.ndarray:
                return view_filter(view, stream.read(view).values)

        with self.checkpoint.writing(self.checkpoint.path("views", views)) as file:
            for image in Workers(threads).each(lambda view: np.ascontiguousarray(filtered(view)), views):
                file.write(image.data)
            file.write(tally.thumbnails[own].tobytes() + tally.counts[own].sum(axis=0).tobytes())

    def fill_slab(self, where: Slab, workers: Workers, arena: Arena | None = None) -> None:
        """Back-project one slab from the stored views, and store it."""
        grid = part_of(self.grid, *where)
        give_back()
        if arena:
            arena.reset()
        parts = self._backprojected(grid, workers, arena.zeros if arena else aligned_zeros)
        with self.checkpoint.writing(self.checkpoint.path("slab", *where)) as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": grid.shape})
            file.writelines(part.data for part in parts)

    def _backprojected(self, slab: Grid, workers: Workers, zeros: Zeros) -> Iterable[np.ndarray]:
        """Return a slab, in runs of slices."""
        views, rows = self._needed(slab)
        if not views:
            return [np.zeros(slab.shape, np.float32)]
        read = self._reader(views, rows)
        room = self.memory - 4 * math.prod(slab.shape)
        if isinstance(self.view_filter, HelixFilter):
            geometry = self.view_filter.geometry[views.start : views.stop]
            helical = HelixProjector(self.view_filter, views, slab)
            return [backproject_views(read, geometry, slab, helical, workers, room)]

        geometry = self.view_filter.geometry.cropped(rows)
        projector = projector_for(geometry, slab, self.view_filter.radius, self.plan)
        plane = 4 * math.prod(slab.shape[1:])
        room_beside_tiles = room - (-slab.shape[0] % 16) * plane
        if self.plan or slab.shape[0] <= 16 or room_beside_tiles < 16 * plane:
            return [backproject_views(read, geometry, slab, projector, workers, room, zeros)]
        tiles = Tiles(projector, slab.shape)
        add_views(read, geometry, slab, projector, tiles.add, workers, room_beside_tiles)
        return tiles.slices()

    def _reader(self, views: range, rows: slice) -> Callable[[int], np.ndarray]:
        """Return what reads some rows of the stored views, numbered from the first of `views`."""
        height, width = self.view_filter.geometry.detector
        homes: dict[int, tuple[Path, int]] = {}
        for run in self.checkpoint.done("views"):
            path = self.checkpoint.path("views", run)
            homes |= {view: (path, view - run.start) for view in run}

        def read(view: int) -> np.ndarray:
            path, index = homes[views[view]]
            image = np.empty((rows.stop - rows.start, width), np.float32)
            with path.open("rb", buffering=0) as file:
                file.seek(4 * width * (index * height + rows.start))
                file.readinto(image.data)
            return image

        return read

    def tally(self) -> Tally:
        """Return the tally of the stored views."""
        counts, thumbnails = [], []
        for run in self.checkpoint.done("views"):
            path, size = self.checkpoint.path("views", run), len(run) * math.prod(THUMBNAIL)
            counts.append(np.fromfile(path, np.int64, offset=path.stat().st_size - 16))
            thumbnails.append(np.fromfile(path, np.float32, size, offset=path.stat().st_size - 16 - 4 * size))
        return Tally(np.array(counts), np.concatenate(thumbnails).reshape(-1, *THUMBNAIL))

    def slab_shape(self, slots: int) -> tuple[int, int]:
        """Return the slices and rows of a slab: those that fit, and with which `slots` workers finish soonest."""
        slices, rows, columns = self.grid.shape
        count, _, width = self.view_filter.geometry.shape
        padding = 4 * PAD if isinstance(self.view_filter, HelixFilter) else 2 * PAD
        tile = self.plan.width if self.plan else _TILE
        tiles = math.ceil(rows / tile)
        heights = {min(rows, tile * math.ceil(tiles / strips)) for strips in range(1, tiles + 1)}
        options = []
        for depth in {min(depth, slices) for depth in _DEPTHS}:
            rows_read = self._rows_for(depth)
            view_bytes = 4 * (rows_read + padding) * (width + 64)
            reading = (_READING + _SHARING * slots) * rows_read * width
            for height in heights:
                slab_bytes = 4 * depth * height * columns
                batch = max(1, min((self.memory - slab_bytes) // view_bytes, count))
                tasks = math.ceil(slices / depth) * math.ceil(rows / height)
                # A worker that has several tasks loses less with one, and waits less for the others.
                turns = math.ceil(tasks / slots) + (0.5 if slots > 1 else 0)
                work = self._work_of_a_line(depth, batch) * height * columns
                lacking = max(0, slab_bytes + _LEAST_VIEWS * view_bytes - self.memory)
                options.append((lacking, turns * (work + reading), -depth, -height))
        lacking, _, depth, height = min(options)
        require(
            max(self.memory + lacking, self.view_bytes),
            "FDK, for one view or one slice at a time,",
            "the program takes the rest of the budget, so raise --memory, or use --bin or a smaller --shape",
            self.memory,
        )
        return -depth, -height

    def _work_of_a_line(self, depth: int, batch: int) -> float:
        """Return what one view costs a slab's line of voxels, in direct updates, if views come in such batches."""
        if self.plan:
            each = self.plan.cost / len(self.plan.order) + self.plan.cost_of_a_batch / batch
            return each * BLOCK * math.ceil(depth / BLOCK)
        a_batch = _A_HELIX_BATCH if isinstance(self.view_filter, HelixFilter) else _A_BATCH
        return (max(depth, 16) + _A_LINE) * (1 + a_batch / batch)

    def _needed(self, slab: Grid) -> tuple[range, slice]:
        """Return the stored views that add to a slab, and which of their rows."""
        geometry = self.view_filter.geometry
        if isinstance(self.view_filter, HelixFilter):
            return self.view_filter.reaching(slab), slice(0, geometry.detector[0])
        radius = self.view_filter.radius
        if self.plan:  # Its strips reach a little beyond the slab, and beyond the field of view.
            slab = self.plan.around(slab)
            radius += self.plan.width * slab.voxel
        return range(len(geometry)), rows_needed(geometry, slab, radius)

    def _rows_for(self, depth: int) -> int:
        """Return the most rows of a view that a slab reads."""
        slices = self.grid.shape[0]
        slabs = (
            part_of(self.grid, range(start, start + depth)) for start in np.linspace(0, slices - depth, 7, dtype=int)
        )
        return max(run.stop - run.start for _, run in map(self._needed, slabs))
