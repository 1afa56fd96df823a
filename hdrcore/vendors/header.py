"""The description that every reader yields, and the means to find a scan's files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images import Source
from hdrcore.io.images.source import check_size
from hdrcore.io.series import order_series

Files = Sequence[Path | Source]


class Reference(NamedTuple):
    """Flats or darks, and when they were taken: from 0 at the first view to 1 at the last."""

    time: float
    files: Files


class Ambiguity(NamedTuple):
    """Another reading of a header, on which public readers differ: a key of `[geometry]`, and its other value."""

    subject: str
    taken: str
    other: str
    key: str
    value: Any


@dataclass
class Header:
    """A scan, in the scan file's keys.

    Attributes
    ----------
    angles
        As steps, or a list.
    detector, views
        The rows and columns as stored, if the header states them; and the number of views.
    images, expected
        The views in order; and how they would be named, for when there are none.
    axis_offset, axis_tilt
        The header's own, for when the images do not tell. Like all keys, they hold after turning and mirroring.
    shifts, departures
        Of each view: its `view_shifts`, and how its vectors differ from the keys'.
    sense_known
        Whether public readers agree on the sense of rotation. Views that contradict it are then mirrored.
    keys_as_stored
        Whether a scan file's own offsets hold for the images before the header's mirroring.
    notes, assumed
        What the user should know; and by key, what they should know unless the scan file states that key.
    """

    path: Path
    geometry: dict[str, Any]
    exposure: dict[str, Any]
    angles: Any
    detector: tuple[int, int] | None
    views: int
    images: Files
    expected: str = ""
    flats: Sequence[Reference] = ()
    darks: Sequence[Reference] = ()
    axis_offset: float = 0.0
    axis_tilt: float = 0.0
    shifts: np.ndarray | None = None
    departures: np.ndarray | None = None
    sense_known: bool = False
    keys_as_stored: bool = False
    notes: list[str] = field(default_factory=list)
    assumed: dict[str, str] = field(default_factory=dict)
    ambiguities: list[Ambiguity] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.detector:
            check_size(self.path, *self.detector)
        self.exposure = {key: value for key, value in self.exposure.items() if isinstance(value, dict) or value > 0}
        if len(self.images) == self.views + 1:  # After a full turn, scanners save the first view once more.
            self.images = self.images[:-1]
        if "pixel" not in self.geometry:
            self.geometry["pixel"] = 1.0
            self.assumed["pixel"] = (
                "states no size of a pixel, so 1 mm is taken: lengths are in pixels, and values are per pixel. "
                "Give `pixel` in a scan file that names it"
            )

    def mirrored(self) -> Self:
        """Return the same scan in the other hand: with the images mirrored, and turning the other way."""

        def opposite(angles: Any) -> Any:
            if isinstance(angles, dict):
                return angles | {"start": -angles["start"], "step": -angles["step"]}
            return [-angle for angle in angles]

        geometry = self.geometry | {"mirror_images": not self.geometry.get("mirror_images")}
        geometry |= {key: -geometry[key] for key in geometry.keys() & {"detector_slant", "helix_pitch"}}
        signs = np.array([[-1, 1, 1]] * 3 + [[1, -1, -1]])
        return replace(
            self,
            geometry=geometry,
            angles=opposite(self.angles),
            axis_offset=-self.axis_offset,
            axis_tilt=-self.axis_tilt,
            shifts=None if self.shifts is None else self.shifts * (-1, 1),
            departures=None if self.departures is None else self.departures * signs,
            ambiguities=[
                reading._replace(value=opposite(reading.value)) if reading.key == "angles" else reading
                for reading in self.ambiguities
            ],
        )


def numbered(folder: Path, *prefixes: str, suffixes: Sequence[str] = ("tiff?", "png", "bmp")) -> list[Path]:
    """Return in order the files that are named by a prefix and a number; those of the first prefix that has any.

    Prefixes and suffixes are regular expressions. Previews and references have other names.
    """
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    for prefix in prefixes:
        for suffix in suffixes:
            pattern = re.compile(rf"(?!\.){prefix}[_ ]?\d{{3,}}\.{suffix}", re.IGNORECASE)
            if matching := [file for file in files if pattern.fullmatch(file.name)]:
                series, _, missing = order_series(matching)
                if missing:
                    gap = ", ".join(map(str, missing))
                    raise InputError(f"{series[0]}: the series that ends with {series[-1].name} lacks number {gap}")
                return series
    return []


def beside(folder: Path, *names: str) -> Path | None:
    """Return the first of some files or folders that a folder has, in any letter case."""
    present = {path.name.lower(): path for path in (folder.iterdir() if folder.is_dir() else ())}
    return next((present[name.lower()] for name in names if name.lower() in present), None)


def last_part(path: str) -> str:
    """Return the last name of a path on the scanner's computer."""
    return re.split(r"[\\/]", path.strip().rstrip("\\/"))[-1]


def evenly(groups: Sequence[Files]) -> list[Reference]:
    """Return references that were taken at even steps, from before the scan to after it."""
    return [Reference(k / max(len(groups) - 1, 1), files) for k, files in enumerate(groups)]


def measured_turn(path: Path, listed: np.ndarray, views: int, sense: float) -> np.ndarray:
    """Return a side file's angles from the first one on, going the way of `sense` whatever its own sign."""
    if len(listed) not in (views, views + 1):
        raise InputError(f"{path}: lists {len(listed)} angles, but the header has {views} views")
    turned = np.unwrap(listed[:views], period=360) - listed[0]
    return turned * (np.sign(sense * turned[-1]) or 1)
