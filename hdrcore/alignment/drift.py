"""Drift and jitter: a shift of each view, across and down, by matching it to the projection of a rough volume.

References
----------
Gursoy and others, "Rapid alignment of nanotomography data using joint iterative reconstruction and reprojection",
Sci. Rep. 7, 11818 (2017).
"""

from dataclasses import replace

import numpy as np

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.residual import blurred, warped
from hdrcore.coarse.sample import Sample
from hdrcore.geometry.detectors import shifted
from hdrcore.threads import Workers

_SETTLED = 0.01  # pixels, RMS


def fit_shifts(sample: Sample, with_offset: bool, workers: Workers, rounds: int = 14) -> np.ndarray:
    """Return `[view, (across, down)]` in the sample's pixels, free of what would only move the part.

    They are free of an even shift across too, unless that may go `with_offset`.
    """
    model, smooth = Reprojection.of(sample, workers), blurred(sample.values)
    turn = np.radians(sample.geometry.angles)
    rigid = np.column_stack([np.ones_like(turn), np.cos(turn), np.sin(turn)])
    shifts, tried, steps = np.zeros((len(turn), 2)), list[np.ndarray](), list[np.ndarray]()
    for done in range(rounds):
        workers.tell("Following the drift", done, rounds)
        values = warped(smooth, shifted(sample.geometry, *shifts.T), model.geometry)
        step = np.zeros_like(shifts)
        found = replace(model.residual, values=values, left=model.unexplained(values)).shifts()
        step[:, : found.shape[1]] = np.clip(found, -1.5, 1.5)
        amounts = np.linalg.lstsq(rigid, step[:, 0])[0] * [not with_offset, 1, 1]
        step -= np.column_stack([rigid @ amounts, np.full(len(turn), step[:, 1].mean())])
        tried, steps = [*tried[-5:], shifts], [*steps[-5:], step]
        # A volume takes up most of a slow drift, so plain steps would crawl. Anderson's mix of the last few does not.
        changes = (np.array(steps[:-1]).reshape(-1, *step.shape) - step).reshape(-1, step.size)
        normal = changes @ changes.T
        mix = np.linalg.solve(normal + (1e-3 * np.trace(normal) + 1e-30) * np.eye(len(normal)), -changes @ step.ravel())
        before, shifts = shifts, np.tensordot(np.append(mix, 1 - mix.sum()), np.add(tried, steps), 1)
        if np.sqrt(np.mean((shifts - before) ** 2)) < _SETTLED:
            break
    workers.tell("Following the drift", rounds, rounds)
    return shifts
