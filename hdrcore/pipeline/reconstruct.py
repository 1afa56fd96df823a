"""The whole way from a scan file to a volume."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore import report
from hdrcore.errors import check_choice
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import Coverage
from hdrcore.io.output import REPORT, staged
from hdrcore.io.volumes import write_volume
from hdrcore.jit.simd import available_paths
from hdrcore.pipeline.prepare import Tally, aligned, fused, start_record
from hdrcore.pipeline.scan import naming, open_scan
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.reconstruction.filtering import WINDOWS
from hdrcore.threads import Progress, Workers


@dataclass(frozen=True)
class Result:
    """A reconstruction: `volume` is `[z, y, x]` in 1/mm on `grid`, and `report` is what report.json holds."""

    volume: np.ndarray
    grid: Grid
    geometry: Geometry
    report: dict[str, Any]


def reconstruct(
    scan: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    method: str = "fdk",
    shape: Sequence[int] | None = None,
    voxel: float | None = None,
    filter: str = "ramp",
    fusion: str = "curve",
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Do all that `hdrcore reconstruct` does; docs/commands.md describes the arguments."""
    check_choice("method", method, ["fdk"])
    check_choice("filter", filter, WINDOWS)
    workers = Workers.of(threads, progress)
    opened = open_scan(scan)
    record = start_record(opened)
    names = ["volume.tif", "preview.png", REPORT]
    with nullcontext() if out is None else staged(Path(out), names, overwrite, opened.inputs) as folder:
        with naming(opened.path), record.timed("fit"):
            stream = Tally(fused(opened, fusion, workers, record))
            geometry = aligned(opened, stream, workers, record)
        grid = geometry.default_grid(voxel)
        grid = grid if shape is None else Grid(shape, grid.voxel, grid.centre)
        if (arc := Coverage.of(geometry.angles).degrees) < 179:
            record.warn(f"the views cover only {arc:.0f} degrees, too few for FDK")
        with naming(opened.path), record.timed("reconstruct"):
            volume = fdk_stream(stream, geometry, grid, filter, workers)
        stream.enter(record)
        record.settings |= {"method": method, "filter": filter, "fusion": fusion, "threads": workers.threads}
        record.settings |= {"shape": list(grid.shape), "voxel": grid.voxel, "vector_path": available_paths()[0]}
        record.files["volume.tif"] = partial(write_volume, volume=volume, grid=grid)
        record.files["preview.png"] = partial(report.preview, volume=volume, grid=grid)
        return Result(volume, grid, geometry, record.report(folder))
