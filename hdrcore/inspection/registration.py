"""Rigid registration of a CAD model to projections."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from hdrcore.coarse.sample import Sample
from hdrcore.errors import DataError
from hdrcore.geometry import Geometry
from hdrcore.meshes.mesh import IN_PLANE, Mesh, Pose, nudged, outward
from hdrcore.noise import robust_deviation
from hdrcore.threads import Workers

MeshProjector = Callable[[Mesh, Geometry, Workers], np.ndarray]

_MM_IN_UNIT = {"m": 1000.0, "inch": 25.4, "cm": 10.0, "um": 1e-3}
_SHADOW = 0.1  # of the largest line integrals; what is smaller is taken for air
_CUT_OFF = 0.2  # A part whose shadow covers more of the first and last columns may be far larger than it looks.
_MOST_RATIO = 5  # between the sizes of the model and the part, beyond which the unit must be wrong
_MOST_RATIO_CUT_OFF = 200

# A step holds a shift and a turn, as `nudged` takes them, and then the change in the excess.
_EXCESS = 6
_NO_STEP = np.zeros(7)
_MOST_STEPS = 12  # at each blur
_SETTLED = 0.02  # of the blur; a shorter step ends the fit at that blur
_CURVE_PIXELS = 50_000  # About so many are used to fit the hardening curve,
_STEP_PIXELS = 100_000  # and so many to fit a step.
_DAMPING = 1e-4


def check_scale(mesh: Mesh, seen: Sample) -> None:
    """Refuse a model that is several times smaller or larger than the part, and guess at its unit."""
    shadow = (seen.values > _SHADOW * np.quantile(seen.values, 0.999)).any(axis=1)
    if not shadow.any() or np.ptp(seen.values) == 0:
        raise DataError("the images show no part to compare the CAD model with")
    part = float(shadow.sum(axis=1).max()) * seen.geometry.default_grid().voxel
    model = float(np.hypot(*np.ptp(mesh.vertices[:, :2], axis=0)) / 1.2)
    cut_off = shadow[:, [0, -1]].mean() > _CUT_OFF
    largest_model = (_MOST_RATIO_CUT_OFF if cut_off else _MOST_RATIO) * part
    if part > _MOST_RATIO * model or model > largest_model:
        unit = min(_MM_IN_UNIT, key=lambda name: abs(math.log(_MM_IN_UNIT[name] * model / part)))
        raise DataError(
            f"the CAD model is about {model:.3g} mm across, but the part {part:.3g} mm; "
            f'if the file is not in mm, set cad_unit = "{unit}" under [part]'
        )


def most_excess(mesh: Mesh, seen: Sample) -> float:
    """Return the mm by which a part may be over or under size all round, and still be taken for the model's."""
    return max(seen.geometry.default_grid().voxel, 0.005 * float(np.ptp(mesh.vertices[:, :2], axis=0).max()))


def fit_pose(mesh: Mesh, seen: Sample, path_lengths: MeshProjector, workers: Workers) -> tuple[Pose, Mesh, float]:
    """Run Gauss-Newton steps on ever sharper images, with the hardening fitted anew at each.

    A real part is a little over or under size all round, which would bend a calibration. So that excess, in
    mm, is fitted too. It is returned after the pose and the placed mesh with the excess on it.
    """
    check_scale(mesh, seen)
    voxel = seen.geometry.default_grid().voxel
    radius = float(np.ptp(mesh.vertices[:, :2], axis=0).max() / 2)
    blurs = np.geomspace(max(radius / voxel / 6, 2), 1, 4)  # in voxels
    one_row = seen.geometry.detector[0] == 1
    motions = IN_PLANE if one_row else list(range(6))
    swelling = outward(mesh)
    excess_limit = most_excess(mesh, seen)
    pose = Pose()
    excess = 0.0

    def after(step: np.ndarray) -> tuple[Pose, Mesh, float]:
        moved = nudged(pose, step[:_EXCESS], pose.matrix @ mesh.vertices.mean(axis=0) + pose.shift, radius)
        grown = excess + float(step[_EXCESS])
        return moved, moved(Mesh(mesh.vertices + grown * swelling, mesh.faces)), grown

    def lengths_after(step: np.ndarray, views: Sample) -> np.ndarray:
        _, placed, _ = after(step)
        return path_lengths(placed, views.geometry, workers)

    for level, blur in enumerate(blurs):
        workers.tell("Placing the CAD model", level, len(blurs))
        factor = max(1, int(blur / 2))
        views = seen.fewer(61 if one_row else 13).binned(factor, workers)
        free = np.eye(7)[[*motions, _EXCESS] if level > 1 else motions]  # Only the sharper images fit the excess.
        nudge = 0.25 * blur * voxel
        for _ in range(_MOST_STEPS):
            lengths = lengths_after(_NO_STEP, views)
            if not lengths.any():
                raise DataError("the CAD model lies outside the beam; place it roughly in the volume's frame")
            changes = [
                (lengths_after(nudge * axis, views) - lengths_after(-nudge * axis, views)) / np.float32(2 * nudge)
                for axis in free
            ]
            step = _step(views, lengths, np.array(changes), blur / factor, edges=level > 0) @ free
            step *= min(1, 2 * blur * voxel / max(np.linalg.norm(step), 1e-30))
            step[_EXCESS] = np.clip(excess + step[_EXCESS], -excess_limit, excess_limit) - excess
            pose, _, excess = after(step)
            if np.linalg.norm(step) < _SETTLED * blur * voxel:
                break
    workers.tell("Placing the CAD model", len(blurs), len(blurs))
    return after(_NO_STEP)


def _step(views: Sample, lengths: np.ndarray, changes: np.ndarray, sigma: float, edges: bool) -> np.ndarray:
    """Return the motion that best explains the residual, in images that are blurred by `sigma` pixels.

    `lengths` are the model's path lengths, `[view, row, column]`. `changes` are their derivatives by each freedom.
    """
    valid = views.weights > 0
    basis, slope, residual = _fit_hardening(views.values, valid, lengths)
    # A starved ray is a lower bound, so it counts only where the model falls short of it.
    counted = valid | ((views.weights < 0) & (residual > 0))
    images = np.array([residual, *(changes * slope), *(basis * valid)]) * counted
    row_sigma = sigma if lengths.shape[1] > 1 else 0
    smooth = ndimage.gaussian_filter(images, (0, 0, row_sigma, sigma), truncate=2.5)
    if edges:  # What the model lacks mostly changes levels. Its own edges say where it stands.
        smooth = np.concatenate([np.diff(smooth, axis=axis).reshape(len(images), -1) for axis in (2, 3)], axis=1)
    smooth = smooth.reshape(len(images), -1)

    freedoms = len(changes)
    informative = np.flatnonzero(np.abs(smooth[1 : 1 + freedoms]).max(axis=0) > 0)
    target, *columns = smooth[:, informative[:: 1 + len(informative) // _STEP_PIXELS]].astype(float)
    design = np.array(columns)
    sizes = np.linalg.norm(design, axis=1) + 1e-30
    sizes[:freedoms] = sizes[:freedoms].max()  # A freedom that changes little, such as a disc's spin, stays.
    design /= sizes[:, None]
    return (_robust_solution(design, target) / sizes)[:freedoms]


def _fit_hardening(
    values: np.ndarray, valid: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit line integrals as a curve of the path lengths. Return its basis images, its slope, and the residual."""
    # Decays of several lengths span any hardening curve, and air's level.
    decays = lengths.max() * np.array([0.06, 0.25, 1.0], np.float32)
    basis = np.array([np.ones_like(lengths), lengths, *(-decay * np.expm1(-lengths / decay) for decay in decays)])
    pixels = np.flatnonzero(valid)[:: 1 + np.count_nonzero(valid) // _CURVE_PIXELS]
    design = basis.reshape(len(basis), -1)[:, pixels].T.astype(float)
    curve = np.linalg.lstsq(design, values.ravel()[pixels], rcond=1e-5)[0]
    slope = curve[1] + sum(size * np.exp(-lengths / decay) for size, decay in zip(curve[2:], decays, strict=True))
    slope = np.maximum(slope, 0.1 * np.median(slope[lengths > 0])).astype(np.float32)
    return basis, slope, values - np.tensordot(curve.astype(np.float32), basis, 1)


def _robust_solution(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve `x @ design = target` by iteratively reweighted least squares, with Cauchy weights."""
    weights = np.ones_like(target)
    for _ in range(4):
        normal_matrix = design * weights @ design.T
        damped = normal_matrix + _DAMPING * np.diag(normal_matrix).max() * np.eye(len(design))
        solution = np.linalg.solve(damped, design @ (weights * target))
        misfit = target - solution @ design
        width = 4 * robust_deviation(misfit) + 0.1 * misfit.std() + 1e-30
        weights = 1 / (1 + (misfit / width) ** 2)
    return solution
