"""Making a calibration for the next parts of a series."""

from pathlib import Path
from typing import Any

from hdrcore.errors import InputError
from hdrcore.io.output import REPORT, staged
from hdrcore.pipeline.multiscan import whole_rays
from hdrcore.pipeline.part import calibrated, placed, read_part
from hdrcore.pipeline.prepare import start_record
from hdrcore.pipeline.scan import naming, open_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.threads import Workers


def calibrate(path: Path, out: Path, settings: Settings, overwrite: bool, workers: Workers) -> dict[str, Any]:
    """Write calibration.json and its plot, and return the report."""
    scan = open_scan(path)
    if scan.file.mount or settings.hardening == "none":
        raise InputError(
            f"{scan.path}: a calibration needs a scan of a single part, and a monotone or polynomial curve"
        )
    scan.file = scan.file.model_copy(update={"part": scan.file.part.model_copy(update={"calibration": None})})
    record = start_record(scan)
    with staged(out, ["calibration.json", "calibration.png", REPORT], overwrite, scan.inputs) as folder:
        with naming(scan.path), record.timed("fit"):
            part = read_part(scan, None, record)
            rays = whole_rays(scan, settings, workers, record)
            part = calibrated(placed(part, rays, workers, record), rays, settings, workers, record)
            if part.calibration is None:
                raise InputError("a calibration needs `cad` under [part]; or `material`, and two or more voltages")
        record.files["calibration.json"] = part.calibration.write
        return record.report(folder)
