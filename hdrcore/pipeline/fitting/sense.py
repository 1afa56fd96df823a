"""The sense (direction) of rotation, under every layout."""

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

# The gain of the other sense, before its axis is fitted, from which that fit is worth making.
_FULL_TURN_GAIN = Margin.OTHER_SENSE / 2
_SHORT_ARC_GAIN = -0.3  # On a short arc, the axis was fitted to the stated sense, which flatters that.
_BAD_SEAM = 3  # times the noise; a seam with a larger misfit may come from the wrong sense


def correct_sense(description: Description, fitting: Fitting) -> Description:
    """Turn the other way if the views then agree better. Mirrored images look the same, but for the part's hand."""
    if not _is_suspect(description, fitting):
        return description
    before = _misfit(description, fitting)
    try:
        reverse = _fit_reversed(description, fitting)
    except InputError:  # Turning the other way, the strips or the tables make no sense at all.
        return description
    after = _misfit(reverse, fitting)

    margin = Margin.NONE if description.opposed else Margin.OTHER_SENSE
    floor = 0.0 if description.stitching else MODEL_MISFIT  # Seams compare data with data.
    if before and after and not earns_its_place(before, after, margin, floor):
        return replace(description, opposed=False)

    header = fitting.scan.header
    if header and header.sense_known and not (description.stitching or description.tables[0].segment):
        return _as_mirrored_images(description, reverse, fitting)
    return replace(reverse, sense="angles reversed", opposed=False).noting(
        "the sense of rotation was reversed to fit the views. If it is the images that are mirrored, "
        "the volume is mirrored too: then change mirror_images"
    )


def _fit_reversed(description: Description, fitting: Fitting) -> Description:
    """Return the scan turning the other way, with its layout and its axis fitted anew."""
    pivot = 0.0 if description.stitching else description.positions[0].angles[0]
    positions = tuple(replace(position, angles=2 * pivot - position.angles) for position in description.positions)
    reverse = Description(positions, description.tables, description.part, description.bin)
    for step in (multiscan.stitch_strips, mounts.split_mounts, axis.align_axis):
        reverse = step(reverse, fitting)
    return reverse


def _as_mirrored_images(description: Description, reverse: Description, fitting: Fitting) -> Description:
    """Return the reversed fit with the header's angles, and with left and right exchanged instead."""
    mirrored = fitting.scan.geometry(-description.positions[0].angles, **reverse.keys).moved(np.diag([-1, 1, 1]))
    tables = (replace(reverse.tables[0], geometry=mirrored.binned(description.bin)),)
    return replace(
        reverse, positions=description.positions, tables=tables, sense="images mirrored", opposed=False
    ).noting("the views oppose the header's sense of rotation, so left and right are taken to be the other way round")


def _is_suspect(description: Description, fitting: Fitting) -> bool:
    """Return whether the other sense is worth fitting a geometry to."""
    geometry = description.tables[0].geometry
    if geometry.parallel:  # Either sense fits, in one hand or the other.
        return False
    if fitting.scan.file.geometry.vectors:
        return False
    if description.opposed:
        return True
    if description.stitching:
        return any(seam.misfit > _BAD_SEAM * line_integral_noise(seam.left) for seam in description.stitching.after)
    if not allows_rough_volume(geometry):
        return False
    least_gain = _FULL_TURN_GAIN if Coverage.of(geometry.angles).full else _SHORT_ARC_GAIN
    return fitting.evidence(description, description.tables[0]).gain_of_other_sense > least_gain


def _misfit(description: Description, fitting: Fitting) -> float | None:
    """Return how badly the views agree. Narrow strips nearly fit a mirror image, and only their seams tell."""
    if description.stitching and description.stitching.after:
        return sum(seam.misfit for seam in description.stitching.after)
    if allows_rough_volume(description.tables[0].geometry):
        return fitting.evidence(description, description.tables[0]).model.residual.misfit
    return None
