"""Where the detector stands against the axis: its offset, roll and slant, on any arc of half a turn or more.

The views are resampled onto an upright detector, and a rough volume is made of them. What its projections leave
is nearly linear in each unknown, so Gauss-Newton steps minimise it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.residual import Residual, blurred, warped
from hdrcore.coarse.rule import Margin, earns_its_place
from hdrcore.coarse.sample import Sample
from hdrcore.errors import GeometryError
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import rolled, shifted, slanted
from hdrcore.threads import Workers

MOVES: dict[str, Callable[[Geometry, float], Geometry]] = {
    "axis_offset": shifted,
    "axis_tilt": rolled,
    "detector_slant": slanted,
}
"""How each key of the scan file moves a geometry: by pixels, or by degrees."""

_LOST = 0.12  # A misfit from which the axis may be too far off for small steps to find it.
_OWN_ERROR = 0.03  # pixels; voxels and hardening mislead the fit by about this much, whatever the noise


class Estimate(NamedTuple):
    """A fitted value, and its standard error."""

    value: float
    error: float


class Alignment(NamedTuple):
    """What each key lacks, in unbinned pixels or degrees; the most `pixels` that this moves; the misfits;
    and the sample's geometry with those changes.
    """

    changes: dict[str, Estimate]
    pixels: dict[str, float]
    before: float
    after: float
    geometry: Geometry


def slant_reach(geometry: Geometry) -> float:
    """Return the pixels by which one degree of slant moves a shadow at the detector's side."""
    focal = np.linalg.norm((geometry.centre - geometry.source)[0]) / np.linalg.norm(geometry.column_step[0])
    return 0.0 if geometry.parallel else float(np.radians((geometry.detector[1] / 2) ** 2 / focal))


def fit_alignment(
    sample: Sample, factor: int, keys: Sequence[str], workers: Workers, start: Reprojection | None = None
) -> Alignment:
    """Fit some of `MOVES` to a sample that was binned by `factor`. Those that it has no use for are left out.

    `start` is the sample's own `Reprojection`, if that is at hand.
    """
    rows, columns = sample.geometry.detector
    # The pixels by which one unit of each moves the shadow of the field's rim.
    reach = {"axis_offset": 1.0, "axis_tilt": np.radians(max(rows, columns) / 2) * (rows >= 8)}
    reach["detector_slant"] = slant_reach(sample.geometry)
    keys = [key for key in keys if reach[key]]
    units, values = np.array([reach[key] for key in keys]), np.zeros(len(keys))

    def geometry(pixels: np.ndarray) -> Geometry:
        moved = sample.geometry
        for key, amount in zip(keys, pixels / units, strict=True):
            moved = MOVES[key](moved, amount)
        return moved

    def model(pixels: np.ndarray) -> Reprojection:
        return Reprojection.of(sample._replace(geometry=geometry(pixels)), workers)

    now, errors, smooth = start or model(values), np.full(len(keys), np.inf), blurred(sample.values)
    before = now.residual.misfit
    if "axis_offset" in keys and before > _LOST:
        trial = np.array([key == "axis_offset" for key in keys]) * _searched(sample, workers)
        if trial.any() and earns_its_place(before, (moved := model(trial)).misfit, Margin.PLAIN):
            now, values = moved, trial
    for _ in range(6 * bool(keys)):
        for key, nudge in zip(keys, np.diag(np.minimum(0.25, 2 * units)), strict=True):
            if key not in now.effects:
                ahead, behind = (warped(smooth, geometry(values + side * nudge), now.geometry) for side in (1, -1))
                now.effects[key] = now.unexplained((behind - ahead) / np.float32(2 * nudge.max()))
        causes = [now.effects[key] for key in keys]
        step, errors = _solved(now.residual, causes)
        step = np.clip(step, -np.minimum(2, 5 * units), np.minimum(2, 5 * units))
        if np.abs(step).max() < 0.15:  # So short a step needs no trial.
            after = now.residual.less(*causes).misfit
            values = values + step
            break
        try:
            moved = model(values + step)
            if (after := moved.residual.misfit) >= now.residual.misfit:
                raise GeometryError
        except GeometryError:  # The step leads uphill, or takes the axis off the detector.
            after, errors = now.residual.misfit, np.hypot(errors, step)
            break
        now, values = moved, values + step
    else:
        after = now.residual.misfit
    scales = np.array([factor if key == "axis_offset" else 1 for key in keys]) / units
    changes = map(Estimate, (values * scales).tolist(), (np.hypot(errors, _OWN_ERROR) * scales).tolist())
    pixels = dict(zip(keys, (factor * np.abs(values)).tolist(), strict=True))
    return Alignment(dict(zip(keys, changes, strict=True)), pixels, before, after, geometry(values))


def _searched(sample: Sample, workers: Workers) -> float:
    """Return the offset, within a fifth of the detector's width, at which much smaller views fit best."""
    factor = max(1, sample.values.shape[2] // 32)
    small = sample.fewer(49).binned(factor, workers)

    def misfit(offset: int) -> float:
        try:
            return Reprojection.of(small._replace(geometry=shifted(small.geometry, offset)), workers).residual.misfit
        except GeometryError:  # The axis is off the detector.
            return np.inf

    reach = small.values.shape[2] // 10
    return factor * min(range(-2 * reach, 2 * reach + 1, 2), key=misfit)


def _solved(residual: Residual, causes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the amounts of the causes, and their errors: from how they change without each eighth of the arc."""
    design = np.stack([residual.edges(images).reshape(len(images), -1) for images in (*causes, residual.left)], axis=1)
    blocks = np.array(
        [part.sum(axis=0, dtype=np.float64) for part in np.array_split(design @ design.transpose(0, 2, 1), 8)]
    )
    systems = (blocks.sum(axis=0) - np.concatenate([0 * blocks[:1], blocks]))[:, :-1]
    damping = (1e-4 * systems[0, :, :-1].max() + 1e-30) * np.eye(len(causes))
    amounts = np.linalg.solve(systems[..., :-1] + damping, systems[..., -1:])[..., 0]
    return amounts[0], amounts[1:].std(axis=0) * np.sqrt(len(blocks) - 1)
