"""Calibrating beam hardening on one table: from a file, from the CAD model, or from the material."""

from dataclasses import replace

import numpy as np

from hdrcore.coarse.evidence import Evidence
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
from hdrcore.pipeline.fitting.materials import highest_voltage, in_use, model_part, stacks_at_air
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.projection.mesh import path_lengths
from hdrcore.threads import Workers

_MOST_DRIFT = 0.08  # More than this is another material, and not another day.
_EVENED = 0.6  # A correction that leaves under this share of the unevenness is kept, whatever noise it adds.
_OWN_CURVE = 0.9  # An exposure keeps its own curve if that has this share of the R^2 of the fused one.


def calibrate_hardening(table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Return the table with a calibration, if any can be had."""
    part = description.part
    stored = part.calibration
    if fitting.settings.hardening == "none":
        return table
    if stored and fitting.settings.maps and not part.materials:
        return table.noting(
            "the calibration serves the maps alone, as `material` does not say that the part is like its own"
        )
    if stored and (stored.beam is None or stored.beam.is_curve):
        return replace(table, hardening=in_use(stored, description))
    if not (stored or part.materials):
        return _without_model(None, table, description, fitting)
    try:
        modelled = model_part(table, description, fitting)
    except DataError as error:
        obstacle = str(error)
    else:
        return _with_model(modelled, table, description, fitting)
    return _without_model(obstacle, table, description, fitting)


def _with_model(modelled: Turntable, table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Use the model of the part that `modelled` has. Where it is only a curve, a stored one or the CAD's is better."""
    hardening = modelled.hardening
    assert hardening and hardening.model
    beam = hardening.model.beam
    if not beam.is_curve:
        return _if_earned(modelled, table, description, fitting)
    stored = description.part.calibration
    another_material = stored and stored.beam and stored.beam.materials[0] != beam.materials[0]
    if (table.placement or stored) and not another_material:
        return _without_model(None, table, description, fitting)
    curves = hardening._replace(stacks=in_use(hardening.calibration, description).stacks, model=None)
    return _if_earned(replace(modelled, hardening=curves), table, description, fitting)


def _without_model(obstacle: str | None, table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Take curves from the file, the CAD model or the voltages. `obstacle` is why the part could not be modelled."""
    part = description.part
    if obstacle:
        advice = (
            f"scatter and inserts are not corrected, since {obstacle}; only the lightest material's hardening can be"
        )
        if len(part.materials) > 1:
            table = table.failing("hardening", None, advice)
        elif part.calibration:
            table = table.noting(advice)
    if part.calibration:
        return replace(table, hardening=in_use(part.calibration, description))
    if table.placement:
        hardening = _from_cad(table.placement.swollen, table, description, fitting)
        return _if_earned(replace(table, hardening=hardening), table, description, fitting)
    if obstacle:
        return _from_voltages(obstacle, table, description, fitting)
    if part.attenuation and not fitting.settings.method.startswith("hull"):
        return table.noting("`attenuation` has no effect without a calibration: give `cad` or `material`")
    return table


def correct_tube_drift(table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Bend a stored calibration of one response, so that the material keeps its value."""
    stored = description.part.calibration
    if not (table.hardening and stored and len(stored.responses) == 1) or table.hardening.calibration is not stored:
        return table
    views = fitting.evidence(description, replace(table, hardening=None)).to_segment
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


def _if_earned(calibrated: Turntable, table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Return the table with a fitted calibration, unless that makes the views disagree more with each other.

    Thick rays gain so much noise from a strong correction that they may. It has then evened the material out.
    """
    assert calibrated.hardening
    if calibrated.hardening.uneven:
        uneven_before, uneven_after = calibrated.hardening.uneven
        if uneven_after < _EVENED * uneven_before:
            return calibrated
    before = fitting.evidence(description, table).inconsistency
    after = fitting.evidence(description, calibrated).inconsistency
    if earns_its_place(before, after, Margin.STRETCHES_NOISE):
        return calibrated
    advice = "the fitted hardening curve makes the views agree less, so it is not applied; is the part of one material?"
    return table.failing("hardening", gain(after, before), advice)


def _each_exposure(reference: Stack, table: Turntable, description: Description, fitting: Fitting) -> list[Frame]:
    """Return the table's sample as each exposure alone shows it, on its own scale in the `reference` stack."""
    frames = []
    for k, curve in enumerate(reference.curves):
        values, weights, _ = take_sample(build_rays(description, table, only=k), fitting.workers)
        frames.append(to_thickness(Frame(values, weights), Response(curve, np.inf)))
    return frames


def _from_cad(model: Mesh, table: Turntable, description: Description, fitting: Fitting) -> Hardening:
    """Fit curves to the rays' thickness in the placed CAD model: one for the fused views, or one for each exposure."""
    evidence = fitting.evidence(description, table)
    kind = fitting.settings.hardening
    values, weights, _ = evidence.sample
    thickness, flawed = _part_thickness(model, evidence, fitting.workers)
    fused, points = fit_response(thickness, values, weights, kind, flawed)
    if description.stacked:
        reference = nearest_air(stacks_at_air(description))
        frames = _each_exposure(reference, table, description, fitting)
        fits = []
        for kv, to_fused, frame in zip(reference.voltages, reference.curves, frames, strict=True):
            fit = _own_curve(thickness, frame, kind, flawed, fused)
            response, points = fit or _borrowed_curve(fused, to_fused)
            fits.append((replace(response, kv=kv), points))
    else:
        fits = [(replace(fused, kv=highest_voltage(fitting)), points)]
    responses, shown = zip(*fits, strict=True)
    calibration = replace(with_attenuation([fused], "cad", description.part.attenuation), responses=responses)
    return in_use(calibration, description)._replace(points=shown)


def _part_thickness(model: Mesh, evidence: Evidence, workers: Workers) -> tuple[np.ndarray, bool]:
    """Return the mm of material on the sample's rays, and whether the part may have flaws that this leaves out.

    The flaws that a rough volume shows are taken off the CAD model's thickness. Finding them takes a curve, which
    they spoil, so that is done twice.
    """
    values, weights, geometry = evidence.sample
    nominal = path_lengths(model, geometry, workers)
    views = evidence.to_segment
    if not views:
        return nominal, True
    thickness = nominal
    flawed = True
    for _ in range(2):
        response, _ = fit_response(thickness, values, weights, flawed=flawed)
        missing = missing_thickness(model, views, response, geometry, workers)
        thickness = np.maximum(nominal - missing, 0)
        flawed = not missing.any()
        if flawed:
            break
    return thickness, flawed


def _own_curve(
    thickness: np.ndarray, exposure: Frame, kind: str, flawed: bool, fused: Response
) -> tuple[Response, Points] | None:
    """Return the curve of one exposure; None if it sees too little of the part to fit nearly as well as `fused`."""
    try:
        response, points = fit_response(thickness, *exposure, kind, flawed)
    except DataError:
        return None
    if (response.r_squared or 0) > _OWN_CURVE * (fused.r_squared or 0):
        return response, points
    return None


def _borrowed_curve(fused: Response, to_fused: Curve) -> tuple[Response, Points]:
    """Return the curve that an exposure takes from the others, through the fusion. No rays of its own show it."""
    curve = Curve(fused.curve.x, to_fused.inverse()(fused.curve.y))
    return Response(curve, fused.usable), Points(np.empty(0), np.empty(0))


def _from_voltages(obstacle: str, table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Calibrate from how a stack's exposures go with each other, since an `obstacle` allows no rough volume."""
    material = description.part.materials[0]
    voltages = description.positions[0].stack.voltages
    if material == AUTO or not (description.stacked and all(voltages) and len(set(voltages)) > 1):
        if fitting.settings.method.startswith("hull"):  # Those fit their own curve.
            return table
        return table.noting(
            f"hardening is not corrected, since {obstacle}; give `cad`, or a calibration from a full scan"
        )
    responses, tube = fit_spectra(nearest_air(stacks_at_air(description)), material)
    absurd = absurdity(tube)
    if absurd:
        advice = f"no tube spectrum explains the stack ({absurd}), so hardening is not corrected"
        return table.failing("hardening", None, f"{advice}; is the part all {material}, and is `kv` right?")
    hardening = in_use(with_attenuation(responses, "material", description.part.attenuation), description)._replace(
        tube=tube
    )
    table = table.noting(
        f"hardening is estimated from the voltages alone, which can leave several percent, since {obstacle}"
    )
    return _if_earned(replace(table, hardening=hardening), table, description, fitting)
