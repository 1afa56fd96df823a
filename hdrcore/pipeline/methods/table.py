"""From the rays of one part to its result."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.checks.inputs import check_inputs
from hdrcore.checks.volume import Circumstances, judge_volume
from hdrcore.coarse.evidence import Evidence
from hdrcore.errors import InputError
from hdrcore.frames import Rays, tallied
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.helix import Helix
from hdrcore.io.volumes import NAMES, Planes
from hdrcore.io.volumes.common import MOST_SIDE, MOST_VOXELS
from hdrcore.io.volumes.dicom import MOST_DICOM_SIDE
from hdrcore.iterative.iteration import memory_needed
from hdrcore.jit.simd import available_paths
from hdrcore.memory import PROGRAM_BYTES, require
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.summary import meaning_of_values, record_table
from hdrcore.pipeline.methods.analytic import by_fdk, preview_rays
from hdrcore.pipeline.methods.helical import views_read, whole_grid
from hdrcore.pipeline.methods.iterative import by_iteration
from hdrcore.pipeline.methods.maps import add_maps
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.methods.shapes import by_shape
from hdrcore.pipeline.opening.arguments import chosen_grid
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.result import Result
from hdrcore.pipeline.settings import BOUNDED, Settings
from hdrcore.report.page import write_page
from hdrcore.report.residuals import residual_figure
from hdrcore.report.slices import preview
from hdrcore.report.stacks import slice_stacks, thumbnail
from hdrcore.streaming.checkpoint import fingerprint
from hdrcore.threads import pool_of

IN_MEMORY = {"art": 4, "hull": 14, "hull-voxel": 14}
"""The methods that cannot stream, and how many volumes and sets of views each holds at most."""


def check_fits(geometry: Geometry, grid: Grid, settings: Settings, resources: Resources) -> None:
    """Refuse a volume that is past the limits, or a method that cannot stream and will not fit."""
    if max(grid.shape) > MOST_SIDE or math.prod(grid.shape) > MOST_VOXELS:
        raise InputError(
            f"a volume of {' x '.join(map(str, grid.shape))} is past the limit of {MOST_SIDE} a side "
            f"and {MOST_VOXELS:.1e} voxels; check --voxel and --shape"
        )
    if settings.format == "dicom" and max(grid.shape[1:]) > MOST_DICOM_SIDE:
        raise InputError(f"slices of over {MOST_DICOM_SIDE} voxels a side are past the limit of DICOM")
    if settings.bin > 1 and geometry.detector[1] < 4:
        raise InputError(f"bin = {settings.bin} leaves under four columns")
    if settings.method in IN_MEMORY:
        needed = PROGRAM_BYTES + memory_needed(geometry, grid, IN_MEMORY[settings.method])
        require(
            needed,
            settings.method,
            "raise --memory, use --bin or a larger --voxel, or use fdk, sart or bayes, which stream",
            resources.memory,
        )


def run_table(
    found: Description, table: Turntable, evidence: Evidence, settings: Settings, resources: Resources, record: Record
) -> Result:
    """Reconstruct one table's part, and write it."""
    rays, workers = evidence.rays, resources.workers
    grid = rays.geometry.default_grid(settings.voxel)
    if table.segment:
        side = max(1, round(2 * table.segment.mount.radius / grid.voxel))
        grid = Grid((grid.shape[0], side, side), grid.voxel, grid.centre)
    if helix := Helix.of(rays.geometry) if settings.method == "fdk" else None:
        grid = whole_grid(rays, helix, grid)
    grid, surface, unseen = chosen_grid(settings, grid), None, None
    check_fits(rays.geometry, grid, settings, resources)
    record_table(found, table, record)
    resources = replace(resources, digest=fingerprint([], resources.digest, record.fits))
    record.settings |= {"method": settings.method, "shape": list(grid.shape), "voxel": grid.voxel}
    record.settings |= {"centre": list(grid.centre), "threads": workers.threads, "memory": resources.memory}
    record.settings |= {"format": settings.format, "vector_path": available_paths()[0]}
    level = table.hardening.calibration.attenuation if table.hardening else None
    volume: Planes
    rough: tuple[np.ndarray, Grid] | None = None
    with record.timed("reconstruct"):
        if settings.method == "fdk":
            quick = preview_rays(found, table, grid) if settings.preview and not helix else None
            volume, tally = by_fdk(quick or rays, grid, settings, resources, record)
        elif settings.method in ("hull", "hull-voxel"):
            stream, tally = tallied(rays.stream)
            counted = Rays(stream, rays.geometry)
            volume, surface, unseen, level = by_shape(counted, grid, table, found.part, settings, workers, record)
            rough = volume, grid
        else:
            solid = level or found.part.attenuation
            volume, tally, rough = by_iteration(rays, grid, table, solid, settings, resources, record)
    # On a helix, only the views that reach the grid were read.
    read = (views_read(rays, helix, grid) if helix else len(rays.geometry), *rays.stream.shape[1:])
    record.count_invalid(tally.counts, read)
    about = {"name": record.settings["name"], "serial": found.part.serial, "material": ", ".join(found.part.materials)}
    about["kv"] = max(filter(None, found.positions[0].stack.voltages), default=None)
    if table.maps:
        with record.timed("maps"):
            kept = volume.nbytes if isinstance(volume, np.ndarray) else 0
            add_maps(found, table, grid, settings, replace(resources, memory=resources.memory - kept), record, about)
    shown = thumbnail(volume, grid, resources.share(volume)) if resources.cluster else (volume, grid)
    record.files.setdefault("preview.png", partial(preview, volume=shown[0], grid=shown[1]))
    write, folder = resources.writer(volume, grid, settings.format, about), resources.folder

    def store(folder: Path) -> None:
        write(folder / NAMES[settings.format])
        if not settings.preview:
            record.page = partial(_write_page, slice_stacks(*shown))

    with pool_of(1) as aside:  # The volume goes to disk while it is checked, and the pictures are drawn.
        stored = aside.submit(store, folder) if folder else None
        with record.timed("check"):
            known = replace(_circumstances(found, table, settings, rough, read[0]), of_fits=record.checks)
            checks, quality, residual = judge_volume(evidence, volume, grid, tally, known)
            record.check(*checks, check_inputs(resources.stamps))
            if residual:
                record.files["residual.png"] = partial(residual_figure, residual=residual[0], coarse=residual[1])
        if folder and stored:
            record.write(folder)
            with record.timed("write"):
                stored.result()
    written = record.report(
        folder, values=meaning_of_values(found, table, level), **record.verdict(), quality=quality.describe()
    )
    result = Result(written, (volume, grid, rays.geometry), None, surface, unseen)
    result._model = found.part.cad.mesh if found.part.cad else None
    return result


def _circumstances(
    found: Description, table: Turntable, settings: Settings, modelled: tuple[np.ndarray, Grid] | None, views_read: int
) -> Circumstances:
    stack = found.positions[0].stack
    stacks = [position.stack.levels for position in found.positions if position.stack.links]
    axis_error = found.errors.get("axis_offset")
    return Circumstances(
        filter=(settings.filter or "ramp") if settings.method == "fdk" else None,
        modelled=modelled,
        bounded=settings.method in BOUNDED,
        air_estimated=(found.stitching.flux.air_from if found.stitching else stack.air_from) == "images",
        filled=bool(table.hardening and table.hardening.model and table.hardening.model.whole),
        linearised=bool(table.hardening),
        shifted=table.shifts is not None,
        axis_error=axis_error and axis_error / found.bin,
        views_read=views_read,
        stacks=[{levels.exposure.name: levels.sampled() for levels in own} for own in stacks],
    )


def _write_page(slices: dict[str, Any], path: Path, report: dict[str, Any]) -> None:
    write_page(path, report["settings"]["name"], report, sorted(path.parent.iterdir()), slices=slices)
