"""`correct`: a scan's line integrals with every correction made, for a reconstruction of the caller's own."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from hdrcore.arrays import LazyViews
from hdrcore.errors import InputError
from hdrcore.frames import Rays, cached, tallied
from hdrcore.geometry import Geometry
from hdrcore.memory import budget
from hdrcore.pipeline.fitted import fit, is_mounted, keep_small_scan, open_with_part
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.fitting.summary import meaning_of_values, record_table
from hdrcore.pipeline.methods.mounts import record_of_mount
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.opening.arguments import checked
from hdrcore.pipeline.opening.scan import naming
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import Scan
from hdrcore.pipeline.settings import Settings
from hdrcore.threads import Progress, Workers


class _Views(NamedTuple):
    projections: Any
    weights: Any
    geometry: Geometry


class Corrected:
    """A scan after all corrections.

    `projections` and `weights` are float32 NumPy arrays if they fit in `memory`. Larger ones are computed a view at a
    time as they are sliced, and `fdk` and `check` take them as they are.

    Attributes
    ----------
    report : dict
        What was fitted, and any warnings, as in report.json. It has no verdict, since that is about a volume.
    mounts : {name: Corrected}
        For a multi-mounted scan, each table's own. There are then no projections of the whole.
    """

    def __init__(
        self, _report: dict[str, Any], _views: _Views | None = None, _mounts: dict[str, "Corrected"] | None = None
    ) -> None:
        self.report = _report
        self.mounts = _mounts or {}
        self._views = _views

    @property
    def projections(self) -> np.ndarray:
        """Line integrals, `[view, row, column]`."""
        return self._single().projections

    @property
    def weights(self) -> np.ndarray:
        """Their inverse variances. A pixel that measured nothing has 0, and a starved one is negative."""
        return self._single().weights

    @property
    def geometry(self) -> Geometry:
        """The rays of those projections, with all that was refined from the data."""
        return self._single().geometry

    def __repr__(self) -> str:
        if self._views is None:
            return f"<Corrected: mounts {', '.join(self.mounts)}>"
        views, rows, columns = self.geometry.shape
        fitted = ", ".join(name for name, figures in self.report["fits"].items() if figures)
        return f"<Corrected: {views} views of {rows} x {columns}; fitted: {fitted}>"

    def _single(self) -> _Views:
        if self._views is None:
            raise InputError(f"a multi-mounted scan has projections for each of its mounts: {', '.join(self.mounts)}")
        return self._views


def correct(
    scan: Scan | str | PathLike[str],
    *,
    bin: int = 1,
    fusion: str = "curve",
    hardening: str = "monotone",
    calibration: str | PathLike[str] | None = None,
    find_mounts: bool = False,
    skip: Sequence[str] = (),
    threads: int | None = None,
    memory: str | float | None = None,
    progress: Progress | None = None,
) -> Corrected:
    """Make all the corrections that `reconstruct` makes, and stop before the reconstruction. Nothing is written.

    `fdk(corrected.projections, corrected.geometry, result.grid)` is the volume that `reconstruct` gives. The
    arguments are those of `reconstruct`.
    """
    choices: dict[str, Any] = {"bin": bin, "fusion": fusion, "hardening": hardening, "calibration": calibration}
    settings = checked(Settings(scan, find_mounts=find_mounts, skip=skip, **choices))
    resources = Resources(Workers.of(threads, progress), budget(memory))
    opened, part = open_with_part(settings)
    held, resources = keep_small_scan(opened, settings, resources)
    with naming(opened.path):
        found, _, record = fit(opened, part, settings, resources, held)
        rays = [build_rays(found, table, held) for table in found.tables]
        # The caller's own work needs room too, and a volume is about as large as its projections.
        load = sum(8 * math.prod(one.geometry.shape) for one in rays) <= resources.room // 2
        if not is_mounted(opened, settings):
            return _corrected(found, found.tables[0], rays[0], record, resources.workers, load)
        mounts = {}
        for table, own in zip(found.tables, rays, strict=True):
            assert table.segment
            own_record = record_of_mount(record, table)
            mounts[table.segment.mount.name] = _corrected(found, table, own, own_record, resources.workers, load)
    return Corrected(record.report(), _mounts=mounts)


def _corrected(
    found: Description, table: Turntable, rays: Rays, record: Record, workers: Workers, load: bool
) -> Corrected:
    record_table(found, table, record)
    views: _Views
    if load:
        stream, tally = tallied(rays.stream)
        with record.timed("correct"):
            views = _Views(*stream.load(workers, "Correcting"), rays.geometry)
        record.count_invalid(tally.counts, stream.shape)
    else:
        stream = cached(rays.stream, 2 * workers.threads)  # Values and weights of a view are asked for in turn.
        values = LazyViews(stream.shape, np.float32, lambda view: stream.read(view).values)
        weights = LazyViews(stream.shape, np.float32, lambda view: stream.read(view).weights)
        views = _Views(values, weights, rays.geometry)
    level = table.hardening.calibration.attenuation if table.hardening else None
    checks = [check._asdict() for check in record.checks]
    return Corrected(record.report(values=meaning_of_values(found, table, level), checks=checks), views)
