"""The whole way from a scan file to a volume."""

from collections.abc import Sequence
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path

from hdrcore import report
from hdrcore.geometry import Grid
from hdrcore.io.output import REPORT, staged
from hdrcore.io.volumes import write_volume
from hdrcore.layouts.mounts import Mount
from hdrcore.pipeline.methods import solve
from hdrcore.pipeline.mounts import split
from hdrcore.pipeline.multiscan import is_multiscan, stitched
from hdrcore.pipeline.prepare import Tally, aligned, fused, start_record
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.result import Result
from hdrcore.pipeline.scan import Scan, naming, open_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.stream import ArrayStream, Rays
from hdrcore.threads import Progress, Workers


def reconstruct(
    scan: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    method: str = "fdk",
    shape: Sequence[int] | None = None,
    voxel: float | None = None,
    bin: int = 1,
    fusion: str = "curve",
    filter: str | None = None,
    iterations: int | None = None,
    stop: str | None = None,
    relaxation: float | None = None,
    find_mounts: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Do all that `hdrcore reconstruct` does; docs/commands.md describes the arguments.

    Without `out`, nothing is written.
    """
    settings, workers = Settings.among(locals()), Workers.of(threads, progress)
    opened = open_scan(scan)
    names = [REPORT, *([mount.name for mount in opened.file.mount] or ["volume.tif", "preview.png"])]
    output = nullcontext() if out is None else staged(Path(out), names, overwrite, opened.inputs)
    with output as folder, naming(opened.path):
        return _run(opened, settings, workers, folder)


def _run(scan: Scan, settings: Settings, workers: Workers, folder: Path | None) -> Result:
    record = start_record(scan)
    record.settings |= {"fusion": settings.fusion, "bin": settings.bin}
    if is_multiscan(scan):
        with record.timed("fit"):
            composite = stitched(scan, settings, workers, record)
        rays = Rays(composite, composite.geometry)
    elif scan.file.mount or settings.find_mounts:
        with record.timed("fit"):
            stream = Tally(fused(scan, settings, workers, record))
            values, weights = stream.load(workers)
            stream.enter(record)
            parts = split(scan, ArrayStream(values, stream.shape, weights), settings.bin, workers, record)
        return _run_mounts(parts, settings, workers, record, folder)
    else:
        with record.timed("fit"):
            rays = aligned(scan, fused(scan, settings, workers, record), settings.bin, workers, record)
    return _run_part(rays, rays.geometry.default_grid(settings.voxel), settings, workers, record, folder)


def _run_mounts(
    parts: list[tuple[Mount, Rays]], settings: Settings, workers: Workers, record: Record, folder: Path | None
) -> Result:
    """Reconstruct the tables side by side, each with its share of the threads."""
    each = Workers(max(1, workers.threads // len(parts)))

    def run(part: tuple[Mount, Rays]) -> Result:
        mount, rays = part
        own = Record(deepcopy(record.geometry) | mount._asdict(), dict(record.settings), warnings=list(record.warnings))
        default = rays.geometry.default_grid(settings.voxel)
        side = max(1, round(2 * mount.radius / default.voxel))
        if folder:
            (folder / mount.name).mkdir()
        grid = Grid((default.shape[0], side, side), default.voxel, default.centre)
        return _run_part(rays, grid, settings, each, own, folder and folder / mount.name)

    with record.timed("reconstruct"):
        results = dict(zip((mount.name for mount, _ in parts), workers.map(run, parts, "Reconstructing"), strict=True))
    for name, result in results.items():
        for warning in result.report["warnings"]:
            record.warn(warning if warning in record.warnings else f"mount {name!r}: {warning}")
    return Result(record.report(folder), mounts=results)


def _run_part(
    rays: Rays, default: Grid, settings: Settings, workers: Workers, record: Record, folder: Path | None
) -> Result:
    grid, stream = settings.grid(default), Tally(rays.stream)
    with record.timed("reconstruct"):
        volume = solve(Rays(stream, rays.geometry), grid, settings, workers, record)
    stream.enter(record)
    record.files["volume.tif"] = partial(write_volume, volume=volume, grid=grid)
    record.files["preview.png"] = partial(report.preview, volume=volume, grid=grid)
    return Result(record.report(folder), (volume, grid, rays.geometry))
