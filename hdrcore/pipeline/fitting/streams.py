"""Building streams from a description. They flow one way, and nothing takes them apart again."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hdrcore.binning import binned
from hdrcore.frames import Computed, Rays, Stream, cached, cropped, mapped
from hdrcore.fusion.joining import line_integrals
from hdrcore.fusion.stack import Stack
from hdrcore.geometry import Geometry
from hdrcore.hardening.calibration import Calibration, linearised
from hdrcore.layouts.seams import Flux
from hdrcore.layouts.stitching import Stitched
from hdrcore.layouts.strips import Strip
from hdrcore.materials.linearization import Linearized
from hdrcore.pipeline.fitting.description import Description, Position, Turntable

Held = dict[Position, Stream]
"""Views of the whole detector that stay in memory, for the tables that share them."""


def build_rays(description: Description, table: Turntable, held: Held | None = None, only: int | None = None) -> Rays:
    """Return a table's line integrals and rays: corrected, fused, stitched or split, linearised, and binned.

    `only` picks one exposure of each stack.
    """
    hardening = table.hardening
    if hardening and hardening.model:
        exposures = build_exposures(description, table, hardening.stacks, held)
        used = [exposure if only in (None, k) else None for k, exposure in enumerate(exposures)]
        stream: Stream = Linearized(used, table.geometry, hardening.model)
    else:
        stacks = hardening.stacks if hardening else ()
        curve = hardening.calibration if hardening and not stacks else None
        stream = _joined(description, table, stacks, held, only, curve)
    return Rays(Rebuilt(stream, build_rays, description, table), table.geometry)


def build_exposures(
    description: Description, table: Turntable, stacks: tuple[Stack, ...], held: Held | None = None
) -> list[Stream]:
    """Return a table's rays as each exposure of `stacks` alone shows them; without any, as all do together."""
    if not stacks:
        return [_joined(description, table, (), held, None)]
    shared = tuple(replace(stack, shared=threading.local()) for stack in stacks)
    return [_joined(description, table, shared, None, k) for k in range(len(stacks[0].levels))]


def _joined(
    description: Description,
    table: Turntable,
    stacks: tuple[Stack, ...],
    held: Held | None,
    only: int | None,
    curve: Calibration | None = None,
) -> Stream:
    """Return a table's stream. Any `stacks` replace the positions' own, and are on one scale already."""
    if stacks or only is not None:
        description = _with_exposure(description, stacks, only)
        held = None  # What is held was made from the positions' own stacks, with every exposure.
    stitching = description.stitching
    if stitching:
        strips = build_strips(description, stitching.scanner, stitching.shifts)
        strips = [strip.binned(description.bin) for strip in strips]
        flux = Flux(np.ones(len(strips)), np.zeros(len(strips))) if stacks else stitching.flux
        stream: Stream = Stitched(strips, flux, stitching.max_line_integral)
    else:
        stream = build_position(description.positions[0], held)
    if table.segment:
        stream = cropped(stream, columns=table.segment.columns)
    if curve:
        stream = linearised(stream, curve.responses[0], curve.attenuation)
    return stream if stitching else binned(stream, description.bin)


def _with_exposure(description: Description, stacks: tuple[Stack, ...], only: int | None) -> Description:
    """Return the description with any `stacks` in place of its own, each showing `only` one exposure or else all."""
    stacks = stacks or tuple(position.stack for position in description.positions)
    return description.with_stacks(tuple(replace(stack, only=only) for stack in stacks))


def build_position(position: Position, held: Held | None = None) -> Stream:
    """Return the corrected and fused line integrals of one position, on the whole detector."""
    stream = line_integrals(position.stack)
    for correction in filter(None, position.corrections.values()):
        stream = mapped(stream, correction)
    return stream if held is None else held.setdefault(position, cached(stream, stream.shape[0]))


def build_strips(description: Description, scanner: Geometry, shifts: Sequence[float]) -> list[Strip]:
    """Return the positions of a multiscan as strips."""
    return [
        Strip(
            f"the strip at table_shift = {position.shift:g} mm",
            build_position(position),
            scanner,
            position.angles,
            shift,
            air_known=bool(position.stack.given) or any(levels.air_from == "flat" for levels in position.stack.levels),
            kv=max(filter(None, position.stack.voltages), default=None),
        )
        for position, shift in zip(description.positions, shifts, strict=True)
    ]


class Rebuilt(Computed):
    """The stream of `build(*origin)`. It goes to a worker as that origin, a description, and is built again there."""

    def __init__(self, stream: Stream, build: Callable[..., Rays], *origin: object) -> None:
        super().__init__(stream.shape, stream.read)
        self._origin = build, *origin

    def __reduce__(self) -> tuple:
        return _rebuilt, self._origin


def _rebuilt(build: Callable[..., Rays], *origin: object) -> Stream:
    return build(*origin).stream
