"""Beam hardening, scatter and metal artefacts on one table, from a model of its own materials."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdrcore.coarse.sample import sample_together, views_to_segment
from hdrcore.coarse.volume import RoughFdk, why_no_rough_volume
from hdrcore.errors import DataError
from hdrcore.fusion.curve import Curve, line
from hdrcore.fusion.stack import Stack
from hdrcore.hardening.calibration import Calibration, nearest_air
from hdrcore.hardening.response import Points, Response, fit_response
from hdrcore.layouts.seams import Overlaps, calibrate_flux
from hdrcore.materials.beam_prior import Stated
from hdrcore.materials.linearization import PartModel
from hdrcore.materials.self_calibration import SelfCalibration, self_calibrate
from hdrcore.materials.tracing import Views
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Hardening, Turntable
from hdrcore.pipeline.fitting.streams import build_exposures, build_rays, build_strips
from hdrcore.pipeline.settings import BOUNDED
from hdrcore.threads import Workers

_MOST_STARVED = 0.15  # Of the rays through a part of one material. More would leave it hollow in a rough volume.
_MOST_UNEVEN = 0.25  # A porous casting leaves a third of this.
_FEW_VIEWS = 45  # With fewer, the streaks that a correction strengthens can outweigh the cupping that it removes.
_THROUGH = 0.05  # of the largest line integral. A ray with more passes through the part.


def stacks_at_air(description: Description) -> list[Stack]:
    """Return the positions' stacks with air at 0. In a multiscan, only the overlaps say where that is."""
    stacks = [position.stack for position in description.positions]
    if description.stitching is None or not all(stack.links for stack in stacks):
        return stacks
    airs = -description.stitching.flux.offsets / description.stitching.flux.scales
    at_air = []
    for stack, air in zip(stacks, airs.tolist(), strict=True):
        shifted = stack.with_air_at(air)
        dimmest, *brighter = shifted.levels
        if dimmest.air_from == "overlap":
            dimmest = replace(dimmest, air_from="strips")
        at_air.append(replace(shifted, levels=(dimmest, *brighter)))
    return at_air


def in_use(calibration: Calibration, description: Description) -> Hardening:
    """Return a calibration's curves, ready to be applied."""
    if len(calibration.responses) > 1:
        return Hardening(calibration, calibration.linearise(stacks_at_air(description)))
    return Hardening(calibration)


def own_scales(description: Description, workers: Workers) -> tuple[Stack, ...]:
    """Return stacks whose exposures each keep their own scale, and agree from strip to strip; none if not stacked."""
    if not description.stacked:
        return ()
    stacks = stacks_at_air(description)
    exposures = len(stacks[0].levels)
    offsets = np.zeros((exposures, len(stacks)))
    stitching = description.stitching
    if stitching:
        for k in range(exposures):
            alone = tuple(replace(stack, curves=(line(1, 0),) * exposures, only=k) for stack in stacks)
            strips = build_strips(description.with_stacks(alone), stitching.scanner, stitching.shifts)
            with suppress(DataError):  # It saturates in an overlap, and keeps the level that the fusion gave it.
                offsets[k] = calibrate_flux(strips, Overlaps(strips, Workers(workers.threads)))[0].offsets
    reference = stacks.index(nearest_air(stacks))
    offsets -= offsets[:, [reference]]
    return tuple(
        replace(stack, curves=tuple(line(1, offset) for offset in stack_offsets), unbiased=True)
        for stack, stack_offsets in zip(stacks, offsets.T, strict=True)
    )


def highest_voltage(fitting: Fitting) -> float | None:
    """Return the highest kV that the scan states; None if it states none."""
    return max((exposure.kv for exposure in fitting.scan.exposures if exposure.kv), default=None)


def measured_air(stacks: tuple[Stack, ...]) -> tuple[bool, ...]:
    """Return for each exposure whether it measures the open beam."""
    if not stacks:
        return (True,)
    return tuple(levels.air_from in ("flat", "images") for levels in nearest_air(stacks).levels)


def rough_views(table: Turntable, description: Description, stacks: tuple[Stack, ...], fitting: Fitting) -> Views:
    """Read small views for a rough volume. A scan that allows none raises DataError."""
    if obstacle := why_no_rough_volume(table.geometry):
        raise DataError(obstacle)
    views, factor = views_to_segment(table.geometry)
    streams = [build_rays(description, replace(table, hardening=None)).stream]
    if stacks:
        streams += build_exposures(description, table, stacks)
    fused, *exposures = sample_together(streams, table.geometry, views, factor, fitting.workers)
    return Views(fused, exposures or [fused], factor, RoughFdk(fused.geometry, fitting.workers))


def model_part(table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Return the table corrected by a model of its part, which starts from a stored beam if there is one."""
    calibration = description.part.calibration
    stored = calibration.beam if calibration else None
    materials = stored.materials if stored else description.part.materials
    stacks = own_scales(description, fitting.workers)
    views = rough_views(table, description, stacks, fitting)
    if len(materials) == 1 and _too_starved(views):
        raise DataError("too many rays are starved for a rough volume")
    voltages = stacks[0].voltages if stacks else (highest_voltage(fitting),)
    if stored and len(stored.spectra) != len(voltages):
        raise DataError(f"the calibration is for {len(stored.spectra)} exposures, but the scan has {len(voltages)}")
    stated = Stated(materials, voltages, measured_air(stacks), stored)
    fit = self_calibrate(views, stated, not fitting.skips("scatter"), Workers(fitting.workers.threads))

    level = _lightest_level(fit, description)
    model = _scaled(fit.model, level)
    if fitting.settings.method in BOUNDED:  # Those methods take starved rays as bounds, and need no fill.
        model = replace(model, whole=None)
    responses, points = zip(*(_response(fit, k, kv) for k, kv in enumerate(voltages)), strict=True)
    fitted = Calibration(responses, level, "file" if stored else "material", model.beam)
    hardening = Hardening(fitted, stacks, points, None if stored else fit.tube, model=model, uneven=fit.uneven)
    return _with_remarks(replace(table, hardening=hardening), fit, materials, bool(stored))


def _too_starved(views: Views) -> bool:
    values = views.fused.values
    through_the_part = np.mean(values > _THROUGH * values.max())
    return bool(views.fused.starved > _MOST_STARVED * through_the_part)


def _lightest_level(fit: SelfCalibration, description: Description) -> float:
    """Return the attenuation that the lightest material is to have: the stored one, the stated one, or the fitted."""
    stored = description.part.calibration
    if not stored:
        return description.part.attenuation or fit.model.levels[0]
    if stored.beam and stored.beam.materials[0] in fit.absent:  # The stored value is that material's.
        return fit.model.levels[0]
    return stored.attenuation


def _scaled(model: PartModel, level: float) -> PartModel:
    """Return a model with all its values scaled, so that the lightest material has `level`."""
    lightest = model.levels[0]
    model = replace(model, levels=tuple(value * level / lightest for value in model.levels))
    if model.whole:
        volume, grid = model.whole
        model = replace(model, whole=(volume * np.float32(level / lightest), grid))
    return model


def _response(fit: SelfCalibration, exposure: int, kv: float | None) -> tuple[Response, Points]:
    """Return one exposure's curve for the lightest material, with any scatter in it, and the rays that show it."""
    beam = fit.model.beam
    lengths = fit.rays.lengths
    errors = fit.rays.errors[exposure]
    rays = np.flatnonzero(np.isfinite(errors) & ~lengths[:, 1:].any(axis=1))
    rays = rays[np.argsort(lengths[rays, 0])]
    points = Points(lengths[rays, 0], fit.rays.values[exposure, rays])
    if beam.scatter.any():
        with suppress(DataError, ValueError):  # Too few rays miss the inserts.
            thickness, values, weights = np.array([*points, errors[rays] ** -2.0])[:, None, None]
            response, _ = fit_response(thickness, values, weights, flawed=False)
            return replace(response, kv=kv, blind=False), points
    curve = beam.curves(3 * float(lengths.sum(axis=1).max()))[exposure]
    usable = float(points.thickness.max(initial=curve.x[1]))
    return Response(Curve(curve.x, curve.y + beam.zeros[exposure]), usable, kv=kv), points


def _with_remarks(table: Turntable, fit: SelfCalibration, materials: tuple[str, ...], stored: bool) -> Turntable:
    """Return the table with all that the user should know of how its part fits the stated materials."""
    if len(table.geometry) < _FEW_VIEWS:
        table = table.noting(
            f"with only {len(table.geometry)} views, correcting the hardening can strengthen the streaks; "
            "compare with --hardening none"
        )
    if fit.absent:
        table = table.noting(
            f"the part shows no separate level for {' or '.join(map(repr, fit.absent))}, so that is left out"
        )
    if fit.misnamed and stored:
        table = table.failing(
            "calibration", None, "the part does not attenuate as the calibration expects; is it of the same materials?"
        )
    elif fit.misnamed:
        advice = (
            f"the part does not attenuate like {' and '.join(materials)} at the stated voltage, so it is corrected as "
            'for "auto"; are the material, `kv`, the pixel and the distances right?'
        )
        table = table.failing("hardening", None, advice)
    if fit.denser:
        listed = ", ".join(f'"{name}"' for name in materials)
        advice = (
            f"the part also holds something {fit.denser:.1f} times as dense, whose hardening is not corrected; "
            f'write material = [{listed}, "auto"]'
        )
        table = table.failing("materials", fit.denser, advice)
    elif fit.uneven is None:
        table = table.noting("no section is thick enough in a rough volume to confirm the hardening that was fitted")
    elif fit.uneven[1] > _MOST_UNEVEN:
        advice = f"the corrected part still varies by {fit.uneven[1]:.0%}, so values may be off; has it more materials?"
        table = table.failing("materials", fit.uneven[1], advice)
    return table
