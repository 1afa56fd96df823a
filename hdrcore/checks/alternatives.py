"""Would a nearby geometry explain the views better? Sound scans leave residuals of all sizes, but never that."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize_scalar

from hdrcore.checks.reprojection import CoarseViews, Reprojection
from hdrcore.checks.verdict import Check, judged

GAINS = (0.2, 0.45)  # The shares of the misfit that an alternative must remove, for a doubtful or a bad verdict.
_FLOOR = 0.03  # A misfit that voxels and blur leave of any data. What lies under it is no evidence.
_SCALES = (0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0)


def gain(misfit: float, better: float) -> float:
    """Return the share of a misfit that an alternative removes."""
    return 1 - float(np.hypot(better, _FLOOR) / np.hypot(misfit, _FLOOR))


def redundancy(arc: float) -> float:
    """Return about how much of a contradiction shows on an arc, beside a full turn. Any views fit a short one."""
    return float(np.clip((arc - 140) / 120, 1e-3, 1))


def best_only(checks: list[Check]) -> list[Check]:
    """Let only the best of some alternatives fail. One fault lets several gain a little."""
    best = max(checks, key=lambda check: (check.verdict != "good", check.figure))
    return [check if check is best else Check(check.name, check.figure) for check in checks]


def check_sense(model: Reprojection, coarse: CoarseViews) -> Check:
    """Try the other sense of rotation."""
    other = model.at_angles(model.geometry.angles - 2 * coarse.turned)
    advice = "the views fit better turning the other way; change the sign of the angles, or set mirror_images = true"
    return judged("sense", gain(model.residual.misfit, other.residual.misfit), GAINS, advice)


def check_step(model: Reprojection, coarse: CoarseViews) -> Check:
    """Try other steps between the views. An axis that was fitted to a wrong step is free to move."""
    small, arc = model.halved(), coarse.arc
    across, whole = np.gradient(small.values, axis=2), 360 / arc if arc < 300 else None
    turned = coarse.turned[:: 1 if small is model else 2]

    @cache
    def misfit(scale: float) -> float:
        if (telling := min(redundancy(abs(scale) * arc) / redundancy(arc), 1)) < 0.2 or abs(scale) * arc < min(
            arc, 175
        ):
            return np.inf
        other = (_centred(small) if scale == whole else small).at_angles(small.geometry.angles + (scale - 1) * turned)
        return other.residual.less(other.unexplained(across)).misfit / telling

    stated = misfit(1.0)
    scale = min((0.95, 1.05, whole or 1.05), key=misfit)
    if gain(stated, misfit(scale)) > -0.1 and stated > 2 * _FLOOR:  # The stated step lies in no clear dip.
        scale = min((scale, *(sign * s for s in _SCALES for sign in (1, -1)[: 1 + (stated > 0.15)])), key=misfit)
    if gain(stated, misfit(scale)) > GAINS[0] / 2 and scale != whole:
        bounds = sorted([0.91 * scale, 1.09 * scale])
        found = minimize_scalar(lambda s: min(misfit(s), 9), bounds=bounds, options={"xatol": 0.002})
        scale = min(scale, float(found.x), key=misfit)
    advice = (
        f"the views fit best if the part turned by {scale * arc:.0f} degrees and not {arc:.0f}; "
        f"multiply the step of the angles by {scale:.3f}"
    )
    return judged("step", gain(stated, min(misfit(scale), 9)), GAINS, advice)


def _centred(model: Reprojection) -> Reprojection:
    """Return the views with the middle of their mean shadow on the axis, where a full turn has it."""
    profile, (column, _, w) = np.maximum(model.values.mean(axis=(0, 1)), 1e-20), model.geometry[0].matrices()[0, :, 3]
    shift = column / w - np.average(np.arange(len(profile)), weights=profile)
    return replace(model, values=ndimage.shift(model.values, (0, 0, shift), order=1, mode="nearest"))
