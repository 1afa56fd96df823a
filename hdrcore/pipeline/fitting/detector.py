"""The steps that mend the detector's faults. What they find goes into each `Exposure`, and so survives a refit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdrcore.detector.air import find_air_offset
from hdrcore.detector.bad_pixels import LEAST_VIEWS, Masked, find_bad_pixels, tally_views
from hdrcore.detector.borders import find_unlit
from hdrcore.detector.exposure import Images, OpenExposure, sample_images
from hdrcore.detector.flat_field import Levels, LineIntegrals, normalized
from hdrcore.detector.references import Blended, change_of
from hdrcore.detector.zingers import WithoutTransients, find_transients
from hdrcore.fusion.stack import Stack
from hdrcore.geometry.coverage import Coverage
from hdrcore.jit.correct import bridge
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Position

_WIDEST_BORDER = 0.25  # of the detector, at each side
_WIDEST_IN_A_STRIP = 0.1  # In a multiscan, the part itself covers one side of a strip, for at least the overlap.
_NOTABLE_AIR = 0.05


def blend_references(position: Position, fitting: Fitting) -> Position:
    """Follow the flat and the dark through the scan, where they were taken more than once."""
    exposures = [
        _mended(replace(one.exposure, flats=None, darks=None), Blended(one), blended=change)
        if isinstance(one, Levels) and (change := change_of(one.exposure))
        else one.exposure
        for one in position.stack.members
    ]
    return _refitted(position, exposures, fitting)


def mask_bad_pixels(position: Position, fitting: Fitting) -> Position:
    """Make blind the pixels that are unlit, dead, weak or hot in any exposure."""
    scan, members = fitting.scan, position.stack.members
    bad, unlit = np.zeros((2, *scan.detector), bool)
    for member in filter(_is_raw, members):
        tally = tally_views(normalized(member), fitting.workers)
        widest = _WIDEST_IN_A_STRIP if scan.is_multiscan else _WIDEST_BORDER
        unlit |= find_unlit(tally.means, tally.lowest, widest, not scan.is_multiscan)
        mean = tally.means.mean(axis=0)
        if unlit.any():
            mean[unlit] = np.nan
            bridge(mean)
        bad |= find_bad_pixels(tally, mean, _play(fitting.scan.angles_of(member.exposure), fitting))
    for levels in position.stack.levels:  # What one exposure's flat shows dead is dead in all of them.
        bad |= np.equal(levels.gain, 0)
    if not (mask := bad | unlit).any():
        return position
    counts = {"bad_pixels": int(np.sum(bad & ~unlit)), "unlit_pixels": int(unlit.sum())}
    exposures = [_mended(one.exposure, Masked(one.exposure.images, mask), **counts) for one in members]
    return _refitted(position, exposures, fitting)


def remove_zingers(position: Position, fitting: Fitting) -> Position:
    """Make blind, view by view, the pixels that flash or drop out."""
    members, exposures = position.stack.members, []
    for member in members:
        exposure = member.exposure
        if _is_raw(member):
            found = find_transients(member, fitting.scan.angles_of(member.exposure), fitting.workers)
            if found.zingers or found.dropouts or found.dropped:
                images = WithoutTransients(member, found) if found.zingers or found.dropouts else exposure.images
                figures = {"zingers": found.zingers, "dropouts": found.dropouts, "dropped": found.dropped}
                exposure = _mended(exposure, images, **figures)
        exposures.append(exposure)
    return _refitted(position, exposures, fitting)


def correct_air(found: Description, fitting: Fitting) -> Description:
    """Bring air to 0 where a flat, or given line integrals, leave it elsewhere.

    Only the outer strips of a multiscan see air. What they find holds for every exposure that has the same flat.
    """
    outer = dict.fromkeys([found.positions[0], found.positions[-1]])
    seen = [(one.exposure, _air_offset(one, fitting)) for position in outer for one in position.stack.members]

    def corrected(exposure: OpenExposure) -> OpenExposure:
        offsets = [
            offset
            for other, offset in seen
            if offset and (_same_flat(exposure, other) if fitting.scan.is_multiscan else other is exposure)
        ]
        if not offsets:
            return exposure
        offset = min(offsets)
        if exposure.flat is not None and exposure.counts:
            # Just under air, since a plateau below the flat is a sign of saturation.
            flat = exposure.dark + (exposure.flat - exposure.dark) * float(np.exp(-offset - 1e-5))
            return _mended(replace(exposure, flat=flat), exposure.images, air_offset=offset)
        most = exposure.max_line_integral and exposure.max_line_integral - offset
        return _mended(
            replace(exposure, max_line_integral=most), Masked(exposure.images, None, offset), air_offset=offset
        )

    positions = (_refitted(p, [corrected(one.exposure) for one in p.stack.members], fitting) for p in found.positions)
    return replace(found, positions=tuple(positions))


def warnings_of(stack: Stack) -> Iterator[str]:
    """Name the mends that are large enough for the user to know of."""
    for exposure in (member.exposure for member in stack.members):
        defects, (_, rows, columns) = exposure.defects, exposure.shape
        if defects.unlit_pixels >= max(rows, 2):
            yield (
                f"{100 * defects.unlit_pixels / (rows * columns):.2g}% of the detector is unlit at its borders, as by "
                "a collimator, and was left out; `--skip bad-pixels` keeps it"
            )
        if abs(defects.air_offset) > _NOTABLE_AIR:
            yield (
                f"{exposure.name}: air reads {defects.air_offset:.2f} and is brought to 0; the flat seems to be "
                f"{np.exp(defects.air_offset):.2f} times as bright as the beam, as from another exposure time or "
                "current; `--skip air` keeps it"
            )


def blind_share(stack: Stack) -> float:
    """Return the share of a stack's weightless pixels that are blind, by its sample. The rest are saturated."""
    if not stack.levels:
        return float(stack.members[0].exposure.weights is None)
    dimmest = stack.levels[0]
    blind = np.isnan(dimmest.sample.raw) | np.equal(dimmest.sample.of(dimmest.gain), 0)
    saturated = np.count_nonzero((dimmest.sample.raw >= dimmest.saturation) & ~blind)
    if not saturated:
        defects = dimmest.exposure.defects
        return float(blind.any() or any((defects.bad_pixels, defects.unlit_pixels, defects.zingers, defects.dropouts)))
    return float(blind.sum() / (blind.sum() + saturated))


def _is_raw(member: Levels | LineIntegrals) -> bool:
    """Whether an exposure has enough views to go by. Projections that hdrcore wrote have had their turn."""
    return member.exposure.shape[0] >= LEAST_VIEWS and member.exposure.weights is None


def _play(angles: np.ndarray, fitting: Fitting) -> float:
    """Return within how many columns the mean view shows where the axis is."""
    (rows, columns), degrees = fitting.scan.detector, Coverage.of(angles).degrees
    if fitting.scan.is_multiscan or fitting.scan.file.mount or degrees < 170:
        return np.inf
    return 2 + 0.02 * rows + (0.01 if degrees > 350 else 0.1) * columns  # The axis may lean by two degrees.


def _air_offset(member: Levels | LineIntegrals, fitting: Fitting) -> float:
    stated = next(one for one in fitting.scan.exposures if one.name == member.exposure.name)
    if stated.weights is not None or (isinstance(member, Levels) and member.air_from != "flat"):
        return 0.0
    if isinstance(member, Levels):
        values, weights = member.sampled()
        values[np.isnan(member.sample.raw) | np.equal(member.sample.of(member.gain), 0)] = np.nan
        offset = find_air_offset(values, weights > 0, not stated.counts)
    else:
        values = np.minimum(sample_images(member.exposure.images, fitting.workers).raw, member.highest)
        offset = find_air_offset(values, values < (member.exposure.max_line_integral or np.inf), True)
    # In laminography, a plate fills the field evenly in every view.
    return min(offset, 0.0) if fitting.scan.file.geometry.axis_lean else offset


def _same_flat(one: OpenExposure, other: OpenExposure) -> bool:
    return one.kv == other.kv and np.array_equal(np.asarray(one.flat), np.asarray(other.flat))


def _mended(exposure: OpenExposure, images: Images, **figures: Any) -> OpenExposure:
    return replace(exposure, images=images, defects=replace(exposure.defects, **figures))


def _refitted(position: Position, exposures: Sequence[OpenExposure], fitting: Fitting) -> Position:
    return replace(position, stack=position.stack.refitted(exposures, fitting.workers))
