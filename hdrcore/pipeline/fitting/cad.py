"""Registration: placing the CAD model where the projections show the part."""

from dataclasses import replace

from numpy.typing import ArrayLike

from hdrcore.coarse.sample import take_sample
from hdrcore.errors import DataError, check_type
from hdrcore.frames import ArrayStream, Rays
from hdrcore.geometry import Geometry
from hdrcore.inspection.registration import fit_pose, most_excess
from hdrcore.meshes.mesh import Mesh, Pose
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Placement, Turntable
from hdrcore.projection.mesh import path_lengths
from hdrcore.threads import Workers

_AT_THE_LIMIT = 0.99  # of the most that the fit may swell the model. A fit that ends there has found no match.


def register(
    mesh: Mesh,
    projections: ArrayLike,
    geometry: Geometry,
    *,
    weights: ArrayLike | None = None,
    threads: int | None = None,
) -> Pose:
    """Find the pose in which a mesh of one material explains `[view, row, column]` line integrals best.

    The mesh must start within about a tenth of its size, and ten degrees. Beam hardening does no harm. With
    one detector row, only the motion within the slice is found. `pose(mesh)` is the placed mesh.
    """
    check_type("mesh", mesh, Mesh)
    workers = Workers.of(threads)
    sample = take_sample(Rays(ArrayStream(projections, geometry.shape, weights), geometry), workers)
    return fit_pose(mesh, sample, path_lengths, workers)[0]


def register_cad(table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Return the table with the part's CAD model placed on it, if there is one."""
    cad = description.part.cad
    if cad is None:
        return table
    sample = fitting.evidence(description, table).sample
    try:
        pose, swollen, excess = fit_pose(cad.mesh, sample, path_lengths, fitting.workers)
    except DataError as error:
        raise DataError(f"{cad.path or 'cad'}: {error}") from None
    if abs(excess) > _AT_THE_LIMIT * most_excess(cad.mesh, sample):
        name = cad.path.name if cad.path else "the CAD model"
        table = table.failing(
            "cad",
            excess,
            f"{name} fits the images badly, so the hardening correction and the volume may be far off; "
            "is it this part, at this size, and roughly in place? --hardening none leaves the correction out",
        )
    return replace(table, placement=Placement(pose, excess, pose(cad.mesh), swollen))
