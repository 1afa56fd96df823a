"""The angular step: how far the part really turned between views, from the residual of a rough volume."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize_scalar

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.rule import MODEL_MISFIT, gain
from hdrcore.coarse.sample import CoarseViews
from hdrcore.geometry.detectors import axis_column

_NEARBY = (0.95, 1.05)  # factors on the stated step that are always tried
_FURTHER = (0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0)  # and those tried if it lies in no dip
_CLEAR_DIP = -0.1  # the gain of a nearby step, under which the stated one is plainly the best around
_WRONG_SENSE_MISFIT = 0.15  # a misfit from which the sense may be wrong too
_WORTH_REFINING = 0.1  # the gain from which the best step of those is refined
_SHORT_OF_A_TURN = 300  # degrees; such a scan may be a full turn whose step was misstated
_HALF_A_TURN = 175  # degrees; any views fit a shorter arc
_LEAST_REDUNDANCY = 0.2  # of the stated arc's redundancy; a low misfit on an arc with less says nothing
_HOPELESS = 9.0  # a finite misfit, for steps that are not tried


class StepFit(NamedTuple):
    """The `scale` on the stated step with which the views agree best, and the share of the misfit that it removes."""

    scale: float
    gain: float


def fit_step(model: Reprojection, coarse: CoarseViews) -> StepFit:
    """Try other steps between the views. An axis that was fitted to a wrong step is free to move."""
    small = model.halved()
    turned = coarse.turned if small is model else coarse.turned[::2]
    shift_derivative = np.gradient(small.values, axis=2)
    to_full_turn = 360 / coarse.arc if coarse.arc < _SHORT_OF_A_TURN else None

    @cache
    def misfit(scale: float) -> float:
        arc = abs(scale) * coarse.arc
        redundancy = min(_redundancy(arc) / _redundancy(coarse.arc), 1)
        if redundancy < _LEAST_REDUNDANCY or arc < min(coarse.arc, _HALF_A_TURN):
            return _HOPELESS
        views = _centred(small) if scale == to_full_turn else small
        trial = views.at_angles(small.geometry.angles + (scale - 1) * turned)
        return trial.residual.less(trial.unexplained(shift_derivative)).misfit / redundancy

    scale = _best_scale(misfit, to_full_turn)
    return StepFit(scale, gain(misfit(1.0), misfit(scale)))


def _best_scale(misfit: Callable[[float], float], to_full_turn: float | None) -> float:
    """Return the best factor on the step, other than 1. `to_full_turn` is the one that would close a short arc."""
    stated = misfit(1.0)
    candidates = list(_NEARBY)
    if to_full_turn:
        candidates.append(to_full_turn)
    best = min(candidates, key=misfit)

    if gain(stated, misfit(best)) > _CLEAR_DIP and stated > 2 * MODEL_MISFIT:
        signs = (1, -1) if stated > _WRONG_SENSE_MISFIT else (1,)
        further = [sign * scale for scale in _FURTHER for sign in signs]
        best = min([best, *further], key=misfit)

    if gain(stated, misfit(best)) > _WORTH_REFINING and best != to_full_turn:
        refined = minimize_scalar(misfit, bounds=sorted([0.91 * best, 1.09 * best]), options={"xatol": 0.002})
        best = min(best, float(refined.x), key=misfit)
    return best


def _redundancy(arc: float) -> float:
    """Return about how much of a contradiction shows on an arc, beside a full turn."""
    return float(np.clip((arc - 140) / 120, 1e-3, 1))


def _centred(model: Reprojection) -> Reprojection:
    """Return the views with the middle of their mean shadow on the axis, where a full turn has it."""
    profile = np.maximum(model.values.mean(axis=(0, 1)), 1e-20)
    shift = axis_column(model.geometry) - np.average(np.arange(len(profile)), weights=profile)
    return replace(model, values=ndimage.shift(model.values, (0, 0, shift), order=1, mode="nearest"))
