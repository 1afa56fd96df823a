"""Beam-hardening correction by linearisation: curves that turn line integrals into thickness, and their file."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.frames import Frame, Stream, mapped
from hdrcore.fusion.curve import Curve
from hdrcore.fusion.stack import Stack
from hdrcore.hardening.beam import Beam
from hdrcore.hardening.response import Response
from hdrcore.io.text import read_text

FORMAT = 1
_KIND = "hdrcore calibration"
_AIR = 0.05  # A line integral under this is air, or so near it that no curve matters.
_ZERO_ROUNDS = 8  # of the fixed-point iteration for the zero of a strip that sees no air


@dataclass(frozen=True, eq=False)
class Calibration:
    """A response for each exposure, from the dimmest up; or a single one for whatever they were fused into.

    Calibrated line integrals are `attenuation` times the thickness, so the material reconstructs to that value.
    A `beam` describes inserts and scatter too, which no curve can.
    """

    responses: tuple[Response, ...]
    attenuation: float
    source: str
    beam: Beam | None = None

    def linearise(self, stacks: Sequence[Stack]) -> tuple[Stack, ...]:
        """Return the stacks of one scan, which have air at 0, with each exposure mapped by its own response."""
        for stack in stacks:
            if len(stack.members) != len(self.responses):
                raise InputError(
                    f"the calibration is for {len(self.responses)} exposures, but the scan has {len(stack.members)}"
                )
        reference = nearest_air(stacks)
        top_zero = self._zeros(reference, 0.0)[reference.top]
        linear = []
        for stack in stacks:
            zeros = self._zeros(stack, 0.0)
            if not sees_air(stack):
                # Strips were matched on their top exposure's scale, so this one takes its zero from that.
                for _ in range(_ZERO_ROUNDS):
                    zeros = self._zeros(stack, zeros[0] + top_zero - zeros[stack.top])
            curves = tuple(
                Curve(response.curve.y + zero, self.attenuation * response.curve.x)
                for response, zero in zip(self.responses, zeros, strict=True)
            )
            linear.append(replace(stack, curves=curves))
        return tuple(linear)

    def _zeros(self, stack: Stack, dimmest: float) -> list[float]:
        """Return what each exposure reads in air. Where air saturates that was a guess, and the overlap settles it."""
        zeros = [dimmest]
        pairs = pairwise(self.responses)
        for (dimmer, brighter), link, levels in zip(pairs, stack.links, stack.levels[1:], strict=True):
            dim, bright, dim_variance, _ = link.overlap
            quiet = dim_variance <= np.median(dim_variance)
            thickness = dimmer.curve.inverse()(dim[quiet] - zeros[-1])
            offsets = bright[quiet] - brighter.curve(thickness)
            zeros.append(float(np.median(offsets)) if levels.air_from == "overlap" else 0.0)
        return zeros

    def write(self, path: Path) -> None:
        """Write the calibration as JSON."""
        content = {
            "kind": _KIND,
            "format": FORMAT,
            "source": self.source,
            "attenuation": self.attenuation,
            "responses": [_stored_response(response) for response in self.responses],
        }
        if self.beam:
            content["beam"] = self.beam.stored()
        path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_calibration(path: Path) -> Calibration:
    """Read and check a calibration file."""
    text = read_text(path)
    try:
        return _parse_calibration(json.loads(text))
    except (InputError, ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: cannot be read as a calibration: {cause}") from None


def _parse_calibration(content: dict[str, Any]) -> Calibration:
    if content["kind"] != _KIND:
        raise ValueError("it is another kind of file")
    if content["format"] > FORMAT:
        raise ValueError(f"format {content['format']} is newer than this hdrcore, which reads up to {FORMAT}")
    responses = tuple(_parse_response(entry) for entry in content["responses"])
    if not responses or not 0 < float(content["attenuation"]) < np.inf:
        raise ValueError("it has no curve, or no attenuation")
    beam = Beam.from_stored(content["beam"]) if "beam" in content else None
    if beam and len(beam.spectra) != len(responses):
        raise ValueError("it has not as many spectra as curves")
    return Calibration(responses, float(content["attenuation"]), str(content["source"]), beam)


def _stored_response(response: Response) -> dict[str, Any]:
    return {
        "kv": response.kv,
        "usable": response.usable,
        "blind": response.blind,
        "r_squared": response.r_squared,
        "thickness": response.curve.x.tolist(),
        "line_integral": response.curve.y.tolist(),
    }


def _parse_response(entry: dict[str, Any]) -> Response:
    table = np.array([entry["thickness"], entry["line_integral"]], float)
    if table.ndim != 2 or table.shape[1] < 2 or not (np.isfinite(table).all() and (np.diff(table) > 0).all()):
        raise ValueError("a curve does not rise")
    kv = None if entry["kv"] is None else float(entry["kv"])
    r_squared = None if entry["r_squared"] is None else float(entry["r_squared"])
    return Response(Curve(*table), float(entry["usable"]), bool(entry["blind"]), kv, r_squared)


def with_attenuation(responses: list[Response], source: str, attenuation: float | None) -> Calibration:
    """Return a calibration. By default the material gets the top voltage's mean attenuation over half its range."""
    top = max(reversed(responses), key=lambda response: response.kv or 0)
    half = top.usable / 2
    mean = float(top.curve(half) - top.curve(0)) / half
    return Calibration(tuple(responses), attenuation or mean, source)


def to_thickness(frame: Frame, response: Response, scale: float = 1.0) -> Frame:
    """Return line integrals as `scale` times the thickness, with weights to match."""
    inverse = response.curve.inverse()
    knots = inverse.x.astype(np.float32)
    heights = (scale * inverse.y).astype(np.float32)
    slopes = (scale * np.diff(inverse.y) / np.diff(inverse.x)).astype(np.float32)
    # Noise about air must stay unbiased, so the first slope serves below zero too.
    cell = np.clip(np.searchsorted(knots, frame.values) - 1, 0, len(slopes) - 1)
    values = heights[cell] + (frame.values - knots[cell]) * slopes[cell]
    weights = frame.weights / slopes[cell] ** 2
    if response.blind:
        beyond = values > scale * response.usable
        values[beyond] = scale * response.usable
        weights[beyond] = -np.abs(weights[beyond])  # A negative weight marks a lower bound.
    return Frame(values, weights)


def linearised(stream: Stream, response: Response, attenuation: float) -> Stream:
    """Return a stream with its line integrals made proportional to the thickness."""
    return mapped(stream, lambda _, frame: to_thickness(frame, response, attenuation))


def sees_air(stack: Stack) -> bool:
    """Whether the zero of a stack's dimmest exposure is measured, and not carried beyond its data."""
    values, weights = stack.levels[0].sampled()
    return stack.levels[0].air_from == "flat" or bool(np.quantile(values[weights != 0], 0.01) < _AIR)


def nearest_air(stacks: Sequence[Stack]) -> Stack:
    """Return the stack that says most of the spectra: one that sees air, and in which the exposures overlap well."""
    return max(stacks, key=lambda stack: (sees_air(stack), min(len(link.overlap.dim) for link in stack.links)))
