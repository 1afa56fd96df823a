"""Flat-field and dark-field correction: the levels that turn one exposure into line integrals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hdrcore.detector.exposure import OpenExposure, RawSample
from hdrcore.detector.flux import Drift
from hdrcore.detector.levels import estimate_air, find_saturation, piled_up
from hdrcore.errors import DataError
from hdrcore.frames import Computed, Frame, Stream
from hdrcore.jit.correct import bridge, correct
from hdrcore.noise import NoiseModel, fit_noise, line_integral_noise

_FADE = 0.2  # The share of the range, under saturation, over which a brighter exposure hands over.
_SAFE_FLAT = 0.88  # Above this share of the saturation, a brighter exposure's flat may be striped.
_LEAST_BEAM = 0.02  # of the median open beam; a pixel whose flat shows less is blind
_HIGHEST_FLOOR = 0.02  # of the brightest signal; a pixel that reads more is not starved, however noisy
_FEW_SATURATED = 0.005  # So small a share of saturated pixels says nothing of air.
_FULL_SCALES = (255, 1023, 4095, 16383, 65535)  # of converters with 8 to 16 bits
_CLIPPED_SHARE = 0.02  # A flat is clipped if more of its pixels than this are at full scale,
_STRAY_SHARE = 1e-3  # while fewer of the images' pixels than this read that value.


@dataclass(frozen=True)
class Levels:
    """What turns an exposure's raw counts into line integrals, ln(air * gain / (raw - dark)).

    Attributes
    ----------
    gain
        Each pixel's share of the open beam; 1 on average, and 0 where the flat shows a pixel to be blind.
    air
        The open-beam signal. Unless `air_from` names where it came from, it is only a reference level.
    saturation, floor
        The raw level from which a pixel is saturated, and the signal under which it is starved.
    fades
        Whether weights fall smoothly toward saturation, so that a dimmer exposure takes over without a seam.
    drift, sample_drift
        The means to follow the flux from view to view, and what is taken off each view of the sample for it.
    """

    exposure: OpenExposure
    sample: RawSample
    gain: np.ndarray | float
    air: float
    air_from: str | None
    saturation: float
    floor: float
    noise: NoiseModel
    fades: bool = False
    drift: Drift | None = None
    sample_drift: np.ndarray | float = 0.0

    @classmethod
    def fit(
        cls,
        exposure: OpenExposure,
        sample: RawSample,
        dimmest: bool = True,
        brightest: bool = True,
        gain: np.ndarray | float = 1.0,
    ) -> Self:
        """Find an exposure's levels. `gain` stands in where its own flat is missing or clipped."""
        dark = sample.of(exposure.dark)
        flat = exposure.flat
        saturation = exposure.saturation or find_saturation(sample, flat, dimmest)
        if not np.nanmax(np.append(np.minimum(sample.raw, saturation) - dark, 0)) > 0:
            raise DataError(f"{exposure.name}: no pixel is brighter than the dark level")
        top = float(min(saturation, sample.raw[np.isfinite(sample.raw)].max()) - np.mean(dark))
        air = max(top, 1e-20)
        air_from = None
        if flat is not None and not _clipped(flat, saturation, sample, dimmest):
            beam = np.nan_to_num(np.asarray(flat - exposure.dark, np.float32), posinf=0)
            air = float(np.median(beam))
            air_from = "flat"
            if air <= 0:
                raise DataError(f"{exposure.name}: the flat is no brighter than the dark; are they swapped?")
            if np.ndim(flat):
                gain = np.where(beam > _LEAST_BEAM * air, beam / air, 0).astype(np.float32)
        levels = cls(exposure, sample, gain, air, air_from, saturation, 0.0, NoiseModel(0, 0))
        noise = fit_noise(levels.signal(), sample.whole)
        count = 1.0 if sample.whole else 0.0  # the step between stored values
        floor = max(min(noise.floor(), _HIGHEST_FLOOR * top), 1.5 * count, 1e-9 * air)
        bottom = float(np.nanmin(sample.raw))
        if not brightest and bottom < saturation and piled_up(sample.raw, bottom):  # It is clipped from below.
            floor = max(floor, (bottom - float(np.min(dark))) * (1 + 1e-5) + 0.5 * count)
        return replace(levels, floor=floor, noise=noise)

    def with_air(self) -> Self:
        """Return the levels with the open beam estimated from the images, unless that is known."""
        if self.air_from:
            return self
        signal = self.signal()
        saturated = np.count_nonzero(self.sample.raw >= self.saturation) / signal.size
        if not (signal > 0).any():
            return replace(self, air_from="saturation")
        air = estimate_air(signal)
        # A saturated share beyond the upper half of the peak means that the peak is not air.
        if saturated > max(_FEW_SATURATED, np.count_nonzero(signal > air) / signal.size):
            return replace(self, air_from="saturation")
        return replace(self, air=air, air_from="images")

    def signal(self) -> np.ndarray:
        """Return the sample above dark and evened out by the gain; NaN where saturated or blind."""
        raw = self.sample.raw
        gain = self.sample.of(self.gain)
        usable = np.isfinite(raw) & (raw < self.saturation) & (np.asarray(gain) > 0)
        return np.where(usable, (raw - self.sample.of(self.exposure.dark)) / np.maximum(gain, 1e-9), np.nan)

    def sampled(self) -> Frame:
        """Return the sample as line integrals."""
        dark, air = (image[self.sample.rows] for image in self.images)
        frames = [self._correct(raw, dark, air) for raw in self.sample.raw]
        values = np.array([frame.values for frame in frames])
        weights = np.array([frame.weights for frame in frames])
        del frames
        return Frame(values - np.reshape(self.sample_drift, (-1, 1, 1)).astype(np.float32), weights)

    def normalize(self, view: int) -> Frame:
        """Return one view as line integrals."""
        raw = self.exposure.images[view]
        frame = self._correct(raw, *self.images)
        if self.drift:
            frame.values[...] -= self.offset(raw)
        return frame

    def of(self, raw: np.ndarray) -> Frame:
        """Return the line integrals of a raw image, without regard to drift."""
        return self._correct(raw, *self.images)

    def at(self, raw: np.ndarray, pixels: np.ndarray) -> Frame:
        """Return the line integrals at some flat indices of a raw image, without regard to drift."""
        rows, columns = np.divmod(pixels[None], raw.shape[1])
        return self._correct(*(image[rows, columns] for image in (raw, *self.images)))

    def offset(self, raw: np.ndarray) -> float:
        """Return what the drift of the flux adds to the line integrals of a raw image."""
        return self.drift.offset(self.at(raw, self.drift.pixels)) if self.drift else 0.0

    def describe(self) -> dict[str, Any]:
        """Return the levels, for the report."""
        return {
            "name": self.exposure.name,
            "air": self.air if self.air_from else None,
            "air_from": self.air_from,
            "saturation": self.saturation if np.isfinite(self.saturation) else None,
            "starved_below": self.floor,
            "variance_per_count": self.noise.gain,
            "variance_in_dark": self.noise.read,
            **self.exposure.defects.describe(),
            "bad_pixels": self.exposure.defects.bad_pixels or int(np.count_nonzero(np.equal(self.gain, 0))),
            "flux_drift": self.drift and float(self.drift.offsets.std()),
        }

    @cached_property
    def images(self) -> tuple[np.ndarray, np.ndarray]:
        """The dark and the open beam, for every pixel."""
        dark = np.full(self.exposure.shape[1:], self.exposure.dark, np.float32)
        air = np.full(self.exposure.shape[1:], self.air * self.gain * np.isfinite(dark), np.float32)
        return np.nan_to_num(dark), air

    @cached_property
    def packed(self) -> np.ndarray:
        """The levels, as the kernel takes them."""
        saturation = min(self.saturation, 1e30)
        fade = _FADE * saturation if self.fades else 1e-9 * saturation
        most = self.exposure.max_line_integral if self.air_from else None
        return np.array([saturation, fade, self.floor, *self.noise, most or np.inf], np.float32)

    def _correct(self, raw: np.ndarray, dark: np.ndarray, air: np.ndarray) -> Frame:
        frame = Frame(np.empty(raw.shape, np.float32), np.empty(raw.shape, np.float32))
        counts = stacked([raw]).ravel()
        any_blind = correct(counts, dark.ravel(), air.ravel(), self.packed, frame.values.ravel(), frame.weights.ravel())
        if any_blind:
            bridge(frame.values)
        return frame


def stacked(images: Sequence[np.ndarray]) -> np.ndarray:
    """Return raw images as one array, in one of the two types that the kernels are compiled for."""
    kind = np.uint16 if all(image.dtype.kind == "u" and image.itemsize <= 2 for image in images) else np.float32
    return np.array(images, kind, order="C")


def _clipped(flat: np.ndarray | float, saturation: float, sample: RawSample, dimmest: bool) -> bool:
    """Whether a flat is itself saturated. A number far above the saturation is a user's true level."""
    if np.ndim(flat) == 0:
        return bool(not dimmest and _SAFE_FLAT * saturation <= flat <= 1.03 * np.nanmax(sample.raw))
    flat = np.nan_to_num(flat)
    highest = float(np.max(flat))
    at_full_scale = highest in _FULL_SCALES and np.mean(flat == highest) > _CLIPPED_SHARE
    if at_full_scale and np.mean(sample.raw == highest) < _STRAY_SHARE:
        return True
    if dimmest:
        return bool(np.median(flat) >= saturation and np.max(flat) <= 1.15 * saturation)
    top = max(float(np.nanmax(sample.raw)), saturation)
    return bool(np.median(flat) <= 1.05 * top and np.quantile(flat, 0.99) >= _SAFE_FLAT * saturation)


@dataclass(frozen=True)
class LineIntegrals:
    """A lone exposure that holds line integrals. NaN is invalid; infinity and `max_line_integral` are bounds."""

    exposure: OpenExposure
    highest: float
    deviation: float

    @classmethod
    def fit(cls, exposure: OpenExposure, sample: RawSample) -> Self:
        """Find the highest value, and the noise."""
        known = np.isfinite(sample.raw)
        if not known.any():
            raise DataError(f"{exposure.name}: the images hold no finite value")
        measured = np.where(sample.raw < (exposure.max_line_integral or np.inf), sample.raw, np.nan)
        return cls(exposure, float(sample.raw[known].max()), line_integral_noise(measured))

    def describe(self) -> dict[str, Any]:
        """Return the levels, for the report."""
        return {"name": self.exposure.name, "noise": self.deviation, **self.exposure.defects.describe()}

    def normalize(self, view: int) -> Frame:
        """Return one view, with its weights."""
        given = self.exposure.weights
        return self.of(self.exposure.images[view], None if given is None else given[view])

    def of(self, raw: np.ndarray, given: np.ndarray | None = None) -> Frame:
        """Return an image with its weights: those `given`, or else those of the noise."""
        values = np.array(raw, np.float32, order="C")
        weights = np.full(values.shape, self.deviation**-2 if given is None else given, np.float32)
        most = self.exposure.max_line_integral
        beyond = values >= (most or np.inf)
        values[beyond] = most or self.highest
        weights[beyond] = -np.abs(weights[beyond])
        blind = ~(np.isfinite(values) & np.isfinite(weights))
        if blind.any():
            values[blind] = np.nan
            weights[blind] = 0
            bridge(values)
        return Frame(values, weights)


def normalized(levels: Levels | LineIntegrals) -> Stream:
    """Return the line integrals of one exposure."""
    return Computed(levels.exposure.shape, levels.normalize)


class Transmission:
    """Images of line integrals, seen as counts with air at 1."""

    def __init__(self, exposure: OpenExposure) -> None:
        self.shape = exposure.shape
        self._exposure = exposure

    def __getitem__(self, view: int) -> np.ndarray:
        image = np.exp(-np.clip(self._exposure.images[view], -20, 60, dtype=np.float32))
        weights = self._exposure.weights
        return image if weights is None else np.where(weights[view] > 0, image, np.nan)


def as_counts(exposure: OpenExposure) -> OpenExposure:
    """Return an exposure in counts, as fusion needs it."""
    if exposure.counts:
        return exposure
    return replace(exposure, images=Transmission(exposure), counts=True, flat=1.0, saturation=1e20, weights=None)
