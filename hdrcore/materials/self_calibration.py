"""Hardening and scatter from the scan alone: segment a rough volume, project it, fit the beam, and repeat."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.coarse.projector import trimmed
from hdrcore.errors import DataError
from hdrcore.hardening.beam import SCATTER, Beam
from hdrcore.materials.beam_fit import BeamFit, BeamFitter, KnownRays, Stated
from hdrcore.materials.linearization import Inserts, PartModel, as_two_materials
from hdrcore.materials.scatter import ScatterTerms
from hdrcore.materials.segmentation import find_levels, measure_levels
from hdrcore.materials.tracing import Segmented, Tracer, Views
from hdrcore.physics.materials import AUTO, attenuation
from hdrcore.physics.transport import Medium
from hdrcore.threads import Workers

_ROUNDS, _SETTLED = 6, 0.004  # at most; and the RMS change of the volume, as a share of the lightest material
_OPAQUE = 5.0  # the value of an insert that no ray measures, as a multiple of the lightest material's
_CHOICE = 3  # the round that decides whether there is scatter. The next decides on its terms.
_PHOTONS = {1: 200_000, _CHOICE + 1: 2_500_000}  # by the round that simulates scatter
_COST_OF_A_TERM = 10  # the cost that each term of scatter must save. The part's own need not: every real scan has it.
_MISNAMED = 0.6  # Unnamed materials are taken if they bring the misfit under this share of what the named ones leave.
_FAINT = 0.15  # A part that seems to scatter under this share of what it should is taken not to.
_ALLOYED, _UNLIKE = 0.4, 0.08  # the most by which a material may differ from its name, and from a stored beam
_MODELS: Sequence[tuple[str, ...]] = (
    (),
    ("part",),
    ("even", "background"),
    ("part", "even", "background"),
    SCATTER[:5],
    SCATTER,
)


class Found(NamedTuple):
    """What a scan says of its own beam and part.

    Attributes
    ----------
    rays
        Those that the last fit was made to.
    absent
        The stated materials that the rough volume does not show.
    misnamed
        Whether the part is plainly not of the stated materials.
    denser
        The level of a further material, if one shows, as a multiple of the densest stated one's.
    uneven
        How much the lightest material varies before and after, from its tenth to its ninetieth percentile;
        None if it is too thin to tell.
    """

    model: PartModel
    rays: KnownRays
    tube: dict[str, float]
    absent: tuple[str, ...]
    misnamed: bool
    denser: float | None
    uneven: tuple[float, float] | None


def self_calibrate(views: Views, stated: Stated, with_scatter: bool, workers: Workers) -> Found:
    """Return the model that makes a part's materials even. A part that cannot be segmented raises DataError."""
    rays, tracer, terms = views.fused.rays, Tracer(views, workers), ScatterTerms.of(views.exposures)
    first = volume = views.fdk(rays.stream)
    levels = find_levels(volume, tracer.known, len(stated.materials))
    present = _present(stated, levels)
    absent = tuple(name for m, name in enumerate(stated.materials) if m not in present)
    stated = stated._replace(materials=tuple(stated.materials[m] for m in present))
    fitter, models = BeamFitter(stated, levels), _MODELS if with_scatter else _MODELS[:1]
    if stated.stored and with_scatter:
        models = (tuple(np.array(SCATTER)[stated.stored.scatter.any(axis=0)]),)
    fit: BeamFit | None = None
    part: Segmented | None = None
    misnamed = False
    for number in range(_ROUNDS):
        part = tracer.segment(volume, rays, levels, part, number >= _CHOICE)
        if fit and number in _PHOTONS and "part" in models[-1]:
            medium = Medium(
                part.scattering() * fitter.densities(fit)[:, None, None, None], tracer.grid, fit.beam.materials
            )
            terms = terms.with_part(medium, fit.beam, _PHOTONS[number], workers)
        traced = tracer.trace(part, terms, fit.beam if fit else None)
        fit = fitter.fit(traced, terms.possible(models[-1]) if fit else {"background"} & set(models[-1]), fit)
        if number == _CHOICE and fit.beam.absolute and not stated.stored:
            unnamed = BeamFitter(stated._replace(materials=(AUTO,) * len(levels)), levels)
            other = unnamed.fit(traced, terms.possible(models[-1]))
            if other.misfit < _MISNAMED * fit.misfit or _off(fitter, fit, tracer) > _ALLOYED:
                fitter, fit, misnamed = unnamed, other, True
        if number >= _CHOICE and len(models) > 1:
            fit, chosen = _simplest(fitter, traced, [terms.possible(one) for one in models], fit)
            models = models if chosen and terms.part and number == _CHOICE else (chosen,)
        reference = stated.stored.reference if stated.stored else _reference_energy(fit.beam, traced)
        model = _model(replace(fit.beam, reference=reference), part, traced, terms, tracer, views.factor)
        if model.inserts and number == 0:  # Streaks may have been taken for voids, which a fill would then confirm.
            model = replace(model, whole=(model.inserts.shares * np.float32(np.ptp(model.levels)), model.inserts.grid))
        before, rays, seen = volume / np.float32(levels[0]), views.corrected(model), part.shares * tracer.known
        levels = measure_levels(volume := views.fdk(rays.stream), seen, list(model.levels))
        if not (0 < levels[0] <= min(levels) and (seen[0] > 0.5).any()):
            raise DataError("the rough volume does not settle into the stated materials")
        change = np.sqrt(np.mean((volume / np.float32(levels[0]) - before)[seen[0] > 0.5] ** 2))
        if change < _SETTLED and number >= _CHOICE + ("part" in models[-1]):
            break
    assert fit
    misnamed |= bool(stated.stored) and _off(fitter, fit, tracer) > _UNLIKE
    denser = find_levels(volume, tracer.known, len(levels) + 2)[-1] / levels[-1]
    core = ndimage.minimum_filter(seen[0] > 0.99, 5)
    uneven = (_unevenness(first, core), _unevenness(volume, core)) if core.any() else None
    return Found(model, traced, fitter.tube(fit), absent, misnamed, denser if denser > 1.5 else None, uneven)


def _off(fitter: BeamFitter, fit: BeamFit, tracer: Tracer) -> float:
    """Return the largest share by which a material that rays measure is denser or lighter than was expected."""
    return float(np.abs(np.log(fitter.densities(fit)[: 1 if tracer.opaque else None])).max())


def _unevenness(volume: np.ndarray, core: np.ndarray) -> float:
    """Return how much a material's `core` varies, without its noise, as a share of its value."""
    low, middle, high = np.quantile(ndimage.uniform_filter(volume, 5)[core], [0.1, 0.5, 0.9])
    return float((high - low) / abs(middle))


def _present(stated: Stated, levels: list[float]) -> list[int]:
    """Return which of the stated materials show at those levels."""
    if len(levels) == len(stated.materials) or AUTO in stated.materials or not all(stated.voltages):
        return list(range(len(levels)))
    kev = np.array([0.55 * max(filter(None, stated.voltages))])
    expected = np.log([attenuation(name, kev)[0] for name in stated.materials])
    nearest = {int(np.abs(expected - np.log(level)).argmin()) for level in levels}
    return sorted(nearest) if len(nearest) == len(levels) else list(range(len(levels)))


def _simplest(
    fitter: BeamFitter, rays: KnownRays, models: Sequence[tuple[str, ...]], start: BeamFit
) -> tuple[BeamFit, tuple[str, ...]]:
    """Return the fit with those terms of scatter that earn their place, and those terms."""
    fits = {terms: fitter.fit(rays, terms, start) for terms in dict.fromkeys(models)}
    fits = {
        terms: fit for terms, fit in fits.items() if "part" not in terms or fit.beam.scatter[:, 0].max() > _FAINT
    } or fits
    best = min(fits, key=lambda terms: fits[terms].cost + _COST_OF_A_TERM * len(set(terms) - {"part"}))
    return fits[best], best


def _reference_energy(beam: Beam, rays: KnownRays) -> float:
    """Return the energy whose attenuation the volume is to have: that of the hardest exposure, on the part's rays.

    With inserts it is the one at which they compare with the lightest material as their rays show. Their coarse
    shadow then has least to change.
    """
    top, lengths = int((beam.spectra @ beam.kev).argmax()), rays.lengths
    if len(beam.materials) > 1 and (through := lengths[:, -1] > 0.3 * lengths[:, -1].max()).any():
        signal = beam.spectra[top] * np.exp(-np.minimum(lengths[through].mean(axis=0) @ beam.attenuations / 1.2, 600))
        return float(np.exp(signal @ np.log(beam.kev) / signal.sum()))
    half = lengths[:, 0].max() / 2 + 1e-9
    mean = beam.primary(half * np.eye(len(beam.materials))[:1])[top, 0] / half
    return float(
        np.exp(np.interp(-np.log(mean), -np.log(np.minimum.accumulate(beam.attenuations[0])), np.log(beam.kev)))
    )


def _model(beam: Beam, part: Segmented, rays: KnownRays, terms: ScatterTerms, tracer: Tracer, factor: int) -> PartModel:
    levels = np.exp([np.interp(np.log(beam.reference), np.log(beam.kev), np.log(row)) for row in beam.attenuations])
    levels[1:] = np.minimum(levels[1:], _OPAQUE * levels[0] if tracer.opaque else np.inf)
    model = PartModel(beam, tuple(levels.tolist()), factor, terms.field(beam) if beam.scatter.any() else None)
    if len(levels) == 1:
        return model
    dense = np.clip(as_two_materials(beam)[1:, 1], 0, None).astype(np.float32)
    inserts = Inserts(
        *trimmed(np.tensordot(dense, part.shares[1:], 1), tracer.grid),
        1.5 * float((rays.lengths[:, 1:] @ dense).max()) + tracer.grid.voxel,
        tracer.opaque,
    )
    whole = trimmed(np.tensordot(levels.astype(np.float32), part.shares, 1), tracer.grid)
    return replace(model, inserts=inserts, whole=whole)
