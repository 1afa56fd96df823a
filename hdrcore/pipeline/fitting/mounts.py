"""A multi-mounted scan, split into its tables."""

from dataclasses import replace

import numpy as np

from hdrcore.alignment.centre_of_rotation import AxisFit
from hdrcore.frames import Stream
from hdrcore.layouts.mounts import Bench, Mount, find_mounts, overlaps, swept
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Segment, Turntable
from hdrcore.pipeline.fitting.streams import build_position

_MOST_MOVE = 0.25  # of the width of a table's shadow. An axis that is fitted further from the stated one is not taken.


def split_mounts(description: Description, fitting: Fitting) -> Description:
    """Give each mount a table. They are found if none are listed, and refined from the data."""
    scan = fitting.scan
    if not (scan.file.mount or fitting.settings.find_mounts):
        return description
    position = description.positions[0]
    stream = build_position(position, fitting.held)
    bench = Bench(scan.geometry(position.angles))
    shadows = swept(stream, fitting.workers)
    stated = _stated_mounts(fitting) or find_mounts(bench, shadows)
    bench.check(stated)

    # The second round sees segments that are centred, and a detector that is level.
    given = scan.file.geometry
    mounts = stated
    tilt = 0.0 if given.axis_tilt == "auto" else given.axis_tilt
    for _ in range(2):
        mounts, axes = _fit_axes(bench, stream, mounts, stated, fitting)
        tilts = _known_tilts(axes)
        if given.axis_tilt == "auto" and tilts:
            tilt += float(np.median(tilts))
            bench = Bench(scan.geometry(position.angles, axis_tilt=tilt))

    tables = _turntables(bench, stream, mounts, stated, description.bin)
    if given.refine:
        description = _noting_unrefined(description, mounts, axes)
    description = _failing_overlaps(description, overlaps(bench, mounts, shadows))
    keys = {"axis_offset": 0.0 if given.axis_offset == "auto" else given.axis_offset, "axis_tilt": tilt}
    return replace(description, tables=tables, keys=keys, opposed=any(axis.reversed for axis in axes))


def _stated_mounts(fitting: Fitting) -> list[Mount]:
    return [Mount(mount.name, mount.axis_at, mount.radius) for mount in fitting.scan.file.mount]


def _known_tilts(axes: list[AxisFit]) -> list[float]:
    return [axis.tilt for axis in axes if axis.tilt is not None]


def _fit_axes(
    bench: Bench, stream: Stream, mounts: list[Mount], stated: list[Mount], fitting: Fitting
) -> tuple[list[Mount], list[AxisFit]]:
    """Fit each table's centre of rotation. Return the mounts to go on with, and the fits."""
    parts = list(zip(mounts, bench.split(stream, mounts), strict=True))
    fits = fitting.workers.map(lambda part: bench.refine(*part), parts, "Finding the axes")
    axes = [axis for _, axis in fits]
    if not fitting.scan.file.geometry.refine:
        return stated, axes
    kept = []
    for before, (after, _) in zip(stated, fits, strict=True):
        move = abs(bench.column(after.axis_at) - bench.column(before.axis_at))
        kept.append(after if move < _MOST_MOVE * np.ptp(bench.shadow(before)) else before)
    return kept, axes


def _turntables(
    bench: Bench, stream: Stream, mounts: list[Mount], stated: list[Mount], binning: int
) -> tuple[Turntable, ...]:
    """Return each mount's rays and its segment of the detector."""
    tables = []
    splits = zip(mounts, stated, bench.segments(mounts), bench.split(stream, mounts), strict=True)
    for mount, before, columns, rays in splits:
        segment = Segment(mount, before.axis_at, columns, bench.column(mount.axis_at))
        tables.append(Turntable(rays.geometry.binned(binning), segment))
    return tuple(tables)


def _noting_unrefined(description: Description, mounts: list[Mount], axes: list[AxisFit]) -> Description:
    for mount, axis in zip(mounts, axes, strict=True):
        if axis.offset is None:
            note = f"mount {mount.name!r}: axis_at cannot be refined from this scan, so it is as given"
            description = description.noting(note)
    return description


def _failing_overlaps(description: Description, neighbours: list[tuple[str, str]]) -> Description:
    for left, right in neighbours:
        advice = f"the shadows of mounts {left!r} and {right!r} overlap, so each disturbs the other's volume"
        description = description.failing("shadows", None, advice)
    return description
