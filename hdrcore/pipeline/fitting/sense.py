"""The sense of rotation, under every layout."""

from dataclasses import replace

import numpy as np

from hdrcore.checks.alternatives import check_sense, gain
from hdrcore.checks.reprojection import Reprojection
from hdrcore.geometry.coverage import Coverage
from hdrcore.pipeline.fitting import axis, mounts, multiscan
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description

_EARNED = 0.12  # The share of the misfit that the other sense must remove.
_PLAINLY_WORSE = -0.3  # On a short arc, the axis was fitted to the stated sense, which flatters that.


def correct_sense(found: Description, fitting: Fitting) -> Description:
    """Turn the other way if the views then agree better. Mirrored images look the same, but for the part's hand."""
    geometry, scan = found.tables[0].geometry, fitting.scan
    if geometry.parallel and not found.stitching:  # Either sense fits, in one hand or the other.
        return found
    if judged := Reprojection.suits(geometry):
        coarse, model = (evidence := fitting.evidence(found, found.tables[0])).coarse, evidence.model
        least = _EARNED / 2 if Coverage.of(geometry.angles).full and not found.stitching else _PLAINLY_WORSE
        if not found.opposed and (check_sense(model, coarse).figure or 0) < least:
            return found
    elif not found.opposed:
        return found
    first = found.positions[0].angles[0] * (not found.stitching)
    positions = tuple(replace(position, angles=2 * first - position.angles) for position in found.positions)
    other = Description(positions, found.tables, found.part, found.bin)
    for step in (multiscan.stitch_strips, mounts.split_mounts, axis.align_axis):
        other = step(other, fitting)
    if judged:
        misfit = fitting.evidence(other, other.tables[0]).model.residual.misfit
        if gain(model.residual.misfit, misfit) < (0 if found.opposed else _EARNED):
            return replace(found, opposed=False)
    if scan.header and scan.header.sense_known and not (found.stitching or found.tables[0].segment):
        mirrored = scan.geometry(-found.positions[0].angles, **other.keys).moved(np.diag([-1, 1, 1]))
        tables = (replace(other.tables[0], geometry=mirrored.binned(found.bin)),)
        return replace(other, positions=found.positions, tables=tables, sense="images mirrored", opposed=False).noting(
            "the views oppose the header's sense of rotation, so the images are taken as seen from the detector"
        )
    return replace(other, sense="angles reversed", opposed=False).noting(
        "the sense of rotation was reversed to fit the views. If it is the images that are mirrored, "
        "the volume is mirrored too: then set mirror_images = true"
    )
