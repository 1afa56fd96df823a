"""What `reconstruct` and `correct` both start with: a scan is opened, and then fitted."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from hdrcore.coarse.evidence import Evidence
from hdrcore.errors import InputError
from hdrcore.io.images import ImageStack
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description
from hdrcore.pipeline.fitting.steps import fit_scan
from hdrcore.pipeline.fitting.streams import Held
from hdrcore.pipeline.fitting.summary import record_scan
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.opening.part import Part, read_part
from hdrcore.pipeline.opening.scan import OpenScan, naming
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.scan import opened_scan
from hdrcore.pipeline.settings import Settings

_KEPT_IMAGES = 10  # Decoded images stay in memory if they take under a tenth of the room.
_KEPT_VIEWS = 3  # The corrected views that mounts share stay if they take under a third.


class Fitted(NamedTuple):
    """A scan's description, the `evidence` of its first table, and the report so far."""

    found: Description
    evidence: Evidence
    record: Record


def open_with_part(settings: Settings) -> tuple[OpenScan, Part]:
    """Open a scan and its part's files, so that a fault in them shows before the long work."""
    scan = opened_scan(settings.scan, absolute=settings.on_cluster)
    with naming(scan.path):
        part = read_part(scan, None if settings.calibration is None else Path(settings.calibration))
    if settings.find_mounts and scan.file.geometry.calibration:
        raise InputError(f"{scan.path}: a calibration of the geometry holds for one turntable, not with --find-mounts")
    return scan, part


def is_mounted(scan: OpenScan, settings: Settings) -> bool:
    """Return whether a scan has several turntables."""
    return not scan.is_multiscan and bool(scan.file.mount or settings.find_mounts)


def keep_small_scan(scan: OpenScan, settings: Settings, resources: Resources) -> tuple[Held | None, Resources]:
    """Let a small scan be decoded only once, as the fits read many of its views too. Return the memory that is left."""
    if settings.on_cluster:
        return None, resources
    most = resources.room // (_KEPT_IMAGES * len(scan.exposures))
    kept = sum(one.images.keep(most) for one in scan.exposures if isinstance(one.images, ImageStack))
    held: Held | None = None
    corrected = 8 * math.prod(scan.exposures[0].shape)
    if is_mounted(scan, settings) and corrected < resources.room / _KEPT_VIEWS:
        held = {}
        kept += corrected
    return held, replace(resources, memory=resources.memory - kept)


def fit(scan: OpenScan, part: Part, settings: Settings, resources: Resources, held: Held | None) -> Fitted:
    """Run every step of the fit, and enter what it found."""
    record = Record()
    with record.timed("fit"):
        fitting = Fitting(scan, settings, resources.workers, held)
        found = fit_scan(fitting, part)
        evidence = fitting.finish(found)
    record_scan(found, scan, record)
    record.settings["name"] = scan.name
    record.settings |= {"fusion": settings.fusion, "bin": settings.bin, "hardening": settings.hardening}
    record.settings["skip"] = list(settings.skip)
    return Fitted(found, evidence, record)
