"""Whether the exposures of a stack show the same part. If they do, one rising curve takes each to the next."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from hdrcore.frames import Frame
from hdrcore.verdict import Check, judged

_UNLIKE = (0.25, 0.5)  # Of how much the shadow varies. Two voltages see two materials unlike by up to 0.1.
_BINS = 64
_LEAST_PIXELS = 20 * _BINS


def check_exposures(stacks: Sequence[Mapping[str, Frame]]) -> Check:
    """Judge each exposure against the next. A stack holds the same sampled pixels of each, by its name."""
    figures = {
        (one, other): _unlikeness(stack[one], stack[other]) for stack in stacks for one, other in pairwise(stack)
    }
    one, other = max(figures, key=lambda pair: figures[pair])
    advice = f"{one} and {other} do not show the same part in the same place; see fusion.png, or leave one out"
    return judged("exposures", figures[one, other], _UNLIKE, advice)


def _unlikeness(one: Frame, other: Frame) -> float:
    """Return how far two exposures scatter about any curve, beyond their noise, as a share of how much they vary."""
    shared = (one.weights > 0) & (other.weights > 0)
    if np.count_nonzero(shared) < _LEAST_PIXELS:
        return 0.0
    first, second = one.values[shared], other.values[shared]
    groups = np.array_split(np.argsort(first), _BINS)
    along, up = (np.array([side[group].mean() for group in groups]) for side in (first, second))
    scatter = np.mean((second - np.interp(first, along, up)) ** 2)
    slope = np.ptp(up) / max(np.ptp(along), 1e-9)
    noise = np.mean(1 / other.weights[shared] + slope**2 / one.weights[shared])
    # Weights are only a model of the noise, which may be twice as strong.
    return float(np.sqrt(max(scatter - 2 * noise, 0) / (second.var() + 1e-30)))
