"""The steps that mend the detector's faults. What they find goes into each `Exposure`, and so survives a refit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdrcore.detector.air import find_air_offset
from hdrcore.detector.bad_pixels import LEAST_VIEWS, Masked, find_bad_pixels, pixel_statistics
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
_NOTABLE_AIR = 0.05  # of a line integral; a larger offset is worth a warning
_HALF_TURN = 170  # degrees, nearly. On a shorter arc, the mean view does not mirror about the axis.
_FULL_TURN = 350  # degrees, nearly


def blend_references(position: Position, fitting: Fitting) -> Position:
    """Follow the flat and the dark through the scan, where they were taken more than once."""
    exposures = []
    for member in position.stack.members:
        exposure = member.exposure
        if isinstance(member, Levels) and (change := change_of(exposure)):
            exposure = _mended(replace(exposure, flats=None, darks=None), Blended(member), blended=change)
        exposures.append(exposure)
    return _refitted(position, exposures, fitting)


def mask_bad_pixels(position: Position, fitting: Fitting) -> Position:
    """Make blind the pixels that are unlit, dead, weak or hot in any exposure."""
    scan = fitting.scan
    members = position.stack.members
    bad, unlit = np.zeros((2, *scan.detector), bool)
    for member in filter(_is_raw, members):
        statistics = pixel_statistics(normalized(member), fitting.workers)
        widest = _WIDEST_IN_A_STRIP if scan.is_multiscan else _WIDEST_BORDER
        unlit |= find_unlit(statistics.means, statistics.lowest, widest, not scan.is_multiscan)
        mean = statistics.means.mean(axis=0)
        if unlit.any():
            mean[unlit] = np.nan
            bridge(mean)
        bad |= find_bad_pixels(statistics, mean, _axis_tolerance(fitting.scan.angles_of(member.exposure), fitting))
    for levels in position.stack.levels:  # What one exposure's flat shows dead is dead in all of them.
        bad |= np.equal(levels.gain, 0)
    mask = bad | unlit
    if not mask.any():
        return position
    counts = {"bad_pixels": int(np.sum(bad & ~unlit)), "unlit_pixels": int(unlit.sum())}
    exposures = [_mended(member.exposure, Masked(member.exposure.images, mask), **counts) for member in members]
    return _refitted(position, exposures, fitting)


def remove_zingers(position: Position, fitting: Fitting) -> Position:
    """Make blind, view by view, the pixels that flash or drop out."""
    exposures = []
    for member in position.stack.members:
        exposure = member.exposure
        if _is_raw(member):
            transients = find_transients(member, fitting.scan.angles_of(exposure), fitting.workers)
            if transients.zingers or transients.dropouts:
                exposure = _mended(
                    exposure,
                    WithoutTransients(member, transients),
                    zingers=transients.zingers,
                    dropouts=transients.dropouts,
                    dropped=transients.dropped,
                )
            elif transients.dropped:
                exposure = _mended(exposure, exposure.images, zingers=0.0, dropouts=0.0, dropped=transients.dropped)
        exposures.append(exposure)
    return _refitted(position, exposures, fitting)


def correct_air(found: Description, fitting: Fitting) -> Description:
    """Bring air to 0 where a flat, or given line integrals, leave it elsewhere.

    Only the outer strips of a multiscan see air. What they find holds for every exposure that has the same flat.
    """
    outer = dict.fromkeys([found.positions[0], found.positions[-1]])
    seen = [(member.exposure, _air_offset(member, fitting)) for position in outer for member in position.stack.members]

    def shares_air(exposure: OpenExposure, other: OpenExposure) -> bool:
        return _same_flat(exposure, other) if fitting.scan.is_multiscan else other is exposure

    def corrected(exposure: OpenExposure) -> OpenExposure:
        offsets = [offset for other, offset in seen if offset and shares_air(exposure, other)]
        return _without_air_offset(exposure, min(offsets)) if offsets else exposure

    positions = []
    for position in found.positions:
        exposures = [corrected(member.exposure) for member in position.stack.members]
        positions.append(_refitted(position, exposures, fitting))
    return replace(found, positions=tuple(positions))


def _without_air_offset(exposure: OpenExposure, offset: float) -> OpenExposure:
    """Return an exposure whose line integrals are lower by `offset`: through its flat, if it has one."""
    if exposure.flat is not None and exposure.counts:
        # Just under air, since a plateau below the flat is a sign of saturation.
        flat = exposure.dark + (exposure.flat - exposure.dark) * float(np.exp(-offset - 1e-5))
        return _mended(replace(exposure, flat=flat), exposure.images, air_offset=offset)
    if exposure.max_line_integral:
        exposure = replace(exposure, max_line_integral=exposure.max_line_integral - offset)
    return _mended(exposure, Masked(exposure.images, None, offset), air_offset=offset)


def warnings_of(stack: Stack) -> Iterator[str]:
    """Name the mends that are large enough for the user to know of."""
    for exposure in (member.exposure for member in stack.members):
        defects = exposure.defects
        _, rows, columns = exposure.shape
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


def _axis_tolerance(angles: np.ndarray, fitting: Fitting) -> float:
    """Return within how many columns the mean view shows where the axis is."""
    rows, columns = fitting.scan.detector
    degrees = Coverage.of(angles).degrees
    if fitting.scan.is_multiscan or fitting.scan.file.mount or degrees < _HALF_TURN:
        return np.inf
    for_tilt = 0.02 * rows  # The axis may lean by two degrees.
    share_of_width = 0.01 if degrees > _FULL_TURN else 0.1
    return 2 + for_tilt + share_of_width * columns


def _air_offset(member: Levels | LineIntegrals, fitting: Fitting) -> float:
    """Return the line integral that air has in an exposure; 0 if that is right, or was not set by a flat."""
    stated = next(exposure for exposure in fitting.scan.exposures if exposure.name == member.exposure.name)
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


def _same_flat(exposure: OpenExposure, other: OpenExposure) -> bool:
    return exposure.kv == other.kv and np.array_equal(np.asarray(exposure.flat), np.asarray(other.flat))


def _mended(exposure: OpenExposure, images: Images, **figures: Any) -> OpenExposure:
    return replace(exposure, images=images, defects=replace(exposure.defects, **figures))


def _refitted(position: Position, exposures: Sequence[OpenExposure], fitting: Fitting) -> Position:
    return replace(position, stack=position.stack.refitted(exposures, fitting.workers))
