"""Bundle adjustment: the scanner and the balls that best explain where the balls were seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from hdrcore.geometry import cone_beam
from hdrcore.geometry.detectors import slanted
from hdrcore.io.geometryfile import KEYS

# How rough a stated geometry may be: the deviations of the prior.
_DISTANCE_PRIOR = 0.2  # of each distance
_ROLL_PRIOR = 10.0  # degrees
_SLANT_PRIOR = 3.0  # degrees

_LEAST_DISTANCE = 0.25  # of the stated one. No scanner is further from what was stated.
_CONVERGED = 1e-2  # A step's square, in its own variances: it was a tenth of its uncertainty.
_OUTLIER = 3.0  # Cauchy's loss halves the weight of a sighting that lies so many deviations off.
_LEAST_SCATTER = 1e-3  # Pixels. No centre is better, even without noise.
_SECTORS = 8  # Errors that last for an eighth of a turn look like geometry, and do not average out.
_PLACE_ERROR = 0.005  # Voxels. What a holder does to a ball's apparent place in all views, unseen by any residual.
_PROBE = 0.4  # Distances are judged out to this share of the field's width and height, each way from its middle.


class Sightings(NamedTuple):
    """For each time that a ball was seen: which ball, the table's degrees, (column, row), and a relative error."""

    ball: np.ndarray
    angle: np.ndarray
    pixel: np.ndarray
    error: np.ndarray


class KnownDistance(NamedTuple):
    """A known distance between the centres of two balls."""

    first: int
    second: int
    mm: float


@dataclass(frozen=True, eq=False)
class Rig:
    """A scanner with a turntable. `values` run beside `KEYS`, and `stated` are those that the fit began with."""

    pixel: tuple[float, float]
    detector: tuple[int, int]
    values: np.ndarray
    stated: np.ndarray

    @property
    def voxel(self) -> float:
        """A pixel's size at the axis, in mm."""
        return float(min(self.pixel) * self.values[0] / self.values[1])

    @property
    def prior(self) -> np.ndarray:
        """How far each value may lie from the stated one, where the tracks say nothing."""
        distances = _DISTANCE_PRIOR * self.stated[:2]
        return np.array([*distances, *self.detector[::-1], _ROLL_PRIOR, _SLANT_PRIOR, _SLANT_PRIOR])

    def matrix(self) -> np.ndarray:
        """Return the 3 x 4 projection matrix at angle zero."""
        to_axis, to_detector, across, down, tilt, slant, lean = self.values
        # Built about the detector, as a trial step may put the axis behind it.
        facing = cone_beam(
            to_detector,
            to_detector,
            self.pixel,
            self.detector,
            [0],
            axis_offset=across,
            axis_tilt=tilt,
            row_offset=down,
        )
        matrix = slanted(facing, slant, lean).matrices()[0].copy()
        matrix[:, 3] += matrix[:, 1] * (to_axis - to_detector)
        return matrix

    def project(self, points: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Return (column, row) for points `[..., 3]` of the part, with the table at `angles` degrees."""
        matrix = self.matrix()
        image = turned(points, angles) @ matrix[:, :3].T + matrix[:, 3]
        return image[..., :2] / image[..., 2:]

    def triangulate(self, angles: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Return the point of the part that lies nearest to the rays of some sightings."""
        matrix = self.matrix()
        planes = matrix[:2] - pixels[:, :, None] * matrix[2]
        normals = turned(planes[..., :3], -angles[:, None])
        return np.linalg.lstsq(normals.reshape(-1, 3), -planes[..., 3].ravel())[0]

    def derivatives(self, points: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Jacobians of `project`: by the rig's values, `[..., 2, 7]`, and by the points, `[..., 2, 3]`."""
        pixels = self.project(points, angles)
        value_steps = 1e-6 * self.prior
        point_step = 1e-4 * self.voxel
        by_value = [self.plus(change).project(points, angles) - pixels for change in np.diag(value_steps)]
        by_point = [self.project(points + change, angles) - pixels for change in point_step * np.eye(3)]
        return np.stack(by_value, axis=-1) / value_steps, np.stack(by_point, axis=-1) / point_step

    def plus(self, change: np.ndarray) -> Self:
        """Return the rig with something added to its values."""
        return replace(self, values=self.values + change)


def turned(points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return points of the part in the scanner's frame."""
    cos = np.cos(np.radians(angles))
    sin = np.sin(np.radians(angles))
    x, y, z = np.moveaxis(points, -1, 0)
    return np.stack(np.broadcast_arrays(cos * x - sin * y, sin * x + cos * y, z), axis=-1)


@dataclass(frozen=True, eq=False)
class Bundle:
    """A fitted rig, with the covariance of its values; the balls' centres in mm; and what they leave unexplained."""

    rig: Rig
    balls: np.ndarray
    seen: Sightings
    covariance: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        """`[sighting, (column, row)]`: seen less fitted."""
        return self.seen.pixel - self.rig.project(self.balls[self.seen.ball], self.seen.angle)

    @property
    def scatter(self) -> float:
        """The residuals' robust deviation, in pixels."""
        return _rayleigh_deviation(self.residuals)

    @property
    def uncertainty(self) -> np.ndarray:
        """The standard deviation of each of the rig's values."""
        return np.sqrt(np.diag(self.covariance))

    def triangulate_with(self, rig: Rig) -> np.ndarray:
        """Return where another rig puts the balls, by the sightings that suit this fit."""
        seen = self.seen
        misses = np.linalg.norm(self.residuals, axis=1)
        centres = []
        for ball in range(len(self.balls)):
            of_ball = seen.ball == ball
            inliers = of_ball & (misses <= _OUTLIER * np.median(misses[of_ball]))
            centres.append(rig.triangulate(seen.angle[inliers], seen.pixel[inliers]))
        return np.array(centres)

    def length_errors(self) -> dict[str, float]:
        """Return the greatest standard deviation, in voxels, that the fit leaves to distances in a later volume."""
        rig = self.rig
        height, width = _PROBE * np.multiply(rig.detector, rig.pixel) * rig.values[0] / rig.values[1]
        points = np.array([(x, 0, z) for x in (-width, width) for z in (-height, 0, height)])
        by_value, by_point = rig.derivatives(points[:, None], np.arange(0, 360, 30.0))
        moves = np.linalg.pinv(by_point.reshape(len(points), -1, 3)) @ by_value.reshape(len(points), -1, len(KEYS))

        def worst(pairs: Sequence[tuple[int, int]], axis: int) -> float:
            changes = [moves[first, axis] - moves[second, axis] for first, second in pairs]
            return float(np.sqrt(max(change @ self.covariance @ change for change in changes)) / rig.voxel)

        # The points are a column of three on the left, and then one on the right.
        above_each_other = list(combinations(range(3), 2))
        beside_each_other = [(0, 3), (2, 5)]
        return {"along_axis": worst(above_each_other, axis=2), "across_axis": worst(beside_each_other, axis=0)}


def adjust(
    rig: Rig, balls: np.ndarray, seen: Sightings, known: Sequence[KnownDistance] = (), rounds: int = 40
) -> Bundle:
    """Fit the rig and the balls by Gauss-Newton steps on Cauchy's loss, with a weak prior on the stated values.

    With `known` distances, the rig and the balls must come from a fit without them.
    """
    rig_size = len(KEYS)
    shape = (2 * len(seen.ball), rig_size + balls.size)
    entries = _jacobian_entries(seen)
    for iteration in range(rounds):
        residuals = (seen.pixel - rig.project(balls[seen.ball], seen.angle)) / seen.error[:, None]
        # With known distances the weights stay as the tracks alone gave them, or a wrong one would outvote a track.
        if iteration == 0 or not known:
            deviation = max(_rayleigh_deviation(residuals), _LEAST_SCATTER)
            root_weights = 1 / np.sqrt(1 + np.sum(residuals**2, axis=1) / (_OUTLIER * deviation) ** 2)
            if known:
                deviation = max(deviation, _systematic_deviation(residuals * root_weights[:, None], seen))
        residuals *= root_weights[:, None]

        blocks = np.concatenate(rig.derivatives(balls[seen.ball], seen.angle), axis=2)
        blocks *= (root_weights / seen.error / deviation)[:, None, None]
        jacobian = sparse.csr_array((blocks.ravel(), entries), shape=shape)
        constraints, misfits = _constraints(rig, balls, known)
        normal = (jacobian.T @ jacobian).toarray() + constraints.T @ constraints
        gradient = jacobian.T @ residuals.ravel() / deviation + constraints.T @ misfits
        covariance = _scaled_inverse(normal)

        step = covariance @ gradient
        step /= max(np.abs(step[:rig_size] / rig.prior).max(), 1)  # No value moves by more than its prior deviation.
        trial = rig.plus(step[:rig_size])
        if (trial.values[:2] < _LEAST_DISTANCE * rig.stated[:2]).any():
            break
        rig = trial
        balls = balls + step[rig_size:].reshape(-1, 3)
        if step @ gradient < _CONVERGED:
            break
    return Bundle(rig, balls, seen, covariance[:rig_size, :rig_size])


def _jacobian_entries(seen: Sightings) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns that are not 0. A sighting has two rows, and depends on the rig and its own ball."""
    count = len(seen.ball)
    rig_columns = np.tile(np.arange(len(KEYS)), (count, 1))
    ball_columns = len(KEYS) + 3 * seen.ball[:, None] + np.arange(3)
    columns = np.column_stack([rig_columns, ball_columns])
    return np.repeat(np.arange(2 * count), columns.shape[1]), np.repeat(columns, 2, axis=0).ravel()


def _scaled_inverse(normal: np.ndarray) -> np.ndarray:
    """Invert a normal matrix whose unknowns have very different units, by scaling its diagonal to 1."""
    scales = 1 / np.sqrt(np.diag(normal))
    scale = np.outer(scales, scales)
    return np.linalg.inv(normal * scale + 1e-14 * np.eye(len(normal))) * scale


def _constraints(rig: Rig, balls: np.ndarray, known: Sequence[KnownDistance]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and misfits, in deviations, of the prior and of the known distances."""
    rows = np.zeros((len(KEYS) + len(known), len(KEYS) + balls.size))
    rows[: len(KEYS), : len(KEYS)] = np.diag(1 / rig.prior)
    misfits = list((rig.stated - rig.values) / rig.prior)
    error = _PLACE_ERROR * rig.voxel
    for row, (first, second, mm) in zip(rows[len(KEYS) :], known, strict=True):
        between = balls[first] - balls[second]
        length = np.linalg.norm(between)
        by_ball = row[len(KEYS) :].reshape(-1, 3)
        by_ball[first] = between / length / error
        by_ball[second] = -by_ball[first]
        misfits.append((mm - length) / error)
    return rows, np.array(misfits)


def _rayleigh_deviation(residuals: np.ndarray) -> float:
    """Return the deviation of each coordinate, from the median length, as for Rayleigh's distribution."""
    return float(np.median(np.linalg.norm(residuals, axis=1)) / np.sqrt(2 * np.log(2)))


def _systematic_deviation(residuals: np.ndarray, seen: Sightings) -> float:
    """Return the deviation of independent errors that would leave the same means over sectors of each track."""
    sector = seen.ball * _SECTORS + (seen.angle // (360 / _SECTORS)).astype(int) % _SECTORS
    counts = np.bincount(sector)
    sums = np.array([np.bincount(sector, part) for part in residuals.T])
    return float(np.sqrt(np.mean(sums[:, counts > 0] ** 2 / counts[counts > 0])))
