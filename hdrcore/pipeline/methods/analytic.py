"""Running FDK: in memory if the work is small, and else in slabs that can be resumed and shared out."""

import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hdrcore.errors import OutputError
from hdrcore.frames import Rays, Tally, spread, tallied
from hdrcore.geometry import Grid
from hdrcore.geometry.helix import Helix
from hdrcore.io.volumes import Planes
from hdrcore.memory import require, spelt
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.reconstruction.katsevich import HelixFilter
from hdrcore.streaming.checkpoint import Slabs
from hdrcore.streaming.slabs import Job
from hdrcore.threads import Workers

_LONG = 3e11  # Voxel updates from which a run is worth resuming: about a minute on two cores.
_VIEWS_A_TASK = 16
_TALLIED, _BRIDGED = 64, 8  # rows from all over a preview's views, and beside its own, to fill blind pixels from


def by_fdk(rays: Rays, grid: Grid, settings: Settings, resources: Resources, record: Record) -> tuple[Planes, Tally]:
    """Return the volume by FDK, as an array or as slabs on disk, and the tally of its views."""
    name = record.settings["filter"] = settings.filter or "ramp"
    (views, rows, columns), voxels = rays.geometry.shape, math.prod(grid.shape)
    resources, view_bytes = resources.for_views((rows, columns))
    spare = resources.room - 4 * voxels - resources.workers.threads * view_bytes
    least = 4 * min(views, 32) * (rows + 64) * (columns + 64)
    if resources.work and (resources.cluster or spare < least or voxels * views > _LONG):
        return _in_slabs(rays, grid, name, view_bytes, resources, record)
    way_out = "the program takes the rest of the budget, so give an output folder, to which it can stream"
    require(resources.room - spare + least, "FDK in memory", way_out, resources.room)
    stream, tally = tallied(rays.stream)
    volume = fdk_stream(stream, rays.geometry, grid, name, resources.workers, room=spare)
    return volume, tally


def preview_rays(found: Description, table: Turntable, grid: Grid) -> Rays | None:
    """Return rays that are fused where a thin grid needs them, and elsewhere only in enough rows for the tally.

    That is None where a later stage mixes rows, or where tables share their views.
    """
    if found.stitching or table.segment or (table.hardening and table.hardening.model):
        return None
    count, rows = found.positions[0].stack.members[0].exposure.shape[1], ViewFilter(table.geometry, "ramp", grid).rows
    near = range(max(0, rows.start * found.bin - _BRIDGED), min(count, rows.stop * found.bin + _BRIDGED))
    fused = np.union1d(near, spread(count, _TALLIED))
    return build_rays(found.with_stacks(tuple(replace(one.stack, rows=fused) for one in found.positions)), table)


def _in_slabs(
    rays: Rays, grid: Grid, name: str, view_bytes: int, resources: Resources, record: Record
) -> tuple[Slabs, Tally]:
    checkpoint, cluster, workers = resources.checkpoint(record), resources.cluster, resources.workers
    slots, memory = resources.tasks()
    helix = Helix.of(rays.geometry)
    view_filter = HelixFilter(rays.geometry, helix, name, grid) if helix else ViewFilter(rays.geometry, name, grid)
    job = Job(rays.stream, view_filter, grid, checkpoint, memory, view_bytes)
    depth, height = job.slab_shape(slots)
    kept, slabs = len(checkpoint.slabs()), checkpoint.missing_slabs(grid.shape, depth, height)
    views = checkpoint.missing("views", len(view_filter.geometry), _VIEWS_A_TASK)
    lines = math.prod(grid.shape[:2]) + sum(len(slab.slices) * len(slab.rows or range(grid.shape[1])) for slab in slabs)
    needed = 4 * (lines * grid.shape[2] + sum(map(len, views)) * math.prod(view_filter.geometry.detector))
    free = shutil.disk_usage(checkpoint.folder).free
    if needed > free:
        raise OutputError(
            f"{checkpoint.folder.parent}: the run needs {spelt(needed)} more of disk, but {spelt(free)} is free"
        )

    # Runs of views are filtered side by side, so that none waits for another's file. A slab takes all the memory.
    together = 1 if helix else max(1, min(workers.threads, memory // view_bytes))
    stages: list[tuple[str, Callable[..., None], Sequence[Any], int]] = [
        ("Filtering", job.filter_views, views, together),
        ("Back-projecting", job.fill_slab, slabs, 1),
    ]
    for stage, task, items, count in stages:
        with record.timed(stage.lower()):
            if cluster:
                cluster.map(task, items, workers, stage)
            else:
                each = Workers(workers.threads if count == 1 else 1)
                Workers(count, workers.progress).map(partial(task, workers=each), items, stage)
    record.settings["slabs"] = {"depth": depth, "rows": height, "computed": len(slabs), "resumed": kept}
    return Slabs(checkpoint, grid.shape), job.tally()
