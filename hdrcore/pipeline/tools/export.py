"""Writing line integrals as a scan of their own."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.frames import tallied
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import at_rest
from hdrcore.io.output import REPORT, staged
from hdrcore.io.scanfile import scan_text
from hdrcore.io.volumes import write_stacks
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description
from hdrcore.pipeline.fitting.steps import ALIGNMENT, PROJECTIONS, fit_scan
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.fitting.summary import record_scan
from hdrcore.pipeline.opening.arguments import checked
from hdrcore.pipeline.opening.part import Part
from hdrcore.pipeline.opening.scan import OpenScan, describe_angles, naming
from hdrcore.pipeline.opening.vectors import table_of
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import opened_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.threads import Workers


def export(settings: Settings, out: Path, workers: Workers, must_stitch: bool = False) -> dict[str, Any]:
    """Write a scan's fused and stitched projections and weights, with a scan file for them; return the report."""
    settings = checked(settings)
    scan = opened_scan(settings.scan)
    record = Record()
    if must_stitch and not scan.is_multiscan:
        raise InputError(f"{scan.path}: no exposure has a table_shift, so there is nothing to stitch")
    with staged(
        out, ["projections.tif", "weights.tif", "scan.toml", REPORT], settings.overwrite, scan.inputs
    ) as folder:
        with naming(scan.path), record.timed("fit"):
            # The scan that is written has no header, so what that leaves open is settled now.
            align = scan.header is not None and not scan.file.mount
            steps = PROJECTIONS + ALIGNMENT if align else PROJECTIONS
            description = fit_scan(Fitting(scan, settings, workers), Part(), steps)
        record_scan(description, scan, record)
        stream, tally = tallied(build_rays(description, description.tables[0]).stream)
        geometry = (
            _table(description.tables[0].geometry)
            if description.stitching
            else _keys(description, scan, record, folder)
        )
        with record.timed("write"):
            names = [folder / "projections.tif", folder / "weights.tif"]
            write_stacks(names, workers.each(stream.read, range(stream.shape[0]), "Writing"), stream.shape)
        record.count_invalid(tally.counts, stream.shape)
        exposure: dict[str, Any] = {"images": "projections.tif", "values": "line-integrals", "weights": "weights.tif"}
        if kv := max((e.kv for e in scan.exposures if e.kv), default=None):
            exposure["kv"] = kv
        tables = scan.portable_tables() | {"geometry": geometry, "exposure": [exposure]}
        (folder / "scan.toml").write_text(scan_text(tables), encoding="utf-8")
        record.settings |= {"fusion": settings.fusion, "bin": settings.bin, "skip": list(settings.skip)}
        return record.report(folder)


def _keys(description: Description, scan: OpenScan, record: Record, folder: Path) -> dict[str, Any]:
    """Return the `[geometry]` of the images once they are turned, and write the tables that it names."""
    stated = scan.file.geometry
    mirrored = description.sense == "images mirrored"
    keys: dict[str, Any] = record.geometry | {"angle_unit": "degrees", "mirror_images": mirrored}
    for key in ("detector", "rotate_images", "calibration", "vectors", "view_shifts"):
        keys.pop(key, None)
    for (
        key,
        error,
    ) in description.errors.items():  # What the views show is found again; what only the header knew is kept.
        if key == "detector_slant":
            keys.pop(key, None)
        elif error is not None or not keys[key]:
            keys[key] = "auto"
    if mirrored:
        keys |= {
            key: -keys[key] for key in ("axis_offset", "axis_tilt", "detector_slant") if type(keys.get(key)) is float
        }
    if scan.departures is not None:
        np.savetxt(folder / "vectors.txt", table_of(description.tables[0].geometry), "%.12g")
        keys = {"beam": stated.beam, "refine": stated.refine, "vectors": "vectors.txt"}
    if scan.shifts is not None:
        np.savetxt(folder / "shifts.txt", scan.shifts * (-1 if mirrored else 1, 1), "%.6f", header="across down")
        keys["view_shifts"] = "shifts.txt"
    return keys


def _table(geometry: Geometry) -> dict[str, Any]:
    """Return the `[geometry]` of an upright circular scan."""
    rig = at_rest(geometry[0])
    angles = np.unwrap(geometry.angles, period=360)
    x, y, z = rig.centre[0].tolist()
    down = -float(rig.row_step[0, 2])
    across = float(rig.column_step[0, 0])
    to_axis = -float(rig.source[0, 1])
    beam = (
        {"beam": "parallel"} if rig.parallel else {"source_to_axis": to_axis, "source_to_detector": to_axis + max(y, 0)}
    )
    offsets = {"axis_offset": -x / across, "axis_tilt": 0.0, "row_offset": z / down}
    return {**beam, "pixel": [down, across], "angles": describe_angles(angles), "angle_unit": "degrees", **offsets}
