"""Fitting a stack of exposures: their levels, their faults, and the chain of links between them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hdrcore.errors import InputError, check_choice
from hdrcore.fusion.curve import Curve, line
from hdrcore.fusion.fused import Fused, top_exposure
from hdrcore.fusion.links import METHODS, Link, find_ceiling, fit_link
from hdrcore.fusion.shifts import LEAST_SHIFT, find_shifts, moved_back
from hdrcore.preprocess.correction import Counts, LineIntegrals, as_counts
from hdrcore.preprocess.defects import drifts, find_bad_pixels, find_drift
from hdrcore.preprocess.exposure import Exposure, take_sample
from hdrcore.stream import Frame
from hdrcore.threads import Workers


class Repairs(NamedTuple):
    """Which faults of real scans to look for. Shifts between exposures need the views' `angles`."""

    bad_pixels: bool = False
    flux_drift: bool = False
    angles: np.ndarray | None = None


def line_integrals(
    exposures: Sequence[Exposure],
    method: str,
    workers: Workers,
    gain: np.ndarray | float = 1.0,
    sees_air: bool = True,
    repairs: Repairs | None = None,
) -> Fused | Counts | LineIntegrals:
    """Return the line integrals of one or more exposures of the same views.

    `gain` stands in for missing flats. Air is 0 if there is a flat, or else if the images are said to see air.
    """
    check_choice("fusion method", method, METHODS)
    repairs = repairs or Repairs()
    for exposure in exposures:
        if exposure.shape != exposures[0].shape:
            raise InputError(
                f"{exposure.name} has {exposure.shape} views, rows and columns, "
                f"but {exposures[0].name} has {exposures[0].shape}"
            )
    if len(exposures) == 1 and not exposures[0].counts:
        return LineIntegrals(exposures[0], take_sample(exposures[0].images, workers))
    streams = _mended(_fit_levels([as_counts(exposure) for exposure in exposures], workers, gain), repairs, workers)
    if len(streams) == 1:
        return _steadied(streams[0].with_air() if sees_air else streams[0], repairs)
    shifts = np.zeros((len(streams), exposures[0].shape[0], 2))
    if repairs.angles is not None:
        shifts[1:] = np.cumsum(
            [find_shifts(dim, bright, repairs.angles, workers) for dim, bright in pairwise(streams)], axis=0
        )
    shifted = np.abs(shifts).max(axis=(1, 2)) > LEAST_SHIFT
    if shifted.any():
        moved = [moved_back(s, by) if far else s.exposure for s, by, far in zip(streams, shifts, shifted, strict=True)]
        streams = _mended(_fit_levels(moved, workers, gain), repairs, workers)
    fused = _chained(streams, method, sees_air, repairs)
    fused.shifts = [np.abs(by).max(axis=0).tolist() if far else None for by, far in zip(shifts, shifted, strict=True)]
    return fused


def _mended(streams: list[Counts], repairs: Repairs, workers: Workers) -> list[Counts]:
    """Return exposures of one detector, with the pixels that are bad in any of them made blind."""
    if not repairs.bad_pixels:
        return streams
    bad = np.logical_or.reduce([find_bad_pixels(stream, workers) for stream in streams])
    return [replace(s, gain=np.where(bad, 0, s.gain).astype(np.float32)) for s in streams] if bad.any() else streams


def _steadied(stream: Counts, repairs: Repairs) -> Counts:
    if not repairs.flux_drift or stream.air_from not in ("flat", "images"):
        return stream
    drift = find_drift(stream.sampled(), stream.sample.rows, stream.shape[1:])
    return replace(stream, drift=drift, sample_drift=drift.offsets) if drift else stream


def _following(dim: Counts, bright: Counts, link: Link, method: str) -> tuple[Counts, Link]:
    """Match a brighter exposure's flux to the dimmer one's in each sampled view, if it drifts, and fit again.

    Air usually saturates in the brighter one, so it cannot follow the flux by itself.
    """
    for again in range(4):
        views = zip(*(zip(*stream.sampled(), strict=True) for stream in (dim, bright)), strict=True)
        offsets, errors = np.array([link.offset(Frame(*one), Frame(*other)) for one, other in views]).T
        if not again and not drifts(offsets, errors):
            break
        bright = replace(bright, sample_drift=bright.sample_drift + offsets - np.median(offsets))
        link = fit_link(dim, bright, method if again == 3 else "log" if again == 0 else "curve")
    return bright, link


def _chained(streams: list[Counts], method: str, sees_air: bool, repairs: Repairs) -> Fused:
    """Fit the links between neighbours, and chain them onto one scale."""
    # Air is 0 by the dimmest exposure that measures it: the brighter ones usually saturate there.
    sighted = [k for k, s in enumerate(streams) if s.air_from and (k == 0 or s.air < s.saturation)]
    anchor = sighted[0] if sighted else 0
    if sees_air:
        streams[anchor] = streams[anchor].with_air()
    streams[0], links = _steadied(streams[0], repairs), []
    for k in range(1, len(streams)):
        link = fit_link(streams[k - 1], streams[k], method)
        if repairs.flux_drift:
            streams[k], link = _following(streams[k - 1], streams[k], link, method)
        links.append(link)

    top = top_exposure(streams)
    curves = [line(1, 0)] * len(streams)
    for k in range(top - 1, -1, -1):
        curves[k] = _then(links[k].curve, curves[k + 1])
    for k in range(top + 1, len(streams)):
        curves[k] = _then(links[k - 1].curve.inverse(), curves[k - 1])
    air = curves[anchor](0)
    curves = [Curve(curve.x, curve.y - air) for curve in curves]
    for k, (stream, curve) in enumerate(zip(streams, curves, strict=True)):
        if not stream.air_from:
            zero = float(curve.inverse()(0))
            streams[k] = replace(stream, air=stream.air * float(np.exp(-zero)), air_from="overlap")
            curves[k] = Curve(curve.x - zero, curve.y)
            links = [_shifted(link, zero * (j == k), zero * (j == k - 1)) for j, link in enumerate(links)]
        if k and method == "curve":
            streams[k] = replace(streams[k], fades=True)
    return Fused(streams, curves, links, method)


def _fit_levels(exposures: Sequence[Exposure], workers: Workers, gain: np.ndarray | float) -> list[Counts]:
    """Order the exposures by brightness, and find their levels. A dimmer one lends its pixel gains."""
    samples = [take_sample(exposure.images, workers) for exposure in exposures]
    brightness = [
        np.nan_to_num(sample.raw - sample.of(exposure.dark), posinf=0, neginf=0).mean()
        for exposure, sample in zip(exposures, samples, strict=True)
    ]
    streams: list[Counts] = []
    for k in np.lexsort([[exposure.kv or 0 for exposure in exposures], brightness]):
        exposure, sample, brightest = exposures[k], samples[k], len(streams) == len(samples) - 1
        if not streams:
            streams.append(Counts.fit(exposure, sample, brightest=brightest, gain=gain))
            continue
        # Whether the flat is sound depends on the ceiling, so that is found without it.
        trial = Counts.fit(replace(exposure, flat=None), sample, False, brightest, streams[-1].gain)
        exposure = replace(exposure, saturation=find_ceiling(streams[-1], trial))
        streams.append(Counts.fit(exposure, sample, False, brightest, streams[-1].gain))
    lender = next((stream.gain for stream in streams if np.ndim(stream.gain)), 1.0)
    return [stream if np.ndim(stream.gain) else replace(stream, gain=lender) for stream in streams]


def _then(first: Curve, second: Curve) -> Curve:
    """Return `second` after `first`."""
    x = np.unique(np.round(np.concatenate([first.x, first.inverse()(second.x), [-50, 50]]), 6))
    return Curve(x, second(first(x)))


def _shifted(link: Link, dim: float, bright: float) -> Link:
    """Return a link after those amounts were taken from the line integrals of its exposures."""
    overlap = link.overlap._replace(dim=link.overlap.dim - dim, bright=link.overlap.bright - bright)
    return replace(link, curve=Curve(link.curve.x - dim, link.curve.y - bright), overlap=overlap)
