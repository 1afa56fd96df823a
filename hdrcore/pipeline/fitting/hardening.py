"""Calibrating beam hardening on one table: from a file, from the CAD model, or from the material."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdrcore.checks.alternatives import gain
from hdrcore.errors import DataError
from hdrcore.frames import Frame
from hdrcore.fusion.curve import Curve
from hdrcore.fusion.stack import Stack
from hdrcore.hardening.calibration import Calibration, nearest_air, to_thickness, with_attenuation
from hdrcore.hardening.flaws import missing_thickness, own_thickness, tube_drift
from hdrcore.hardening.response import Points, Response, fit_response
from hdrcore.hardening.spectra import absurdity, fit_spectra
from hdrcore.meshes.mesh import Mesh
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Hardening, Table
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.preprocess.sample import take_sample
from hdrcore.projection.mesh import path_lengths

_MOST_DRIFT = 0.08  # More than this is another material, and not another day.
_TOLERATED = 0.25  # The gain that leaving a calibration out may bring. It raises the noise of thick rays a little.


def calibrate_hardening(table: Table, found: Description, fitting: Fitting) -> Table:
    """Return the table with a calibration, if any can be had."""
    part, voltages = found.part, found.positions[0].stack.voltages
    if fitting.settings.hardening == "none":
        return table
    if part.calibration:
        return replace(table, hardening=_in_use(part.calibration, found))
    if table.placement:
        return _if_earned(_from_cad(table.placement.swollen, table, found, fitting), table, found, fitting)
    if part.material and found.stacked and all(voltages) and len(set(voltages)) > 1:
        hardening = _from_material(part.material, table, found, fitting)
        if cause := absurdity(hardening.tube or {}):
            advice = f"no tube spectrum explains the stack ({cause}), so hardening is not corrected"
            return table.doubting("hardening", None, f"{advice}; is the part all {part.material}, and is `kv` right?")
        return _if_earned(hardening, table, found, fitting)
    if part.material:
        table = table.noting(
            "without a CAD model, hardening is corrected only in a stack of two or more stated voltages"
        )
    if part.attenuation and not fitting.settings.method.startswith("hull"):
        return table.noting("`attenuation` has no effect without a calibration: give `cad`, or `material` and voltages")
    return table


def correct_tube_drift(table: Table, found: Description, fitting: Fitting) -> Table:
    """Bend a stored calibration of one response, so that the material keeps its value."""
    if not (table.hardening and (stored := found.part.calibration) and len(stored.responses) == 1):
        return table
    rough = fitting.evidence(found, replace(table, hardening=None)).rough
    factor = 1.0 if rough is None else tube_drift(rough, stored.responses[0])
    if abs(factor - 1) > _MOST_DRIFT:
        table = table.doubting(
            "calibration",
            factor,
            f"the part attenuates {factor:.2f} times what the calibration expects; is it the same material?",
        )
    else:
        stored = replace(stored, responses=(stored.responses[0].bent(factor),))
    return replace(table, hardening=Hardening(stored, tube_drift=factor))


def _if_earned(hardening: Hardening, table: Table, found: Description, fitting: Fitting) -> Table:
    """Return the table with a fitted calibration, unless that makes the views disagree more with each other."""
    calibrated = replace(table, hardening=hardening)
    before, after = (fitting.evidence(found, one).inconsistency for one in (table, calibrated))
    if (loss := gain(after, before)) < _TOLERATED:
        return calibrated
    advice = "the fitted hardening curve makes the views agree less, so it is not applied; is the part of one material?"
    return table.doubting("hardening", loss, advice)


def _stacks(found: Description) -> list[Stack]:
    """Return the positions' stacks with air at 0. In a multiscan, only the overlaps say where that is."""
    stacks = [position.stack for position in found.positions]
    if found.stitching is None or not all(stack.links for stack in stacks):
        return stacks
    airs = -found.stitching.flux.offsets / found.stitching.flux.scales
    stacks = [stack.with_air_at(air) for stack, air in zip(stacks, airs.tolist(), strict=True)]
    dimmest = (
        replace(s.levels[0], air_from="strips") if s.levels[0].air_from == "overlap" else s.levels[0] for s in stacks
    )
    return [replace(stack, levels=(first, *stack.levels[1:])) for stack, first in zip(stacks, dimmest, strict=True)]


def _in_use(calibration: Calibration, found: Description) -> Hardening:
    return Hardening(calibration, calibration.linearise(_stacks(found)) if len(calibration.responses) > 1 else ())


def _each_exposure(reference: Stack, table: Table, found: Description, fitting: Fitting) -> list[Frame]:
    """Return the table's sample as each exposure alone shows it, on its own scale in the `reference` stack."""
    frames = []
    for k, curve in enumerate(reference.curves):
        values, weights, _ = take_sample(build_rays(found, table, only=k), fitting.workers)
        frames.append(to_thickness(Frame(values, weights), Response(curve, np.inf)))
    return frames


def _from_cad(model: Mesh, table: Table, found: Description, fitting: Fitting) -> Hardening:
    evidence, kind, workers = fitting.evidence(found, table), fitting.settings.hardening, fitting.workers
    values, weights, geometry = evidence.sample
    nominal = thickness = path_lengths(model, geometry, workers)
    flawed = True
    if rough := evidence.rough:
        for _ in range(2):
            response, _ = fit_response(thickness, values, weights, flawed=flawed)
            missing = missing_thickness(model, rough, response, geometry, workers)
            thickness, flawed = np.maximum(nominal - missing, 0), not missing.any()
            if flawed:
                break
    overall, points = fit_response(thickness, values, weights, kind, flawed)
    fits = [(replace(overall, kv=max((e.kv for e in fitting.scan.exposures if e.kv), default=None)), points)]
    if found.stacked:
        reference, fits = nearest_air(_stacks(found)), []
        frames = _each_exposure(reference, table, found, fitting)
        for kv, to_fused, frame in zip(reference.voltages, reference.curves, frames, strict=True):
            # An exposure that sees too little of the part takes its curve from the others, through the fusion.
            lent = Response(Curve(overall.curve.x, to_fused.inverse()(overall.curve.y)), overall.usable)
            fit = lent, Points(np.empty(0), np.empty(0))
            with suppress(DataError):
                own = fit_response(thickness, *frame, kind, flawed)
                fit = own if (own[0].r_squared or 0) > 0.9 * (overall.r_squared or 0) else fit
            fits.append((replace(fit[0], kv=kv), fit[1]))
    responses, shown = zip(*fits, strict=True)
    calibration = replace(with_attenuation([overall], "cad", found.part.attenuation), responses=responses)
    return _in_use(calibration, found)._replace(points=shown)


def _from_material(material: str, table: Table, found: Description, fitting: Fitting) -> Hardening:
    reference = nearest_air(_stacks(found))
    responses, tube = fit_spectra(reference, material)
    first = fitting.evidence(found, replace(table, hardening=_in_use(with_attenuation(responses, "", None), found)))
    if first.rough and (thickness := own_thickness(first.rough, first.sample.geometry, fitting.workers)) is not None:
        known, thickness = np.isfinite(thickness), np.nan_to_num(thickness)
        with suppress(DataError):  # An exposure has too few rays where the rough reconstruction holds.
            frames = _each_exposure(reference, table, found, fitting)
            seen = [fit_response(thickness * known, p, weights * known, flawed=False)[0] for p, weights in frames]
            responses, tube = fit_spectra(reference, material, seen)
    return _in_use(with_attenuation(responses, "material", found.part.attenuation), found)._replace(tube=tube)
