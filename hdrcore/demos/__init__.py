"""Demonstrations: each simulates a scan, writes it as scanner files, and reconstructs it from those."""

from importlib import import_module
from pathlib import Path
from typing import Any

from hdrcore.demos.case import Case, Options
from hdrcore.errors import check_choice
from hdrcore.io.output import REPORT, staged
from hdrcore.threads import Workers

CASES = ("casting", "mounted", "multiscan")


def simulate(name: str, out: Path, options: Options, overwrite: bool, workers: Workers) -> Path:
    """Write a case's scan into `out`, and return its scan file."""
    case = _case(name, options)
    with staged(out, ["scan.toml"], overwrite) as folder:
        case.write(folder, workers)
    return out / "scan.toml"


def demo(name: str, out: Path, options: Options, overwrite: bool, workers: Workers) -> dict[str, Any]:
    """Write a case's scan into `out/scan`, and its results into `out`. Return the report."""
    case = _case(name, options)
    with staged(out, ["scan", "volume.tif", "preview.png", REPORT], overwrite) as folder:
        (folder / "scan").mkdir()
        case.write(folder / "scan", workers)
        return case.show(folder / "scan" / "scan.toml", folder, workers)


def _case(name: str, options: Options) -> Case:
    check_choice("case", name, CASES)
    return import_module(f"hdrcore.demos.{name}").Demo(options)
