"""From a scan to line integrals, their weights, and rays."""

from functools import partial
from itertools import pairwise

import numpy as np

from hdrcore import report
from hdrcore.errors import InputError
from hdrcore.fusion.fused import Fused
from hdrcore.fusion.stack import Repairs, line_integrals
from hdrcore.geometry.coverage import Coverage
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import Scan, describe_angles
from hdrcore.pipeline.settings import Settings
from hdrcore.preprocess.axis import Axis, fit_axis
from hdrcore.preprocess.binning import binned
from hdrcore.preprocess.defects import Deringed, find_rings
from hdrcore.stream import Frame, Rays, Stream, count_void
from hdrcore.threads import Workers


class Tally(Stream):
    """Counts the void pixels of the views that pass through."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self.shape = stream, stream.shape
        self._counts = np.zeros((stream.shape[0], 2), np.int64)

    def read(self, view: int) -> Frame:
        frame = self._stream.read(view)
        self._counts[view] = count_void(frame)
        return frame

    def enter(self, record: Record) -> None:
        """Put the counts in the report, once all views have been read."""
        note_voids(self._counts.sum(axis=0), np.prod(self.shape, dtype=float), record)


def note_voids(counts: np.ndarray, pixels: float, record: Record) -> None:
    """Report how many of all `pixels` were starved, and how many saturated."""
    starved, saturated = counts.tolist()
    total, share = starved + saturated, float((starved + saturated) / pixels)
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
        if np.abs((angles - scan.angles[0] + 180) % 360 - 180).max() > max(
            0.05, np.median(np.abs(np.diff(angles))) / 4
        ):
            raise InputError(
                f"{exposure.name} and {scan.exposures[0].name} differ in their angles, so they cannot be fused"
            )
    angles = scan.angles[0]
    repairs = Repairs(
        settings.corrects("bad_pixels"),
        settings.corrects("flux_drift"),
        angles if settings.corrects("shifts") else None,
    )
    stream = line_integrals(scan.exposures, settings.fusion, workers, gain, sees_air, repairs)
    exposures = [part.describe() for part in (stream.streams if isinstance(stream, Fused) else [stream])]
    record.fits.setdefault("exposures", []).extend(exposures)
    for levels in exposures:
        if levels.get("air_from") == "saturation":
            record.warn(
                f"{levels['name']}: air reaches saturation, so thin parts may be lost and values too low; "
                "add a dimmer exposure, or give the true open-beam level as `flat`"
            )
    if isinstance(stream, Fused):
        name = "fusion" if label is None else f"fusion_at_{label}"
        record.fits[name] = stream.describe()
        for link, (dim, bright) in zip(stream.links, pairwise(part.exposure for part in stream.streams), strict=True):
            slope = link.figures["slope"] if settings.fusion != "gray" else 1.0
            if dim.kv and bright.kv and (slope - 1) * np.sign(bright.kv - dim.kv) > 0.03:
                record.warn(f"of {dim.name} and {bright.name}, the higher voltage is absorbed more; is `kv` swapped?")
        record.files[f"{name}.png"] = partial(report.fusion_figure, fused=stream)
    # On a short arc, the part's own shadow hardly moves. Projections that hdrcore wrote have had their turn.
    if settings.corrects("rings") and Coverage.of(angles).degrees > 179 and scan.exposures[0].weights is None:
        pattern = find_rings(stream, workers)
        record.fits["rings" if label is None else f"rings_at_{label}"] = (
            None if pattern is None else {"rms": float(pattern.std())}
        )
        if pattern is not None:
            return Deringed(stream, pattern)
    return stream


def aligned(scan: Scan, stream: Stream, settings: Settings, workers: Workers, record: Record) -> Rays:
    """Return a plain scan's rays, binned, with what the scan file leaves on "auto" found from the data."""
    table, angles, factor = scan.file.geometry, scan.angles[0], settings.bin
    stream = binned(stream, factor)
    axis = Axis(None, None, False)
    if not table.helix_pitch:
        tilt = None if table.axis_tilt == "auto" else table.axis_tilt
        axis = fit_axis(stream, scan.geometry(angles).binned(factor), workers, tilt)
    if axis.offset is not None:  # Binning drops the last few columns.
        axis = axis._replace(offset=factor * axis.offset - (scan.detector[1] % factor) / 2)
    wrong = axis.reversed and settings.corrects("sense")
    used = note_axis(scan, axis._replace(reversed=axis.reversed and not wrong), record)
    record.geometry |= used
    geometry = scan.geometry(angles, **used)
    # Views alone cannot tell a reversed turn from mirrored images; the two differ in the volume's hand.
    if wrong and scan.header and scan.header.sense_known:
        geometry, record.fits["sense"] = scan.geometry(-angles, **used).moved(np.diag([-1, 1, 1])), "images mirrored"
        record.warn(
            "the views oppose the header's sense of rotation, so the images are taken as seen from the detector"
        )
    elif wrong:
        geometry, record.fits["sense"] = scan.geometry(2 * angles[0] - angles, **used), "angles reversed"
        record.geometry["angles"] = describe_angles(2 * angles[0] - angles)
        record.warn(
            "the sense of rotation was reversed to fit the views. If it is the images that are mirrored, "
            "the volume is mirrored too: then set mirror_images = true"
        )
    return Rays(stream, geometry.binned(factor))


def note_axis(scan: Scan, axis: Axis, record: Record) -> dict[str, float]:
    """Return the values for the keys that the scan file leaves on "auto", and report what was found."""
    used = {}
    for key, found in (("axis_offset", axis.offset), ("axis_tilt", axis.tilt)):
        if getattr(scan.file.geometry, key) == "auto":
            used[key] = (
                found if found is not None else scan.header.axis_offset if scan.header and key == "axis_offset" else 0.0
            )
            record.fits.setdefault("axis", {})[key] = found
            if found is None:
                record.warn(f"{key} cannot be determined from this scan, and is taken as {used[key]:g}")
    span = np.ptp(np.unwrap(scan.angles[0], period=360))
    if span > 540 and not scan.file.geometry.helix_pitch:
        record.warn(f"the angles span {span / 360:.1f} turns; if the part turned once, the step is wrong")
    elif span > 300 and axis.offset is None and "axis_offset" in used and not scan.file.geometry.helix_pitch:
        record.warn(
            "opposite views do not match; check the angles, and rotate_images if the axis runs across the images"
        )
    if axis.reversed:
        record.warn("the sense of rotation looks reversed: the views fit better with the sign of the angles changed")
    return used


def start_record(scan: Scan) -> Record:
    """Return a record that holds what opening the scan found."""
    return Record(geometry=scan.describe()["geometry"], warnings=list(scan.warnings))
