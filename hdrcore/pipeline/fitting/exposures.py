"""The steps that fit the exposures of one table position, whatever the layout."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hdrcore.detector.flat_field import Levels
from hdrcore.detector.flux import find_drift
from hdrcore.errors import InputError
from hdrcore.fusion.links import fit_link, follow_flux
from hdrcore.fusion.shifts import LEAST_SHIFT, find_shifts, moved_back
from hdrcore.fusion.stack import chain_links, fit_levels, link_exposures, sees_own_air
from hdrcore.fusion.turns import find_turn, resampled
from hdrcore.geometry.coverage import Coverage, neighbours
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Position

_JITTER = 0.02  # degrees, by which an encoder's readings of one angle may differ


def fit_positions(fitting: Fitting) -> tuple[Position, ...]:
    """Return the positions from left to right, with their levels. One with a flat lends its gains to the others."""
    scan = fitting.scan
    positions = []
    gain: np.ndarray | float = 1.0
    for shift, indices in _exposures_by_shift(fitting):
        exposures = [scan.exposures[k] for k in indices]
        angles = scan.angles[indices[0]]
        if scan.is_multiscan:  # A limit holds for the composite, since only there is air 0.
            exposures = [replace(exposure, max_line_integral=None) for exposure in exposures]
        stack = fit_levels(exposures, fitting.settings.fusion, fitting.workers, gain)
        gain = next((levels.gain for levels in stack.levels if np.ndim(levels.gain)), gain)
        positions.append(Position(stack, angles, shift))
    return tuple(sorted(positions, key=lambda position: -position.shift))


def _exposures_by_shift(fitting: Fitting) -> list[tuple[float, list[int]]]:
    """Return each table shift with the indices of its exposures: those with a flat first, and then the outermost."""
    groups: dict[float, list[int]] = {}
    for k, table in enumerate(fitting.scan.file.exposure):
        groups.setdefault(table.table_shift or 0.0, []).append(k)

    def priority(shift: float) -> tuple[bool, float]:
        has_flat = any(isinstance(fitting.scan.exposures[k].flat, np.ndarray) for k in groups[shift])
        return not has_flat, -abs(shift)

    return [(shift, groups[shift]) for shift in sorted(groups, key=priority)]


def match_angles(position: Position, fitting: Fitting) -> Position:
    """Bring all exposures to the same angles: those of the one that says most, so that it is not interpolated."""
    stack = position.stack
    scan = fitting.scan
    taken_at = [scan.angles_of(member.exposure) + stack.turns.get(member.exposure.name, 0) for member in stack.members]
    if all(_same_angles(angles, position.angles) for angles in taken_at):
        return position
    names = ", ".join(member.exposure.name for member in stack.members)
    if scan.file.geometry.helix_pitch:
        raise InputError(f"{names} differ in their angles, so on a helix they cannot be fused")
    merits = [_merit(levels, len(angles)) for levels, angles in zip(stack.levels, taken_at, strict=True)]
    best = taken_at[int(np.argmax(merits))]
    covered = [np.isfinite(neighbours(angles, best)[:, 2]) for angles in taken_at]
    angles = best[np.all(covered, axis=0)]
    if len(angles) < len(best) / 2:
        raise InputError(f"{names} have under half of their arcs in common, so they cannot be fused")
    exposures = [resampled(levels, stated, angles) for levels, stated in zip(stack.levels, taken_at, strict=True)]
    return replace(position, stack=stack.refitted(exposures, fitting.workers), angles=angles)


def _merit(levels: Levels, views: int) -> float:
    """Return how much an exposure says of the part: more with its views, and with its weight within the shadow."""
    values, weights = levels.sampled()
    return views**2 * np.mean(np.maximum(values * weights, 0))


def find_turns(position: Position, fitting: Fitting) -> Position:
    """Find how far each exposure is turned against the one that the scan file lists first."""
    levels = position.stack.levels
    scan = fitting.scan
    if len(levels) < 2 or scan.file.geometry.helix_pitch:
        return position
    pairs = list(pairwise((member, scan.angles_of(member.exposure)) for member in levels))
    steps = fitting.workers.map(lambda pair: find_turn(*pair[0], *pair[1]), pairs)
    turns = dict(zip((member.exposure.name for member in levels), np.cumsum([0, *steps]).tolist(), strict=True))
    first = next(turns[exposure.name] for exposure in scan.exposures if exposure.name in turns)
    turns = {name: round(turn - first, 4) for name, turn in turns.items() if turn != first}
    return replace(position, stack=replace(position.stack, turns=turns))


def undo_shifts(position: Position, fitting: Fitting) -> Position:
    """Move each exposure's shadow onto the dimmest one's, and fit the levels again."""
    stack = position.stack
    steps = [find_shifts(dim, bright, position.angles, fitting.workers) for dim, bright in pairwise(stack.levels)]
    shifts = np.cumsum([np.zeros((len(position.angles), 2)), *steps], axis=0)
    moved = []
    largest = {}
    for levels, shift in zip(stack.levels, shifts, strict=False):
        if np.abs(shift).max() > LEAST_SHIFT:
            largest[levels.exposure.name] = np.abs(shift).max(axis=0).tolist()
            moved.append(moved_back(levels, shift))
        else:
            moved.append(levels.exposure)
    if not largest:
        return position
    return replace(position, stack=replace(stack, shifts=largest).refitted(moved, fitting.workers))


def link(position: Position, fitting: Fitting) -> Position:
    """Find air, unless strips are to settle it between them, and link each exposure to the next."""
    return replace(position, stack=link_exposures(position.stack, not fitting.scan.is_multiscan))


def correct_flux_drift(position: Position, fitting: Fitting) -> Position:
    """Follow each exposure's flux in air; or, where air saturates, by the exposure below."""
    stack = position.stack
    levels = list(stack.levels)
    links = list(stack.links)
    for k, member in enumerate(stack.levels):
        in_air = sees_own_air(member) if k else member.air_from in ("flat", "images")
        drift = find_drift(member.sampled(), member.sample.rows, fitting.scan.detector) if in_air else None
        if drift:
            levels[k] = replace(member, drift=drift, sample_drift=drift.offsets)
        if k == 0:
            continue
        if drift or levels[k - 1] is not stack.levels[k - 1]:  # One end of the link has changed.
            links[k - 1] = fit_link(levels[k - 1], levels[k], stack.method)
        if not in_air:
            levels[k], links[k - 1] = follow_flux(levels[k - 1], levels[k], links[k - 1], stack.method)
    return replace(position, stack=replace(stack, levels=tuple(levels), links=tuple(links)))


def chain(position: Position, fitting: Fitting) -> Position:
    """Bring the linked exposures onto one scale."""
    return replace(position, stack=chain_links(position.stack))


def _same_angles(angles: np.ndarray, reference: np.ndarray) -> bool:
    """Whether two lists of angles differ by no more than an encoder's jitter."""
    if angles.shape != reference.shape:
        return False
    step = np.median(Coverage.of(reference).shares)
    differences = (angles - reference + 180) % 360 - 180
    return bool(np.abs(differences).max() < max(_JITTER, step / 12))
