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
    level = part.attenuation if settings.hardening == "none" else None
    level = table.hardening.calibration.attenuation if table.hardening else level
    cad, swollen = (table.placement.nominal, table.placement.swollen) if table.placement else (None, None)
    seen = Sample(*rays.stream.load(workers), rays.geometry)
    linear = Response(line(level, 0), np.inf) if level else None
    fit = BinaryFit(seen, grid, swollen, linear, settings.strength or 1, workers)
    if settings.method == "hull-voxel":
        hull = fit.alternate()
    else:
        start = Hull.of_voxels(fit.voxels(), grid) if cad is None else Hull.of_mesh(cad, grid, workers)
        given = {"cap": settings.iterations, "relaxation": settings.relaxation}
        hull = fit.hull(start, **{key: value for key, value in given.items() if value is not None})
    if not level:
        calibration = with_attenuation([fit.response], "shape", part.attenuation)
        record_hardening(Hardening(calibration), record)
        level = calibration.attenuation

    share, unseen = hull.voxels(workers), fit.unseen()
    surface = hull.solid() if grid.shape[0] > 1 else extract_surface(share, grid, 0.5)
    held = share if cad is None else np.maximum(share, voxelise(cad, grid, workers))
    hidden = float(np.sum(held * unseen, dtype=np.float64) / max(held.sum(dtype=np.float64), 1e-30))
    record.fits["unseen"] = {"share_of_part": hidden}
    if hidden > 0:
        source = "a guess" if cad is None else "the CAD model"
        record.warn(
            f"{100 * hidden:.2g}% of the part was not seen by valid rays; there the result is {source}. See unseen.tif"
        )
    note_convergence({"RMS residual (mm)": fit.residuals}, settings.method, record)
    record.files["unseen.tif"] = partial(write_volume, volume=unseen.astype(np.uint8), grid=grid)
    measured = Measured.of(Voxels(share, grid, workers), budget(), [1.0], 0.5, unseen)
    if cad is not None:
        measured.compare(cad)
    record_part(measured, Features(), record)
    record.fits["surface"] = {"faces": len(surface.faces), "volume": surface.volume}
    record.files["surface.stl"] = partial(write_mesh, mesh=surface)
    volume = share * np.float32(level)
    record.files["preview.png"] = partial(preview, volume=volume, grid=grid, unseen=unseen & (held > 0))
    return volume, surface, unseen, level
