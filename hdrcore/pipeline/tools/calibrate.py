"""Making a calibration of beam hardening for the next parts of a series."""

from pathlib import Path
from typing import Any

from hdrcore.errors import InputError
from hdrcore.io.output import REPORT, staged
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.steps import fit_scan
from hdrcore.pipeline.fitting.summary import record_scan, record_table
from hdrcore.pipeline.opening.arguments import checked
from hdrcore.pipeline.opening.part import read_part
from hdrcore.pipeline.opening.scan import naming
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import opened_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.threads import Workers


def calibrate(settings: Settings, out: Path, workers: Workers) -> dict[str, Any]:
    """Write calibration.json and its plot, and return the report."""
    settings = checked(settings)
    scan = opened_scan(settings.scan)
    record = Record()
    if scan.file.mount or settings.hardening == "none":
        raise InputError(f"{scan.path}: a calibration needs a scan of one part, and a monotone or polynomial curve")
    scan.file = scan.file.model_copy(update={"part": scan.file.part.model_copy(update={"calibration": None})})
    with staged(out, ["calibration.json", "calibration.png", REPORT], settings.overwrite, scan.inputs) as folder:
        with naming(scan.path), record.timed("fit"):
            description = fit_scan(Fitting(scan, settings, workers), read_part(scan, None))
            table = description.tables[0]
            hardening = table.hardening
            if hardening is None:
                causes = [*table.notes, *(str(check.advice) for check in table.checks)]
                raise InputError(
                    "; ".join(causes) or 'a calibration needs `cad` or `material` under [part]; "auto" will do'
                )
        record_scan(description, scan, record)
        record_table(description, table, record)
        record.files["calibration.json"] = hardening.calibration.write
        return record.report(folder)
