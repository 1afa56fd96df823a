"""Hardening and scatter on one table, from a model of its own materials."""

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
from hdrcore.materials.beam_fit import Stated
from hdrcore.materials.self_calibration import Found, self_calibrate
from hdrcore.materials.tracing import Views
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Hardening, Turntable
from hdrcore.pipeline.fitting.streams import build_exposures, build_rays, build_strips
from hdrcore.pipeline.settings import BOUNDED
from hdrcore.threads import Workers

_MOST_STARVED = 0.15  # Of the rays through a part of one material. More would leave it hollow in a rough volume.
_MOST_UNEVEN = 0.25  # A porous casting leaves a third of this.


def stacks_at_air(found: Description) -> list[Stack]:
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


def in_use(calibration: Calibration, found: Description) -> Hardening:
    """Return a calibration's curves, ready to be applied."""
    return Hardening(calibration, calibration.linearise(stacks_at_air(found)) if len(calibration.responses) > 1 else ())


def own_scales(found: Description, workers: Workers) -> tuple[Stack, ...]:
    """Return stacks whose exposures each keep their own scale, and agree from strip to strip; none if not stacked."""
    if not found.stacked:
        return ()
    stacks, count = stacks_at_air(found), len(found.positions[0].stack.levels)
    reference, offsets = stacks.index(nearest_air(stacks)), np.zeros((count, len(stacks)))
    for k in range(count if found.stitching else 0):
        assert found.stitching
        alone = found.with_stacks(tuple(replace(one, curves=(line(1, 0),) * count, only=k) for one in stacks))
        strips = build_strips(alone, found.stitching.scanner, found.stitching.shifts)
        with suppress(DataError):  # It saturates in an overlap, and keeps the level that the fusion gave it.
            offsets[k] = calibrate_flux(strips, Overlaps(strips, Workers(workers.threads)))[0].offsets
    offsets -= offsets[:, [reference]]
    return tuple(
        replace(one, curves=tuple(line(1, x) for x in row), unbiased=True)
        for one, row in zip(stacks, offsets.T, strict=True)
    )


def measured_air(stacks: tuple[Stack, ...]) -> tuple[bool, ...]:
    """Return for each exposure whether it measures the open beam."""
    return tuple(one.air_from in ("flat", "images") for one in nearest_air(stacks).levels) if stacks else (True,)


def rough_views(table: Turntable, found: Description, stacks: tuple[Stack, ...], fitting: Fitting) -> Views:
    """Read small views for a rough volume. A scan that allows none raises DataError."""
    if obstacle := why_no_rough_volume(table.geometry):
        raise DataError(obstacle)
    views, factor = views_to_segment(table.geometry)
    streams = [build_rays(found, replace(table, hardening=None)).stream]
    if stacks:
        streams += build_exposures(found, table, stacks)
    fused, *exposures = sample_together(streams, table.geometry, views, factor, fitting.workers)
    return Views(fused, exposures or [fused], factor, RoughFdk(fused.geometry, fitting.workers))


def model_part(table: Turntable, found: Description, fitting: Fitting) -> Turntable:
    """Return the table corrected by a model of its part, which starts from a stored beam if there is one."""
    part, settings, stacks = found.part, fitting.settings, own_scales(found, fitting.workers)
    stored = part.calibration.beam if part.calibration else None
    views = rough_views(table, found, stacks, fitting)
    materials, (values, weights, _) = stored.materials if stored else part.materials, views.fused
    if len(materials) == 1 and np.mean(weights < 0) > _MOST_STARVED * np.mean(values > 0.05 * values.max()):
        raise DataError("too many rays are starved for a rough volume")
    voltages = stacks[0].voltages if stacks else (max((e.kv for e in fitting.scan.exposures if e.kv), default=None),)
    if stored and len(stored.spectra) != len(voltages):
        raise DataError(f"the calibration is for {len(stored.spectra)} exposures, but the scan has {len(voltages)}")
    stated = Stated(materials, voltages, measured_air(stacks), stored)
    fit = self_calibrate(views, stated, not fitting.skips("scatter"), Workers(fitting.workers.threads))

    level = part.calibration.attenuation if part.calibration else part.attenuation or fit.model.levels[0]
    if stored and materials[0] in fit.absent:  # The stored value is that material's.
        level = fit.model.levels[0]
    model = replace(fit.model, levels=tuple(one * level / fit.model.levels[0] for one in fit.model.levels))
    if settings.method in BOUNDED:
        model = replace(model, whole=None)
    elif model.whole:
        model = replace(model, whole=(model.whole[0] * np.float32(level / fit.model.levels[0]), model.whole[1]))
    responses, points = zip(*(_response(fit, k, kv) for k, kv in enumerate(voltages)), strict=True)
    calibration = Calibration(responses, level, "file" if stored else "material", model.beam)
    hardening = Hardening(calibration, stacks, points, None if stored else fit.tube, model=model, uneven=fit.uneven)
    return _with_remarks(replace(table, hardening=hardening), fit, materials, bool(stored))


def _response(fit: Found, k: int, kv: float | None) -> tuple[Response, Points]:
    """Return one exposure's curve for the lightest material, with any scatter in it, and the rays that show it."""
    (lengths, values, errors, *_), beam = fit.rays, fit.model.beam
    rays = np.flatnonzero(np.isfinite(errors[k]) & ~lengths[:, 1:].any(axis=1))
    rays = rays[np.argsort(lengths[rays, 0])]
    points = Points(lengths[rays, 0], values[k, rays])
    if beam.scatter.any():
        with suppress(DataError, ValueError):  # Too few rays miss the inserts.
            thickness, seen, weights = np.array([*points, errors[k, rays] ** -2.0])[:, None, None]
            return replace(fit_response(thickness, seen, weights, flawed=False)[0], kv=kv, blind=False), points
    curve = beam.curves(3 * float(lengths.sum(axis=1).max()))[k]
    usable = float(points.thickness.max(initial=curve.x[1]))
    return Response(Curve(curve.x, curve.y + beam.zeros[k]), usable, kv=kv), points


def _with_remarks(table: Turntable, fit: Found, materials: tuple[str, ...], stored: bool) -> Turntable:
    """Return the table with all that the user should know of how its part fits the stated materials."""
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
