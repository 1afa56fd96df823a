"""Calibrating beam hardening on one table: from a file, from the CAD model, or from the material."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdrcore.coarse.rule import Margin, earns_its_place, gain
from hdrcore.coarse.sample import take_sample
from hdrcore.errors import DataError
from hdrcore.frames import Frame
from hdrcore.fusion.curve import Curve
from hdrcore.fusion.stack import Stack
from hdrcore.hardening.calibration import nearest_air, to_thickness, with_attenuation
from hdrcore.hardening.flaws import missing_thickness, tube_drift
from hdrcore.hardening.response import Points, Response, fit_response
from hdrcore.hardening.spectra import absurdity, fit_spectra
from hdrcore.meshes.mesh import Mesh
from hdrcore.physics.materials import AUTO
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Hardening, Turntable
from hdrcore.pipeline.fitting.materials import in_use, model_part, stacks_at_air
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.projection.mesh import path_lengths

_MOST_DRIFT = 0.08  # More than this is another material, and not another day.


def calibrate_hardening(table: Turntable, found: Description, fitting: Fitting) -> Turntable:
    """Return the table with a calibration, if any can be had."""
    part, stored = found.part, found.part.calibration
    if fitting.settings.hardening == "none":
        return table
    if stored and fitting.settings.maps and not part.materials:
        return table.noting(
            "the calibration serves the maps alone, as `material` does not say that the part is like its own"
        )
    if stored and (stored.beam is None or stored.beam.is_curve):
        return replace(table, hardening=in_use(stored, found))
    cause = None
    if stored or part.materials:
        try:
            modelled = model_part(table, found, fitting)
        except DataError as error:
            cause = str(error)
        else:
            assert modelled.hardening and modelled.hardening.model
            if not modelled.hardening.model.beam.is_curve:
                return _if_earned(modelled, table, found, fitting)
            other = stored and stored.beam and stored.beam.materials[0] != modelled.hardening.model.beam.materials[0]
            if other or not (table.placement or stored):
                stacks = in_use(modelled.hardening.calibration, found).stacks
                curves = modelled.hardening._replace(stacks=stacks, model=None)
                return _if_earned(replace(modelled, hardening=curves), table, found, fitting)
    if cause and (stored or len(part.materials) > 1):
        advice = f"scatter and inserts are not corrected, since {cause}; only the lightest material's hardening can be"
        table = table.failing("hardening", None, advice) if len(part.materials) > 1 else table.noting(advice)
    if stored:
        return replace(table, hardening=in_use(stored, found))
    if table.placement:
        hardening = _from_cad(table.placement.swollen, table, found, fitting)
        return _if_earned(replace(table, hardening=hardening), table, found, fitting)
    if cause:
        return _from_voltages(cause, table, found, fitting)
    if part.attenuation and not fitting.settings.method.startswith("hull"):
        return table.noting("`attenuation` has no effect without a calibration: give `cad` or `material`")
    return table


def correct_tube_drift(table: Turntable, found: Description, fitting: Fitting) -> Turntable:
    """Bend a stored calibration of one response, so that the material keeps its value."""
    stored = found.part.calibration
    if not (table.hardening and stored and len(stored.responses) == 1) or table.hardening.calibration is not stored:
        return table
    views = fitting.evidence(found, replace(table, hardening=None)).to_segment
    factor = 1.0 if views is None else tube_drift(views, stored.responses[0], fitting.workers)
    if abs(factor - 1) > _MOST_DRIFT:
        table = table.failing(
            "calibration",
            factor,
            f"the part attenuates {factor:.2f} times what the calibration expects; is it the same material?",
        )
    else:
        stored = replace(stored, responses=(stored.responses[0].bent(factor),))
    return replace(table, hardening=Hardening(stored, tube_drift=factor))


def _if_earned(calibrated: Turntable, table: Turntable, found: Description, fitting: Fitting) -> Turntable:
    """Return the table with a fitted calibration, unless that makes the views disagree more with each other.

    Thick rays gain so much noise from a strong correction that they may. It has then evened the material out.
    """
    assert calibrated.hardening
    if (uneven := calibrated.hardening.uneven) and uneven[1] < 0.6 * uneven[0]:
        return calibrated
    before, after = (fitting.evidence(found, one).inconsistency for one in (table, calibrated))
    if earns_its_place(before, after, Margin.STRETCHES_NOISE):
        return calibrated
    advice = "the fitted hardening curve makes the views agree less, so it is not applied; is the part of one material?"
    return table.failing("hardening", gain(after, before), advice)


def _each_exposure(reference: Stack, table: Turntable, found: Description, fitting: Fitting) -> list[Frame]:
    """Return the table's sample as each exposure alone shows it, on its own scale in the `reference` stack."""
    frames = []
    for k, curve in enumerate(reference.curves):
        values, weights, _ = take_sample(build_rays(found, table, only=k), fitting.workers)
        frames.append(to_thickness(Frame(values, weights), Response(curve, np.inf)))
    return frames


def _from_cad(model: Mesh, table: Turntable, found: Description, fitting: Fitting) -> Hardening:
    evidence, kind, workers = fitting.evidence(found, table), fitting.settings.hardening, fitting.workers
    values, weights, geometry = evidence.sample
    nominal = thickness = path_lengths(model, geometry, workers)
    flawed = True
    if views := evidence.to_segment:
        for _ in range(2):
            response, _ = fit_response(thickness, values, weights, flawed=flawed)
            missing = missing_thickness(model, views, response, geometry, workers)
            thickness, flawed = np.maximum(nominal - missing, 0), not missing.any()
            if flawed:
                break
    overall, points = fit_response(thickness, values, weights, kind, flawed)
    fits = [(replace(overall, kv=max((e.kv for e in fitting.scan.exposures if e.kv), default=None)), points)]
    if found.stacked:
        reference, fits = nearest_air(stacks_at_air(found)), []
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
    return in_use(calibration, found)._replace(points=shown)


def _from_voltages(cause: str, table: Turntable, found: Description, fitting: Fitting) -> Turntable:
    """Calibrate from how a stack's exposures go with each other, since no rough volume could be had for a `cause`."""
    material, voltages = found.part.materials[0], found.positions[0].stack.voltages
    if material == AUTO or not (found.stacked and all(voltages) and len(set(voltages)) > 1):
        if fitting.settings.method.startswith("hull"):  # Those fit their own curve.
            return table
        return table.noting(f"hardening is not corrected, since {cause}; give `cad`, or a calibration from a full scan")
    responses, tube = fit_spectra(nearest_air(stacks_at_air(found)), material)
    if absurd := absurdity(tube):
        advice = f"no tube spectrum explains the stack ({absurd}), so hardening is not corrected"
        return table.failing("hardening", None, f"{advice}; is the part all {material}, and is `kv` right?")
    hardening = in_use(with_attenuation(responses, "material", found.part.attenuation), found)._replace(tube=tube)
    table = table.noting(
        f"hardening is estimated from the voltages alone, which can leave several percent, since {cause}"
    )
    return _if_earned(replace(table, hardening=hardening), table, found, fitting)
