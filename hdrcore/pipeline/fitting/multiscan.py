"""A scan of several table positions, made into one."""

from dataclasses import replace

import numpy as np

from hdrcore.alignment.centre_of_rotation import fit_axis
from hdrcore.errors import InputError
from hdrcore.layouts.seams import Overlaps, calibrate_flux, refine
from hdrcore.layouts.stitching import Stitched
from hdrcore.layouts.strips import Strip, in_order
from hdrcore.pipeline.fitting.axis import with_axis
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Stitching, Turntable
from hdrcore.pipeline.fitting.streams import build_strips


def stitch_strips(found: Description, fitting: Fitting) -> Description:
    """Find a multiscan's flux, distance, shifts and axis from its overlaps."""
    scan, table = fitting.scan, fitting.scan.file.geometry
    if not scan.is_multiscan:
        return found
    if scan.file.mount or fitting.settings.find_mounts or table.helix_pitch or table.axis_lean:
        raise InputError("table_shift cannot be combined with mounts, helix_pitch or axis_lean")
    stated = [position.shift for position in found.positions]
    strips = in_order(build_strips(found, scan.geometry(np.zeros(1)), stated))
    overlaps = Overlaps(strips, fitting.workers)
    _, before = calibrate_flux(strips, overlaps)
    used: dict[str, float] = {} if table.beam == "parallel" else {"source_to_detector": table.source_to_detector or 0}

    def refined(strips: list[Strip]) -> list[Strip]:
        if not table.refine or len(strips) < 2:
            return strips
        strips, further = refine([replace(s, shift=shift) for s, shift in zip(strips, stated, strict=True)], overlaps)
        if "source_to_detector" in used:
            used["source_to_detector"] = max(used["source_to_detector"] + further, table.source_to_axis or 0)
        return strips

    strips, limits = refined(strips), [exposure.max_line_integral or np.inf for exposure in scan.exposures]
    most = max(limits) if np.isfinite(limits).all() else None
    # A detector that is off centre or rolled moves the axis of the composite just as it would a plain scan's.
    rough = Stitched([strip.binned(overlaps.factor) for strip in strips], calibrate_flux(strips, overlaps)[0], most)
    axis = fit_axis(rough, rough.geometry, fitting.workers, None if table.axis_tilt == "auto" else 0.0)
    if axis.offset is not None:
        column, _, w = rough.geometry[0].matrices()[0, :, 3]
        axis = axis.unbinned(overlaps.factor, ((rough.shape[2] - 1) / 2 - column / w) * overlaps.factor)
    found = with_axis(found, scan, axis)
    used |= found.keys
    strips = refined([replace(strip, scanner=scan.geometry(np.zeros(1), **used)) for strip in strips])
    flux, after = calibrate_flux(strips, overlaps)

    for seam, left, right in zip(after, strips, strips[1:], strict=False):
        if not seam.closes:
            found = found.failing(
                "seams",
                seam.misfit,
                f"{left.name} and {right.name} disagree where they overlap (RMS {seam.misfit:.2g}); "
                "check the sign of table_shift, the sense of the angles, and the distances",
            )
    if flux.air_from == "one flat":
        found = found.noting("the flats of the strips disagree with their overlaps, so only one of them sets air")
    stitching = Stitching(strips[0].scanner, tuple(s.shift for s in strips), flux, most, tuple(before), tuple(after))
    geometry = Stitched([strip.binned(found.bin) for strip in strips], flux).geometry
    return replace(found, tables=(Turntable(geometry),), stitching=stitching, keys=used)
