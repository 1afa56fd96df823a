"""All the checks of one delivered volume, and its quality.

Some checks name a cause, such as a wrong axis. The others see only a symptom, such as streaks. A cause explains its
symptoms, and advice about those would mislead, so they fail only where no cause was found.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdrcore.checks import field
from hdrcore.checks.alternatives import check_alternatives, check_stated_axis, check_uncertainty
from hdrcore.checks.closure import check_closure
from hdrcore.checks.cupping import check_cupping
from hdrcore.checks.delivered import Reduced, check_delivered, difference_from, reduced, resampled_on, rough_on
from hdrcore.checks.exposures import check_exposures
from hdrcore.checks.pitch import check_pitch
from hdrcore.checks.quality import Quality, measure_quality, noise_slices
from hdrcore.checks.rings import check_rings
from hdrcore.checks.sequence import check_sequence
from hdrcore.checks.shapes import check_motion, check_shapes, check_size
from hdrcore.checks.slices import Slice, telling_slices, typical_level
from hdrcore.checks.streaks import band_depth, check_bands, check_streaks, has_too_few_views
from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.helix import rough_helical_volume
from hdrcore.coarse.residual import Residual
from hdrcore.coarse.sample import CoarseViews
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.errors import GeometryError
from hdrcore.frames import Frame, Rays, Tally
from hdrcore.geometry import Grid
from hdrcore.geometry.helix import Helix
from hdrcore.io.volumes import Planes
from hdrcore.io.volumes.common import Share, in_turn
from hdrcore.verdict import Check

_SLIGHT = 0.08  # A residual up to this is not worth taking hardening's share off.
_LEAST_COLUMNS = 8
_VAGUE = ("residual", "seams")  # These fail for rings too, and so do not explain them.


@dataclass(frozen=True)
class Circumstances:
    """What is known of how a volume was made. The defaults are for one of unknown origin.

    Attributes
    ----------
    filter
        That of FDK, if the volume was made by it.
    modelled
        All that an iterative method has put in the rays' way, also outside the grid, with its own grid.
    bounded
        Whether the method takes a starved ray for a lower bound.
    air_estimated, filled, linearised, shifted
        Whether there was no flat; rays behind inserts were filled; hardening was corrected; and drift was undone.
    axis_stated, axis_error
        Whether the axis is the user's; and if it was fitted, its standard error in pixels of the rays.
    of_fits
        The checks that the fits have made.
    views_read
        If not all were.
    stacks
        For each table position that has several exposures, a sample of each, by its name.
    """

    filter: str | None = None
    modelled: tuple[np.ndarray, Grid] | None = None
    bounded: bool = False
    air_estimated: bool = False
    filled: bool = False
    linearised: bool = False
    shifted: bool = False
    axis_stated: bool = True
    axis_error: float | None = None
    of_fits: Sequence[Check] = ()
    views_read: int | None = None
    stacks: Sequence[Mapping[str, Frame]] = ()


class Judged(NamedTuple):
    """The checks and the quality; and the residual with its views, for a picture."""

    checks: list[Check]
    quality: Quality = Quality()
    residual: tuple[Residual, CoarseViews] | None = None


def judge_volume(
    evidence: Evidence, volume: Planes, grid: Grid, tally: Tally, known: Circumstances, share: Share = in_turn
) -> Judged:
    """Judge a volume beside the rays that it was made from. `tally` is that of all their views.

    `share` runs the tasks that read the whole volume, perhaps on a cluster.
    """
    rays = evidence.rays
    expected = known.modelled
    if not known.modelled and (helix := Helix.of(rays.geometry)):
        of_order = check_pitch(rays, helix, evidence.workers)
        whole_rays, rough_grid, rough = rough_helical_volume(rays, helix, evidence.workers)
        evidence = Evidence(whole_rays, evidence.workers)
        expected = rough, rough_grid
    else:
        of_order = check_sequence(tally.thumbnails, rays.geometry.angles, known.shifted)
    sample = evidence.coarse.sample
    copy = reduced(volume, grid, sample.geometry.default_grid().voxel, share)
    if not copy.finite:
        return Judged([Check("volume", None, "bad", "the volume holds NaN or infinite values; reconstruct it again")])
    if sample.values.shape[2] < _LEAST_COLUMNS or not np.ptp(sample.values):
        unchecked = Check("residual", None, "doubtful", "the views are too narrow or too even to be checked")
        return Judged([of_order, unchecked])

    delivered, expected = _check_delivered(copy, expected, evidence, known)
    residual = _residual(evidence, expected)
    of_views = [of_order, *_check_field(evidence, grid, expected, tally, known)]
    of_geometry = _check_geometry(evidence, expected, residual, known)

    slices, densest = telling_slices(volume, grid, copy.values, rays.geometry)
    quality = measure_quality(slices, _noises(rays, slices, evidence, known), known.filter is not None)
    of_material = [check_bands(band_depth(densest) if densest else 0.0, known.linearised)]
    if allows_rough_volume(sample.geometry):
        of_material.append(check_cupping(evidence.model, known.linearised))

    checks = [delivered, *of_views, *of_geometry]
    checks += _unless_explained(of_material, checks)
    too_few_views = known.filter is not None and has_too_few_views(rays.geometry, grid)
    streaks = check_streaks(quality.streaks, too_few_views)
    mostly_streaks = too_few_views and (quality.streaks or 0) > (quality.rings or 0)
    feign_rings = [delivered, *known.of_fits, *of_geometry, *([streaks] if mostly_streaks else [])]
    checks += _unless_explained([check_rings(quality.rings)], [one for one in feign_rings if one.name not in _VAGUE])
    checks += _unless_explained([streaks], [*known.of_fits, *checks])
    checks += _unless_explained([check_uncertainty(known.axis_error)], of_geometry)
    return Judged(checks, quality, (residual, evidence.coarse))


def _check_geometry(
    evidence: Evidence, expected: tuple[np.ndarray, Grid] | None, residual: Residual, known: Circumstances
) -> list[Check]:
    """Judge whether the views agree with each other, and whether another geometry would make them."""
    coarse = evidence.coarse
    alternatives = []
    closure = Check("closure", None)
    if allows_rough_volume(coarse.sample.geometry):
        alternatives = check_alternatives(evidence, _residual(evidence, None) if expected else residual)
        if known.axis_stated:
            alternatives = check_stated_axis(evidence, alternatives)
        closure = check_closure(evidence.rays, evidence.workers)
    motion = check_motion(residual, coarse.factor, suspected=closure.verdict != "good")
    symptoms = [*check_shapes(residual, coarse), motion, *_unless_explained([closure], [motion])]
    symptoms.append(check_size(residual, coarse.sample))
    return [*alternatives, *_unless_explained(symptoms, alternatives)]


def _unless_explained(symptoms: list[Check], causes: list[Check]) -> list[Check]:
    """Return some checks; but only their figures if a cause has failed that explains them."""
    if all(check.verdict == "good" for check in causes):
        return symptoms
    return [Check(check.name, check.figure) for check in symptoms]


def _check_delivered(
    copy: Reduced, expected: tuple[np.ndarray, Grid] | None, evidence: Evidence, known: Circumstances
) -> tuple[Check, tuple[np.ndarray, Grid] | None]:
    """Hold a volume against what it should be. Return the check, and the volume whose projections are to be judged."""
    geometry = evidence.coarse.sample.geometry
    if expected:
        rough = reduced(*expected, geometry.default_grid().voxel / 1.5)
        # A slab that is thinner than a coarse voxel cannot be told from its surroundings.
        thin = rough.grid.shape[0] > 1 and copy.grid.shape[0] * copy.grid.voxel < 4 * rough.grid.voxel
        on_copy = resampled_on(copy.grid, *expected)
        difference = 0.0 if thin else difference_from(copy, on_copy, geometry, typical_level(rough.values))
        return check_delivered(difference), (rough.values, rough.grid)
    if known.filter is None and not allows_rough_volume(geometry):  # FDK is no match for its method, whatever it was.
        return check_delivered(0.0), (copy.values, copy.grid)
    contrast = typical_level(evidence.model.own_volume)
    return check_delivered(difference_from(copy, rough_on(copy.grid, evidence), geometry, contrast)), None


def _check_field(
    evidence: Evidence, grid: Grid, expected: tuple[np.ndarray, Grid] | None, tally: Tally, known: Circumstances
) -> list[Check]:
    """Judge what the views hold and lack."""
    sample = evidence.coarse.sample
    geometry = evidence.rays.geometry
    starved = tally.counts[:, 0].sum() / ((known.views_read or len(geometry)) * math.prod(geometry.detector))
    air = field.check_air(evidence.coarse, known.air_estimated)
    return [
        air,
        field.check_truncation(evidence.coarse, air.figure or 0),
        field.check_grid(sample, grid, expected[1] if expected else None),
        field.check_starved(sample, starved, known.bounded, known.filled),
        field.check_arc(geometry, expected is None),
        *([check_exposures(known.stacks)] if known.stacks else []),
    ]


def _residual(evidence: Evidence, expected: tuple[np.ndarray, Grid] | None) -> Residual:
    """Return what the projections of the expected volume leave of the views; by default, of their own rough volume."""
    if expected:
        return Residual.of_volume(*expected, evidence.coarse.sample, evidence.workers)
    model = evidence.model
    return model.residual.less(model.unexplained(model.values**2)) if model.misfit > _SLIGHT else model.residual


def _noises(rays: Rays, slices: list[Slice], evidence: Evidence, known: Circumstances) -> list[np.ndarray] | None:
    """Return the slices by FDK of the noise alone; None on an orbit that FDK cannot take."""
    if slices:
        with suppress(GeometryError):
            return noise_slices(rays, slices, known.filter or "ramp", evidence.workers.quiet)
    return None
