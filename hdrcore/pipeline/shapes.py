"""Running hull and hull-voxel, which find a shape and not a gray volume."""

from functools import partial

import numpy as np

from hdrcore import report
from hdrcore.fusion.curve import line
from hdrcore.geometry import Grid
from hdrcore.geometry.coverage import Coverage
from hdrcore.hardening.calibration import with_attenuation
from hdrcore.hardening.response import Response
from hdrcore.io.volumes import write_volume
from hdrcore.pipeline.measure import measure
from hdrcore.pipeline.methods import note_convergence
from hdrcore.pipeline.part import Part, note_calibration
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.preprocess.survey import Survey
from hdrcore.projection.mesh import voxelise
from hdrcore.reconstruction.hull import Hull
from hdrcore.reconstruction.hull_voxel import BinaryFit
from hdrcore.stream import Rays
from hdrcore.surface.extract import extract_surface
from hdrcore.surface.mesh import Mesh
from hdrcore.threads import Workers


def by_shape(
    rays: Rays, grid: Grid, part: Part, settings: Settings, workers: Workers, record: Record
) -> tuple[np.ndarray, Mesh, np.ndarray]:
    """Return the volume, the surface and the unseen voxels, and enter all that is measured from them."""
    level = (
        part.calibration.attenuation if part.calibration else part.attenuation if settings.hardening == "none" else None
    )
    seen = Survey(*rays.stream.load(workers), rays.geometry)
    linear = Response(line(level, 0), np.inf) if level else None
    fit = BinaryFit(seen, grid, part.fitted, linear, settings.strength or 1, workers)
    if settings.method == "hull-voxel":
        hull = fit.alternate()
    else:
        start = Hull.of_voxels(fit.voxels(), grid) if part.cad is None else Hull.of_mesh(part.cad, grid, workers)
        given = {"cap": settings.iterations, "relaxation": settings.relaxation}
        hull = fit.hull(start, **{key: value for key, value in given.items() if value is not None})
    if not level:
        calibration = with_attenuation([fit.response], "shape", part.attenuation)
        note_calibration(calibration, [], record)
        level = calibration.attenuation

    share, unseen = hull.voxels(workers), fit.unseen()
    surface = hull.solid() if grid.shape[0] > 1 else extract_surface(share, grid, 0.5)
    held = share if part.cad is None else np.maximum(share, voxelise(part.cad, grid, workers))
    hidden = float(np.sum(held * unseen, dtype=np.float64) / max(held.sum(dtype=np.float64), 1e-30))
    record.fits["unseen"] = {"share_of_part": hidden}
    if hidden > 0:
        source = "a guess" if part.cad is None else "the CAD model"
        record.warn(
            f"{100 * hidden:.2g}% of the part was not seen by valid rays; there the result is {source}. See unseen.tif"
        )
    if (arc := Coverage.of(rays.geometry.angles).degrees) < 179:
        record.warn(
            f"the views cover {arc:.0f} degrees, so surfaces that no ray runs along are inferred and not measured"
        )
    note_convergence({"RMS residual (mm)": fit.residuals}, settings.method, record)
    record.files["unseen.tif"] = partial(write_volume, volume=unseen.astype(np.uint8), grid=grid)
    measure(share, grid, surface, part.cad, unseen, workers, record)
    volume = share * np.float32(level)
    record.files["preview.png"] = partial(report.preview, volume=volume, grid=grid, unseen=unseen & (held > 0))
    return volume, surface, unseen
