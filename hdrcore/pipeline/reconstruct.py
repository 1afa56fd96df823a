"""The whole way from a scan file to a volume."""

from collections.abc import Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

from hdrcore import report
from hdrcore.geometry import Grid
from hdrcore.io.output import REPORT, staged
from hdrcore.io.volumes import write_volume
from hdrcore.jit.simd import available_paths
from hdrcore.layouts.mounts import Mount
from hdrcore.pipeline.methods import by_fdk, by_iteration
from hdrcore.pipeline.mounts import split
from hdrcore.pipeline.multiscan import is_multiscan, stitched
from hdrcore.pipeline.part import Part, calibrated, linearised, placed, read_part
from hdrcore.pipeline.prepare import Tally, aligned, fused, start_record
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.result import Result
from hdrcore.pipeline.scan import Scan, naming, open_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.pipeline.shapes import by_shape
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
        return _run(opened, settings, None if calibration is None else Path(calibration), workers, folder)


def _run(scan: Scan, settings: Settings, calibration: Path | None, workers: Workers, folder: Path | None) -> Result:
    record = start_record(scan)
    record.settings |= {"fusion": settings.fusion, "bin": settings.bin, "hardening": settings.hardening}
    part = read_part(scan, calibration, record)
    if is_multiscan(scan) or not (scan.file.mount or settings.find_mounts):
        with record.timed("fit"):
            rays = whole_rays(scan, settings, workers, record)
        return _run_part(rays, rays.geometry.default_grid(settings.voxel), part, settings, workers, record, folder)
    with record.timed("fit"):
        stream = Tally(fused(scan, settings, workers, record))
        values, weights = stream.load(workers)
        stream.enter(record)
        tables = split(scan, ArrayStream(values, stream.shape, weights), settings.bin, workers, record)
    return _run_mounts(tables, part, settings, workers, record, folder)


def whole_rays(scan: Scan, settings: Settings, workers: Workers, record: Record) -> Rays:
    """Return the corrected, fused, stitched and aligned rays of a scan of one part."""
    if is_multiscan(scan):
        composite = stitched(scan, settings, workers, record)
        return Rays(composite, composite.geometry)
    return aligned(scan, fused(scan, settings, workers, record), settings, workers, record)


def _run_mounts(
    tables: list[tuple[Mount, Rays]],
    part: Part,
    settings: Settings,
    workers: Workers,
    record: Record,
    folder: Path | None,
) -> Result:
    """Reconstruct the tables side by side, each with its share of the threads."""
    each = Workers(max(1, workers.threads // len(tables)))

    def run(table: tuple[Mount, Rays]) -> Result:
        mount, rays = table
        own = Record(deepcopy(record.geometry) | mount._asdict(), dict(record.settings), warnings=list(record.warnings))
        default = rays.geometry.default_grid(settings.voxel)
        side = max(1, round(2 * mount.radius / default.voxel))
        if folder:
            (folder / mount.name).mkdir()
        grid = Grid((default.shape[0], side, side), default.voxel, default.centre)
        return _run_part(rays, grid, part, settings, each, own, folder and folder / mount.name)

    with record.timed("reconstruct"):
        results = dict(
            zip((mount.name for mount, _ in tables), workers.map(run, tables, "Reconstructing"), strict=True)
        )
    for name, result in results.items():
        for warning in result.report["warnings"]:
            record.warn(warning if warning in record.warnings else f"mount {name!r}: {warning}")
    return Result(record.report(folder), mounts=results)


def _run_part(
    rays: Rays, default: Grid, part: Part, settings: Settings, workers: Workers, record: Record, folder: Path | None
) -> Result:
    with record.timed("fit"):
        part = placed(part, rays, workers, record)
        part = (
            replace(part, calibration=None)
            if settings.hardening == "none"
            else calibrated(part, rays, settings, workers, record)
        )
    grid, stream = settings.grid(default), Tally(linearised(part, rays).stream)
    rays, surface, unseen = Rays(stream, rays.geometry), None, None
    record.settings |= {"method": settings.method, "shape": list(grid.shape), "voxel": grid.voxel}
    record.settings |= {"centre": list(grid.centre), "threads": workers.threads, "vector_path": available_paths()[0]}
    with record.timed("reconstruct"):
        if settings.method == "fdk":
            volume = by_fdk(rays, grid, settings, workers, record)
        elif settings.method in ("hull", "hull-voxel"):
            volume, surface, unseen = by_shape(rays, grid, part, settings, workers, record)
        else:
            volume = by_iteration(rays, grid, part, settings, workers, record)
    stream.enter(record)
    record.files["volume.tif"] = partial(write_volume, volume=volume, grid=grid)
    record.files.setdefault("preview.png", partial(report.preview, volume=volume, grid=grid))
    return Result(record.report(folder, values=_meaning(record)), (volume, grid, rays.geometry), None, surface, unseen)


def _meaning(record: Record) -> str:
    """Return what the volume's values mean."""
    if hardening := record.fits.get("hardening"):
        return (
            f"1/mm, free of beam hardening: solid material is {hardening['attenuation']:.5g} and air is 0, so a value "
            "over that is the share of material in a voxel. Other materials are not to scale."
        )
    scale = record.fits.get("fusion", {}).get("scale", "the scan")
    return f"Linear attenuation in 1/mm, for the spectrum of {scale}. Beam hardening is not corrected."
