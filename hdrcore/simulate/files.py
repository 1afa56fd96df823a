"""Simulated scans, written as a scanner would write them."""

from pathlib import Path
from typing import Any

import tifffile

from hdrcore.simulate.scanner import Scanner
from hdrcore.threads import Workers

_SATURATION = 4000 / 4096  # The share of the detector's range that the scan file states as saturated.


def write_exposures(
    scanner: Scanner, folder: Path, workers: Workers, prefix: str = "", flats: bool = True
) -> list[dict[str, Any]]:
    """Write a folder of 16-bit TIFFs and a flat for each tube setting, and return their `[[exposure]]` tables."""
    voltages = [tube.kv for tube in scanner.tubes]
    names = []
    for number, kv in enumerate(voltages, 1):
        suffix = f"-{number}" if voltages.count(kv) > 1 else ""
        names.append(f"{prefix}{kv:g}kv{suffix}")
    for name, flat in zip(names, scanner.flats(), strict=True):
        (folder / name).mkdir(parents=True)
        if flats:
            tifffile.imwrite(folder / f"flat-{name}.tif", flat, metadata=None)
    tifffile.imwrite(folder / "dark.tif", scanner.dark(), metadata=None)

    def write(view: int) -> None:
        for name, image in zip(names, scanner.counts(view), strict=True):
            tifffile.imwrite(folder / name / f"view_{view:04d}.tif", image, metadata=None)

    workers.map(write, range(len(scanner.geometry)), "Simulating")
    shared = {"dark": "dark.tif", "saturation": round(2**scanner.detector.bits * _SATURATION)}
    return [
        {"images": f"{name}/*.tif", "kv": kv, "flat": f"flat-{name}.tif" if flats else None, **shared}
        for name, kv in zip(names, voltages, strict=True)
    ]
