"""The steps that fit the exposures of one table position, whatever the layout."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hdrcore.errors import InputError
from hdrcore.frames import Frame
from hdrcore.fusion.links import fit_link
from hdrcore.fusion.shifts import LEAST_SHIFT, find_shifts, moved_back
from hdrcore.fusion.stack import chain_links, fit_levels, link_exposures
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Position
from hdrcore.preprocess.flux import drifts, find_drift


def fit_positions(fitting: Fitting) -> tuple[Position, ...]:
    """Return the positions from left to right, with their levels. One with a flat lends its gains to the others."""
    scan, groups, positions = fitting.scan, dict[float, list[int]](), []
    for k, table in enumerate(scan.file.exposure):
        groups.setdefault(table.table_shift or 0.0, []).append(k)
    gain: np.ndarray | float = 1.0
    lends = [isinstance(exposure.flat, np.ndarray) for exposure in scan.exposures]
    for shift in sorted(groups, key=lambda x: (not any(lends[k] for k in groups[x]), -abs(x))):
        exposures, angles = [scan.exposures[k] for k in groups[shift]], scan.angles[groups[shift][0]]
        for exposure, own in zip(exposures, (scan.angles[k] for k in groups[shift]), strict=True):
            if own.shape != angles.shape:
                raise InputError(f"{exposure.name} has {len(own)} views, but {exposures[0].name} has {len(angles)}")
            if np.abs((own - angles + 180) % 360 - 180).max() > max(0.05, np.median(np.abs(np.diff(own))) / 4):
                raise InputError(f"{exposure.name} and {exposures[0].name} differ in their angles, so cannot be fused")
        if scan.is_multiscan:  # A limit holds for the composite, since only there is air 0.
            exposures = [replace(exposure, max_line_integral=None) for exposure in exposures]
        stack = fit_levels(exposures, fitting.settings.fusion, fitting.workers, gain)
        gain = next((levels.gain for levels in stack.levels if np.ndim(levels.gain)), gain)
        positions.append(Position(stack, angles, shift))
    return tuple(sorted(positions, key=lambda position: -position.shift))


def undo_shifts(position: Position, fitting: Fitting) -> Position:
    """Move each exposure's shadow onto the dimmest one's, and fit the levels again."""
    stack, workers = position.stack, fitting.workers
    steps = [find_shifts(dim, bright, position.angles, workers) for dim, bright in pairwise(stack.levels)]
    shifts = np.cumsum([np.zeros((len(position.angles), 2)), *steps], axis=0)
    largest = tuple(np.abs(by).max(axis=0).tolist() if np.abs(by).max() > LEAST_SHIFT else None for by in shifts)
    if not any(largest):
        return position
    moved = [moved_back(s, by) if far else s.exposure for s, by, far in zip(stack.levels, shifts, largest, strict=True)]
    stack = fit_levels(moved, stack.method, workers, stack.levels[0].gain)
    return replace(position, stack=replace(stack, shifts=largest))


def link(position: Position, fitting: Fitting) -> Position:
    """Find air, unless strips are to settle it between them, and link each exposure to the next."""
    return replace(position, stack=link_exposures(position.stack, not fitting.scan.is_multiscan))


def correct_flux_drift(position: Position, fitting: Fitting) -> Position:
    """Follow the dimmest exposure's flux in air. Air saturates in brighter ones, so each follows the one below."""
    stack = position.stack
    levels, links = list(stack.levels), list(stack.links)
    if levels and levels[0].air_from in ("flat", "images"):
        drift = find_drift(levels[0].sampled(), levels[0].sample.rows, fitting.scan.detector)
        levels[0] = replace(levels[0], drift=drift, sample_drift=drift.offsets) if drift else levels[0]
    for k, dim in enumerate(stack.levels[:-1]):
        if levels[k] is not dim:
            links[k] = fit_link(levels[k], levels[k + 1], stack.method)
        for again, method in enumerate(("log", "curve", "curve", stack.method)):
            views = zip(*(zip(*one.sampled(), strict=True) for one in levels[k : k + 2]), strict=True)
            offsets, errors = np.array([links[k].offset(Frame(*one), Frame(*other)) for one, other in views]).T
            if not again and not drifts(offsets, errors):
                break
            followed = levels[k + 1].sample_drift + offsets - np.median(offsets)
            levels[k + 1] = replace(levels[k + 1], sample_drift=followed)
            links[k] = fit_link(levels[k], levels[k + 1], method)
    return replace(position, stack=replace(stack, levels=tuple(levels), links=tuple(links)))


def chain(position: Position, fitting: Fitting) -> Position:
    """Bring the linked exposures onto one scale."""
    return replace(position, stack=chain_links(position.stack))
