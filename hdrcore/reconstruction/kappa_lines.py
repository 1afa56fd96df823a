"""Katsevich's filter for one view: a derivative, a Hilbert transform along kappa lines, and the Tam-Danielsson window.

Places on the detector are slopes of rays: mm across, or up, for each mm from the source toward the axis.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from hdrcore.geometry import Geometry
from hdrcore.geometry.coverage import smooth_step
from hdrcore.geometry.helix import Helix
from hdrcore.jit.katsevich import differentiate, resample_runs
from hdrcore.reconstruction.filtering import SKIRT, WINDOWS

_SPARE_ROWS = 4  # beyond the kappa lines, for the derivative and the cubic interpolation
_SPARE_LINES = 2  # at each end, for the cubic interpolation
_LEAST_LINES = 16  # on each side of the middle one, however small the pitch
_VECTOR = 16  # pixels that `resample_runs` reads and writes at once


class Band(NamedTuple):
    """A run of rows in the detector's plane, which may pass its edges: their rays, numbers and upward slopes."""

    rig: Geometry
    rows: np.ndarray
    up: np.ndarray


class UprightDetector:
    """A detector that stands upright and faces the axis, measured in slopes.

    Attributes
    ----------
    distance
        From the source, in mm.
    pixel_width, pixel_height
        As slopes.
    across, top
        The slope of each column, and that of the first row.
    """

    def __init__(self, rig: Geometry, helix: Helix) -> None:
        self.rig = rig
        self.distance = rig.centre[0, 1] + helix.radius
        self.pixel_width = rig.column_step[0, 0] / self.distance
        self.pixel_height = -rig.row_step[0, 2] / self.distance
        self.across = rig.corner[0, 0] / self.distance + self.pixel_width * np.arange(rig.detector[1])
        self.top = rig.corner[0, 2] / self.distance

    def band(self, lowest: float, highest: float, spare_rows: int) -> Band:
        """Return the rows between two upward slopes, and `spare_rows` more at each end."""
        first = math.floor((self.top - highest) / self.pixel_height) - spare_rows
        last = math.ceil((self.top - lowest) / self.pixel_height) + spare_rows
        rows = np.arange(first, last + 1)
        height, width = self.rig.detector
        centre = self.rig.centre + (rows.mean() - (height - 1) / 2) * self.rig.row_step
        rig = replace(self.rig, centre=centre, detector=(len(rows), width))
        return Band(rig, rows, self.top - self.pixel_height * rows)


class KappaFilter:
    """Filters the views of a helix, on an upright detector.

    `field` is the slope across at the edge of the field of view, and `softening` the slope over which the edges of the
    Tam-Danielsson window fade. `name` is that of one of FDK's filters.

    Attributes
    ----------
    input_band, output_band
        The rows that the filter takes, and those that it returns.
    edges
        `[(top, bottom), column]`: the rows outside which a filtered view is 0.
    """

    def __init__(self, helix: Helix, detector: UprightDetector, field: float, softening: float, name: str) -> None:
        columns = len(detector.across)
        self._padded_width = fft.next_fast_len(2 * columns, real=True)
        self._response = _hilbert(name, self._padded_width)
        self._skirts = _skirts(name, columns)
        angles = _kappa_angles(helix, detector.pixel_height, field)
        self._prepare_lines(helix, detector, angles)
        self._prepare_window(helix, detector, angles, field, softening)

    def _prepare_lines(self, helix: Helix, detector: UprightDetector, angles: np.ndarray) -> None:
        """Prepare the derivative, which lies between columns, and its resampling onto the kappa lines."""
        across = (detector.across[1:] + detector.across[:-1]) / 2
        lines = helix.kappa_lines(angles, across)
        self.input_band = detector.band(lines.min(), lines.max(), _SPARE_ROWS)
        self._up = self.input_band.up.astype(np.float32)
        self._rates = np.array([(1 + across**2) / detector.pixel_width, across / detector.pixel_height], np.float32)

        line_rows = (self.input_band.up[0] - lines) / detector.pixel_height
        cosine = 1 / np.sqrt(1 + across**2 + lines**2)
        self._onto_lines = _Resampling(line_rows, cosine, self.input_band.rig.detector, self._padded_width)
        self._end_rows = np.rint(line_rows[:, [0, -1]]).astype(int)
        self._end_gains = (cosine * self._rates[0])[:, [0, -1]].astype(np.float32)

    def _prepare_window(
        self, helix: Helix, detector: UprightDetector, angles: np.ndarray, field: float, softening: float
    ) -> None:
        """Prepare the resampling back onto rows, which also applies the Tam-Danielsson window."""
        bottom, top = helix.window(np.clip(detector.across, -field, field))
        self.output_band = detector.band(bottom.min() - softening / 2, top.max() + softening / 2, 1)
        up = self.output_band.up
        window = np.clip((top - up[:, None]) / softening + 0.5, 0, 1)
        window -= np.clip((bottom - up[:, None]) / softening + 0.5, 0, 1)

        places = _line_places(helix.kappa_lines(angles, detector.across), up)
        gains = window / (2 * np.pi * detector.distance)
        self._onto_rows = _Resampling(places, gains, (len(angles), self._padded_width), len(detector.across))

        outer_slopes = np.array([top + softening / 2, bottom - softening / 2])
        self.edges = (up[0] - outer_slopes) / detector.pixel_height + [[-1], [1]]

    def __call__(self, views: tuple[np.ndarray, np.ndarray, np.ndarray], span: float, step: float) -> np.ndarray:
        """Return the middle one of three neighbouring `[row, column]` views, filtered.

        The source goes `span` radians from the first to the last. The middle one stands for `step` radians.
        """
        rows, columns = self.input_band.rig.detector
        derivative = np.zeros((rows + self._onto_lines.spare_rows, columns), np.float32)
        differentiate(views, self._rates, self._up, 1 / span, derivative)

        spectrum = fft.rfft(self._onto_lines(derivative), overwrite_x=True)
        spectrum *= self._response * np.float32(step)
        lines = fft.irfft(spectrum, self._padded_width, overwrite_x=True)

        end_values = views[1][self._end_rows, [0, -1]] * self._end_gains * np.float32(step)
        lines[: len(end_values), :columns] += end_values @ self._skirts
        return self._onto_rows(lines)[: len(self.output_band.rows)]


class _Resampling:
    """Takes each column of an image of `shape` at other `rows`, times `gains`, into an image that is `width` wide.

    The kernel works on whole vectors, so both images have spare rows of zeros at the bottom.
    """

    def __init__(self, rows: np.ndarray, gains: np.ndarray, shape: tuple[int, int], width: int) -> None:
        input_height, input_width = shape
        self.spare_rows = math.ceil(_VECTOR / input_width)
        self._input_shape = input_height + self.spare_rows, input_width

        # The cubic reads one row above a place, and two below it.
        rows = np.clip(rows, 1, input_height - 2 - 1e-6)
        whole_rows = np.floor(rows).astype(np.int64)
        height, columns = rows.shape
        self._fractions, self._gains = np.zeros((2, height + math.ceil(_VECTOR / width), width), np.float32)
        self._fractions[:height, :columns] = rows - whole_rows
        self._gains[:height, :columns] = gains

        # A run starts where the whole row changes, and again after each full vector.
        column = np.arange(columns)
        row_changes = np.diff(np.where(gains != 0, whole_rows, -1), prepend=-2) != 0
        since_change = column - np.maximum.accumulate(row_changes * column, axis=1)
        row, first = np.nonzero((since_change % _VECTOR == 0) & (gains != 0))
        self._runs = np.column_stack([row * width + first, (whole_rows[row, first] - 1) * input_width + first])

    def __call__(self, image: np.ndarray) -> np.ndarray:
        assert image.shape == self._input_shape
        out = np.zeros(self._gains.shape, np.float32)
        resample_runs(image, self._runs, self._fractions, self._gains, out)
        return out


def widest_kappa_angle(field: float) -> float:
    """Return the outermost kappa line's angle in radians: 90 degrees and half the fan, whose slope is `field`."""
    return np.pi / 2 + math.atan(field)


def _kappa_angles(helix: Helix, pixel_height: float, field: float) -> np.ndarray:
    """Return the angles, in radians, of kappa lines that lie at most a row apart at the axis."""
    widest = widest_kappa_angle(field)
    angle_per_row = pixel_height * helix.radius / abs(helix.rise)
    count = math.ceil(widest / min(angle_per_row, widest / _LEAST_LINES))
    return np.arange(-count - _SPARE_LINES, count + _SPARE_LINES + 1) * widest / count


def _line_places(lines: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Return `[row, column]`: where the slopes `up` lie among the `[line, column]` slopes of the kappa lines.

    Far from the middle the lines cross, outside the window. There the line that is nearest the middle is taken.
    """
    middle = len(lines) // 2
    signs = np.sign(lines[middle + 1] - lines[middle - 1])
    lines = signs * lines
    lines[middle:] = np.maximum.accumulate(lines[middle:])
    lines[middle::-1] = np.minimum.accumulate(lines[middle::-1])
    numbers = np.arange(len(lines))
    return np.column_stack([np.interp(sign * up, column, numbers) for sign, column in zip(signs, lines.T, strict=True)])


def _hilbert(name: str, length: int) -> np.ndarray:
    """Return the spectrum of a Hilbert transform whose value k lies at k + 1/2 before it, and at k after it.

    It also makes up for what a difference lacks of a derivative, so the two together are FDK's filter of that name.
    """
    distance = fft.fftfreq(length, 1 / length) - 0.5
    frequency = fft.rfftfreq(length)
    return (fft.rfft(1 / (np.pi * distance)) * WINDOWS[name](frequency) / np.sinc(frequency)).astype(np.complex64)


def _skirts(name: str, columns: int) -> np.ndarray:
    """Return `[end, column]`: what a value of 1 at either end of a line adds to it, filtered, when it is continued.

    A part that leaves the field would end in a step, which gives a truncation artefact. So lines go on, falling to 0,
    as FDK's rows do.
    """
    skirt = max(2, int(SKIRT * columns))
    slopes = np.zeros((2, 2 * (columns + skirt)))
    slopes[0, -skirt:] = np.diff(smooth_step(np.arange(skirt + 1) / skirt))
    slopes[1, columns - 1 : columns - 1 + skirt] = -slopes[0, -skirt:]
    filtered = fft.irfft(fft.rfft(slopes) * _hilbert(name, slopes.shape[1]))
    return np.ascontiguousarray(filtered[:, :columns], np.float32)
