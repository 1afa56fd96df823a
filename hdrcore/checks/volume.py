"""All the checks of one volume, in turn."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hdrcore.checks import field as of_field
from hdrcore.checks import shapes
from hdrcore.checks.alternatives import check_alternatives
from hdrcore.checks.cupping import check_cupping
from hdrcore.checks.delivered import check_delivered, reduced
from hdrcore.checks.pitch import check_pitch
from hdrcore.checks.sequence import check_sequence
from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.helix import coarse_copy
from hdrcore.coarse.residual import Residual, blurred, warped
from hdrcore.coarse.sample import CoarseViews, sample_views
from hdrcore.coarse.volume import MOST_STARVED, allows_rough_volume
from hdrcore.frames import Rays, Tally, spread
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.helix import Helix
from hdrcore.io.volumes import Planes
from hdrcore.threads import Workers
from hdrcore.verdict import Check

_SLIGHT = 0.08  # a residual
_UNEXPLAINED = (
    "the volume does not explain the views; check the angles and their order, rotate_images, the distances and "
    "`values`, and see residual.png. If the method iterates, run more iterations"
)


@dataclass(frozen=True)
class Circumstances:
    """What is known of how a volume was made. The defaults are for one of unknown origin."""

    analytic: bool | None = None
    modelled: tuple[np.ndarray, Grid] | None = None
    bounded: bool = False
    air_estimated: bool = False
    filled: bool = False
    linearised: bool = False
    shifted: bool = False
    views_read: int | None = None
    exposures: Mapping[str, Callable[[], Rays]] = field(default_factory=dict)


def judge_volume(
    evidence: Evidence, volume: Planes, grid: Grid, tally: Tally, known: Circumstances
) -> tuple[list[Check], tuple[Residual, CoarseViews] | None]:
    """Return all checks, and the residual for its picture."""
    rays, workers = evidence.rays, evidence.workers
    pixels = (known.views_read or len(rays.geometry)) * math.prod(rays.geometry.detector)
    starved = tally.counts[:, 0].sum() / pixels
    modelled, checks = known.modelled, []
    copy = reduced(volume, grid, evidence.coarse.sample.geometry) if known.analytic is None else None
    if known.analytic is not False and (helix := Helix.of(rays.geometry)):
        checks.append(check_pitch(rays, helix, workers))
        few, grid, rough = coarse_copy(rays, helix, workers)
        evidence, modelled = Evidence(few, workers), (rough, grid)
    else:
        checks.append(check_sequence(tally.thumbnails, rays.geometry.angles, known.shifted))
    coarse = evidence.coarse
    sample = coarse.sample
    if sample.values.shape[2] < 8 or not np.ptp(sample.values):
        return [
            *checks,
            Check("residual", None, "doubtful", "the views are too narrow or too even to be checked"),
        ], None
    if copy:
        checks.append(check_delivered(*copy, evidence))
        if not allows_rough_volume(sample.geometry) and not modelled:
            modelled = copy
    air = of_field.check_air(sample, known.air_estimated)
    cut = of_field.check_truncation(sample, air.figure or 0)
    checks += [air, cut, of_field.check_grid(sample, grid, modelled and modelled[1])]
    checks += [of_field.check_starved(sample, starved, known.bounded, known.filled)]
    checks += [of_field.check_arc(rays.geometry, modelled is None)]
    geometry, alternatives = sample.geometry, list[Check]()
    if allows_rough_volume(geometry):
        checks += (alternatives := check_alternatives(evidence))
        sound = all(check.verdict == "good" for check in (air, cut, *alternatives))
        if not known.linearised and sound and not starved > MOST_STARVED:
            checks.append(check_cupping(evidence.model))
    if modelled is not None:
        residual = Residual.of_volume(*reduced(*modelled, geometry), sample, workers)
    else:
        model = evidence.model
        residual, geometry = model.residual, model.geometry
        if residual.misfit > _SLIGHT:  # Hardening's share of it matters only if it is large.
            residual = residual.less(model.unexplained(model.values**2))
    symptoms = [shapes.check_size(residual, sample, _UNEXPLAINED), *shapes.check_shapes(residual, coarse)]
    if known.exposures:
        symptoms.append(_check_exposures(known.exposures, coarse, residual, geometry, workers))
    explained = any(check.verdict != "good" for check in alternatives)  # Its symptoms would only mislead.
    checks += [Check(check.name, check.figure) if explained else check for check in symptoms]
    return checks, (residual, coarse)


def _check_exposures(
    exposures: Mapping[str, Callable[[], Rays]],
    coarse: CoarseViews,
    residual: Residual,
    onto: Geometry,
    workers: Workers,
) -> Check:
    some = spread(len(coarse.views), 5 if onto.detector[0] > 1 else 45)
    whole, alone = Residual(residual.values[some], residual.left[some], residual.counts[some]), {}
    for name, rays in exposures.items():
        values, weights, geometry = sample_views(rays(), coarse.views[some], coarse.factor, workers)
        serves = np.clip(weights / np.maximum(coarse.sample.weights[some], 1e-20), 0, 1)
        own = np.where(weights > 0, values - coarse.sample.values[some], 0)
        own, serves = (warped(blurred(images), geometry, onto[some]) for images in (own, serves))
        alone[name] = replace(whole, left=whole.left + own, counts=whole.counts * serves)
    return shapes.check_exposures(whole, alone)
