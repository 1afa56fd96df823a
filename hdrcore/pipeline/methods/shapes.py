"""Running hull and hull-voxel, which find a shape and not a gray volume."""

from functools import partial

import numpy as np

from hdrcore.coarse.sample import Sample
from hdrcore.frames import Rays
from hdrcore.fusion.curve import line
from hdrcore.geometry import Grid
from hdrcore.hardening.calibration import with_attenuation
from hdrcore.hardening.response import Response
from hdrcore.inspection.blocks import Voxels
from hdrcore.inspection.isosurface import extract_surface
from hdrcore.inspection.measured import Measured
from hdrcore.io.features import Features
from hdrcore.io.meshes import write_mesh
from hdrcore.io.volumes import write_volume
from hdrcore.iterative.hull import Hull
from hdrcore.iterative.hull_voxel import BinaryFit
from hdrcore.memory import budget
from hdrcore.meshes.mesh import Mesh
from hdrcore.pipeline.fitting.description import Hardening, Turntable
from hdrcore.pipeline.fitting.summary import record_hardening
from hdrcore.pipeline.methods.iterative import note_convergence
from hdrcore.pipeline.opening.part import Part
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.pipeline.tools.findings import record_part
from hdrcore.projection.mesh import voxelise
from hdrcore.report.slices import preview
from hdrcore.threads import Workers


def by_shape(
    rays: Rays, grid: Grid, table: Turntable, part: Part, settings: Settings, workers: Workers, record: Record
) -> tuple[np.ndarray, Mesh, np.ndarray, float]:
    """Return the volume, the surface, the unseen voxels and the material's value, and enter what they show."""
    level = _known_level(table, part, settings)
    cad = table.placement.nominal if table.placement else None
    swollen = table.placement.swollen if table.placement else None
    seen = Sample(*rays.stream.load(workers), rays.geometry)
    linear = Response(line(level, 0), np.inf) if level else None
    fit = BinaryFit(seen, grid, swollen, linear, settings.strength or 1, workers)
    hull = _fitted_hull(fit, cad, settings)
    if not level:
        calibration = with_attenuation([fit.response], "shape", part.attenuation)
        record_hardening(Hardening(calibration), record)
        level = calibration.attenuation

    share = hull.voxels(workers)
    unseen = fit.unseen()
    surface = hull.solid() if grid.shape[0] > 1 else extract_surface(share, grid, 0.5)
    material = share if cad is None else np.maximum(share, voxelise(cad, grid, workers))
    _note_unseen(material, unseen, cad is not None, record)
    note_convergence({"RMS residual (mm)": fit.residuals}, settings.method, record)
    record.files["unseen.tif"] = partial(write_volume, volume=unseen.astype(np.uint8), grid=grid)
    measured = Measured.of(Voxels(share, grid, workers), budget(), [1.0], 0.5, unseen)
    if cad is not None:
        measured.compare(cad)
    record_part(measured, Features(), record)
    record.fits["surface"] = {"faces": len(surface.faces), "volume": surface.volume}
    record.files["surface.stl"] = partial(write_mesh, mesh=surface)
    volume = share * np.float32(level)
    record.files["preview.png"] = partial(preview, volume=volume, grid=grid, unseen=unseen & (material > 0))
    return volume, surface, unseen, level


def _known_level(table: Turntable, part: Part, settings: Settings) -> float | None:
    """Return the material's attenuation in 1/mm, or None if it is to be fitted along with the beam hardening."""
    if table.hardening:
        return table.hardening.calibration.attenuation
    return part.attenuation if settings.hardening == "none" else None


def _fitted_hull(fit: BinaryFit, cad: Mesh | None, settings: Settings) -> Hull:
    """Run the method. `hull` deforms the CAD model, or without one the surface of fitted voxels."""
    if settings.method == "hull-voxel":
        return fit.alternate()
    start = Hull.of_voxels(fit.voxels(), fit.grid) if cad is None else Hull.of_mesh(cad, fit.grid, fit.workers)
    options = {"cap": settings.iterations, "relaxation": settings.relaxation}
    return fit.hull(start, **{name: value for name, value in options.items() if value is not None})


def _note_unseen(material: np.ndarray, unseen: np.ndarray, has_cad: bool, record: Record) -> None:
    """Report the share of the material that no valid rays saw, and warn if there is any."""
    hidden = float(np.sum(material * unseen, dtype=np.float64) / max(material.sum(dtype=np.float64), 1e-30))
    record.fits["unseen"] = {"share_of_part": hidden}
    if hidden > 0:
        source = "the CAD model" if has_cad else "a guess"
        record.warn(
            f"{100 * hidden:.2g}% of the part was not seen by valid rays; there the result is {source}. See unseen.tif"
        )
