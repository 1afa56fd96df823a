"""Writing line integrals as a scan of their own."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import at_rest
from hdrcore.io.output import REPORT, staged
from hdrcore.io.scanfile import check_scan
from hdrcore.io.volumes import write_stacks
from hdrcore.pipeline.multiscan import is_multiscan, stitched
from hdrcore.pipeline.prepare import Tally, fused, start_record
from hdrcore.pipeline.scan import describe_angles, naming, open_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.threads import Workers


def export(
    path: Path, out: Path, settings: Settings, overwrite: bool, workers: Workers, must_stitch: bool = False
) -> dict[str, Any]:
    """Write a scan's fused and stitched projections and weights, with a scan file for them; return the report."""
    scan = open_scan(path)
    if must_stitch and not is_multiscan(scan):
        raise InputError(f"{scan.path}: no exposure has a table_shift, so there is nothing to stitch")
    record = start_record(scan)
    with staged(out, ["projections.tif", "weights.tif", "scan.toml", REPORT], overwrite, scan.inputs) as folder:
        with naming(scan.path), record.timed("fit"):
            if is_multiscan(scan):
                composite = stitched(scan, settings, workers, record)
                stream, geometry = Tally(composite), _table(composite.geometry, composite.angles)
            else:
                stream = Tally(fused(scan, settings, workers, record))
                geometry = {
                    k: v for k, v in record.geometry.items() if k not in ("detector", "rotate_images", "mirror_images")
                }
        with record.timed("write"):
            names = [folder / "projections.tif", folder / "weights.tif"]
            write_stacks(names, workers.each(stream.read, range(stream.shape[0]), "Writing"), stream.shape)
        stream.enter(record)
        exposure: dict[str, Any] = {"images": "projections.tif", "values": "line-integrals", "weights": "weights.tif"}
        exposure["kv"] = max((e.kv for e in scan.exposures if e.kv), default=None)
        tables = scan.portable_tables() | {"geometry": geometry | {"angle_unit": "degrees"}, "exposure": [exposure]}
        check_scan(tables, scan.path).write(folder / "scan.toml")
        record.settings |= {"fusion": settings.fusion, "bin": settings.bin, "skip": list(settings.skip)}
        return record.report(folder)


def _table(geometry: Geometry, angles: np.ndarray) -> dict[str, Any]:
    """Return the `[geometry]` of an upright circular scan."""
    rig = at_rest(geometry[0])
    (x, y, z), down, across = rig.centre[0].tolist(), -float(rig.row_step[0, 2]), float(rig.column_step[0, 0])
    near = -float(rig.source[0, 1])
    beam = {"beam": "parallel"} if rig.parallel else {"source_to_axis": near, "source_to_detector": near + max(y, 0)}
    offsets = {"axis_offset": -x / across, "axis_tilt": 0.0, "row_offset": z / down}
    return {**beam, "pixel": [down, across], "angles": describe_angles(angles), **offsets}
