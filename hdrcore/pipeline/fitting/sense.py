"""The sense of rotation, under every layout."""

from dataclasses import replace

import numpy as np

from hdrcore.coarse.rule import MODEL_MISFIT, Margin, earns_its_place
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.errors import InputError
from hdrcore.geometry.coverage import Coverage
from hdrcore.noise import line_integral_noise
from hdrcore.pipeline.fitting import axis, mounts, multiscan
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description

_PLAINLY_WORSE = -0.3  # On a short arc, the axis was fitted to the stated sense, which flatters that.


def correct_sense(found: Description, fitting: Fitting) -> Description:
    """Turn the other way if the views then agree better. Mirrored images look the same, but for the part's hand."""
    if not _suspect(found, fitting):
        return found
    scan, first = fitting.scan, found.positions[0].angles[0] * (not found.stitching)
    positions = tuple(replace(position, angles=2 * first - position.angles) for position in found.positions)
    other, before = Description(positions, found.tables, found.part, found.bin), _misfit(found, fitting)
    try:
        for step in (multiscan.stitch_strips, mounts.split_mounts, axis.align_axis):
            other = step(other, fitting)
    except InputError:  # Turning the other way, the strips or the tables make no sense at all.
        return found
    after = _misfit(other, fitting)
    margin = Margin.NONE if found.opposed else Margin.OTHER_SENSE
    floor = 0.0 if found.stitching else MODEL_MISFIT  # Seams compare data with data.
    if before and after and not earns_its_place(before, after, margin, floor):
        return replace(found, opposed=False)
    if scan.header and scan.header.sense_known and not (found.stitching or found.tables[0].segment):
        mirrored = scan.geometry(-found.positions[0].angles, **other.keys).moved(np.diag([-1, 1, 1]))
        tables = (replace(other.tables[0], geometry=mirrored.binned(found.bin)),)
        return replace(other, positions=found.positions, tables=tables, sense="images mirrored", opposed=False).noting(
            "the views oppose the header's sense of rotation, so left and right are taken to be the other way round"
        )
    return replace(other, sense="angles reversed", opposed=False).noting(
        "the sense of rotation was reversed to fit the views. If it is the images that are mirrored, "
        "the volume is mirrored too: then change mirror_images"
    )


def _suspect(found: Description, fitting: Fitting) -> bool:
    """Whether the other sense is worth fitting a geometry to."""
    geometry = found.tables[0].geometry
    if (
        geometry.parallel or fitting.scan.file.geometry.vectors
    ):  # Either sense fits the first, in one hand or the other.
        return False
    if found.stitching:
        return found.opposed or any(seam.misfit > 3 * line_integral_noise(seam.left) for seam in found.stitching.after)
    if found.opposed or not allows_rough_volume(geometry):
        return found.opposed
    evidence = fitting.evidence(found, found.tables[0])
    least = Margin.OTHER_SENSE / 2 if Coverage.of(geometry.angles).full else _PLAINLY_WORSE
    return evidence.gain_of_other_sense > least


def _misfit(found: Description, fitting: Fitting) -> float | None:
    """Return how badly the views agree. Narrow strips nearly fit a mirror image, and only their seams tell."""
    if found.stitching and found.stitching.after:
        return sum(seam.misfit for seam in found.stitching.after)
    if allows_rough_volume(found.tables[0].geometry):
        return fitting.evidence(found, found.tables[0]).model.residual.misfit
    return None
