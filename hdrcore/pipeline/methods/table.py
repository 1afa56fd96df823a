"""From the rays of one part to its result."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdrcore.checks.inputs import check_inputs
from hdrcore.checks.volume import Circumstances, judge_volume
from hdrcore.coarse.evidence import Evidence
from hdrcore.errors import InputError
from hdrcore.frames import Rays, Tally, tallied
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.helix import Helix
from hdrcore.io.volumes import NAMES, Planes
from hdrcore.io.volumes.common import MOST_SIDE, MOST_VOXELS
from hdrcore.io.volumes.dicom import MOST_DICOM_SIDE
from hdrcore.iterative.iteration import memory_needed
from hdrcore.jit.simd import available_paths
from hdrcore.memory import PROGRAM_BYTES, require
from hdrcore.meshes.mesh import Mesh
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


class _Made(NamedTuple):
    """What a method gives: a volume, the tally of its views, and the value of solid material if that is known.

    `modelled` is all that an iterative method has put in the rays' way. The hull methods add a surface, and the voxels
    that were not seen.
    """

    volume: Planes
    tally: Tally
    level: float | None
    modelled: tuple[np.ndarray, Grid] | None = None
    surface: Mesh | None = None
    unseen: np.ndarray | None = None


def run_table(
    found: Description, table: Turntable, evidence: Evidence, settings: Settings, resources: Resources, record: Record
) -> Result:
    """Reconstruct one table's part, check it, and write it."""
    rays = evidence.rays
    helix = Helix.of(rays.geometry) if settings.method == "fdk" else None
    grid = _grid_of(table, rays, helix, settings)
    check_fits(rays.geometry, grid, settings, resources)
    record_table(found, table, record)
    resources = replace(resources, digest=fingerprint([], resources.digest, record.fits))
    record.settings |= {"method": settings.method, "shape": list(grid.shape), "voxel": grid.voxel}
    record.settings |= {"centre": list(grid.centre), "threads": resources.workers.threads, "memory": resources.memory}
    record.settings |= {"format": settings.format, "vector_path": available_paths()[0]}

    if settings.preview and not helix:
        rays = preview_rays(found, table, grid) or rays
    with record.timed("reconstruct"):
        made = _reconstructed(found, table, rays, grid, settings, resources, record)
    views = (
        views_read(rays, helix, grid) if helix else len(rays.geometry)
    )  # On a helix, only those that reach the grid.
    record.count_invalid(made.tally.counts, (views, *rays.geometry.detector), settings.method in BOUNDED)

    about = {"name": record.settings["name"], "serial": found.part.serial, "material": ", ".join(found.part.materials)}
    about["kv"] = max(filter(None, found.positions[0].stack.voltages), default=None)
    if table.maps:
        with record.timed("maps"):
            kept = made.volume.nbytes if isinstance(made.volume, np.ndarray) else 0
            add_maps(found, table, grid, settings, replace(resources, memory=resources.memory - kept), record, about)

    known = replace(_circumstances(found, table, settings, made.modelled, views), of_fits=tuple(record.checks))
    with _stored_meanwhile(made.volume, grid, about, settings, resources, record), record.timed("check"):
        share = resources.share(made.volume)
        checks, quality, residual = judge_volume(evidence, made.volume, grid, made.tally, known, share)
        record.check(*checks, check_inputs(resources.stamps))
        if residual:
            record.files["residual.png"] = partial(residual_figure, residual=residual[0], coarse=residual[1])
    values = meaning_of_values(found, table, made.level)
    report = record.report(resources.folder, values=values, **record.verdict(), quality=quality.describe())
    result = Result(report, (made.volume, grid, rays.geometry), None, made.surface, made.unseen)
    result._model = found.part.cad.mesh if found.part.cad else None
    return result


def _grid_of(table: Turntable, rays: Rays, helix: Helix | None, settings: Settings) -> Grid:
    """Return the grid that was asked for. By default it holds a mount's circle, or a helix's whole slices."""
    grid = rays.geometry.default_grid(settings.voxel)
    if table.segment:
        side = max(1, round(2 * table.segment.mount.radius / grid.voxel))
        grid = Grid((grid.shape[0], side, side), grid.voxel, grid.centre)
    return chosen_grid(settings, whole_grid(rays, helix, grid) if helix else grid)


def _reconstructed(
    found: Description,
    table: Turntable,
    rays: Rays,
    grid: Grid,
    settings: Settings,
    resources: Resources,
    record: Record,
) -> _Made:
    level = table.hardening.calibration.attenuation if table.hardening else None
    if settings.method == "fdk":
        return _Made(*by_fdk(rays, grid, settings, resources, record), level)
    if settings.method in ("hull", "hull-voxel"):
        stream, tally = tallied(rays.stream)
        counted = Rays(stream, rays.geometry)
        shape, surface, unseen, level = by_shape(counted, grid, table, found.part, settings, resources.workers, record)
        return _Made(shape, tally, level, (shape, grid), surface, unseen)
    solid = level or found.part.attenuation
    volume, tally, modelled = by_iteration(rays, grid, table, solid, settings, resources, record)
    return _Made(volume, tally, level, modelled)


@contextmanager
def _stored_meanwhile(
    volume: Planes, grid: Grid, about: dict[str, Any], settings: Settings, resources: Resources, record: Record
) -> Iterator[None]:
    """Write the volume, if there is a folder, while the block runs and then the pictures are drawn."""
    if (folder := resources.folder) is None:
        yield
        return
    shown = thumbnail(volume, grid, resources.share(volume)) if resources.cluster else (volume, grid)
    record.files.setdefault("preview.png", partial(preview, volume=shown[0], grid=shown[1]))
    write = resources.writer(volume, grid, settings.format, about)

    def store() -> None:
        write(folder / NAMES[settings.format])
        if not settings.preview:
            record.page = partial(_write_page, slice_stacks(*shown))

    with pool_of(1) as aside:
        stored = aside.submit(store)
        yield
        record.write(folder)
        with record.timed("write"):
            stored.result()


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
        axis_stated=not (axis_error or found.stitching or table.segment),
        axis_error=axis_error and axis_error / found.bin,
        views_read=views_read,
        stacks=[{levels.exposure.name: levels.sampled() for levels in own} for own in stacks],
    )


def _write_page(slices: dict[str, Any], path: Path, report: dict[str, Any]) -> None:
    write_page(path, report["settings"]["name"], report, sorted(path.parent.iterdir()), slices=slices)
