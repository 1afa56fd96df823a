"""A multi-mounted scan, split into its tables."""

from dataclasses import replace

import numpy as np

from hdrcore.layouts.mounts import Bench, Mount, find_mounts, overlaps, swept
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Segment, Turntable
from hdrcore.pipeline.fitting.streams import build_position


def split_mounts(found: Description, fitting: Fitting) -> Description:
    """Give each mount a table. They are found if none are listed, and refined from the data."""
    scan, workers = fitting.scan, fitting.workers
    if not (scan.file.mount or fitting.settings.find_mounts):
        return found
    table, angles, stream = (
        scan.file.geometry,
        found.positions[0].angles,
        build_position(found.positions[0], fitting.held),
    )
    bench, shadows = Bench(scan.geometry(angles)), swept(stream, workers)
    stated = [Mount(m.name, m.axis_at, m.radius) for m in scan.file.mount] or find_mounts(bench, shadows)
    bench.check(stated)
    mounts, tilt = stated, 0.0 if table.axis_tilt == "auto" else table.axis_tilt
    # The second round sees segments that are centred, and a detector that is level.
    for _ in range(2):
        parts = list(zip(mounts, bench.split(stream, mounts), strict=True))
        refined = workers.map(lambda part, bench=bench: bench.refine(*part), parts, "Finding the axes")  # type: ignore[misc]
        mounts = [
            new
            if table.refine
            and abs(bench.column(new.axis_at) - bench.column(old.axis_at)) < np.ptp(bench.shadow(old)) / 4
            else old
            for old, (new, _) in zip(stated, refined, strict=True)
        ]
        tilts = [axis.tilt for _, axis in refined if axis.tilt is not None]
        if table.axis_tilt == "auto" and tilts:
            tilt += float(np.median(tilts))
            bench = Bench(scan.geometry(angles, axis_tilt=tilt))

    tables, splits = [], zip(mounts, stated, refined, bench.segments(mounts), bench.split(stream, mounts), strict=True)
    for mount, before, (_, axis), columns, rays in splits:
        segment = Segment(mount, before.axis_at, columns, bench.column(mount.axis_at))
        tables.append(Turntable(rays.geometry.binned(found.bin), segment))
        if axis.offset is None and table.refine:
            found = found.noting(f"mount {mount.name!r}: axis_at cannot be refined from this scan, so it is as given")
    for one, other in overlaps(bench, mounts, shadows):
        found = found.failing(
            "shadows", None, f"the shadows of mounts {one!r} and {other!r} overlap, so each disturbs the other's volume"
        )
    keys = {"axis_offset": 0.0 if table.axis_offset == "auto" else table.axis_offset, "axis_tilt": tilt}
    return replace(found, tables=tuple(tables), keys=keys, opposed=any(axis.reversed for _, axis in refined))
