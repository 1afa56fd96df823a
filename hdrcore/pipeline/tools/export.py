"""Writing line integrals as a scan of their own."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.frames import tallied
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import at_rest
from hdrcore.io.output import REPORT, staged
from hdrcore.io.scanfile import check_scan
from hdrcore.io.volumes import write_stacks
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.steps import PROJECTIONS, fit_scan
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.fitting.summary import record_scan
from hdrcore.pipeline.opening.arguments import checked
from hdrcore.pipeline.opening.part import Part
from hdrcore.pipeline.opening.scan import describe_angles, naming, open_scan
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.threads import Workers


def export(settings: Settings, out: Path, workers: Workers, must_stitch: bool = False) -> dict[str, Any]:
    """Write a scan's fused and stitched projections and weights, with a scan file for them; return the report."""
    settings, scan, record = checked(settings), open_scan(settings.scan), Record()
    if must_stitch and not scan.is_multiscan:
        raise InputError(f"{scan.path}: no exposure has a table_shift, so there is nothing to stitch")
    with staged(
        out, ["projections.tif", "weights.tif", "scan.toml", REPORT], settings.overwrite, scan.inputs
    ) as folder:
        with naming(scan.path), record.timed("fit"):
            found = fit_scan(Fitting(scan, settings, workers), Part(), PROJECTIONS)
        record_scan(found, scan, record)
        stream, tally = tallied(build_rays(found, found.tables[0]).stream)
        geometry = {k: v for k, v in record.geometry.items() if k not in ("detector", "rotate_images", "mirror_images")}
        geometry |= {k: v for k, v in scan.portable_tables()["geometry"].items() if k == "view_shifts"}
        geometry.pop("calibration", None)  # Its values are written out, for images that are already turned.
        if found.stitching:
            geometry = _table(found.tables[0].geometry)
        with record.timed("write"):
            names = [folder / "projections.tif", folder / "weights.tif"]
            write_stacks(names, workers.each(stream.read, range(stream.shape[0]), "Writing"), stream.shape)
        record.count_invalid(tally.counts, stream.shape)
        exposure: dict[str, Any] = {"images": "projections.tif", "values": "line-integrals", "weights": "weights.tif"}
        exposure["kv"] = max((e.kv for e in scan.exposures if e.kv), default=None)
        tables = scan.portable_tables() | {"geometry": geometry | {"angle_unit": "degrees"}, "exposure": [exposure]}
        check_scan(tables, scan.path).write(folder / "scan.toml")
        record.settings |= {"fusion": settings.fusion, "bin": settings.bin, "skip": list(settings.skip)}
        return record.report(folder)


def _table(geometry: Geometry) -> dict[str, Any]:
    """Return the `[geometry]` of an upright circular scan."""
    rig, angles = at_rest(geometry[0]), np.unwrap(geometry.angles, period=360)
    (x, y, z), down, across = rig.centre[0].tolist(), -float(rig.row_step[0, 2]), float(rig.column_step[0, 0])
    near = -float(rig.source[0, 1])
    beam = {"beam": "parallel"} if rig.parallel else {"source_to_axis": near, "source_to_detector": near + max(y, 0)}
    offsets = {"axis_offset": -x / across, "axis_tilt": 0.0, "row_offset": z / down}
    return {**beam, "pixel": [down, across], "angles": describe_angles(angles), **offsets}
