"""A scan of several table positions, made into one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hdrcore import report
from hdrcore.errors import InputError
from hdrcore.fusion.fused import Fused
from hdrcore.layouts.seams import Survey, calibrate_flux, refine
from hdrcore.layouts.stitching import Stitched
from hdrcore.layouts.strips import Strip, in_order
from hdrcore.pipeline.prepare import aligned, fused, note_axis
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import Scan
from hdrcore.pipeline.settings import Settings
from hdrcore.preprocess.axis import fit_axis
from hdrcore.preprocess.correction import Counts
from hdrcore.preprocess.defects import Deringed
from hdrcore.preprocess.levels import deviation_of
from hdrcore.stream import Rays, Stream
from hdrcore.threads import Workers


def is_multiscan(scan: Scan) -> bool:
    """Whether the table stood anywhere but on the central ray."""
    return any(table.table_shift for table in scan.file.exposure)


def whole_rays(scan: Scan, settings: Settings, workers: Workers, record: Record) -> Rays:
    """Return the corrected, fused, stitched and aligned rays of a scan of one part, at one position or several."""
    if is_multiscan(scan):
        composite = stitched(scan, settings, workers, record)
        return Rays(composite, composite.geometry)
    return aligned(scan, fused(scan, settings, workers, record), settings, workers, record)


def stitched(scan: Scan, settings: Settings, workers: Workers, record: Record) -> Stitched:
    """Return the composite, with the flux, the distance, the shifts and the axis found from the data."""
    table = scan.file.geometry
    if scan.file.mount or settings.find_mounts or table.helix_pitch or table.axis_lean:
        raise InputError("table_shift cannot be combined with mounts, helix_pitch or axis_lean")
    stated = strips = _strips(scan, settings, workers, record)
    survey = Survey(strips, workers)
    _, before = calibrate_flux(strips, survey)
    used: dict[str, float] = {} if table.beam == "parallel" else {"source_to_detector": table.source_to_detector or 0}

    def refined(strips: list[Strip]) -> list[Strip]:
        if not table.refine or len(strips) < 2:
            return strips
        strips, further = refine([replace(s, shift=old.shift) for s, old in zip(strips, stated, strict=True)], survey)
        if "source_to_detector" in used:
            used["source_to_detector"] = max(used["source_to_detector"] + further, table.source_to_axis or 0)
        return strips

    def composite(strips: list[Strip], factor: int) -> Stitched:
        limits = [exposure.max_line_integral for exposure in scan.exposures]
        most = max(limit or np.inf for limit in limits)
        return Stitched(
            [s.binned(factor) for s in strips], calibrate_flux(strips, survey)[0], most if all(limits) else None
        )

    strips = refined(strips)
    # A detector that is off centre or rolled moves the axis of the composite just as it would a plain scan's.
    rough = composite(strips, survey.factor)
    axis = fit_axis(rough, rough.geometry, workers, None if table.axis_tilt == "auto" else 0.0)
    if axis.offset is not None:
        column, _, w = rough.geometry[0].matrices()[0, :, 3]
        axis = axis._replace(offset=(axis.offset + (rough.shape[2] - 1) / 2 - column / w) * survey.factor)
    used |= note_axis(scan, axis, record)
    strips = refined([replace(strip, scanner=scan.geometry(np.zeros(1), **used)) for strip in strips])
    flux, after = calibrate_flux(strips, survey)

    record.geometry |= used
    record.fits["strips"] = [
        {
            "name": strip.name,
            "table_shift": strip.shift,
            "stated_table_shift": old.shift,
            "open_beam": _air(strip.stream) * ratio,
        }
        for strip, old, ratio in zip(strips, stated, flux.ratios.tolist(), strict=True)
    ]
    record.fits["seams"] = [
        {"misfit_before": a.misfit, "misfit_after": b.misfit} for a, b in zip(before, after, strict=True)
    ]
    for seam, left, right in zip(after, strips, strips[1:], strict=False):
        if (
            seam.misfit
            > min(0.1 * np.nanmean(np.abs(seam.left)), 0.5 * np.nanstd(seam.left)) + 4 * deviation_of(seam.left) + 0.01
        ):
            record.warn(
                f"{left.name} and {right.name} disagree where they overlap (RMS {seam.misfit:.2g}); "
                "check the sign of table_shift, the sense of the angles, and the distances"
            )
    if flux.air_from == "one flat":
        record.warn("the flats of the strips disagree with their overlaps, so only one of them sets the air level")
    if after:
        names = [f"{old.shift:g} mm" for old in stated]
        record.files["seams.png"] = partial(report.seams_figure, before=before, after=after, names=names)
    return composite(strips, settings.bin)


def _strips(scan: Scan, settings: Settings, workers: Workers, record: Record) -> list[Strip]:
    """Return the fused exposures of each position. One with flat images lends its pixel gains to the others."""
    shifts = [table.table_shift or 0.0 for table in scan.file.exposure]
    groups = {shift: [k for k, other in enumerate(shifts) if other == shift] for shift in shifts}
    scanner, strips = scan.geometry(np.zeros(1)), []
    gain: np.ndarray | float = 1.0
    for shift, members in sorted(
        groups.items(),
        key=lambda item: (all(not isinstance(scan.exposures[k].flat, np.ndarray) for k in item[1]), -abs(item[0])),
    ):
        name = f"the strip at table_shift = {shift:g} mm"
        own = [replace(scan.exposures[k], max_line_integral=None) for k in members]
        part = replace(scan, exposures=own, angles=[scan.angles[k] for k in members])
        stream = fused(part, settings, workers, record, gain, sees_air=False, label=f"{shift:g}")
        counts = _counts(stream)
        gain = next((c.gain for c in counts if np.ndim(c.gain)), gain)
        known = not counts or any(c.air_from == "flat" for c in counts)
        kv = max((exposure.kv for exposure in own if exposure.kv), default=None)
        strips.append(Strip(name, stream, scanner, part.angles[0], shift, known, kv))
    return in_order(strips)


def _counts(stream: Stream) -> Sequence[Counts]:
    """Return the exposures in counts that a strip's stream is made from."""
    stream = stream.source if isinstance(stream, Deringed) else stream
    return stream.streams if isinstance(stream, Fused) else [stream] if isinstance(stream, Counts) else []


def _air(stream: Stream) -> float:
    """Return the level, in counts, that a strip's line integrals refer to."""
    return next((counts.air for counts in reversed(_counts(stream))), 1.0)
