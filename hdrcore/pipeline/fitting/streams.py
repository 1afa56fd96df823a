"""Building streams from a description. They flow one way, and nothing takes them apart again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdrcore.frames import Computed, Rays, Stream, cached, cropped, mapped
from hdrcore.fusion.joining import line_integrals
from hdrcore.geometry import Geometry
from hdrcore.hardening.calibration import linearised
from hdrcore.layouts.seams import Flux
from hdrcore.layouts.stitching import Stitched
from hdrcore.layouts.strips import Strip
from hdrcore.pipeline.fitting.description import Description, Position, Table
from hdrcore.preprocess.binning import binned

Held = dict[Position, Stream]
"""Views of the whole detector that stay in memory, for the tables that share them."""


def build_rays(description: Description, table: Table, held: Held | None = None, only: int | None = None) -> Rays:
    """Return a table's line integrals and rays: corrected, fused, stitched or split, linearised, and binned.

    `only` picks one exposure of each stack.
    """
    stitching, hardening, built = description.stitching, table.hardening, description
    if hardening and hardening.stacks:
        built, held = description.with_stacks(hardening.stacks), None
    if only is not None:
        built, held = built.with_stacks(tuple(replace(one.stack, only=only) for one in built.positions)), None
    if stitching:
        count, strips = len(built.positions), build_strips(built, stitching.scanner, stitching.shifts)
        flux = Flux(np.ones(count), np.zeros(count)) if hardening and hardening.stacks else stitching.flux
        stream: Stream = Stitched([strip.binned(built.bin) for strip in strips], flux, stitching.max_line_integral)
    else:
        stream = build_position(built.positions[0], held)
    if table.segment:
        stream = cropped(stream, columns=table.segment.columns)
    if hardening and not hardening.stacks:
        stream = linearised(stream, hardening.calibration.responses[0], hardening.calibration.attenuation)
    return Rays(_Built(stream if stitching else binned(stream, built.bin), description, table), table.geometry)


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
            bool(position.stack.given) or any(levels.air_from == "flat" for levels in position.stack.levels),
            max(filter(None, position.stack.voltages), default=None),
        )
        for position, shift in zip(description.positions, shifts, strict=True)
    ]


class _Built(Computed):
    """A table's stream. It goes to a worker as its description, and is built again there."""

    def __init__(self, stream: Stream, description: Description, table: Table) -> None:
        super().__init__(stream.shape, stream.read)
        self._origin = description, table

    def __reduce__(self) -> tuple:
        return _rebuilt, self._origin


def _rebuilt(description: Description, table: Table) -> Stream:
    return build_rays(description, table).stream
