"""Drift and jitter: a shift of each view, across and down, by matching it to the projection of a rough volume.

References
----------
Gursoy and others, "Rapid alignment of nanotomography data using joint iterative reconstruction and reprojection",
Sci. Rep. 7, 11818 (2017).
"""

from collections import deque
from dataclasses import replace

import numpy as np

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.residual import blurred, warped
from hdrcore.coarse.sample import Sample
from hdrcore.geometry.detectors import shifted
from hdrcore.threads import Workers

_CONVERGED = 0.01  # pixels, RMS, that a round changes the shifts by
_LONGEST_STEP = 1.5  # pixels; the residual is linear only in small shifts
_HISTORY = 6  # rounds that Anderson acceleration mixes


def fit_shifts(sample: Sample, with_offset: bool, workers: Workers, rounds: int = 14) -> np.ndarray:
    """Return `[view, (across, down)]` in the sample's pixels, free of what would only move the part.

    A shift across that all views share is an offset of the axis. It is left in only `with_offset`.
    """
    model = Reprojection.of(sample, workers)
    smooth_views = blurred(sample.values)
    shifts = np.zeros((len(sample.values), 2))
    past_shifts: deque[np.ndarray] = deque(maxlen=_HISTORY)
    past_steps: deque[np.ndarray] = deque(maxlen=_HISTORY)
    for done in range(rounds):
        workers.tell("Following the drift", done, rounds)
        views = warped(smooth_views, shifted(sample.geometry, *shifts.T), model.geometry)
        remaining = replace(model.residual, values=views, left=model.unexplained(views)).shifts()
        step = np.zeros_like(shifts)
        step[:, : remaining.shape[1]] = np.clip(remaining, -_LONGEST_STEP, _LONGEST_STEP)  # Few rows give no `down`.
        step -= _rigid_motion(step, sample.geometry.angles, with_offset)

        past_shifts.append(shifts)
        past_steps.append(step)
        shifts = _anderson_mix(np.array(past_shifts), np.array(past_steps))
        if np.sqrt(np.mean((shifts - past_shifts[-1]) ** 2)) < _CONVERGED:
            break
    workers.tell("Following the drift", rounds, rounds)
    return shifts


def _rigid_motion(shifts: np.ndarray, angles: np.ndarray, with_offset: bool) -> np.ndarray:
    """Return the part of some shifts that only moves the whole part: a sinusoid across, and a constant down."""
    turn = np.radians(angles)
    basis = np.column_stack([np.ones_like(turn), np.cos(turn), np.sin(turn)])
    amounts = np.linalg.lstsq(basis, shifts[:, 0])[0]
    if with_offset:
        amounts[0] = 0
    return np.column_stack([basis @ amounts, np.full(len(turn), shifts[:, 1].mean())])


def _anderson_mix(shifts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the next shifts from the last few and their steps, both `[round, view, 2]`, by Anderson acceleration.

    A volume takes up most of a slow drift, so plain steps would crawl.
    """
    last_step = steps[-1]
    changes = (steps[:-1] - last_step).reshape(-1, last_step.size)
    normal = changes @ changes.T
    damping = (1e-3 * np.trace(normal) + 1e-30) * np.eye(len(normal))
    weights = np.linalg.solve(normal + damping, -changes @ last_step.ravel())
    return np.tensordot(np.append(weights, 1 - weights.sum()), shifts + steps, 1)
