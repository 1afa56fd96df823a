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

_DISTANCE_PRIOR, _ROLL_PRIOR, _SLANT_PRIOR = 0.2, 10.0, 3.0  # How rough a stated geometry may be: a share; degrees.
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


class Known(NamedTuple):
    """A known distance between the centres of two balls."""

    one: int
    other: int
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
        near, far, across, down, tilt, slant, lean = self.values
        # Built about the detector, as a trial step may put the axis behind it.
        facing = cone_beam(
            far, far, self.pixel, self.detector, [0], axis_offset=across, axis_tilt=tilt, row_offset=down
        )
        matrix = slanted(facing, slant, lean).matrices()[0].copy()
        matrix[:, 3] += matrix[:, 1] * (near - far)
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
        """Return those of `project` by the values, `[..., 2, 7]`, and by the points, `[..., 2, 3]`."""
        here, steps, step = self.project(points, angles), 1e-6 * self.prior, 1e-4 * self.voxel
        moved = [self.plus(change).project(points, angles) - here for change in np.diag(steps)]
        shifted = [self.project(points + change, angles) - here for change in step * np.eye(3)]
        return np.stack(moved, axis=-1) / steps, np.stack(shifted, axis=-1) / step

    def plus(self, change: np.ndarray) -> Self:
        """Return the rig with something added to its values."""
        return replace(self, values=self.values + change)


def turned(points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return points of the part in the scanner's frame."""
    cos, sin, (x, y, z) = np.cos(np.radians(angles)), np.sin(np.radians(angles)), np.moveaxis(points, -1, 0)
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
        return _deviation(self.residuals)

    @property
    def uncertainty(self) -> np.ndarray:
        """The standard deviation of each of the rig's values."""
        return np.sqrt(np.diag(self.covariance))

    def seen_by(self, rig: Rig) -> np.ndarray:
        """Return where another rig puts the balls, by the sightings that suit this fit."""
        seen, off = self.seen, np.linalg.norm(self.residuals, axis=1)
        owns = (seen.ball == ball for ball in range(len(self.balls)))
        goods = (own & (off <= _OUTLIER * np.median(off[own])) for own in owns)
        return np.array([rig.triangulate(seen.angle[good], seen.pixel[good]) for good in goods])

    def length_errors(self) -> dict[str, float]:
        """Return the greatest standard deviation, in voxels, that the fit leaves to distances in a later volume."""
        rig = self.rig
        height, width = _PROBE * np.multiply(rig.detector, rig.pixel) * rig.values[0] / rig.values[1]
        points = np.array([(x, 0, z) for x in (-width, width) for z in (-height, 0, height)])
        by_value, by_point = rig.derivatives(points[:, None], np.arange(0, 360, 30.0))
        moves = np.linalg.pinv(by_point.reshape(len(points), -1, 3)) @ by_value.reshape(len(points), -1, len(KEYS))

        def worst(pairs: Sequence[tuple[int, int]], axis: int) -> float:
            changes = [moves[one, axis] - moves[other, axis] for one, other in pairs]
            return float(np.sqrt(max(change @ self.covariance @ change for change in changes)) / rig.voxel)

        return {"along_axis": worst(list(combinations(range(3), 2)), 2), "across_axis": worst([(0, 3), (2, 5)], 0)}


def adjust(rig: Rig, balls: np.ndarray, seen: Sightings, known: Sequence[Known] = (), rounds: int = 40) -> Bundle:
    """Fit the rig and the balls by Gauss-Newton steps on Cauchy's loss, with a weak prior on the stated values.

    With `known` distances, the rig and the balls must come from a fit without them.
    """
    count, size = len(seen.ball), len(KEYS) + balls.size
    columns = np.column_stack(
        [np.tile(np.arange(len(KEYS)), (count, 1)), len(KEYS) + 3 * seen.ball[:, None] + range(3)]
    )
    where = np.repeat(np.arange(2 * count), columns.shape[1]), np.repeat(columns, 2, axis=0).ravel()
    for turn in range(rounds):
        residuals = (seen.pixel - rig.project(balls[seen.ball], seen.angle)) / seen.error[:, None]
        # With known distances the weights stay as the tracks alone gave them, or a wrong one would outvote a track.
        if not (known and turn):
            deviation = max(_deviation(residuals), _LEAST_SCATTER)
            trust = 1 / np.sqrt(1 + np.sum(residuals**2, axis=1) / (_OUTLIER * deviation) ** 2)
            if known:
                deviation = max(deviation, _lasting(residuals * trust[:, None], seen))
        residuals *= trust[:, None]
        blocks = np.concatenate(rig.derivatives(balls[seen.ball], seen.angle), axis=2)
        blocks *= (trust / seen.error / deviation)[:, None, None]
        tracks = sparse.csr_array((blocks.ravel(), where), shape=(2 * count, size))
        rows, misfits = _constraints(rig, balls, known)
        normal = (tracks.T @ tracks).toarray() + rows.T @ rows
        gradient = tracks.T @ residuals.ravel() / deviation + rows.T @ misfits
        scale = np.outer(*2 * [1 / np.sqrt(np.diag(normal))])
        covariance = np.linalg.inv(normal * scale + 1e-14 * np.eye(size)) * scale
        step = covariance @ gradient
        step /= max(np.abs(step[: len(KEYS)] / rig.prior).max(), 1)
        trial = rig.plus(step[: len(KEYS)])
        if (trial.values[:2] < rig.stated[:2] / 4).any():  # No scanner is that far from what was stated.
            break
        rig, balls = trial, balls + step[len(KEYS) :].reshape(-1, 3)
        if step @ gradient < 1e-2:  # The step was a tenth of its own uncertainty.
            break
    return Bundle(rig, balls, seen, covariance[: len(KEYS), : len(KEYS)])


def _constraints(rig: Rig, balls: np.ndarray, known: Sequence[Known]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and misfits, in deviations, of the prior and of the known distances."""
    rows = np.zeros((len(KEYS) + len(known), len(KEYS) + balls.size))
    rows[: len(KEYS), : len(KEYS)] = np.diag(1 / rig.prior)
    misfits, error = list((rig.stated - rig.values) / rig.prior), _PLACE_ERROR * rig.voxel
    for row, (one, other, mm) in zip(rows[len(KEYS) :], known, strict=True):
        length = np.linalg.norm(between := balls[one] - balls[other])
        row[len(KEYS) :].reshape(-1, 3)[[one, other]] = np.outer((1, -1), between / length / error)
        misfits.append((mm - length) / error)
    return rows, np.array(misfits)


def _deviation(residuals: np.ndarray) -> float:
    """Return the deviation of each coordinate, from the median length, as for Rayleigh's distribution."""
    return float(np.median(np.linalg.norm(residuals, axis=1)) / np.sqrt(2 * np.log(2)))


def _lasting(residuals: np.ndarray, seen: Sightings) -> float:
    """Return the deviation of independent errors that would leave the same means over sectors of each track."""
    sector = seen.ball * _SECTORS + (seen.angle // (360 / _SECTORS)).astype(int) % _SECTORS
    counts = np.bincount(sector)
    sums = np.array([np.bincount(sector, part) for part in residuals.T])
    return float(np.sqrt(np.mean(sums[:, counts > 0] ** 2 / counts[counts > 0])))
