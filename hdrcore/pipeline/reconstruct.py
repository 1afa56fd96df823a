"""The whole way from a scan file to a volume."""

import math
import shutil
from collections.abc import Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.io.images import ImageStack
from hdrcore.io.output import REPORT, WORK, staged
from hdrcore.io.volumes import NAMES
from hdrcore.layouts.mounts import Mount
from hdrcore.memory import budget
from hdrcore.pipeline.mounts import split
from hdrcore.pipeline.multiscan import is_multiscan, whole_rays
from hdrcore.pipeline.part import Part, read_part
from hdrcore.pipeline.prepare import fused, start_record
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.resources import OVERHEAD, Resources
from hdrcore.pipeline.result import Result
from hdrcore.pipeline.scan import Scan, naming, open_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.pipeline.single import check_fits, run_single
from hdrcore.stream import ArrayStream, Rays
from hdrcore.streaming.checkpoint import fingerprint
from hdrcore.streaming.cluster import connected
from hdrcore.threads import Progress, Workers


def reconstruct(
    scan: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    method: str = "fdk",
    shape: Sequence[int] | None = None,
    voxel: float | None = None,
    centre: Sequence[float] | None = None,
    bin: int = 1,
    preview: bool = False,
    fusion: str = "curve",
    hardening: str = "monotone",
    calibration: str | PathLike[str] | None = None,
    filter: str | None = None,
    iterations: int | None = None,
    stop: str | None = None,
    relaxation: float | None = None,
    strength: float | None = None,
    prior: str | None = None,
    find_mounts: bool = False,
    skip: Sequence[str] = (),
    format: str = "tiff",
    overwrite: bool = False,
    threads: int | None = None,
    memory: str | float | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Do all that `hdrcore reconstruct` does; docs/commands.md describes the arguments.

    Without `out`, nothing is written. `client` is a `dask.distributed.Client`, in place of `scheduler`.
    `progress(stage, done, total)` is called in this thread, and an exception from it cancels the work.
    """
    settings, resources = Settings.among(locals()), Resources(Workers.of(threads, progress), budget(memory))
    shared_out = scheduler is not None or client is not None
    if shared_out and out is None:
        raise InputError("a cluster writes its results to shared storage, so it needs an output folder")
    opened = open_scan(Path(scan).absolute() if shared_out else scan)
    record = start_record(opened)
    with naming(opened.path):
        part = read_part(opened, None if calibration is None else Path(calibration), record)
    mounted = not is_multiscan(opened) and bool(opened.file.mount or find_mounts)
    if shared_out and method != "fdk" and not mounted:
        raise InputError(f"a cluster shares out slabs of fdk, or mounts; {method} on one part runs on one machine")
    if not mounted and not is_multiscan(opened):
        nominal = opened.geometry(opened.angles[0]).binned(settings.bin)
        check_fits(nominal, settings.grid(nominal.default_grid(voxel)), settings, resources)

    if not shared_out:  # The fits read many of the views too, so a small scan is decoded only once.
        most = resources.room // (10 * len(opened.exposures))
        kept = sum(
            exposure.images.keep(most) for exposure in opened.exposures if isinstance(exposure.images, ImageStack)
        )
        resources = replace(resources, memory=resources.memory - kept)
    names = [REPORT, *([mount.name for mount in opened.file.mount] or [NAMES[format], "preview.png"])]
    output = nullcontext() if out is None else staged(Path(out), names, overwrite, opened.inputs)
    with output as folder, connected(scheduler, client, threads) as cluster, naming(opened.path):
        digest = fingerprint(opened.inputs, asdict(replace(settings, format="tiff")), opened.file.tables())
        work = folder and folder.parent / WORK
        resources = replace(resources, folder=folder, work=work, digest=digest, exposures=len(opened.exposures))
        resources = replace(
            resources,
            cluster=cluster,
            worker_memory=None if memory is None or scheduler == "local" else resources.memory,
        )
        record.settings |= {"fusion": fusion, "bin": settings.bin, "hardening": hardening, "skip": list(settings.skip)}
        if mounted:
            result = _run_mounts(opened, part, settings, resources, record)
        else:
            with record.timed("fit"):
                rays = whole_rays(opened, settings, resources.workers, record)
            result = run_single(rays, rays.geometry.default_grid(voxel), part, settings, resources, record)
    if work:
        shutil.rmtree(work, ignore_errors=True)
        result._stored_in(work.parent, NAMES[format])
    return result


def _run_mounts(scan: Scan, part: Part, settings: Settings, resources: Resources, record: Record) -> Result:
    """Reconstruct the tables side by side, each with its share of the threads and the memory."""
    workers, cluster = resources.workers, resources.cluster
    with record.timed("fit"):
        stream = fused(scan, settings, workers, record)
        held = 8 * math.prod(stream.shape)
        if cluster or held > resources.room / 3:
            held = 0
        else:
            values, weights = stream.load(workers)
            stream = ArrayStream(values, stream.shape, weights)
        tables = split(scan, stream, settings.bin, workers, record)
    together = cluster.survey()[1] if cluster else min(workers.threads, len(tables))
    share = replace(resources, workers=Workers(), memory=OVERHEAD + (resources.room - held) // together, cluster=None)
    task = partial(_run_table, part=part, settings=settings, resources=share, record=replace(record, files={}))
    with record.timed("reconstruct"):
        if cluster:
            results = cluster.map(task, tables, workers, "Reconstructing", collect=True)
        else:
            results = workers.map(partial(task, workers=Workers(workers.threads // together)), tables, "Reconstructing")
    mounts = {mount.name: result for (mount, _), result in zip(tables, results, strict=True)}
    for name, result in mounts.items():
        for warning in result.report["warnings"]:
            record.warn(warning if warning in record.warnings else f"mount {name!r}: {warning}")
    return Result(record.report(resources.folder), mounts=mounts)


def _run_table(
    table: tuple[Mount, Rays], workers: Workers, part: Part, settings: Settings, resources: Resources, record: Record
) -> Result:
    mount, rays = table
    own = Record(deepcopy(record.geometry) | mount._asdict(), dict(record.settings), warnings=list(record.warnings))
    default = rays.geometry.default_grid(settings.voxel)
    side = max(1, round(2 * mount.radius / default.voxel))
    resources = replace(resources, workers=workers)
    if resources.folder and resources.work:
        resources = replace(resources, folder=resources.folder / mount.name, work=resources.work / mount.name)
        resources.folder.mkdir(exist_ok=True)  # type: ignore[union-attr]
    result = run_single(
        rays, Grid((default.shape[0], side, side), default.voxel, default.centre), part, settings, resources, own
    )
    if resources.folder:
        result._stored_in(resources.folder, NAMES[settings.format], release=True)
    return result
