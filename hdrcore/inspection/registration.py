"""Rigid registration of a CAD model to projections."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from hdrcore.coarse.sample import Sample
from hdrcore.errors import DataError
from hdrcore.geometry import Geometry
from hdrcore.meshes.mesh import Mesh, Pose, nudged, outward
from hdrcore.noise import MAD
from hdrcore.threads import Workers

MeshProjector = Callable[[Mesh, Geometry, Workers], np.ndarray]

_MISFITS = {"m": 1000.0, "inch": 25.4, "cm": 10.0, "um": 1e-3}


def check_scale(mesh: Mesh, seen: Sample) -> None:
    """Refuse a model that is several times smaller or larger than the part, and guess at its unit."""
    shadow = (seen.values > 0.1 * np.quantile(seen.values, 0.999)).any(axis=1)
    if not shadow.any() or np.ptp(seen.values) == 0:
        raise DataError("the images show no part to compare the CAD model with")
    part = float(shadow.sum(axis=1).max()) * seen.geometry.default_grid().voxel
    model = float(np.hypot(*np.ptp(mesh.vertices[:, :2], axis=0)) / 1.2)
    cut_off = shadow[:, [0, -1]].mean() > 0.2
    if part > 5 * model or model > (200 if cut_off else 5) * part:
        unit = min(_MISFITS, key=lambda name: abs(math.log(_MISFITS[name] * model / part)))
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
    voxel, radius = seen.geometry.default_grid().voxel, float(np.ptp(mesh.vertices[:, :2], axis=0).max() / 2)
    blurs, swelling = np.geomspace(max(radius / voxel / 6, 2), 1, 4), outward(mesh)
    pose, excess, most = Pose(), 0.0, most_excess(mesh, seen)

    def changed(step: np.ndarray) -> tuple[Pose, Mesh, float]:
        moved = nudged(pose, step[:6], pose.matrix @ mesh.vertices.mean(axis=0) + pose.shift, radius)
        return moved, moved(Mesh(mesh.vertices + (excess + step[6]) * swelling, mesh.faces)), excess + float(step[6])

    for level, blur in enumerate(blurs):
        workers.tell("Placing the CAD model", level, len(blurs))
        factor = max(1, int(blur / 2))
        view = seen.fewer(13 if seen.geometry.detector[0] > 1 else 61).binned(factor, workers)
        free = np.eye(7)[([0, 1, 5] if seen.geometry.detector[0] == 1 else [*range(6)]) + [6] * (level > 1)]
        for _ in range(12):
            lengths = path_lengths(changed(np.zeros(7))[1], view.geometry, workers)
            if not lengths.any():
                raise DataError("the CAD model lies outside the beam; place it roughly in the volume's frame")
            nudge, changes = 0.25 * blur * voxel, []
            for axis in free:
                ahead, behind = (
                    path_lengths(changed(side * axis)[1], view.geometry, workers) for side in (nudge, -nudge)
                )
                changes.append((ahead - behind) / np.float32(2 * nudge))
            step = _step(view, lengths, np.array(changes), blur / factor, edges=level > 0) @ free
            step *= min(1, 2 * blur * voxel / max(np.linalg.norm(step), 1e-30))
            step[6] = np.clip(excess + step[6], -most, most) - excess
            pose, _, excess = changed(step)
            if np.linalg.norm(step) < 0.02 * blur * voxel:
                break
    workers.tell("Placing the CAD model", len(blurs), len(blurs))
    return changed(np.zeros(7))


def _step(view: Sample, lengths: np.ndarray, changes: np.ndarray, sigma: float, edges: bool) -> np.ndarray:
    """Return the motion that best explains the residual, given the change in thickness for each freedom."""
    valid = view.weights > 0
    # Decays of several lengths span any hardening curve, and air's level.
    scales = lengths.max() * np.array([0.06, 0.25, 1.0], np.float32)
    shapes = np.array([np.ones_like(lengths), lengths, *(-s * np.expm1(-lengths / s) for s in scales)])
    some = np.flatnonzero(valid)[:: 1 + np.count_nonzero(valid) // 50_000]
    curve = np.linalg.lstsq(shapes.reshape(5, -1)[:, some].T.astype(float), view.values.ravel()[some], rcond=1e-5)[0]
    slope = curve[1] + sum(c * np.exp(-lengths / s) for c, s in zip(curve[2:], scales, strict=True))
    slope = np.maximum(slope, 0.1 * np.median(slope[lengths > 0])).astype(np.float32)
    residual = view.values - np.tensordot(curve.astype(np.float32), shapes, 1)
    counted = valid | ((view.weights < 0) & (residual > 0))
    images = np.array([residual, *(changes * slope), *(shapes * valid)]) * counted
    widths = (0, 0, sigma * (lengths.shape[1] > 1), sigma)
    smooth = ndimage.gaussian_filter(images, widths, truncate=2.5)
    if edges:  # What the model lacks mostly changes levels. Its own edges say where it stands.
        smooth = np.concatenate([np.diff(smooth, axis=axis).reshape(len(images), -1) for axis in (2, 3)], axis=1)
    smooth = smooth.reshape(len(images), -1)
    informative = np.flatnonzero(np.abs(smooth[1 : 1 + len(changes)]).max(axis=0) > 0)
    target, *columns = smooth[:, informative[:: 1 + len(informative) // 100_000]].astype(float)
    design, weights = np.array(columns), np.ones_like(target)
    sizes = np.linalg.norm(design, axis=1) + 1e-30
    sizes[: len(changes)] = sizes[: len(changes)].max()  # A freedom that changes little, such as a disc's spin, stays.
    design /= sizes[:, None]
    for _ in range(4):
        normal = design * weights @ design.T
        solution = np.linalg.solve(
            normal + 1e-4 * np.diag(normal).max() * np.eye(len(design)), design @ (weights * target)
        )
        misfit = target - solution @ design
        weights = 1 / (1 + (misfit / (4 * MAD * np.median(np.abs(misfit)) + 0.1 * misfit.std() + 1e-30)) ** 2)
    return (solution / sizes)[: len(changes)]
