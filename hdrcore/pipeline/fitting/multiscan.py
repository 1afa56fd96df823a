"""A scan of several table positions, made into one."""

from dataclasses import replace

import numpy as np

from hdrcore.alignment.centre_of_rotation import AxisFit, fit_axis
from hdrcore.errors import InputError
from hdrcore.geometry.detectors import axis_column
from hdrcore.layouts.refinement import refine
from hdrcore.layouts.seams import Overlaps, Seam, calibrate_flux
from hdrcore.layouts.stitching import Stitched
from hdrcore.layouts.strips import Strip, in_order
from hdrcore.pipeline.fitting.axis import with_axis
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Stitching, Turntable
from hdrcore.pipeline.fitting.streams import build_strips
from hdrcore.pipeline.opening.scan import OpenScan


def stitch_strips(description: Description, fitting: Fitting) -> Description:
    """Find a multiscan's flux, distance, shifts and axis from its overlaps."""
    scan = fitting.scan
    if not scan.is_multiscan:
        return description
    _check_layout(fitting)
    given = scan.file.geometry
    stated_shifts = [position.shift for position in description.positions]
    strips = in_order(build_strips(description, scan.geometry(np.zeros(1)), stated_shifts))
    overlaps = Overlaps(strips, fitting.workers)
    _, seams_before = calibrate_flux(strips, overlaps)
    limit = _max_line_integral(scan)

    # The seams are fitted twice: so that the axis can be found in the composite, and again with that axis.
    keys: dict[str, float] = {} if given.beam == "parallel" else {"source_to_detector": given.source_to_detector or 0}
    strips, keys = _fit_seams(strips, stated_shifts, keys, overlaps, scan)
    description = with_axis(description, scan, _fit_composite_axis(strips, overlaps, limit, fitting))
    keys |= description.keys
    strips = [replace(strip, scanner=scan.geometry(np.zeros(1), **keys)) for strip in strips]
    strips, keys = _fit_seams(strips, stated_shifts, keys, overlaps, scan)

    flux, seams = calibrate_flux(strips, overlaps)
    description = _failing_open_seams(description, strips, seams)
    if flux.air_from == "one flat":
        note = "the flats of the strips disagree with their overlaps, so only one of them sets air"
        description = description.noting(note)
    shifts = tuple(strip.shift for strip in strips)
    stitching = Stitching(strips[0].scanner, shifts, flux, limit, tuple(seams_before), tuple(seams))
    geometry = Stitched([strip.binned(description.bin) for strip in strips], flux).geometry
    return replace(description, tables=(Turntable(geometry),), stitching=stitching, keys=keys)


def _check_layout(fitting: Fitting) -> None:
    file = fitting.scan.file
    if file.mount or fitting.settings.find_mounts or file.geometry.helix_pitch or file.geometry.axis_lean:
        raise InputError("table_shift cannot be combined with mounts, helix_pitch or axis_lean")


def _max_line_integral(scan: OpenScan) -> float | None:
    """Return the largest line integral that any exposure measures, or None if one of them states no limit."""
    limits = [exposure.max_line_integral or np.inf for exposure in scan.exposures]
    return max(limits) if np.isfinite(limits).all() else None


def _fit_seams(
    strips: list[Strip], stated_shifts: list[float], keys: dict[str, float], overlaps: Overlaps, scan: OpenScan
) -> tuple[list[Strip], dict[str, float]]:
    """Return the strips and the keys of `[geometry]`, with the distance and the shifts refined if that is asked for."""
    given = scan.file.geometry
    if not given.refine or len(strips) < 2:
        return strips, keys
    as_stated = [replace(strip, shift=shift) for strip, shift in zip(strips, stated_shifts, strict=True)]
    strips, further = refine(as_stated, overlaps)
    if "source_to_detector" in keys:
        distance = max(keys["source_to_detector"] + further, given.source_to_axis or 0)
        keys = keys | {"source_to_detector": distance}
    return strips, keys


def _fit_composite_axis(strips: list[Strip], overlaps: Overlaps, limit: float | None, fitting: Fitting) -> AxisFit:
    """Fit the centre of rotation in a binned composite.

    A detector that is off centre or rolled moves the axis of the composite just as it would a plain scan's.
    """
    flux, _ = calibrate_flux(strips, overlaps)
    composite = Stitched([strip.binned(overlaps.factor) for strip in strips], flux, limit)
    tilt = None if fitting.scan.file.geometry.axis_tilt == "auto" else 0.0
    axis = fit_axis(composite, composite.geometry, fitting.workers, tilt)
    if axis.offset is None:
        return axis
    off_centre = (composite.shape[2] - 1) / 2 - axis_column(composite.geometry)
    return axis.unbinned(overlaps.factor, off_centre * overlaps.factor)


def _failing_open_seams(description: Description, strips: list[Strip], seams: list[Seam]) -> Description:
    for seam, left, right in zip(seams, strips, strips[1:], strict=False):
        if not seam.closes:
            advice = (
                f"{left.name} and {right.name} disagree where they overlap (RMS {seam.misfit:.2g}); "
                "check the sign of table_shift, the sense of the angles, and the distances"
            )
            description = description.failing("seams", seam.misfit, advice)
    return description
