"""From a scan to line integrals, their weights, and rays."""

from functools import partial

import numpy as np

from hdrcore import report
from hdrcore.errors import InputError
from hdrcore.fusion.stack import Fused, line_integrals
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import Scan
from hdrcore.pipeline.settings import Settings
from hdrcore.preprocess.axis import Axis, fit_axis
from hdrcore.preprocess.binning import binned
from hdrcore.stream import Frame, Rays, Stream
from hdrcore.threads import Workers


class Tally(Stream):
    """Counts the void pixels of the views that pass through."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self.shape = stream, stream.shape
        self._counts = np.zeros((stream.shape[0], 2), np.int64)

    def read(self, view: int) -> Frame:
        frame = self._stream.read(view)
        self._counts[view] = np.count_nonzero(frame.weights < 0), np.count_nonzero(frame.weights == 0)
        return frame

    def enter(self, record: Record) -> None:
        """Put the counts in the report, once all views have been read."""
        starved, saturated = self._counts.sum(axis=0).tolist()
        total, share = starved + saturated, (starved + saturated) / np.prod(self.shape, dtype=float)
        record.fits["void_pixels"] = {"count": total, "share": share, "starved": starved, "saturated": saturated}
        if total:
            record.warn(
                f"{total} pixels ({100 * share:.2g}%) are valid in no exposure: "
                f"{starved} starved or truncated, {saturated} saturated or blind"
            )


def fused(
    scan: Scan,
    settings: Settings,
    workers: Workers,
    record: Record,
    gain: np.ndarray | float = 1.0,
    sees_air: bool = True,
    label: str | None = None,
) -> Stream:
    """Return the line integrals of a scan's exposures, corrected and fused. A `label` tells strips apart."""
    for exposure, angles in zip(scan.exposures, scan.angles, strict=True):
        if angles.shape != scan.angles[0].shape:
            raise InputError(
                f"{exposure.name} has {len(angles)} views, but {scan.exposures[0].name} has {len(scan.angles[0])}"
            )
        if np.abs((angles - scan.angles[0] + 180) % 360 - 180).max() > 0.05:
            raise InputError(
                f"{exposure.name} and {scan.exposures[0].name} differ in their angles, so they cannot be fused"
            )
    stream = line_integrals(scan.exposures, settings.fusion, workers, gain, sees_air)
    exposures = [part.describe() for part in (stream.streams if isinstance(stream, Fused) else [stream])]
    record.fits.setdefault("exposures", []).extend(exposures)
    for levels in exposures:
        if levels.get("air_from") == "saturation":
            record.warn(
                f"{levels['name']}: air is saturated and no dimmer exposure shows it, so thin parts are lost and "
                "values are too low; add a dimmer exposure, or give the true open-beam level as `flat`"
            )
    if isinstance(stream, Fused):
        name = "fusion" if label is None else f"fusion_at_{label}"
        record.fits[name] = stream.describe()
        record.files[f"{name}.png"] = partial(report.fusion_figure, fused=stream)
    return stream


def aligned(scan: Scan, stream: Stream, factor: int, workers: Workers, record: Record) -> Rays:
    """Return a plain scan's rays, binned, with what the scan file leaves on "auto" found from the data."""
    table, angles, stream = scan.file.geometry, scan.angles[0], binned(stream, factor)
    axis = Axis(None, None, False)
    if not table.helix_pitch:
        tilt = None if table.axis_tilt == "auto" else table.axis_tilt
        axis = fit_axis(stream, scan.geometry(angles).binned(factor), workers, tilt)
    if axis.offset is not None:  # Binning drops the last few columns.
        axis = axis._replace(offset=factor * axis.offset - (scan.detector[1] % factor) / 2)
    used = note_axis(scan, axis, record)
    record.geometry |= used
    return Rays(stream, scan.geometry(angles, **used).binned(factor))


def note_axis(scan: Scan, axis: Axis, record: Record) -> dict[str, float]:
    """Return the values for the keys that the scan file leaves on "auto", and report what was found."""
    used = {}
    for key, found in (("axis_offset", axis.offset), ("axis_tilt", axis.tilt)):
        if getattr(scan.file.geometry, key) == "auto":
            used[key] = found or 0.0
            record.fits.setdefault("axis", {})[key] = found
            if found is None:
                record.warn(f"{key} cannot be determined from this scan, and is taken as 0")
    if axis.reversed:
        record.warn("the sense of rotation looks reversed: the views fit better with the sign of the angles changed")
    return used


def start_record(scan: Scan) -> Record:
    """Return a record that holds what opening the scan found."""
    return Record(geometry=scan.describe()["geometry"], warnings=list(scan.warnings))
