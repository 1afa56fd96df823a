"""`inspect`: a volume, or each of several mounts, is measured and held against limits."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.arrays import kind_of
from hdrcore.errors import InputError, check_choice, check_number
from hdrcore.geometry import Grid
from hdrcore.inspection.deviation import align
from hdrcore.inspection.measured import Measured
from hdrcore.io.features import Features, as_features
from hdrcore.io.meshes import UNITS, read_and_mend, write_faces
from hdrcore.io.output import MESH_REPORT, PAGE, staged
from hdrcore.io.tables import write_table
from hdrcore.io.volumes import SlicesOf
from hdrcore.memory import PROGRAM_BYTES, budget, give_back
from hdrcore.meshes.mesh import Mesh, Pose
from hdrcore.meshes.simplify import simplified
from hdrcore.pipeline.opening.scan import naming
from hdrcore.pipeline.opening.volumes import Earlier, Mounts, OpenVolume, opened_volume, stored_inspections
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.tools.findings import in_blocks, page_parts, record_part
from hdrcore.pipeline.tools.inspection import Inspection, summary
from hdrcore.report.page import write_page
from hdrcore.report.stacks import slice_stacks
from hdrcore.threads import Progress, Workers

_PICTURE_BYTES = 70_000_000  # of the pictures, and of the volume's thumbnail
_LEAST_ROOM = 40_000_000
_SAME_SIZE = 5  # A model that is so many times wider or narrower than the part is in another unit.
_FILES = ["surface.stl", "surface.png", "voids.csv", MESH_REPORT, PAGE]


@dataclass(frozen=True)
class _Asked:
    """The arguments of `inspect`, checked, but for its volume and folder."""

    threshold: float | None
    cad: Mesh | Path | None
    cad_unit: str
    features: Features
    features_file: Path | None
    simplify: float | None
    overwrite: bool
    room: int
    workers: Workers


def inspect(
    volume: Any,
    grid: Grid | None = None,
    *,
    cad: Mesh | str | PathLike[str] | None = None,
    cad_unit: str = "mm",
    features: Mapping[str, Any] | str | PathLike[str] | None = None,
    threshold: float | None = None,
    out: str | PathLike[str] | None = None,
    simplify: float | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    memory: str | float | None = None,
    progress: Progress | None = None,
) -> Inspection:
    """Do all that `hdrcore inspect` does: find a part's surface, pores and walls, and hold them against limits.

    Parameters
    ----------
    volume : array `[z, y, x]`, Result, or path
        An array may be anything that can be sliced, and is read in blocks. A `Result`, or the folder that
        `reconstruct` wrote, also brings its verdict, its materials and its CAD model.
    grid : Grid
        For an array, where its voxels lie.
    cad : Mesh or path, optional
        The part's model, roughly in place. `cad_unit` is that of a file.
    features : dict or path, optional
        The shapes to fit and the limits: a features file, or its tables as a dict.
    threshold : float, optional
        In 1/mm. By default, each edge lies half-way between the levels on its two sides (a local ISO-50).
    out : path, optional
        A folder for the surface, the tables and the report page. Without it, nothing is written.
    simplify : float, optional
        Also write a surface of fewer faces, within so many mm.
    """
    check_choice("unit", cad_unit, UNITS)
    if threshold is not None:
        check_number("threshold", threshold)
    if simplify is not None and not check_number("simplify", simplify) > 0:
        raise InputError(f"simplify takes a tolerance in mm that is over 0, not {simplify}")
    if not isinstance(cad, Mesh | str | PathLike | None):
        raise InputError(f"cad must be a hdrcore.Mesh or a path, not {kind_of(cad)}")
    if isinstance(cad, Mesh) and not cad.closed:
        raise InputError("cad must be a closed mesh; read_mesh mends small gaps")
    if not isinstance(out, str | PathLike | None):
        raise InputError(f"out must be the path of a folder, not {kind_of(out)}")
    asked = _Asked(
        threshold,
        Path(cad) if isinstance(cad, str | PathLike) else cad,
        cad_unit,
        as_features(features),
        Path(features) if isinstance(features, str | PathLike) else None,
        simplify,
        overwrite,
        max(budget(memory) - PROGRAM_BYTES - _PICTURE_BYTES, _LEAST_ROOM),
        Workers.of(threads, progress),
    )
    opened = opened_volume(volume, grid)
    folder = None if out is None else Path(out)
    if isinstance(opened, Mounts):
        return _inspect_mounts(opened, folder, asked)
    found = _inspect(opened, folder, asked)
    if folder and (siblings := stored_inspections(folder)):  # An overview follows its parts.
        name, earlier, reports = siblings
        with staged(folder.resolve().parent, [], overwrite=True) as scratch:
            _overview(name, earlier, reports, scratch)
    return found


def _inspect_mounts(mounts: Mounts, out: Path | None, asked: _Asked) -> Inspection:
    with staged(out, ["parts.csv", MESH_REPORT, PAGE], asked.overwrite) if out else nullcontext() as folder:
        parts = {name: _inspect(open_it(), out and out / name, asked) for name, open_it in mounts.volumes.items()}
        report = _overview(mounts.name, mounts.earlier, {name: part.report for name, part in parts.items()}, folder)
    return Inspection(report, _mounts=parts)


def _overview(name: str, earlier: Earlier, reports: dict[str, dict[str, Any]], folder: Path | None) -> dict[str, Any]:
    """Return the report on all mounts together; with a `folder`, write it and its table and page there."""
    rows = [summary(*named) for named in reports.items()]
    columns = dict.fromkeys(key for row in rows for key in row)
    rows = [columns | row for row in rows]
    record = Record(settings={"volume": name}, fits={"parts": rows})
    record.files["parts.csv"] = partial(write_table, columns=list(columns), rows=rows)
    for mount, report in reports.items():
        record.warn(*(f"mount {mount!r}: {text}" for text in report["warnings"]))
    record.page = lambda file, report: write_page(
        file, earlier.title, earlier.report, earlier.plots, mesh=report, mounts=rows
    )
    # A part that was not held against limits has not passed them.
    passed = {"passed": all(row["passed"] for row in rows)} if "passed" in columns else {}
    return record.report(folder, MESH_REPORT, **passed, volume_verdict=earlier.verdict)


def _inspect(volume: OpenVolume, out: Path | None, asked: _Asked) -> Inspection:
    record = Record(settings={"volume": volume.name})
    model, cad_file, pose = _model(volume, asked, record)
    if asked.features.deviation and model is None:
        where = f"{asked.features_file}: " if asked.features_file else ""
        raise InputError(f"{where}limits on the deviation need a CAD model; give --cad")
    inputs = [file for file in (volume.path, cad_file, asked.features_file) if file]
    with staged(out, _FILES, asked.overwrite, inputs) if out else nullcontext() as folder:
        with naming(volume.path) if volume.path else nullcontext(), record.timed("measure"):
            voxels = in_blocks(volume.values, volume.grid, asked.workers, asked.room)
            part = Measured.of(voxels, asked.room, volume.earlier.levels, asked.threshold, volume.unseen)
            _take_quality(part, volume.earlier.quality, record)
            if model:
                pose = _placed(model, cad_file, pose, part)
                record.fits["cad"] = {"file": cad_file and str(cad_file)}
                record.fits["cad"] |= {key: list(value) for key, value in asdict(pose).items()}
                part.compare(pose(model))
            record_part(part, asked.features, record)
            if asked.simplify:
                _simplify(part, asked.simplify, record)
        give_back()
        _record_settings(part, asked, record)
        if (verdict := volume.earlier.verdict) in ("doubtful", "bad"):
            record.warn(f"the volume's own verdict is {verdict}, and so is all that is measured in it")
        record.page = partial(_write_page, volume, part)
        judged = [row["passed"] for row in record.fits.get("limits", ()) if row["passed"] is not None]
        passed = {"passed": all(judged)} if judged else {}
        report = record.report(folder, MESH_REPORT, **passed, volume_verdict=verdict)
    return Inspection(report, (part.skin.points, part.skin.faces, volume.grid))


def _model(volume: OpenVolume, asked: _Asked, record: Record) -> tuple[Mesh | None, Path | None, Pose | None]:
    """Return the CAD model that was given or else the reconstruction's, its file, and its pose if that is known."""
    used = volume.earlier.cad
    if isinstance(asked.cad, Mesh):
        return asked.cad, None, used.pose if used and used.mesh is asked.cad else None
    file, unit, pose = asked.cad, asked.cad_unit, None
    if used and (file is None or file.resolve() == used.file):
        if used.mesh:
            return used.mesh, used.file, used.pose
        if used.file and used.file.exists():
            file, unit, pose = used.file, used.unit, used.pose
        elif file is None:
            where = f"is no longer at {used.file}" if used.file else "had no file"
            record.warn(f"the reconstruction's CAD model {where}, so its cavities count as pores; give --cad")
    if file is None:
        return None, None, None
    model, repairs = read_and_mend(file, unit)
    record.warn(*repairs)
    return model, file, pose


def _placed(model: Mesh, file: Path | None, pose: Pose | None, part: Measured) -> Pose:
    """Return the pose that was found before, or else the one that lays the model on the part."""
    model_width = float(np.ptp(model.vertices[:, :2], axis=0).max())
    part_width = float(np.ptp(part.skin.points[:, :2], axis=0).max()) * part.voxels.grid.voxel
    if not 1 / _SAME_SIZE < model_width / part_width < _SAME_SIZE:
        name, remedy = (file, "set --cad-unit") if file else ("cad", "a Mesh must be in mm")
        raise InputError(f"{name}: is {model_width:.3g} mm across, but the part {part_width:.3g} mm; {remedy}")
    if pose:
        return pose
    return align(model, part.outside, part.voxels.grid) if len(part.outside) else Pose()


def _take_quality(part: Measured, quality: dict[str, Any], record: Record) -> None:
    """Let the noise and the blur that the reconstruction measured bound the smallest pore that is said to show."""
    if quality:
        record.fits["quality"] = quality
        part.known_noise = quality.get("noise")
        part.known_blur = quality.get("blur") and quality["blur"] / part.voxels.grid.voxel


def _simplify(part: Measured, tolerance: float, record: Record) -> None:
    grid = part.voxels.grid
    faces = simplified(part.skin.points, part.skin.faces, tolerance / grid.voxel, part.voxels.workers)
    record.fits["simplified"] = {"faces": len(faces), "tolerance": tolerance}
    record.files["simplified.stl"] = partial(write_faces, points=part.skin.points, faces=faces, grid=grid)


def _record_settings(part: Measured, asked: _Asked, record: Record) -> None:
    local = asked.threshold is None
    record.settings["threshold"] = part.levels.gray.threshold if local else asked.threshold
    record.settings["surface"] = "local" if local else "threshold"
    if asked.features_file:
        record.settings["features"] = str(asked.features_file)


def _write_page(volume: OpenVolume, part: Measured, file: Path, report: dict[str, Any]) -> None:
    earlier = volume.earlier
    slices = slice_stacks(SlicesOf(volume.values), volume.grid)
    more = page_parts(part, report["fits"]["voids"], slices["span"])
    write_page(file, earlier.title, earlier.report, earlier.plots, mesh=report, slices=slices, **more)
