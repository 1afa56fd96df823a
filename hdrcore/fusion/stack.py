"""A stack of exposures of the same views: their levels, and the chain of links between them."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hdrcore.detector.exposure import OpenExposure, RawSample, sample_images
from hdrcore.detector.flat_field import Levels, LineIntegrals, as_counts
from hdrcore.errors import DataError, check_choice
from hdrcore.fusion.curve import Curve, line
from hdrcore.fusion.limits import find_ceiling, find_floor
from hdrcore.fusion.links import METHODS, Link, fit_link
from hdrcore.threads import Workers

_FEW_STARVED = 1e-3  # An exposure with no larger share of starved pixels gets through the part.
_FEW_MEASURED = 0.05  # One with no larger share of measured pixels only saturates.
_CLEAR_OF_SATURATION = 0.8  # of the saturation, under which an open beam can be trusted


@dataclass(frozen=True, eq=False)
class Stack:
    """All that is fitted to some exposures of the same views.

    Attributes
    ----------
    levels
        Of each exposure, from the dimmest up. A lone exposure of line integrals has none, and is `given`.
    links, curves
        The map from each exposure to the next, and from each onto the common scale. A lone one has neither.
    shifts, turns
        By an exposure's name: the largest shift in rows and columns that was undone, and the degrees of a turn.
    dropped
        The names of exposures that were left out.
    unbiased
        Whether a later model explains how the exposures differ, so that their weights hold noise alone.
    only
        The one exposure to read, if not all.
    rows
        The rows to fuse, if not all. Each of the others is then a copy of the nearest.
    shared
        Where stacks that differ in nothing but `only` keep each thread's last view, so that it is read once.
    """

    levels: tuple[Levels, ...]
    method: str
    given: LineIntegrals | None = None
    links: tuple[Link, ...] = ()
    curves: tuple[Curve, ...] = ()
    shifts: Mapping[str, list[float]] = field(default_factory=dict)
    turns: Mapping[str, float] = field(default_factory=dict)
    dropped: tuple[str, ...] = ()
    unbiased: bool = False
    only: int | None = None
    rows: np.ndarray | None = None
    shared: threading.local | None = None

    @property
    def members(self) -> tuple[Levels | LineIntegrals, ...]:
        """The exposures, of either kind."""
        return (self.given,) if self.given else self.levels

    @property
    def voltages(self) -> tuple[float | None, ...]:
        """Of each exposure, where stated."""
        return tuple(member.exposure.kv for member in self.members)

    @property
    def top(self) -> int:
        """Which exposure sets the scale: the highest voltage; or else the brightest, unless a dimmer one is harder."""
        if all(self.voltages):
            return max(range(len(self.members)), key=lambda k: (self.voltages[k], k))
        top = len(self.members) - 1
        while self.method == "curve" and 0 < top <= len(self.links) and self.links[top - 1].softens:
            top -= 1
        return top

    @property
    def air_from(self) -> str | None:
        """Where the level of air came from."""
        return self.levels[_air_reference(self)].air_from if self.levels else None

    @property
    def follows(self) -> list[bool]:
        """For each link, whether the brighter exposure's flux is matched to the dimmer one's in every view."""
        return [np.ndim(levels.sample_drift) > 0 and not levels.drift for levels in self.levels[1:]]

    def refitted(self, exposures: Sequence[OpenExposure], workers: Workers) -> Self:
        """Return the stack with mended exposures. Their levels are found anew, as the faults may have misled those."""
        if all(new is old.exposure for new, old in zip(exposures, self.members, strict=True)):
            return self
        fitted = fit_levels(exposures, self.method, workers, self.levels[0].gain if self.levels else 1.0)
        return replace(self, levels=fitted.levels, given=fitted.given)

    def bias(self, k: int, at: np.ndarray) -> np.ndarray:
        """Return the variance to add to an exposure's line integrals, for how it strays from those nearer the top."""
        if k == self.top or self.unbiased:
            return np.zeros_like(at)
        if k < self.top:
            better = k + 1
            link = self.links[k]
            curve = link.curve
            there = curve(at)
            link_bias = np.interp(at, *link.bias) / curve.slope(at) ** 2
        else:
            better = k - 1
            link = self.links[better]
            curve = link.curve.inverse()
            there = curve(at)
            link_bias = np.interp(there, *link.bias)
        levels = self.levels[better]
        # Where the better one measures nothing, there is nothing to give way to.
        signal = levels.air * np.exp(-np.clip(there, -20, 60))
        valid = (signal < 1.1 * levels.saturation) & (signal > levels.floor)
        return np.where(valid, link_bias + self.bias(better, there) / curve.slope(at) ** 2, 0)

    def with_air_at(self, air: float) -> Self:
        """Return the stack with `air` taken off its scale. Exposures without an open beam of their own follow."""
        curves = [Curve(curve.x, curve.y - air) for curve in self.curves]
        levels = list(self.levels)
        zeros = np.zeros(len(curves))
        for k, (member, curve) in enumerate(zip(self.levels, curves, strict=True)):
            if member.air_from in (None, "overlap"):
                zeros[k] = curve.inverse()(0)
                levels[k] = replace(member, air=member.air * float(np.exp(-zeros[k])), air_from="overlap")
                curves[k] = Curve(curve.x - zeros[k], curve.y)
        links = (link.less(*pair) for link, pair in zip(self.links, pairwise(zeros.tolist()), strict=True))
        return replace(self, levels=tuple(levels), curves=tuple(curves), links=tuple(links))

    def describe(self) -> dict[str, Any]:
        """Return the fusion, for the report."""
        return {
            "method": self.method,
            "scale": self.levels[self.top].exposure.name,
            "largest_shifts": [self.shifts.get(levels.exposure.name) for levels in self.levels],
            "turns": [self.turns.get(levels.exposure.name, 0.0) for levels in self.levels],
            "follows_flux": self.follows,
            "links": [link.figures for link in self.links],
        }


def fit_stack(exposures: Sequence[OpenExposure], method: str, workers: Workers) -> Stack:
    """Return a stack that is ready to be read, without any correction of faults."""
    return chain_links(link_exposures(fit_levels(exposures, method, workers)))


def fit_levels(
    exposures: Sequence[OpenExposure], method: str, workers: Workers, gain: np.ndarray | float = 1.0
) -> Stack:
    """Order the exposures by brightness, and find their levels. A dimmer one's flat, or `gain`, stands in for none."""
    check_choice("fusion method", method, METHODS)
    if len(exposures) == 1 and not exposures[0].counts:
        return Stack((), method, LineIntegrals.fit(exposures[0], sample_images(exposures[0].images, workers)))
    exposures = [as_counts(exposure) for exposure in exposures]
    samples = [sample_images(exposure.images, workers) for exposure in exposures]
    fitted: list[Levels] = []
    for k in _dimmest_first(exposures, samples):
        exposure = exposures[k]
        dimmest = not fitted
        brightest = len(fitted) == len(samples) - 1
        capped = exposure
        if not dimmest and fitted[-1].exposure.shape == exposure.shape:
            # Whether the flat is sound depends on the ceiling, so that is found without it.
            trial = Levels.fit(replace(exposure, flat=None), samples[k], False, brightest, gain)
            capped = replace(exposure, saturation=find_ceiling(fitted[-1], trial))
        levels = Levels.fit(capped, samples[k], dimmest, brightest, gain)
        fitted.append(replace(levels, exposure=exposure))
        gain = levels.gain
    return Stack(_with_shared_gain(fitted), method)


def _dimmest_first(exposures: Sequence[OpenExposure], samples: Sequence[RawSample]) -> np.ndarray:
    """Return the order of the exposures by their mean signal, and then by their voltage."""
    brightness = [
        np.nan_to_num(sample.raw - sample.of(exposure.dark), posinf=0, neginf=0).mean()
        for exposure, sample in zip(exposures, samples, strict=True)
    ]
    voltages = [exposure.kv or 0 for exposure in exposures]
    return np.lexsort([voltages, brightness])


def _with_shared_gain(fitted: Sequence[Levels]) -> tuple[Levels, ...]:
    """Lend the first gain image to the exposures that have none."""
    gain = next((levels.gain for levels in fitted if np.ndim(levels.gain)), 1.0)
    return tuple(levels if np.ndim(levels.gain) else replace(levels, gain=gain) for levels in fitted)


def link_exposures(stack: Stack, sees_air: bool = True) -> Stack:
    """Fit the link from each exposure to the next. Without a flat, air is estimated if the images see it."""
    levels = list(stack.levels)
    if sees_air and levels:
        levels[_air_reference(stack)] = levels[_air_reference(stack)].with_air()
    links = []
    for k, (dim, bright) in enumerate(pairwise(levels), 1):
        if stack.method == "curve":
            dim = replace(dim, floor=find_floor(dim, bright))
            levels[k - 1] = dim
        try:
            links.append(fit_link(dim, bright, stack.method))
        except DataError:
            # An exposure that only saturates, beside one that gets through, has nothing to add.
            starved = (dim.sampled().weights < 0).mean()
            measured = (bright.sampled().weights > 0).mean()
            if starved > _FEW_STARVED or measured > _FEW_MEASURED:
                raise
            stack = replace(stack, dropped=tuple(member.exposure.name for member in levels[k:]))
            levels = levels[:k]
            break
    return replace(stack, levels=tuple(levels), links=tuple(links))


def chain_links(stack: Stack) -> Stack:
    """Follow the links from each exposure to the one that sets the scale."""
    if not stack.links:
        return stack
    curves = [line(1, 0)] * len(stack.levels)
    for k in range(stack.top - 1, -1, -1):
        curves[k] = stack.links[k].curve.then(curves[k + 1])
    for k in range(stack.top + 1, len(curves)):
        curves[k] = stack.links[k - 1].curve.inverse().then(curves[k - 1])
    blends = stack.method == "curve"
    levels = tuple(replace(member, fades=blends and k > 0) for k, member in enumerate(stack.levels))
    air = float(curves[_air_reference(stack)](0))
    return replace(stack, levels=levels, curves=tuple(curves)).with_air_at(air)


def sees_own_air(levels: Levels) -> bool:
    """Whether an exposure has an open beam of its own, well under its saturation."""
    return levels.air_from in ("flat", "images") and levels.air < _CLEAR_OF_SATURATION * levels.saturation


def _air_reference(stack: Stack) -> int:
    """Return the exposure that says where air is: the dimmest that measures it, since brighter ones mostly saturate.

    If the one that sets the scale measures air too, no link need be trusted for it.
    """
    if stack.method == "curve" and sees_own_air(stack.levels[stack.top]):
        return stack.top
    for k, levels in enumerate(stack.levels):
        if levels.air_from and (k == 0 or levels.air < levels.saturation):
            return k
    return 0
