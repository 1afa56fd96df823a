"""A stack of exposures of the same views: their levels, and the chain of links between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hdrcore.errors import InputError, check_choice
from hdrcore.fusion.curve import Curve, line
from hdrcore.fusion.links import METHODS, Link, find_ceiling, fit_link
from hdrcore.preprocess.exposure import Exposure, sample_images
from hdrcore.preprocess.normalize import Given, Levels, as_counts
from hdrcore.threads import Workers


@dataclass(frozen=True, eq=False)
class Stack:
    """All that is fitted to some exposures of the same views.

    Attributes
    ----------
    levels
        Of each exposure, from the dimmest up. A lone exposure of line integrals has none, and is `given`.
    links, curves
        The map from each exposure to the next, and from each onto the common scale. A lone one has neither.
    shifts
        For each exposure, the largest shift in rows and columns that was undone, if any.
    """

    levels: tuple[Levels, ...]
    method: str
    given: Given | None = None
    links: tuple[Link, ...] = ()
    curves: tuple[Curve, ...] = ()
    shifts: tuple[list[float] | None, ...] = ()

    @property
    def members(self) -> tuple[Levels | Given, ...]:
        """The exposures, of either kind."""
        return (self.given,) if self.given else self.levels

    @property
    def voltages(self) -> tuple[float | None, ...]:
        """Of each exposure, where stated."""
        return tuple(member.exposure.kv for member in self.members)

    @property
    def top(self) -> int:
        """Which exposure sets the scale: the highest voltage, or else the brightest."""
        return max(range(len(self.members)), key=lambda k: (all(self.voltages) and self.voltages[k], k))

    @property
    def follows(self) -> list[bool]:
        """For each link, whether the brighter exposure's flux is matched to the dimmer one's in every view."""
        return [np.ndim(levels.sample_drift) > 0 for levels in self.levels[1:]]

    def alone(self, k: int) -> Self:
        """Return one exposure, still on the common scale."""
        return replace(self, levels=self.levels[k : k + 1], curves=self.curves[k : k + 1], links=())

    def with_air_at(self, air: float) -> Self:
        """Return the stack with `air` taken off its scale. Exposures without an open beam of their own follow."""
        curves = [Curve(curve.x, curve.y - air) for curve in self.curves]
        levels, zeros = list(self.levels), np.zeros(len(curves))
        for k, (own, curve) in enumerate(zip(self.levels, curves, strict=True)):
            if own.air_from in (None, "overlap"):
                zeros[k] = curve.inverse()(0)
                levels[k] = replace(own, air=own.air * float(np.exp(-zeros[k])), air_from="overlap")
                curves[k] = Curve(curve.x - zeros[k], curve.y)
        links = (link.less(*pair) for link, pair in zip(self.links, pairwise(zeros.tolist()), strict=True))
        return replace(self, levels=tuple(levels), curves=tuple(curves), links=tuple(links))

    def describe(self) -> dict[str, Any]:
        """Return the fusion, for the report."""
        return {
            "method": self.method,
            "scale": self.levels[self.top].exposure.name,
            "largest_shifts": list(self.shifts or [None] * len(self.levels)),
            "follows_flux": self.follows,
            "links": [link.figures for link in self.links],
        }


def fit_stack(exposures: Sequence[Exposure], method: str, workers: Workers) -> Stack:
    """Return a stack that is ready to be read, without any correction of faults."""
    return chain_links(link_exposures(fit_levels(exposures, method, workers)))


def fit_levels(exposures: Sequence[Exposure], method: str, workers: Workers, gain: np.ndarray | float = 1.0) -> Stack:
    """Order the exposures by brightness, and find their levels. A dimmer one's flat, or `gain`, stands in for none."""
    check_choice("fusion method", method, METHODS)
    for exposure in exposures:
        if exposure.shape != exposures[0].shape:
            raise InputError(
                f"{exposure.name} has {exposure.shape} views, rows and columns, "
                f"but {exposures[0].name} has {exposures[0].shape}"
            )
    if len(exposures) == 1 and not exposures[0].counts:
        return Stack((), method, Given.fit(exposures[0], sample_images(exposures[0].images, workers)))
    exposures = [as_counts(exposure) for exposure in exposures]
    samples = [sample_images(exposure.images, workers) for exposure in exposures]
    brightness = [
        np.nan_to_num(sample.raw - sample.of(exposure.dark), posinf=0, neginf=0).mean()
        for exposure, sample in zip(exposures, samples, strict=True)
    ]
    fitted: list[Levels] = []
    for k in np.lexsort([[exposure.kv or 0 for exposure in exposures], brightness]):
        exposure, sample, brightest = exposures[k], samples[k], len(fitted) == len(samples) - 1
        if fitted:  # Whether the flat is sound depends on the ceiling, so that is found without it.
            gain = fitted[-1].gain
            trial = Levels.fit(replace(exposure, flat=None), sample, False, brightest, gain)
            exposure = replace(exposure, saturation=find_ceiling(fitted[-1], trial))
        fitted.append(Levels.fit(exposure, sample, not fitted, brightest, gain))
    lender = next((levels.gain for levels in fitted if np.ndim(levels.gain)), 1.0)
    return Stack(tuple(levels if np.ndim(levels.gain) else replace(levels, gain=lender) for levels in fitted), method)


def link_exposures(stack: Stack, sees_air: bool = True) -> Stack:
    """Fit the link from each exposure to the next. Without a flat, air is estimated if the images see it."""
    levels = list(stack.levels)
    if sees_air and levels:
        levels[_anchor(stack)] = levels[_anchor(stack)].with_air()
    return replace(stack, levels=tuple(levels), links=tuple(fit_link(*pair, stack.method) for pair in pairwise(levels)))


def chain_links(stack: Stack) -> Stack:
    """Follow the links from each exposure to the one that sets the scale."""
    if not stack.links:
        return stack
    curves = [line(1, 0)] * len(stack.levels)
    for k in range(stack.top - 1, -1, -1):
        curves[k] = stack.links[k].curve.then(curves[k + 1])
    for k in range(stack.top + 1, len(curves)):
        curves[k] = stack.links[k - 1].curve.inverse().then(curves[k - 1])
    levels = tuple(replace(one, fades=k > 0 and stack.method == "curve") for k, one in enumerate(stack.levels))
    return replace(stack, levels=levels, curves=tuple(curves)).with_air_at(float(curves[_anchor(stack)](0)))


def _anchor(stack: Stack) -> int:
    """Return the dimmest exposure that measures air. The brighter ones usually saturate there."""
    return next((k for k, one in enumerate(stack.levels) if one.air_from and (k == 0 or one.air < one.saturation)), 0)
