"""From a volume to its surface, its voids, and its deviation from the CAD model."""

import csv
import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.io.meshes import read_and_mend, write_mesh
from hdrcore.io.output import REPORT, staged
from hdrcore.io.volumes import NAMES, find_volume, read_volume
from hdrcore.memory import require
from hdrcore.meshes.mesh import Mesh, Pose, shells_of
from hdrcore.pipeline.opening.scan import naming
from hdrcore.pipeline.record import Record
from hdrcore.projection.mesh import voxelise
from hdrcore.report.surfaces import CUT, METAL, UNSEEN, deviation_colours, deviation_figure, surface_figure
from hdrcore.surface.compare import Nearest, align, find_voids, measured, statistics
from hdrcore.surface.extract import GrayValues, extract_surface, find_gray_values
from hdrcore.threads import Workers

_VOID_COLUMNS = ("x", "y", "z", "diameter", "volume", "closed")


def measure(
    share: np.ndarray,
    grid: Grid,
    surface: Mesh,
    cad: Mesh | None,
    unseen: np.ndarray | None,
    workers: Workers,
    record: Record,
) -> None:
    """Enter a part's surface, pictures, voids and deviation in the record. `share` is 1 in material, 0 in air."""
    known = measured(surface, grid, unseen)
    voids = find_voids(share, grid, surface, None if cad is None else voxelise(cad, grid, workers))
    record.fits["surface"] = {"faces": len(surface.faces), "volume": surface.volume}
    record.fits["voids"] = voids
    record.files["surface.stl"] = partial(write_mesh, mesh=surface)
    record.files["voids.csv"] = partial(_write_voids, voids=voids)
    record.files["surface.png"] = partial(_pictures, share=share, grid=grid, surface=surface, unseen=unseen)
    if cad is not None and known.any():
        deviations = np.full(len(known), np.nan)
        deviations[known] = Nearest(cad, grid.voxel)(surface.vertices[known])[0]
        # A closed pore is in the list of voids. Its wall is no part of the model's surface.
        shells = shells_of(surface)
        nearest = ndimage.maximum(np.nan_to_num(deviations, nan=-np.inf), shells, np.arange(shells.max() + 1))
        inner = np.asarray(nearest) < -grid.voxel
        inner[shells[surface.vertices[:, 0].argmax()]] = False  # The outside stays, however small the part is.
        deviations[inner[shells]] = np.nan
        figures = record.fits["deviation"] = statistics(deviations)
        limit = max(1.5 * figures.get("95% within", 0), grid.voxel)
        record.files["deviation.png"] = partial(
            deviation_figure, surface=surface, deviations=deviations, limit=limit, figures=figures
        )
        record.files["deviation.ply"] = lambda path: write_mesh(
            path, surface, (255 * deviation_colours(deviations, limit)).astype(np.uint8)
        )


def measure_file(
    path: Path, out: Path, threshold: float | None, cad: Path | None, cad_unit: str, overwrite: bool, workers: Workers
) -> dict[str, Any]:
    """Do all that `hdrcore mesh` does, and return the report."""
    path = find_volume(path)
    volume, grid = read_volume(path)
    require(32 * volume.size, f"{path}: measuring it", "reconstruct a region, or with larger voxels")
    record, pose = Record(settings={"volume": str(path)}), None
    earlier = _earlier_cad(path.parent / REPORT) if path.name in NAMES.values() else None
    if earlier and (cad is None or cad.resolve() == earlier[0]):
        cad, cad_unit, pose = earlier
    unseen = read_volume(path.parent / "unseen.tif")[0] if (path.parent / "unseen.tif").exists() else None
    name = "mesh.json"  # The volume's own report may be in the same folder.
    with staged(
        out, ["surface.stl", "surface.png", "voids.csv", name], overwrite, [path, *([cad] if cad else [])]
    ) as folder:
        with naming(path), record.timed("measure"):
            levels = _stated_levels(path.parent / REPORT) if path.name in NAMES.values() else None
            levels = levels or find_gray_values(volume)
            if threshold is not None:
                half = (levels.material - levels.air) / 2
                levels = GrayValues(threshold - half, threshold + half)
            surface = extract_surface(volume, grid, levels.threshold)
            model = None
            if cad is not None:
                model, record.warnings = read_and_mend(cad, cad_unit)
                sizes = [float(np.ptp(mesh.vertices[:, :2], axis=0).max()) for mesh in (model, surface)]
                if not 0.2 < sizes[0] / sizes[1] < 5:
                    raise InputError(
                        f"{cad}: is {sizes[0]:.3g} mm across, but the part {sizes[1]:.3g} mm; set --cad-unit"
                    )
                pose = pose or align(model, surface.vertices[measured(surface, grid)], grid)
                model, record.fits["cad"] = (
                    pose(model),
                    {"file": str(cad), **{k: list(v) for k, v in asdict(pose).items()}},
                )
            share = (volume - np.float32(levels.air)) / np.float32(levels.material - levels.air)
            measure(
                share,
                grid,
                surface,
                model,
                unseen if unseen is not None and unseen.shape == grid.shape else None,
                workers,
                record,
            )
        record.settings["threshold"] = levels.threshold
        return record.report(folder, name)


def _stated_levels(path: Path) -> GrayValues | None:
    """Return air and the lightest material, if a reconstruction's report has several."""
    try:
        lightest, _, *_ = json.loads(path.read_text(encoding="utf-8"))["fits"]["hardening"]["materials"]
        return GrayValues(0.0, float(lightest["attenuation"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _earlier_cad(path: Path) -> tuple[Path, str, Pose] | None:
    """Return the CAD file, unit and pose that a reconstruction's report names."""
    try:
        cad = json.loads(path.read_text(encoding="utf-8"))["fits"]["cad"]
        found = Path(cad["file"]), cad["unit"], Pose(tuple(cad["rotation"]), tuple(cad["shift"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return found if found[0].exists() else None


def _write_voids(path: Path, voids: list[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = (
            [f"{void[key]:.4f}" if key != "closed" else str(void[key]).lower() for key in _VOID_COLUMNS]
            for void in voids
        )
        csv.writer(file).writerows([_VOID_COLUMNS, *rows])


def _pictures(path: Path, share: np.ndarray, grid: Grid, surface: Mesh, unseen: np.ndarray | None) -> None:
    """Draw the part whole, and with the corner toward the eye cut away."""

    def colours(mesh: Mesh) -> np.ndarray:
        return np.where((measured(mesh, grid) & ~measured(mesh, grid, unseen))[:, None], UNSEEN, METAL)

    middle = (surface.vertices.min(axis=0) + surface.vertices.max(axis=0)) / 2
    i, j, k = np.round((middle - grid.origin) / grid.voxel).astype(int)
    cut = np.clip(share, 0, 1)
    cut[k:, : j + 1] = cut[:, : j + 1, i:] = 0
    panels = [("whole" if unseen is None else "whole; purple was not seen", surface, colours(surface), 30, 30)]
    if (cut > 0.5).any():
        opened = extract_surface(cut, grid, 0.5)
        x, y, z = ((opened.vertices - grid.origin) / grid.voxel).T
        fresh = (y < j + 1) & ((z > k - 1) | (x > i - 1))
        panels.append(
            ("cut away", opened, np.where(fresh[:, None] & (colours(opened) == METAL), CUT, colours(opened)), 30, 30)
        )
    surface_figure(path, panels)
