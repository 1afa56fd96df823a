"""What is known of the part beforehand."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdrcore.errors import InputError
from hdrcore.hardening.calibration import Calibration, read_calibration
from hdrcore.io.meshes import read_and_mend
from hdrcore.io.series import locate
from hdrcore.meshes.mesh import Mesh
from hdrcore.physics.materials import attenuation
from hdrcore.pipeline.opening.scan import Scan


class Cad(NamedTuple):
    """A CAD model in mm, and the file and unit that it came in."""

    mesh: Mesh
    path: Path
    unit: str


@dataclass(frozen=True)
class Part:
    """The `[part]` table, with its files read."""

    cad: Cad | None = None
    material: str | None = None
    attenuation: float | None = None
    calibration: Calibration | None = None


def read_part(scan: Scan, stored: Path | None) -> Part:
    """Read the part's files, so that a fault in them shows before the long work. `stored` is a calibration."""
    table, folder, cad, calibration = scan.file.part, scan.path.parent, None, None
    if table.material:
        attenuation(table.material, np.array([60.0]))
    if table.cad:
        path, unit = locate(table.cad, folder), table.cad_unit or "mm"
        mesh, repairs = read_and_mend(path, unit)
        cad = Cad(mesh, path, unit)
        scan.inputs.append(path)
        scan.warnings += repairs
    if stored := stored or (locate(table.calibration, folder) if table.calibration else None):
        read = read_calibration(stored)
        scan.inputs.append(stored)
        theirs, ours = {r.kv for r in read.responses if r.kv}, {e.kv for e in scan.exposures if e.kv}
        if theirs and ours and theirs != (ours if len(read.responses) > 1 else {max(ours)}):
            listed = [", ".join(f"{kv:g}" for kv in sorted(voltages)) for voltages in (theirs, ours)]
            raise InputError(f"{stored}: was made at {listed[0]} kV, but this scan is at {listed[1]} kV")
        calibration = replace(read, attenuation=table.attenuation or read.attenuation, source="file")
    return Part(cad, table.material, table.attenuation, calibration)
