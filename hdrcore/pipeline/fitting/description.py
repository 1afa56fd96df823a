"""The description of a scan: all that was fitted to it. Streams, the report and the plots are made from this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from hdrcore.frames import Frame
from hdrcore.fusion.stack import Stack
from hdrcore.geometry import Geometry
from hdrcore.hardening.calibration import Calibration
from hdrcore.hardening.response import Points
from hdrcore.layouts.mounts import Mount
from hdrcore.layouts.seams import Flux, Seam
from hdrcore.materials.dual_energy import Decomposition
from hdrcore.materials.linearization import PartModel
from hdrcore.meshes.mesh import Mesh, Pose
from hdrcore.pipeline.opening.part import Part
from hdrcore.verdict import Check


class Correction(Protocol):
    """A fitted correction of the fused line integrals at one table position."""

    def __call__(self, view: int, frame: Frame, /) -> Frame:
        """Return one view, corrected."""

    def describe(self) -> dict[str, Any]:
        """Return its figures, for the report."""


@dataclass(frozen=True, eq=False)
class Position:
    """The exposures at one `table_shift`, as stated. A correction is None if the data do not show its fault.

    `angles` are those of the fused views, in the frame of the exposure that the scan file lists first.
    """

    stack: Stack
    angles: np.ndarray
    shift: float = 0.0
    corrections: Mapping[str, Correction | None] = field(default_factory=dict)

    def corrected(self, name: str, correction: Correction | None) -> Self:
        """Return the position with one more correction."""
        return replace(self, corrections={**self.corrections, name: correction})


class Stitching(NamedTuple):
    """How the positions of a multiscan join: the refined scanner, shifts and flux, and the seams before and after."""

    scanner: Geometry
    shifts: tuple[float, ...]
    flux: Flux
    max_line_integral: float | None
    before: tuple[Seam, ...] = ()
    after: tuple[Seam, ...] = ()


class Segment(NamedTuple):
    """A mount as refined, where its axis was stated, and its columns of the detector with that of its axis."""

    mount: Mount
    stated_axis_at: float
    columns: slice
    axis: float


class Placement(NamedTuple):
    """Where the CAD model stands: its pose, the part's even excess in mm, and the model without and with that."""

    pose: Pose
    excess: float
    nominal: Mesh
    swollen: Mesh


class Hardening(NamedTuple):
    """A beam-hardening calibration in use, with the rays and the figures of its fit.

    With a response for each exposure, `stacks` are those of the positions, mapped to thickness. With a `model`,
    that is applied in place of the responses, and `stacks` leave each exposure on its own scale.
    """

    calibration: Calibration
    stacks: tuple[Stack, ...] = ()
    points: tuple[Points, ...] = ()
    tube: Mapping[str, float] | None = None
    tube_drift: float | None = None
    model: PartModel | None = None
    uneven: tuple[float, float] | None = None


class Maps(NamedTuple):
    """A table's dual energy decomposition, and the positions' stacks with each exposure on its own scale."""

    split: Decomposition
    stacks: tuple[Stack, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Noted:
    """Something fitted, with notes for the user and the checks that it has failed."""

    notes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()

    def failing(self, name: str, figure: float | None, advice: str, verdict: str = "doubtful") -> Self:
        """Return the same with a check that it has failed."""
        return replace(self, checks=(*self.checks, Check(name, figure, verdict, advice)))

    def noting(self, *notes: str) -> Self:
        """Return the same with more notes."""
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True, eq=False)
class Turntable(Noted):
    """One turntable with its part. `geometry` is that of its rays, after stitching or splitting and binning.

    It holds any `shifts` already, which are `[view, (across, down)]` in unbinned pixels.
    """

    geometry: Geometry
    segment: Segment | None = None
    shifts: np.ndarray | None = None
    placement: Placement | None = None
    hardening: Hardening | None = None
    maps: Maps | None = None


@dataclass(frozen=True, eq=False)
class Description(Noted):
    """A scan. A plain one has one position and one table, a multiscan several positions, and mounts several tables.

    Attributes
    ----------
    keys
        The values that were used for keys of `[geometry]`, where they are not the stated ones.
    errors
        The standard error of each key that was to be found; None if the data cannot fix it.
    opposed, sense
        Whether opposite rays fit better turning the other way, and what was done about the sense of rotation.
    readings
        For each ambiguity in a vendor's header, which reading was taken, and why.
    """

    positions: tuple[Position, ...]
    tables: tuple[Turntable, ...]
    part: Part
    bin: int = 1
    stitching: Stitching | None = None
    keys: Mapping[str, float] = field(default_factory=dict)
    errors: Mapping[str, float | None] = field(default_factory=dict)
    opposed: bool = False
    sense: str | None = None
    readings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def with_stacks(self, stacks: tuple[Stack, ...]) -> Self:
        """Return the description with another stack at each position."""
        pairs = zip(self.positions, stacks, strict=True)
        return replace(self, positions=tuple(replace(position, stack=stack) for position, stack in pairs))

    @property
    def stacked(self) -> bool:
        """Whether all positions have the same several exposures, so that each exposure shows the whole part."""
        if not self.positions[0].stack.links:
            return False
        voltages = {position.stack.voltages for position in self.positions}
        return len(voltages) == 1
