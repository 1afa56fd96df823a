"""The report and the plots of a description."""

from dataclasses import asdict
from functools import partial
from itertools import pairwise

import numpy as np

from hdrcore.hardening.beam import SCATTER
from hdrcore.pipeline.fitting import detector
from hdrcore.pipeline.fitting.description import Description, Hardening, Position, Turntable
from hdrcore.pipeline.fitting.streams import build_position
from hdrcore.pipeline.opening.scan import OpenScan, describe_angles
from hdrcore.pipeline.record import Record
from hdrcore.report.curves import calibration_figure, drift_figure, scatter_figure
from hdrcore.report.fusion import fusion_figure
from hdrcore.report.layouts import seams_figure, segments_figure
from hdrcore.verdict import Check


def record_scan(found: Description, scan: OpenScan, record: Record) -> None:
    """Enter what was fitted to the scan as a whole."""
    record.geometry |= scan.describe()["geometry"] | dict(found.keys)
    record.warn(*scan.warnings)
    for position in found.positions:
        _record_position(position, f"_at_{position.shift:g}" if found.stitching else "", record)
    record.warn(*found.notes)
    record.check(*found.checks)
    if found.errors:
        record.fits["axis"] = {
            key: None if error is None else found.keys.get(key, 0.0) for key, error in found.errors.items()
        }
        record.fits["axis"]["uncertainty"] = {
            key: error and float(f"{error:.2g}") for key, error in found.errors.items()
        }
    # Few rows have no use for a tilt, and a narrow beam none for a slant.
    for key in ("axis_offset", "axis_tilt")[: 1 + (scan.detector[0] >= 16)]:
        if found.errors.get(key, 0) is None:
            record.warn(f"{key} cannot be determined from this scan, and is taken as {found.keys[key]:g}")
    if found.opposed:
        record.warn("the sense of rotation looks reversed: the views fit better with the angles' sign changed")
    if found.sense:
        record.fits["sense"] = found.sense
    if found.readings:
        record.fits["header"] = dict(found.readings)
    if not found.stitching:
        record.geometry["angles"] = describe_angles(found.positions[0].angles)
    if stitching := found.stitching:
        record.fits["strips"] = [
            {
                "name": f"the strip at table_shift = {position.shift:g} mm",
                "table_shift": shift,
                "stated_table_shift": position.shift,
                "open_beam": ratio * (position.stack.levels[-1].air if position.stack.levels else 1.0),
            }
            for position, shift, ratio in zip(
                found.positions, stitching.shifts, stitching.flux.ratios.tolist(), strict=True
            )
        ]
        before, after, names = stitching.before, stitching.after, [f"{p.shift:g} mm" for p in found.positions]
        record.fits["seams"] = [
            {"misfit_before": a.misfit, "misfit_after": b.misfit} for a, b in zip(before, after, strict=True)
        ]
        if after:
            record.files["seams.png"] = partial(seams_figure, before=before, after=after, names=names)
    if segments := [table.segment for table in found.tables if table.segment]:
        record.fits["mounts"] = [
            s.mount._asdict() | {"stated_axis_at": s.stated_axis_at, "columns": [s.columns.start, s.columns.stop]}
            for s in segments
        ]
        marks = {s.mount.name: (s.columns.start, s.axis, s.columns.stop) for s in segments}
        stream = build_position(found.positions[0])
        record.files["mounts.png"] = partial(segments_figure, stream=stream, marks=marks)


def record_table(found: Description, table: Turntable, record: Record) -> None:
    """Enter what was fitted to one table's part."""
    record.warn(*table.notes)
    record.check(*table.checks)
    if table.shifts is not None:
        rms, most = np.sqrt(np.mean(table.shifts**2, axis=0)), np.abs(table.shifts).max(axis=0)
        record.fits["drift"] = {"rms": rms.tolist(), "largest": most.tolist(), "shifts": table.shifts.round(3).tolist()}
        record.files["drift.png"] = partial(drift_figure, shifts=table.shifts)
    if table.placement and (cad := found.part.cad):
        record.fits["cad"] = {
            "file": cad.path and str(cad.path.resolve()),
            "unit": cad.unit,
            "excess": table.placement.excess,
        }
        record.fits["cad"] |= {key: list(value) for key, value in asdict(table.placement.pose).items()}
    if table.hardening:
        record_hardening(table.hardening, record)


def record_hardening(hardening: Hardening, record: Record) -> None:
    """Enter a calibration, with its plot."""
    calibration, responses = hardening.calibration, hardening.calibration.responses
    curves = [
        {"kv": r.kv, "r_squared": r.r_squared, "usable_thickness": r.usable, "blind_beyond": r.blind} for r in responses
    ]
    more = {key: value for key, value in {"tube": hardening.tube, "tube_drift": hardening.tube_drift}.items() if value}
    record.fits["hardening"] = {
        "source": calibration.source,
        "attenuation": calibration.attenuation,
        "curves": curves,
    } | more
    if beam := calibration.beam:
        levels = hardening.model.levels if hardening.model else (calibration.attenuation,)
        stated = beam.materials if beam.absolute else [None] * len(levels)
        record.fits["hardening"]["materials"] = [
            {"name": name, "attenuation": level} for name, level in zip(stated, levels, strict=False)
        ]
        record.fits["hardening"]["kev"] = beam.reference if beam.absolute else None
    if hardening.uneven:
        record.fits["hardening"]["unevenness"] = dict(zip(("before", "after"), hardening.uneven, strict=True))
    if (model := hardening.model) and model.scatter:
        amounts = zip(SCATTER, model.beam.scatter.T, strict=True)
        record.fits["scatter"] = {name: each.tolist() for name, each in amounts if each.any()}
        record.fits["scatter"]["mean"] = model.scatter.values.mean(axis=(1, 2, 3), dtype=float).tolist()
        record.files["scatter.png"] = partial(scatter_figure, field=model.scatter, voltages=[r.kv for r in responses])
    record.files["calibration.png"] = partial(calibration_figure, responses=responses, points=hardening.points)


def meaning_of_values(found: Description, table: Turntable, solid: float | None) -> str:
    """Return what the volume's values mean."""
    if (model := table.hardening and table.hardening.model) and model.inserts:
        levels = ", ".join(f"{level:.5g}" for level in model.levels)
        unmeasured = " No ray measures the densest one, whose value is only a mark." if model.inserts.opaque else ""
        return f"1/mm, free of beam hardening: air is 0, and the materials are {levels}.{unmeasured}"
    if solid:
        return (
            f"1/mm, free of beam hardening: solid material is {solid:.5g} and air is 0, so a value "
            "over that is the share of material in a voxel. Other materials are not to scale."
        )
    stack = found.positions[0].stack
    scale = stack.levels[stack.top].exposure.name if stack.links and not found.stitching else "the scan"
    return f"Linear attenuation in 1/mm, for the spectrum of {scale}. Beam hardening is not corrected."


def _record_position(position: Position, label: str, record: Record) -> None:
    stack = position.stack
    record.fits.setdefault("exposures", []).extend(member.describe() for member in stack.members)
    record.warn(*detector.warnings_of(stack))
    record.blind_share = min(record.blind_share, detector.blind_share(stack))
    for levels in stack.levels:
        if levels.air_from == "saturation":
            advice = (
                f"{levels.exposure.name}: air reaches saturation, so thin parts may be lost and values too low; "
                "add a dimmer exposure, or give the true open-beam level as `flat`"
            )
            record.check(Check("saturation", levels.saturation, "doubtful", advice))
    for link, (dim, bright) in zip(stack.links, pairwise(levels.exposure for levels in stack.levels), strict=True):
        slope = link.figures["slope"] if stack.method != "gray" else 1.0
        if dim.kv and bright.kv and (slope - 1) * np.sign(bright.kv - dim.kv) > 0.03:
            advice = f"of {dim.name} and {bright.name}, the higher voltage is absorbed more; is `kv` swapped?"
            record.check(Check("voltages", slope, "doubtful", advice))
    record.warn(
        *(
            f"{name} is turned by {turn:+.3g} degrees against the first, which is undone"
            for name, turn in stack.turns.items()
        )
    )
    record.warn(*(f"{name} is saturated nearly everywhere, and is left out" for name in stack.dropped))
    if stack.links:
        record.fits[f"fusion{label}"] = stack.describe()
        record.files[f"fusion{label}.png"] = partial(fusion_figure, stack=stack)
    record.fits |= {name + label: found and found.describe() for name, found in position.corrections.items()}
