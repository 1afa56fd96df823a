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
from hdrcore.physics.materials import AUTO, MOST_KEV, attenuation
from hdrcore.pipeline.opening.scan import OpenScan


class Cad(NamedTuple):
    """A CAD model in mm, and the file and unit that it came in. A caller's `Mesh` has no file."""

    mesh: Mesh
    path: Path | None = None
    unit: str = "mm"


@dataclass(frozen=True)
class Part:
    """The `[part]` table, with its files read."""

    cad: Cad | None = None
    materials: tuple[str, ...] = ()
    attenuation: float | None = None
    calibration: Calibration | None = None
    serial: str | None = None


def read_part(scan: OpenScan, stored: Path | None) -> Part:
    """Read the part's files, so that a fault in them shows before the long work. `stored` is a calibration."""
    table, folder, cad, calibration = scan.file.part, scan.path.parent, None, None
    materials = _checked(table.material or [], kv := max((e.kv for e in scan.exposures if e.kv), default=150))
    if kv > MOST_KEV and set(materials) - {AUTO}:
        materials = (AUTO,) * len(materials)
        scan.warnings.append(
            f"the attenuation tables end at {MOST_KEV:g} keV, so at {kv:g} kV the material is fitted as "
            '"auto": hardening is corrected, but the values are those of this beam, and not the tables\''
        )
    if scan.model:
        if not scan.model.closed:
            raise InputError("cad must be a closed mesh; read_mesh mends small gaps")
        cad = Cad(scan.model)
    elif table.cad:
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
    return Part(cad, materials, table.attenuation, calibration, table.serial)


def _checked(stated: str | list[str], kv: float) -> tuple[str, ...]:
    """Return the materials, once they are known to exist and to be in order."""
    names = [name.strip() for name in ([stated] if isinstance(stated, str) else stated)]
    named = [name for name in names if name.lower() != AUTO]
    values = [attenuation(name, np.clip([0.55 * kv], 1, MOST_KEV))[0] for name in named]
    if len(set(values)) < len(values):
        raise InputError(f"[part] material lists one material twice: {', '.join(names)}")
    if values != sorted(values):
        order = ", ".join(name for _, name in sorted(zip(values, named, strict=True)))
        raise InputError(f"[part] material must list the lightest first: {order}")
    return tuple(name if name in named else AUTO for name in names)
