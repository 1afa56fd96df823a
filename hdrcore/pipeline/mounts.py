"""A multi-mounted scan, made ready for one reconstruction a table."""

from functools import partial

import numpy as np

from hdrcore import report
from hdrcore.layouts.mounts import Bench, Mount, find_mounts, overlaps, swept
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import Scan
from hdrcore.preprocess.binning import binned
from hdrcore.stream import Rays, Stream
from hdrcore.threads import Workers


def split(scan: Scan, stream: Stream, factor: int, workers: Workers, record: Record) -> list[tuple[Mount, Rays]]:
    """Return each table with its rays. Tables are found if none are listed, and refined from the data."""
    table, angles = scan.file.geometry, scan.angles[0]
    bench, shadows = Bench(scan.geometry(angles)), swept(stream, workers)
    stated = [Mount(m.name, m.axis_at, m.radius) for m in scan.file.mount] or find_mounts(bench, shadows)
    bench.check(stated)
    mounts, tilt = stated, 0.0 if table.axis_tilt == "auto" else table.axis_tilt
    # The second round sees segments that are centred, and a detector that is level.
    for _ in range(2):
        parts = list(zip(mounts, bench.split(stream, mounts), strict=True))
        found = workers.map(lambda part, bench=bench: bench.refine(*part), parts, "Finding the axes")  # type: ignore[misc]
        mounts = [
            new
            if table.refine
            and abs(bench.column(new.axis_at) - bench.column(old.axis_at)) < np.ptp(bench.shadow(old)) / 4
            else old
            for old, (new, _) in zip(stated, found, strict=True)
        ]
        tilts = [axis.tilt for _, axis in found if axis.tilt is not None]
        if table.axis_tilt == "auto" and tilts:
            tilt += float(np.median(tilts))
            bench = Bench(scan.geometry(angles, axis_tilt=tilt))

    for mount, (_, axis) in zip(mounts, found, strict=True):
        if axis.offset is None and table.refine:
            record.warn(f"mount {mount.name!r}: axis_at cannot be refined from this scan, and is taken as given")
        if axis.reversed:
            record.warn(f"mount {mount.name!r}: the sense of rotation looks reversed")
    for one, other in overlaps(bench, mounts, shadows):
        record.warn(f"the shadows of mounts {one!r} and {other!r} overlap, so each disturbs the other's volume")
    record.geometry |= {"axis_offset": 0.0 if table.axis_offset == "auto" else table.axis_offset, "axis_tilt": tilt}
    segments = bench.segments(mounts)
    record.fits["mounts"] = [
        mount._asdict() | {"stated_axis_at": before.axis_at, "columns": [columns.start, columns.stop]}
        for mount, before, columns in zip(mounts, stated, segments, strict=True)
    ]
    marks = {m.name: (s.start, bench.column(m.axis_at), s.stop) for m, s in zip(mounts, segments, strict=True)}
    record.files["mounts.png"] = partial(report.segments_figure, stream=stream, marks=marks)
    tables = (Rays(binned(part, factor), geometry.binned(factor)) for part, geometry in bench.split(stream, mounts))
    return list(zip(mounts, tables, strict=True))
