"""From the rays of one part to its result."""

import math
from dataclasses import replace
from functools import partial

from hdrcore import report
from hdrcore.errors import InputError
from hdrcore.geometry import Geometry, Grid
from hdrcore.io.volumes import NAMES, Planes, write_volume
from hdrcore.jit.simd import available_paths
from hdrcore.memory import require
from hdrcore.pipeline.analytic import by_fdk
from hdrcore.pipeline.doubts import doubt_grid, doubt_values
from hdrcore.pipeline.methods import by_iteration
from hdrcore.pipeline.part import Part, calibrated, linearised, placed
from hdrcore.pipeline.prepare import Tally
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.resources import OVERHEAD, Resources
from hdrcore.pipeline.result import Result
from hdrcore.pipeline.settings import Settings
from hdrcore.pipeline.shapes import by_shape
from hdrcore.preprocess.survey import survey
from hdrcore.reconstruction.iteration import memory_needed
from hdrcore.stream import Rays

MOST_SIDE, MOST_VOXELS = 65_536, 1 << 42

_VOLUMES_HELD = {"art": 4, "sart": 7, "cgls": 7, "bayes": 14, "hull": 16, "hull-voxel": 20}


def check_fits(geometry: Geometry, grid: Grid, settings: Settings, resources: Resources) -> None:
    """Refuse a volume that is past the limits, or a method that cannot stream and will not fit."""
    if max(grid.shape) > MOST_SIDE or math.prod(grid.shape) > MOST_VOXELS:
        raise InputError(
            f"a volume of {' x '.join(map(str, grid.shape))} is past the limit of {MOST_SIDE} a side "
            f"and {MOST_VOXELS:.1e} voxels; check --voxel and --shape"
        )
    if settings.bin > 1 and geometry.detector[1] < 4:
        raise InputError(f"bin = {settings.bin} leaves under four columns")
    if settings.method != "fdk":
        needed = OVERHEAD + memory_needed(geometry, grid, _VOLUMES_HELD[settings.method])
        require(
            needed,
            settings.method,
            "raise --memory, use --bin or a larger --voxel, or use fdk, which streams",
            resources.memory,
        )


def run_single(
    rays: Rays, default: Grid, part: Part, settings: Settings, resources: Resources, record: Record
) -> Result:
    """Linearise, reconstruct, and write."""
    grid, workers = settings.grid(default), resources.workers
    check_fits(rays.geometry, grid, settings, resources)
    with record.timed("fit"):
        seen = survey(rays, workers, views=5)
        doubt_values(seen, record)
        doubt_grid(seen, grid, settings.method, record)
        part = placed(part, rays, workers, record)
        part = (
            replace(part, calibration=None)
            if settings.hardening == "none"
            else calibrated(part, rays, settings, workers, record)
        )
    rays, surface, unseen = linearised(part, rays), None, None
    record.settings |= {"method": settings.method, "shape": list(grid.shape), "voxel": grid.voxel}
    record.settings |= {"centre": list(grid.centre), "threads": workers.threads, "memory": resources.memory}
    record.settings |= {"format": settings.format, "vector_path": available_paths()[0]}
    volume: Planes
    with record.timed("reconstruct"):
        if settings.method == "fdk":
            volume = by_fdk(rays, grid, settings, resources, record)
        else:
            counted = Rays(stream := Tally(rays.stream), rays.geometry)
            if settings.method in ("hull", "hull-voxel"):
                volume, surface, unseen = by_shape(counted, grid, part, settings, workers, record)
            else:
                volume = by_iteration(counted, grid, part, settings, workers, record)
            stream.enter(record)
    record.files[NAMES[settings.format]] = partial(
        write_volume, volume=volume, grid=grid, kind=settings.format, room=resources.room
    )
    record.files.setdefault("preview.png", partial(report.preview, volume=volume, grid=grid))
    return Result(
        record.report(resources.folder, values=_meaning(record)), (volume, grid, rays.geometry), None, surface, unseen
    )


def _meaning(record: Record) -> str:
    """Return what the volume's values mean."""
    if hardening := record.fits.get("hardening"):
        return (
            f"1/mm, free of beam hardening: solid material is {hardening['attenuation']:.5g} and air is 0, so a value "
            "over that is the share of material in a voxel. Other materials are not to scale."
        )
    scale = record.fits.get("fusion", {}).get("scale", "the scan")
    return f"Linear attenuation in 1/mm, for the spectrum of {scale}. Beam hardening is not corrected."
