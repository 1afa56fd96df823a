"""Would a nearby geometry explain the views better? Sound scans leave residuals of all sizes, but never that."""

from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from hdrcore.checks.reprojection import CoarseViews, Reprojection
from hdrcore.checks.verdict import Check, judged

_GAINS = (0.2, 0.45)  # The shares of the misfit that an alternative must remove, for a doubtful or a bad verdict.
_FLOOR = 0.03  # A misfit that voxels and blur leave of any data. What lies under it is no evidence.
_HARMLESS = 0.6  # pixels
_SCALES = (0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0)


def gain(misfit: float, better: float) -> float:
    """Return the share of a misfit that an alternative removes."""
    return 1 - float(np.hypot(better, _FLOOR) / np.hypot(misfit, _FLOOR))


def redundancy(arc: float) -> float:
    """Return about how much of a contradiction shows on an arc, beside a full turn. Any views fit a short one."""
    return float(np.clip((arc - 140) / 120, 1e-3, 1))


def check_alternatives(model: Reprojection, coarse: CoarseViews, arc: float) -> list[Check]:
    """Try the other sense of rotation, other steps, and a moved or tilted axis. The stated angles span `arc`."""
    checks = [_check_sense(model, coarse), _check_step(model, coarse, arc), *_check_axis(model, coarse.factor)]
    # One fault lets several alternatives gain a little. Only the best is named.
    best = max(checks, key=lambda check: (check.verdict != "good", check.figure))
    return [check if check is best else Check(check.name, check.figure) for check in checks]


def _check_sense(model: Reprojection, coarse: CoarseViews) -> Check:
    other = model.at_angles(model.geometry.angles - 2 * coarse.turned)
    advice = "the views fit better turning the other way; change the sign of the angles, or set mirror_images = true"
    return judged("sense", gain(model.residual.misfit, other.residual.misfit), _GAINS, advice)


def _check_step(model: Reprojection, coarse: CoarseViews, arc: float) -> Check:
    small = model.halved()
    turned = coarse.turned[:: 1 if small is model else 2]

    @cache
    def misfit(scale: float) -> float:
        if (telling := min(redundancy(abs(scale) * arc) / redundancy(arc), 1)) < 0.2:
            return np.inf
        return small.at_angles(small.geometry.angles + (scale - 1) * turned).residual.misfit / telling

    stated = small.residual.misfit
    scale = min((0.95, 1.05), key=misfit)
    if gain(stated, misfit(scale)) > -0.1 and stated > 2 * _FLOOR:  # The stated step lies in no clear dip.
        scale = min((scale, *(sign * s for s in _SCALES for sign in (1, -1)[: 1 + (stated > 0.15)])), key=misfit)
    if gain(stated, misfit(scale)) > _GAINS[0] / 2:
        bounds = sorted([0.91 * scale, 1.09 * scale])
        found = minimize_scalar(lambda s: min(misfit(s), 9), bounds=bounds, options={"xatol": 0.002})
        scale = min(scale, float(found.x), key=misfit)
    advice = (
        f"the views fit best if the part turned by {scale * arc:.0f} degrees and not {arc:.0f}; "
        f"multiply the step of the angles by {scale:.3f}, and look for missing or doubled views"
    )
    return judged("step", gain(stated, min(misfit(scale), 9)), _GAINS, advice)


def _check_axis(model: Reprojection, factor: int) -> list[Check]:
    residual, (rows, columns) = model.residual, model.geometry.detector
    across = np.gradient(model.values, axis=2)
    column, row, w = model.geometry[0].matrices()[0, :, 3]
    changes: dict[str, tuple] = {"axis_offset": (-across, factor, "pixels", factor)}
    if rows >= 8:
        down, x, y = np.gradient(model.values, axis=1), np.arange(columns) - column / w, np.arange(rows) - row / w
        roll = (down * x - across * y[:, None]).astype(np.float32)
        changes["axis_tilt"] = (roll, np.degrees(1), "degrees", factor * max(rows, columns) / 2)
    checks = []
    for key, (change, unit, name, pixels) in changes.items():
        (amount,) = residual.amounts(cause := model.unexplained(change))
        figure = gain(residual.misfit, residual.less(cause).misfit) * (abs(amount) * pixels > _HARMLESS)
        advice = f"the views fit better with {key} changed by about {amount * unit:+.2g} {name}; edges are doubled"
        checks.append(judged(key, figure, _GAINS, f'{advice}. Correct it, or leave it on "auto"'))
    return checks
