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
from hdrcore.reconstruction.fdk import backproject_stream, fdk_stream
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.reconstruction.hierarchy import HierarchicalProjector, Hierarchy
from hdrcore.reconstruction.katsevich import HelixFilter
from hdrcore.streaming.checkpoint import Slab, Slabs
from hdrcore.streaming.slabs import Arena, Job
from hdrcore.threads import Workers

_LONG = 3e11  # Voxel updates from which a run is worth resuming: about a minute on two cores.
_VIEWS_A_TASK = 16
_LEAST_BATCH = 32  # views
_MOST_BATCHES = 4
_TALLIED = 64  # rows from all over a preview's views
_BRIDGED = 8  # rows beside its own, to fill blind pixels from


def by_fdk(rays: Rays, grid: Grid, settings: Settings, resources: Resources, record: Record) -> tuple[Planes, Tally]:
    """Return the volume by FDK, as an array or as slabs on disk, and the tally of its views."""
    name = settings.filter or "ramp"
    helix = Helix.of(rays.geometry)
    view_filter = HelixFilter(rays.geometry, helix, name, grid) if helix else ViewFilter(rays.geometry, name, grid)
    plan = None if helix or settings.direct else Hierarchy.if_faster(view_filter.geometry, grid, view_filter.radius)
    record.settings |= {"filter": name, "backprojector": "hierarchical" if plan else "direct"}

    views, rows, columns = rays.geometry.shape
    voxels = math.prod(grid.shape)
    resources, view_bytes = resources.for_views((rows, columns))
    spare = resources.room - 4 * voxels - resources.workers.threads * view_bytes
    batch_bytes = 4 * (rows + 64) * (columns + 64) * min(views, _LEAST_BATCH)
    # With small batches, the hierarchy would spend its time on their tails. Slabs hold more views at once.
    wanted = batch_bytes * max(1, views / _LEAST_BATCH / _MOST_BATCHES) if plan else batch_bytes
    long = voxels * (plan.cost if plan else views) > _LONG
    if resources.work and (resources.cluster or spare < wanted or long):
        # Stored views and slabs serve only the back-projector that they were made for.
        resources = replace(resources, digest=f"{resources.digest}-{record.settings['backprojector']}")
        job = Job(rays.stream, view_filter, grid, resources.checkpoint(record), resources.tasks()[1], view_bytes, plan)
        return _in_slabs(job, resources, record)

    way_out = "the program takes the rest of the budget, so give an output folder, to which it can stream"
    require(resources.room - spare + batch_bytes, "FDK in memory", way_out, resources.room)
    stream, tally = tallied(rays.stream)
    if isinstance(view_filter, ViewFilter):
        return backproject_stream(stream, view_filter, grid, plan, resources.workers, room=spare), tally
    return fdk_stream(stream, rays.geometry, grid, name, resources.workers, room=spare), tally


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


def _in_slabs(job: Job, resources: Resources, record: Record) -> tuple[Slabs, Tally]:
    checkpoint = job.checkpoint
    workers = resources.workers
    depth, height = job.slab_shape(resources.tasks()[0])
    kept = len(checkpoint.slabs())
    slabs = checkpoint.missing_slabs(job.grid.shape, depth, height)
    views = checkpoint.missing("views", len(job.view_filter.geometry), _VIEWS_A_TASK)
    _check_disk(job, views, slabs)

    # Runs of views are filtered side by side, so that none waits for another's file. A slab takes all the memory.
    together = max(1, min(workers.threads, job.memory // job.view_bytes))
    most_needed = 4 * depth * height * job.grid.shape[2] + HierarchicalProjector.batch_bytes
    arena = Arena(min(job.memory, most_needed), workers) if job.plan and not resources.cluster else None
    stages: list[tuple[str, Callable[..., None], Sequence[Any], int]] = [
        ("Filtering", job.filter_views, views, 1 if isinstance(job.view_filter, HelixFilter) else together),
        ("Back-projecting", partial(job.fill_slab, arena=arena), slabs, 1),
    ]
    for stage, task, items, count in stages:
        with record.timed(stage.lower()):
            if resources.cluster:
                resources.cluster.map(task, items, workers, stage)
            else:
                each = Workers(workers.threads if count == 1 else 1)
                Workers(count, workers.progress).map(partial(task, workers=each), items, stage)
    record.settings["slabs"] = {"depth": depth, "rows": height, "computed": len(slabs), "resumed": kept}
    return Slabs(checkpoint, job.grid.shape), job.tally()


def _check_disk(job: Job, views: list[range], slabs: list[Slab]) -> None:
    """Refuse a run whose filtered views, slabs and result would fill the disk."""
    slices, rows, columns = job.grid.shape
    lines = slices * rows + sum(len(slab.slices) * len(slab.rows or range(rows)) for slab in slabs)
    needed = 4 * (lines * columns + sum(map(len, views)) * math.prod(job.view_filter.geometry.detector))
    free = shutil.disk_usage(job.checkpoint.folder).free
    if needed > free:
        out = job.checkpoint.folder.parent
        raise OutputError(f"{out}: the run needs {spelt(needed)} more of disk, but {spelt(free)} is free")
