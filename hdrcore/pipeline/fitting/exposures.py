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


def fit_positions(fitting: Fitting) -> tuple[Position, ...]:
    """Return the positions from left to right, with their levels. One with a flat lends its gains to the others."""
    scan, groups, positions = fitting.scan, dict[float, list[int]](), []
    for k, table in enumerate(scan.file.exposure):
        groups.setdefault(table.table_shift or 0.0, []).append(k)
    gain: np.ndarray | float = 1.0
    lends = [isinstance(exposure.flat, np.ndarray) for exposure in scan.exposures]
    for shift in sorted(groups, key=lambda x: (not any(lends[k] for k in groups[x]), -abs(x))):
        exposures, angles = [scan.exposures[k] for k in groups[shift]], scan.angles[groups[shift][0]]
        if scan.is_multiscan:  # A limit holds for the composite, since only there is air 0.
            exposures = [replace(exposure, max_line_integral=None) for exposure in exposures]
        stack = fit_levels(exposures, fitting.settings.fusion, fitting.workers, gain)
        gain = next((levels.gain for levels in stack.levels if np.ndim(levels.gain)), gain)
        positions.append(Position(stack, angles, shift))
    return tuple(sorted(positions, key=lambda position: -position.shift))


def match_angles(position: Position, fitting: Fitting) -> Position:
    """Bring all exposures to the same angles: those of the one that says most, so that it is not interpolated."""
    stack, scan = position.stack, fitting.scan
    own = [scan.angles_of(member.exposure) + stack.turns.get(member.exposure.name, 0) for member in stack.members]
    if all(_same_angles(angles, position.angles) for angles in own):
        return position
    names = ", ".join(member.exposure.name for member in stack.members)
    if scan.file.geometry.helix_pitch:
        raise InputError(f"{names} differ in their angles, so on a helix they cannot be fused")
    says = [
        len(a) ** 2 * np.mean(np.maximum(p * w, 0))
        for a, (p, w) in zip(own, map(Levels.sampled, stack.levels), strict=True)
    ]
    best = own[int(np.argmax(says))]
    angles = best[np.all([np.isfinite(neighbours(one, best)[:, 2]) for one in own], axis=0)]
    if len(angles) < len(best) / 2:
        raise InputError(f"{names} have under half of their arcs in common, so they cannot be fused")
    exposures = [resampled(levels, one, angles) for levels, one in zip(stack.levels, own, strict=True)]
    return replace(position, stack=stack.refitted(exposures, fitting.workers), angles=angles)


def find_turns(position: Position, fitting: Fitting) -> Position:
    """Find how far each exposure is turned against the one that the scan file lists first."""
    levels, scan = position.stack.levels, fitting.scan
    if len(levels) < 2 or scan.file.geometry.helix_pitch:
        return position
    pairs = list(pairwise((one, scan.angles_of(one.exposure)) for one in levels))
    steps = fitting.workers.map(lambda pair: find_turn(*pair[0], *pair[1]), pairs)
    turns = dict(zip((one.exposure.name for one in levels), np.cumsum([0, *steps]).tolist(), strict=True))
    first = next(turns[exposure.name] for exposure in scan.exposures if exposure.name in turns)
    turns = {name: round(turn - first, 4) for name, turn in turns.items() if turn != first}
    return replace(position, stack=replace(position.stack, turns=turns))


def undo_shifts(position: Position, fitting: Fitting) -> Position:
    """Move each exposure's shadow onto the dimmest one's, and fit the levels again."""
    stack = position.stack
    steps = [find_shifts(dim, bright, position.angles, fitting.workers) for dim, bright in pairwise(stack.levels)]
    shifts = np.cumsum([np.zeros((len(position.angles), 2)), *steps], axis=0)
    moved, largest = [], {}
    for levels, by in zip(stack.levels, shifts, strict=False):
        if far := np.abs(by).max() > LEAST_SHIFT:
            largest[levels.exposure.name] = np.abs(by).max(axis=0).tolist()
        moved.append(moved_back(levels, by) if far else levels.exposure)
    return (
        replace(position, stack=replace(stack, shifts=largest).refitted(moved, fitting.workers))
        if largest
        else position
    )


def link(position: Position, fitting: Fitting) -> Position:
    """Find air, unless strips are to settle it between them, and link each exposure to the next."""
    return replace(position, stack=link_exposures(position.stack, not fitting.scan.is_multiscan))


def correct_flux_drift(position: Position, fitting: Fitting) -> Position:
    """Follow each exposure's flux in air; or, where air saturates, by the exposure below."""
    stack = position.stack
    levels, links = list(stack.levels), list(stack.links)
    for k, own in enumerate(stack.levels):
        in_air = sees_own_air(own) if k else own.air_from in ("flat", "images")
        if in_air and (drift := find_drift(own.sampled(), own.sample.rows, fitting.scan.detector)):
            levels[k] = replace(own, drift=drift, sample_drift=drift.offsets)
        if k and (levels[k] is not own or levels[k - 1] is not stack.levels[k - 1]):
            links[k - 1] = fit_link(levels[k - 1], levels[k], stack.method)
        if k and not in_air:
            levels[k], links[k - 1] = follow_flux(levels[k - 1], levels[k], links[k - 1], stack.method)
    return replace(position, stack=replace(stack, levels=tuple(levels), links=tuple(links)))


def chain(position: Position, fitting: Fitting) -> Position:
    """Bring the linked exposures onto one scale."""
    return replace(position, stack=chain_links(position.stack))


def _same_angles(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two lists of angles differ by no more than an encoder's jitter."""
    step = np.median(Coverage.of(other).shares)
    return one.shape == other.shape and bool(np.abs((one - other + 180) % 360 - 180).max() < max(0.02, step / 12))
