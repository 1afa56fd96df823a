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

_DEFAULT_KV = 150  # Where no exposure states a voltage, materials are put in order at this one.
_KEV_PER_KV = 0.55  # Materials are compared at this share of the tube's highest energy.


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
    table = scan.file.part
    materials = _materials(scan)
    cad = _read_cad(scan)
    if not stored and table.calibration:
        stored = locate(table.calibration, scan.path.parent)
    calibration = _read_hardening_calibration(scan, stored) if stored else None
    return Part(cad, materials, table.attenuation, calibration, table.serial)


def _voltages(scan: OpenScan) -> set[float]:
    return {exposure.kv for exposure in scan.exposures if exposure.kv}


def _materials(scan: OpenScan) -> tuple[str, ...]:
    """Return the part's materials, lightest first. Beyond the attenuation tables, each is "auto"."""
    kv = max(_voltages(scan), default=_DEFAULT_KV)
    materials = _checked(scan.file.part.material or [], kv)
    if kv > MOST_KEV and set(materials) - {AUTO}:
        scan.warnings.append(
            f"the attenuation tables end at {MOST_KEV:g} keV, so at {kv:g} kV the material is fitted as "
            '"auto": hardening is corrected, but the values are those of this beam, and not the tables\''
        )
        return (AUTO,) * len(materials)
    return materials


def _read_cad(scan: OpenScan) -> Cad | None:
    """Return the caller's mesh, or else the CAD model that the scan file names."""
    if scan.model:
        if not scan.model.closed:
            raise InputError("cad must be a closed mesh; read_mesh mends small gaps")
        return Cad(scan.model)
    table = scan.file.part
    if not table.cad:
        return None
    path = locate(table.cad, scan.path.parent)
    unit = table.cad_unit or "mm"
    mesh, repairs = read_and_mend(path, unit)
    scan.inputs.append(path)
    scan.warnings += repairs
    return Cad(mesh, path, unit)


def _read_hardening_calibration(scan: OpenScan, path: Path) -> Calibration:
    """Read a calibration of beam hardening, and refuse one that was made at other voltages."""
    calibration = read_calibration(path)
    scan.inputs.append(path)
    calibrated = {response.kv for response in calibration.responses if response.kv}
    scanned = _voltages(scan)
    if calibrated and scanned:
        needed = scanned if len(calibration.responses) > 1 else {max(scanned)}
        if calibrated != needed:
            raise InputError(f"{path}: was made at {_listed(calibrated)} kV, but this scan is at {_listed(scanned)} kV")
    return replace(calibration, attenuation=scan.file.part.attenuation or calibration.attenuation, source="file")


def _listed(voltages: set[float]) -> str:
    return ", ".join(f"{kv:g}" for kv in sorted(voltages))


def _checked(stated: str | list[str], kv: float) -> tuple[str, ...]:
    """Return the materials, once they are known to exist and to be in order."""
    names = [name.strip() for name in ([stated] if isinstance(stated, str) else stated)]
    named = [name for name in names if name.lower() != AUTO]
    values = [attenuation(name, np.clip([_KEV_PER_KV * kv], 1, MOST_KEV))[0] for name in named]
    if len(set(values)) < len(values):
        raise InputError(f"[part] material lists one material twice: {', '.join(names)}")
    if values != sorted(values):
        order = ", ".join(name for _, name in sorted(zip(values, named, strict=True)))
        raise InputError(f"[part] material must list the lightest first: {order}")
    return tuple(name if name in named else AUTO for name in names)
