"""The report and the plots of a description."""

from dataclasses import asdict
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from hdrcore.fusion.stack import Stack
from hdrcore.hardening.beam import SCATTER
from hdrcore.pipeline.fitting import detector
from hdrcore.pipeline.fitting.description import Description, Hardening, Position, Segment, Stitching, Turntable
from hdrcore.pipeline.fitting.streams import build_position
from hdrcore.pipeline.opening.scan import OpenScan, describe_angles
from hdrcore.pipeline.record import Record
from hdrcore.report.curves import calibration_figure, drift_figure, scatter_figure
from hdrcore.report.fusion import fusion_figure
from hdrcore.report.layouts import seams_figure, segments_figure
from hdrcore.verdict import Check

_ROWS_FOR_A_TILT = 16  # Fewer rows have no use for a tilt, so nobody is warned that it is unknown.
_SWAPPED_SLOPE = 0.03  # A higher voltage whose line integrals are larger by this share suggests that `kv` is swapped.


def record_scan(description: Description, scan: OpenScan, record: Record) -> None:
    """Enter what was fitted to the scan as a whole."""
    record.geometry |= scan.describe()["geometry"] | dict(description.keys)
    record.warn(*scan.warnings)
    for position in description.positions:
        _record_position(position, f"_at_{position.shift:g}" if description.stitching else "", record)
    record.warn(*description.notes)
    record.check(*description.checks)
    _record_axis(description, scan.detector[0], record)
    if description.sense:
        record.fits["sense"] = description.sense
    if description.readings:
        record.fits["header"] = dict(description.readings)
    if description.stitching:
        _record_stitching(description, description.stitching, record)
    else:
        record.geometry["angles"] = describe_angles(description.positions[0].angles)
    segments = [table.segment for table in description.tables if table.segment]
    if segments:
        _record_mounts(segments, description.positions[0], record)


def _record_axis(description: Description, rows: int, record: Record) -> None:
    """Enter the centre of rotation and the tilts. An error of None marks a key that could not be determined."""
    errors = description.errors
    if errors:
        values = {key: None if error is None else description.keys.get(key, 0.0) for key, error in errors.items()}
        uncertainty = {key: error and float(f"{error:.2g}") for key, error in errors.items()}
        record.fits["axis"] = {**values, "uncertainty": uncertainty}
    needed = ["axis_offset", "axis_tilt"] if rows >= _ROWS_FOR_A_TILT else ["axis_offset"]
    for key in needed:
        if errors.get(key, 0) is None:
            record.warn(f"{key} cannot be determined from this scan, and is taken as {description.keys[key]:g}")
    if description.opposed:
        record.warn("the sense of rotation looks reversed: the views fit better with the angles' sign changed")


def _record_stitching(description: Description, stitching: Stitching, record: Record) -> None:
    """Enter the strips and seams of a multiscan."""
    strips = zip(description.positions, stitching.shifts, stitching.flux.ratios.tolist(), strict=True)
    record.fits["strips"] = [
        {
            "name": f"the strip at table_shift = {position.shift:g} mm",
            "table_shift": shift,
            "stated_table_shift": position.shift,
            "open_beam": ratio * (position.stack.levels[-1].air if position.stack.levels else 1.0),
        }
        for position, shift, ratio in strips
    ]
    seams = zip(stitching.before, stitching.after, strict=True)
    record.fits["seams"] = [{"misfit_before": before.misfit, "misfit_after": after.misfit} for before, after in seams]
    if stitching.after:
        names = [f"{position.shift:g} mm" for position in description.positions]
        record.files["seams.png"] = partial(seams_figure, before=stitching.before, after=stitching.after, names=names)


def _record_mounts(segments: list[Segment], position: Position, record: Record) -> None:
    """Enter the tables of a multi-mounted scan."""
    mounts = []
    marks = {}
    for segment in segments:
        columns = segment.columns
        placed = {"stated_axis_at": segment.stated_axis_at, "columns": [columns.start, columns.stop]}
        mounts.append(segment.mount._asdict() | placed)
        marks[segment.mount.name] = (columns.start, segment.axis, columns.stop)
    record.fits["mounts"] = mounts
    record.files["mounts.png"] = partial(segments_figure, stream=build_position(position), marks=marks)


def record_table(description: Description, table: Turntable, record: Record) -> None:
    """Enter what was fitted to one table's part."""
    record.warn(*table.notes)
    record.check(*table.checks)
    if table.shifts is not None:
        record.fits["drift"] = {
            "rms": np.sqrt(np.mean(table.shifts**2, axis=0)).tolist(),
            "largest": np.abs(table.shifts).max(axis=0).tolist(),
            "shifts": table.shifts.round(3).tolist(),
        }
        record.files["drift.png"] = partial(drift_figure, shifts=table.shifts)
    cad = description.part.cad
    if table.placement and cad:
        record.fits["cad"] = {
            "file": cad.path and str(cad.path.resolve()),
            "unit": cad.unit,
            "excess": table.placement.excess,
        }
        record.fits["cad"] |= {key: list(value) for key, value in asdict(table.placement.pose).items()}
    if table.hardening:
        record_hardening(table.hardening, record)


def record_hardening(hardening: Hardening, record: Record) -> None:
    """Enter a beam-hardening calibration and any scatter that was fitted with it, with their plots."""
    calibration = hardening.calibration
    responses = calibration.responses
    curves = [
        {"kv": curve.kv, "r_squared": curve.r_squared, "usable_thickness": curve.usable, "blind_beyond": curve.blind}
        for curve in responses
    ]
    entry: dict[str, Any] = {"source": calibration.source, "attenuation": calibration.attenuation, "curves": curves}
    if hardening.tube:
        entry["tube"] = hardening.tube
    if hardening.tube_drift:
        entry["tube_drift"] = hardening.tube_drift
    entry |= _describe_materials(hardening)
    if hardening.uneven:
        before, after = hardening.uneven
        entry["unevenness"] = {"before": before, "after": after}
    record.fits["hardening"] = entry
    _record_scatter(hardening, record)
    record.files["calibration.png"] = partial(calibration_figure, responses=responses, points=hardening.points)


def _describe_materials(hardening: Hardening) -> dict[str, Any]:
    """Return the materials' attenuations. They have names and an energy only if the beam is known absolutely."""
    beam = hardening.calibration.beam
    if not beam:
        return {}
    levels = hardening.model.levels if hardening.model else (hardening.calibration.attenuation,)
    names = beam.materials if beam.absolute else [None] * len(levels)
    materials = [{"name": name, "attenuation": level} for name, level in zip(names, levels, strict=False)]
    return {"materials": materials, "kev": beam.reference if beam.absolute else None}


def _record_scatter(hardening: Hardening, record: Record) -> None:
    model = hardening.model
    if not (model and model.scatter):
        return
    terms = zip(SCATTER, model.beam.scatter.T, strict=True)
    record.fits["scatter"] = {name: amounts.tolist() for name, amounts in terms if amounts.any()}
    record.fits["scatter"]["mean"] = model.scatter.values.mean(axis=(1, 2, 3), dtype=float).tolist()
    voltages = [response.kv for response in hardening.calibration.responses]
    record.files["scatter.png"] = partial(scatter_figure, field=model.scatter, voltages=voltages)


def meaning_of_values(description: Description, table: Turntable, solid: float | None) -> str:
    """Return what the volume's values mean."""
    model = table.hardening.model if table.hardening else None
    if model and model.inserts:
        levels = ", ".join(f"{level:.5g}" for level in model.levels)
        unmeasured = " No ray measures the densest one, whose value is only a mark." if model.inserts.opaque else ""
        return f"1/mm, free of beam hardening: air is 0, and the materials are {levels}.{unmeasured}"
    if solid:
        return (
            f"1/mm, free of beam hardening: solid material is {solid:.5g} and air is 0, so a value "
            "over that is the share of material in a voxel. Other materials are not to scale."
        )
    stack = description.positions[0].stack
    scale = stack.levels[stack.top].exposure.name if stack.links and not description.stitching else "the scan"
    return f"Linear attenuation in 1/mm, for the spectrum of {scale}. Beam hardening is not corrected."


def _record_position(position: Position, label: str, record: Record) -> None:
    """Enter the exposures of one table position, their fusion, and the detector's corrections."""
    stack = position.stack
    record.fits.setdefault("exposures", []).extend(member.describe() for member in stack.members)
    record.warn(*detector.warnings_of(stack))
    record.blind_share = min(record.blind_share, detector.blind_share(stack))
    _check_exposures(stack, record)
    for name, turn in stack.turns.items():
        record.warn(f"{name} is turned by {turn:+.3g} degrees against the first, which is undone")
    for name in stack.dropped:
        record.warn(f"{name} is saturated nearly everywhere, and is left out")
    if stack.links:
        record.fits[f"fusion{label}"] = stack.describe()
        record.files[f"fusion{label}.png"] = partial(fusion_figure, stack=stack)
    for name, correction in position.corrections.items():
        record.fits[name + label] = correction and correction.describe()


def _check_exposures(stack: Stack, record: Record) -> None:
    """Enter a failed check where air is saturated, and where the voltages look swapped."""
    for levels in stack.levels:
        if levels.air_from == "saturation":
            advice = (
                f"{levels.exposure.name}: air reaches saturation, so thin parts may be lost and values too low; "
                "add a dimmer exposure, or give the true open-beam level as `flat`"
            )
            record.check(Check("saturation", levels.saturation, "doubtful", advice))
    for link, (dim, bright) in zip(stack.links, pairwise(levels.exposure for levels in stack.levels), strict=True):
        slope = link.figures["slope"] if stack.method != "gray" else 1.0
        if dim.kv and bright.kv and (slope - 1) * np.sign(bright.kv - dim.kv) > _SWAPPED_SLOPE:
            advice = f"of {dim.name} and {bright.name}, the higher voltage is absorbed more; is `kv` swapped?"
            record.check(Check("voltages", slope, "doubtful", advice))
