"""Finding the axis of a plain scan, and its sense of rotation."""

from dataclasses import replace

import numpy as np

from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Table
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.opening.scan import Scan
from hdrcore.preprocess.axis import Axis, fit_axis
from hdrcore.preprocess.helix_axis import fit_helix_axis


def align_axis(found: Description, fitting: Fitting) -> Description:
    """Find what the scan file leaves on "auto". The other layouts have found their own axes."""
    if found.stitching or found.tables[0].segment:
        return found
    scan, angles, axis = fitting.scan, found.positions[0].angles, Axis(None, None, False)
    if not (stated := scan.file.geometry).helix_pitch:
        tilt = None if stated.axis_tilt == "auto" else stated.axis_tilt
        axis = fit_axis(*build_rays(found, Table(scan.geometry(angles).binned(found.bin))), fitting.workers, tilt)
    elif "auto" in (stated.axis_offset, stated.axis_tilt):
        rays = build_rays(found, Table(scan.geometry(angles).binned(found.bin)))
        axis = fit_helix_axis(*rays, fitting.workers, None if stated.axis_tilt == "auto" else stated.axis_tilt)
    if axis.offset is not None:  # Binning drops the last few columns.
        axis = axis._replace(offset=found.bin * axis.offset - (scan.detector[1] % found.bin) / 2)
    found = with_axis(found, scan, axis)
    return replace(found, tables=(Table(scan.geometry(angles, **found.keys).binned(found.bin)),))


def with_axis(found: Description, scan: Scan, axis: Axis) -> Description:
    """Return the description with values for the keys that the scan file leaves on "auto"."""
    stated, keys = scan.file.geometry, dict(found.keys)
    fallback = scan.header.axis_offset if scan.header else 0.0
    for key, value, otherwise in (("axis_offset", axis.offset, fallback), ("axis_tilt", axis.tilt, 0.0)):
        if getattr(stated, key) == "auto":
            keys[key] = otherwise if value is None else value
            if value is None and (key == "axis_offset" or scan.detector[0] >= 16):  # Few rows have no use for a tilt.
                found = found.noting(f"{key} cannot be determined from this scan, and is taken as {otherwise:g}")
    return replace(found, keys=keys, axis=axis)


def correct_sense(found: Description, fitting: Fitting) -> Description:
    """Turn a plain scan the other way if its views say so. Mirrored images look the same, but for the part's hand."""
    if found.stitching or not (found.axis and found.axis.reversed):
        return found
    scan, angles = fitting.scan, found.positions[0].angles
    if scan.header and scan.header.sense_known:
        geometry, sense = scan.geometry(-angles, **found.keys).moved(np.diag([-1, 1, 1])), "images mirrored"
        note = "the views oppose the header's sense of rotation, so the images are taken as seen from the detector"
    else:
        geometry, sense = scan.geometry(2 * angles[0] - angles, **found.keys), "angles reversed"
        note = (
            "the sense of rotation was reversed to fit the views. If it is the images that are mirrored, "
            "the volume is mirrored too: then set mirror_images = true"
        )
    return replace(found, tables=(Table(geometry.binned(found.bin)),), sense=sense).noting(note)
