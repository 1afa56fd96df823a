"""Writing line integrals as a scan of their own."""

from pathlib import Path
from typing import Any

from hdrcore.io.output import REPORT, staged
from hdrcore.io.scanfile import check_scan
from hdrcore.io.volumes import write_stacks
from hdrcore.pipeline.prepare import Tally, fused, start_record
from hdrcore.pipeline.scan import naming, open_scan
from hdrcore.threads import Workers


def export_fused(path: Path, out: Path, fusion: str, overwrite: bool, workers: Workers) -> dict[str, Any]:
    """Write a scan's fused projections and weights, with a scan file for them, and return the report."""
    scan = open_scan(path)
    record = start_record(scan)
    with staged(out, ["projections.tif", "weights.tif", "scan.toml", REPORT], overwrite, scan.inputs) as folder:
        with naming(scan.path), record.timed("fuse"):
            stream = Tally(fused(scan, fusion, workers, record))
            names = [folder / "projections.tif", folder / "weights.tif"]
            write_stacks(names, workers.each(stream.read, range(stream.shape[0]), "Fusing"), stream.shape)
        stream.enter(record)
        geometry = {key: value for key, value in record.geometry.items() if key not in ("detector", "rotate_images")}
        exposure: dict[str, Any] = {"images": "projections.tif", "values": "line-integrals", "weights": "weights.tif"}
        exposure["kv"] = max((e.kv for e in scan.exposures if e.kv), default=None)
        tables = scan.file.tables() | {"geometry": geometry, "exposure": [exposure]}
        check_scan(tables, scan.path).write(folder / "scan.toml")
        record.settings["fusion"] = fusion
        return record.report(folder)
