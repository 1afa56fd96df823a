"""What is known of the part beforehand: placing its CAD model, and calibrating its hardening."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore import report
from hdrcore.errors import DataError, InputError
from hdrcore.fusion.curve import Curve
from hdrcore.fusion.fused import Fused
from hdrcore.geometry.coverage import Coverage
from hdrcore.hardening.calibration import Calibration, read_calibration, with_attenuation
from hdrcore.hardening.flaws import drift, missing_thickness, own_thickness
from hdrcore.hardening.response import Response, Scatter, fit_response
from hdrcore.hardening.spectra import fit_spectra
from hdrcore.io.meshes import read_and_mend
from hdrcore.io.series import locate
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import Scan
from hdrcore.pipeline.settings import Settings
from hdrcore.preprocess.binning import Binned, binned
from hdrcore.preprocess.defects import Deringed
from hdrcore.preprocess.survey import Survey, survey
from hdrcore.projection.mesh import path_lengths
from hdrcore.simulate.materials import attenuation
from hdrcore.stream import Rays, Stream
from hdrcore.surface.mesh import Mesh
from hdrcore.surface.register import fit_pose, most_excess
from hdrcore.threads import Workers

_MOST_DRIFT = 0.08


@dataclass(frozen=True)
class Part:
    """The `[part]` table, with its files read.

    Once `cad` is placed, `fitted` is the same with the part's even excess on it. `calibration` may also come
    from the scan itself.
    """

    cad: Mesh | None = None
    fitted: Mesh | None = None
    cad_path: Path | None = None
    cad_unit: str = "mm"
    material: str | None = None
    attenuation: float | None = None
    calibration: Calibration | None = None
    voltages: tuple[float | None, ...] = ()


def read_part(scan: Scan, calibration: Path | None, record: Record) -> Part:
    """Read the part's files, so that a fault in them shows before the long work."""
    table, folder = scan.file.part, scan.path.parent
    part = Part(material=table.material, attenuation=table.attenuation, voltages=tuple(e.kv for e in scan.exposures))
    if table.material:
        attenuation(table.material, np.array([60.0]))
    if table.cad:
        path = locate(table.cad, folder)
        scan.inputs.append(path)
        mesh, repairs = read_and_mend(path, table.cad_unit or "mm")
        record.warnings += repairs
        part = replace(part, cad=mesh, cad_path=path, cad_unit=table.cad_unit or "mm")
    if stored := calibration or (table.calibration and locate(table.calibration, folder)):
        read = read_calibration(Path(stored))
        scan.inputs.append(Path(stored))
        theirs, ours = ({kv for kv in voltages if kv} for voltages in ([r.kv for r in read.responses], part.voltages))
        if theirs and ours and theirs != (ours if len(read.responses) > 1 else {max(ours)}):
            listed = [", ".join(f"{kv:g}" for kv in sorted(voltages)) for voltages in (theirs, ours)]
            raise InputError(f"{stored}: was made at {listed[0]} kV, but this scan is at {listed[1]} kV")
        part = replace(
            part, calibration=replace(read, attenuation=table.attenuation or read.attenuation, source="file")
        )
    return part


def placed(part: Part, rays: Rays, workers: Workers, record: Record) -> Part:
    """Return the part with its CAD model where the projections show it."""
    if part.cad is None or part.cad_path is None:
        return part
    seen = survey(rays, workers)
    try:
        pose, fitted, excess = fit_pose(part.cad, seen, workers)
    except DataError as error:
        raise DataError(f"{part.cad_path}: {error}") from None
    record.fits["cad"] = {"file": str(part.cad_path.resolve()), "unit": part.cad_unit, "excess": excess}
    record.fits["cad"] |= {key: list(value) for key, value in asdict(pose).items()}
    if abs(excess) > 0.99 * most_excess(part.cad, seen):
        record.warn(
            f"{part.cad_path.name} fits the images badly, so the hardening correction and the volume may be far off; "
            "is it this part, at this size, and roughly in place? --hardening none leaves the correction out"
        )
    return replace(part, cad=pose(part.cad), fitted=fitted)


def calibrated(part: Part, rays: Rays, settings: Settings, workers: Workers, record: Record) -> Part:
    """Return the part with a calibration: its own, or one from its CAD model or its material, if any can be had."""
    stack, _ = _unbinned(rays.stream)
    calibration, details = part.calibration, dict[str, Any]()
    scatters: list[Scatter] = []
    if calibration is None and part.fitted is not None:
        overall, responses, scatters = _from_cad(part, part.fitted, rays, settings.hardening, workers)
        calibration = replace(with_attenuation([overall], "cad", part.attenuation), responses=tuple(responses))
    elif calibration is None and part.material:
        if isinstance(stack, Fused) and all(part.voltages) and len(set(part.voltages)) > 1:
            responses, tube = _from_material(stack, part.material, rays, workers)
            calibration, details = with_attenuation(responses, "material", part.attenuation), {"tube": tube}
            if tube["misfit"] > 8:
                record.warn(f"no tube spectrum explains the stack well; is the part all {part.material}?")
        else:
            record.warn("without a CAD model, hardening is corrected only in a stack of two or more stated voltages")
    elif calibration is not None and len(calibration.responses) == 1 and settings.corrects("tube_drift"):
        whole = _for_flaws(rays, survey(rays, workers), workers)
        factor = 1.0 if whole is None else drift(whole, calibration.responses[0], workers)
        details = {"tube_drift": factor}
        if abs(factor - 1) > _MOST_DRIFT:
            record.warn(
                f"the part attenuates {factor:.2f} times what the calibration expects; is it the same material?"
            )
        else:
            calibration = replace(calibration, responses=(calibration.responses[0].bent(factor),))
    if calibration is None and part.attenuation and not settings.method.startswith("hull"):
        record.warn("`attenuation` has no effect without a calibration: give `cad`, or `material` and several voltages")
    if calibration is not None:
        note_calibration(calibration, scatters, record)
        record.fits["hardening"] |= details
    return replace(part, calibration=calibration)


def note_calibration(calibration: Calibration, scatters: list[Scatter], record: Record) -> None:
    """Put a calibration in the report, with its plot."""
    curves = [
        {"kv": r.kv, "r_squared": r.r_squared, "usable_thickness": r.usable, "blind_beyond": r.blind}
        for r in calibration.responses
    ]
    record.fits["hardening"] = {"source": calibration.source, "attenuation": calibration.attenuation, "curves": curves}
    record.files["calibration.png"] = partial(
        report.calibration_figure, responses=calibration.responses, scatters=scatters
    )


def linearised(part: Part, rays: Rays) -> Rays:
    """Return the rays with the part's calibration applied, if it has one."""
    if part.calibration is None:
        return rays
    stream, factor = _unbinned(rays.stream)
    stacked = len(part.calibration.responses) > 1
    source = rays.stream.source if isinstance(rays.stream, Binned) else rays.stream
    linear = part.calibration.apply(stream if stacked else source)
    if stacked and isinstance(source, Deringed):
        linear = Deringed(linear, source.pattern)
    return Rays(binned(linear, factor), rays.geometry)


def _unbinned(stream: Stream) -> tuple[Stream, int]:
    """Return the exposures' own stream, before rings and binning, and the binning."""
    stream, factor = (stream.source, stream.factor) if isinstance(stream, Binned) else (stream, 1)
    return stream.source if isinstance(stream, Deringed) else stream, factor


def _from_cad(
    part: Part, model: Mesh, rays: Rays, kind: str, workers: Workers
) -> tuple[Response, list[Response], list[Scatter]]:
    """Return the response of the fused rays, and that of each exposure with some of its rays."""
    seen = survey(rays, workers)
    thickness, flawed = path_lengths(model, seen.geometry, workers), True
    if (whole := _for_flaws(rays, seen, workers)) is not None:
        nominal = thickness
        for _ in range(2):
            response, _ = fit_response(thickness, seen.values, seen.weights, flawed=flawed)
            missing = missing_thickness(model, whole, response, seen.geometry, workers)
            thickness, flawed = np.maximum(nominal - missing, 0), not missing.any()
            if flawed:
                break
    whole_fit, scatter = fit_response(thickness, seen.values, seen.weights, kind, flawed)
    stack = _unbinned(rays.stream)[0]
    if not isinstance(stack, Fused):
        return whole_fit, [replace(whole_fit, kv=max((kv for kv in part.voltages if kv), default=None))], [scatter]
    fits = []
    for stream, to_fused, one in zip(stack.streams, stack.curves, _each_exposure(stack, rays, workers), strict=True):
        # An exposure that sees too little of the part takes its curve from the others, through the fusion.
        lent = Response(Curve(whole_fit.curve.x, to_fused.inverse()(whole_fit.curve.y)), whole_fit.usable)
        fit = lent, Scatter(np.empty(0), np.empty(0))
        with suppress(DataError):
            own = fit_response(thickness, one.values, one.weights, kind, flawed)
            fit = own if (own[0].r_squared or 0) > 0.9 * (whole_fit.r_squared or 0) else fit
        fits.append((replace(fit[0], kv=stream.exposure.kv), fit[1]))
    return whole_fit, [fit[0] for fit in fits], [fit[1] for fit in fits]


def _from_material(
    stack: Fused, material: str, rays: Rays, workers: Workers
) -> tuple[list[Response], dict[str, float]]:
    responses, tube = fit_spectra(stack, material)
    first = linearised(Part(calibration=with_attenuation(responses, "material", None)), rays)
    seen = survey(first, workers)
    whole = _for_flaws(first, seen, workers)
    thickness = None if whole is None else own_thickness(whole, seen.geometry, workers)
    if thickness is None:
        return responses, tube
    known, thickness = np.isfinite(thickness), np.nan_to_num(thickness)
    try:
        fits = [
            fit_response(thickness * known, one.values, one.weights * known, flawed=False)
            for one in _each_exposure(stack, rays, workers)
        ]
    except DataError:  # An exposure has too few rays where the rough reconstruction holds.
        return responses, tube
    return fit_spectra(stack, material, [response for response, _ in fits])


def _each_exposure(stack: Fused, rays: Rays, workers: Workers) -> list[Survey]:
    factor = _unbinned(rays.stream)[1]
    return [survey(Rays(binned(stream, factor), rays.geometry), workers) for stream in stack.streams]


def _for_flaws(rays: Rays, seen: Survey, workers: Workers) -> Survey | None:
    """Return views for a rough reconstruction, or None if the scan allows none that is free of streaks."""
    angles, heights = rays.geometry.angles, rays.geometry.source[:, 2]
    if (
        Coverage.of(angles).degrees < 180
        or len(angles) < 45
        or np.abs(heights).max() > 1e-6
        or np.mean(seen.weights < 0) > 0.002
    ):
        return None
    return survey(rays, workers, 720 if rays.geometry.detector[0] == 1 else 180, pixels=30_000)
