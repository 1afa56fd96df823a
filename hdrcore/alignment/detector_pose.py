"""The detector's offset (the centre of rotation), roll and slant, by reprojection, on half a turn or more.

The views are resampled onto an upright detector, and a rough volume is made of them. What its projections leave
is nearly linear in each unknown, so Gauss-Newton steps minimise it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.residual import LEAST_ROWS, Residual, blurred, warped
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

_FAR_OFF_MISFIT = 0.12  # From here on, the axis may be too far off for small steps to find it.
_MODEL_ERROR = 0.03  # pixels; voxels and hardening mislead the fit by about this much, whatever the noise
_MOST_STEPS = 6  # of Gauss-Newton; each makes a rough volume
_LONGEST_STEP_PIXELS = 2  # The residual is linear only in small moves,
_LONGEST_STEP_UNITS = 5  # so a step is bounded in degrees too, where a degree moves the shadows little.
_SHORT_STEP = 0.15  # pixels; so short a step needs no trial, and is the last
_SECTORS = 8  # of the arc, which the jackknife leaves out in turn


class Estimate(NamedTuple):
    """A fitted value, and its standard error."""

    value: float
    error: float


class Alignment(NamedTuple):
    """The result of `fit_alignment`.

    Attributes
    ----------
    changes
        What is to be added to each key, in unbinned pixels or degrees.
    pixels
        The most that each change moves a shadow, in unbinned pixels.
    before, after
        The misfit without the changes, and with them.
    geometry
        The sample's geometry with the changes.
    """

    changes: dict[str, Estimate]
    pixels: dict[str, float]
    before: float
    after: float
    geometry: Geometry


def slant_reach(geometry: Geometry) -> float:
    """Return the pixels by which one degree of slant moves a shadow at the detector's side."""
    if geometry.parallel:
        return 0.0
    focal_length = np.linalg.norm((geometry.centre - geometry.source)[0]) / np.linalg.norm(geometry.column_step[0])
    return float(np.radians((geometry.detector[1] / 2) ** 2 / focal_length))


def fit_alignment(
    sample: Sample, factor: int, keys: Sequence[str], workers: Workers, start: Reprojection | None = None
) -> Alignment:
    """Fit some of `MOVES` to a sample that was binned by `factor`. Those that it has no use for are left out.

    `start` is the sample's own `Reprojection`, if that is at hand.
    """
    fit = _PoseFit(sample, keys, workers, start)
    before = fit.model.residual.misfit
    if "axis_offset" in fit.keys and before > _FAR_OFF_MISFIT:
        fit.jump_to_best_offset()
    after = fit.descend() if fit.keys else before

    changes = {}
    pixels = {}
    for key, move, error, reach in zip(fit.keys, fit.moves, fit.errors, fit.reaches, strict=True):
        to_units = (factor if key == "axis_offset" else 1) / reach
        changes[key] = Estimate(float(move * to_units), float(np.hypot(error, _MODEL_ERROR) * to_units))
        pixels[key] = float(factor * abs(move))
    return Alignment(changes, pixels, before, after, fit.geometry_at(fit.moves))


class _PoseFit:
    """A fit in progress. Every unknown is measured in the pixels by which it moves the shadow of the field's rim.

    Attributes
    ----------
    keys, reaches
        The keys that move any shadow, and the pixels that one unit of each moves it.
    moves, errors
        The present value of each unknown, and its standard error.
    model
        The rough volume's projections, at the last moves that were tried and kept.
    """

    def __init__(self, sample: Sample, keys: Sequence[str], workers: Workers, start: Reprojection | None) -> None:
        rows, columns = sample.geometry.detector
        reaches = {
            "axis_offset": 1.0,
            "axis_tilt": np.radians(max(rows, columns) / 2) if rows >= LEAST_ROWS else 0.0,
            "detector_slant": slant_reach(sample.geometry),
        }
        self.sample = sample
        self.workers = workers
        self.keys = [key for key in keys if reaches[key]]
        self.reaches = np.array([reaches[key] for key in self.keys])
        self.moves = np.zeros(len(self.keys))
        self.errors = np.full(len(self.keys), np.inf)
        self.model = start or self._model_at(self.moves)

    def geometry_at(self, moves: np.ndarray) -> Geometry:
        """Return the sample's geometry, moved by so many pixels for each key."""
        geometry = self.sample.geometry
        for key, amount in zip(self.keys, moves / self.reaches, strict=True):
            geometry = MOVES[key](geometry, amount)
        return geometry

    def jump_to_best_offset(self) -> None:
        """Search widely for the offset, and start from there if that is plainly better."""
        offset = _search_offset(self.sample, self.workers)
        if not offset:
            return
        moves = np.zeros(len(self.keys))
        moves[self.keys.index("axis_offset")] = offset
        trial = self._model_at(moves)
        if earns_its_place(self.model.residual.misfit, trial.misfit, Margin.PLAIN):
            self.model = trial
            self.moves = moves

    def descend(self) -> float:
        """Take Gauss-Newton steps, and return the misfit that is left."""
        smooth_views = blurred(self.sample.values)
        longest = np.minimum(_LONGEST_STEP_PIXELS, _LONGEST_STEP_UNITS * self.reaches)
        for _ in range(_MOST_STEPS):
            derivatives = self._derivatives(smooth_views)
            step, self.errors = _solve_with_jackknife(self.model.residual, derivatives)
            step = np.clip(step, -longest, longest)
            if np.abs(step).max() < _SHORT_STEP:
                self.moves = self.moves + step
                return self.model.residual.less(*derivatives).misfit
            if not self._try_step(step):
                self.errors = np.hypot(self.errors, step)
                break
        return self.model.residual.misfit

    def _try_step(self, step: np.ndarray) -> bool:
        """Take a step if it lowers the misfit, and return whether it did."""
        try:
            trial = self._model_at(self.moves + step)
            if trial.residual.misfit >= self.model.residual.misfit:
                return False
        except GeometryError:  # The step takes the axis off the detector.
            return False
        self.model = trial
        self.moves = self.moves + step
        return True

    def _derivatives(self, smooth_views: np.ndarray) -> list[np.ndarray]:
        """Return how the residual changes with each unknown, by central differences. The model keeps them."""
        model = self.model
        nudges = np.diag(np.minimum(0.25, 2 * self.reaches))
        for key, nudge in zip(self.keys, nudges, strict=True):
            if key not in model.effects:
                ahead = warped(smooth_views, self.geometry_at(self.moves + nudge), model.geometry)
                behind = warped(smooth_views, self.geometry_at(self.moves - nudge), model.geometry)
                model.effects[key] = model.unexplained((behind - ahead) / np.float32(2 * nudge.max()))
        return [model.effects[key] for key in self.keys]

    def _model_at(self, moves: np.ndarray) -> Reprojection:
        return Reprojection.of(self.sample._replace(geometry=self.geometry_at(moves)), self.workers)


def _search_offset(sample: Sample, workers: Workers) -> float:
    """Return the offset, within a fifth of the detector's width, at which much smaller views fit best."""
    factor = max(1, sample.values.shape[2] // 32)
    small = sample.fewer(49).binned(factor, workers)

    def misfit(offset: int) -> float:
        try:
            return Reprojection.of(small._replace(geometry=shifted(small.geometry, offset)), workers).residual.misfit
        except GeometryError:  # The axis is off the detector.
            return np.inf

    reach = 2 * (small.values.shape[2] // 10)
    return factor * min(range(-reach, reach + 1, 2), key=misfit)


def _solve_with_jackknife(residual: Residual, derivatives: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares step, and its errors: from how it changes without each sector of the arc."""
    views = len(residual.left)
    design = np.stack([residual.edges(images).reshape(views, -1) for images in (*derivatives, residual.left)], axis=1)
    by_view = design @ design.transpose(0, 2, 1)
    by_sector = np.array([sector.sum(axis=0, dtype=np.float64) for sector in np.array_split(by_view, _SECTORS)])
    total = by_sector.sum(axis=0)

    # The first system has all views, and each of the others lacks one sector.
    systems = np.concatenate([total[None], total - by_sector])
    normals = systems[:, :-1, :-1]
    gradients = systems[:, :-1, -1:]
    damping = (1e-4 * normals[0].max() + 1e-30) * np.eye(len(derivatives))
    steps = np.linalg.solve(normals + damping, gradients)[..., 0]
    return steps[0], steps[1:].std(axis=0) * np.sqrt(_SECTORS - 1)
