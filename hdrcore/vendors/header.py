"""What the vendors' readers share: INI-like text, and the scan that a header describes."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images import MOST_VIEWS, check_size
from hdrcore.io.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", re.ASCII)


class Ini:
    """Keys by section, in any letter case. Of a repeated key, the first counts."""

    def __init__(self, path: Path) -> None:
        self.path, section = path, ""
        self._values: dict[tuple[str, str], str] = {}
        for line in map(str.strip, read_text(path).split("\n")):
            key, equals, value = line.partition("=")
            if line.startswith("[") and line.endswith("]"):
                section = _plain(line[1:-1])
            elif equals:
                self._values.setdefault((section, _plain(key)), value.strip())

    def text(self, section: str, key: str, default: str | None = None) -> str:
        """Return a value. Without a default, it must be there."""
        value = self._values.get((_plain(section), _plain(key)), default)
        if value is None:
            raise InputError(f"{self.path}: [{section}] has no {key}")
        return value

    def number(self, section: str, key: str, default: float | None = None) -> float:
        """Return a value as a number, with a decimal point or comma."""
        text = self.text(section, key, None if default is None else "").replace("\u2212", "-")
        if not text and default is not None:
            return default
        if not _NUMBER.fullmatch(text) or abs(value := float(text.replace(",", "."))) > 1e9:
            raise InputError(f"{self.path}: {key} = {text[:40]!r} is not a usable number")
        return value

    def positive(self, section: str, key: str) -> float:
        """Return a value that must be above zero."""
        if (value := self.number(section, key)) <= 0:
            raise InputError(f"{self.path}: {key} = {value:g} must be positive")
        return value

    def count(self, section: str, key: str) -> int:
        """Return a number of pixels or images."""
        if (value := self.positive(section, key)) % 1 or value > MOST_VIEWS:
            raise InputError(f"{self.path}: {key} = {value:g} must be a whole number, up to the limit of {MOST_VIEWS}")
        return int(value)

    def refuse(self, feature: str, evidence: str) -> InputError:
        """Return the error for a feature that hdrcore cannot honour."""
        return InputError(f"{self.path}: {feature} is not supported ({evidence})")


def _plain(name: str) -> str:
    return " ".join(name.lower().split())


@dataclass
class Header:
    """A scan, in the scan file's keys.

    Attributes
    ----------
    prefix
        The images are named by this and then a number.
    axis_offset
        The header's own, for when the images do not tell.
    sense_known
        Whether the table's sense of rotation is documented. Views that contradict it are then mirrored.
    notes
        What the user should know.
    """

    path: Path
    geometry: dict[str, Any]
    exposure: dict[str, Any]
    angles: Any
    detector: tuple[int, int]
    views: int
    prefix: str
    folder: str = ""
    axis_offset: float = 0.0
    sense_known: bool = True
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_size(self.path, *self.detector)
        self.exposure = {key: value for key, value in self.exposure.items() if value > 0}

    def files(self) -> list[Path]:
        """Return the scan's images that are there. Previews and references have other names."""
        folder = self.path.parent / self.folder.replace("\\", "/").strip("/").rpartition("/")[2]
        folder = (
            folder if self.folder.isprintable() and len(self.folder) < 200 and folder.is_dir() else self.path.parent
        )
        files = sorted(folder.iterdir())
        for prefix in (self.prefix, self.path.stem):  # Users rename scans, and the header keeps the old name.
            pattern = re.compile(re.escape(prefix) + r"[_ ]?\d{3,}\.(tiff?|png)", re.IGNORECASE)
            if found := [file for file in files if pattern.fullmatch(file.name)]:
                return found
        return []

    @staticmethod
    def agree(one: Any, other: Any) -> bool:
        """Whether two headers give the same length."""
        return bool(np.allclose(one, other, rtol=1e-3, atol=0))


def side_file(header: Path, *names: str) -> Path | None:
    """Return the first of some files that lies beside a header, in any letter case."""
    present = {path.name.lower(): path for path in header.parent.iterdir()}
    return next((present[name.lower()] for name in names if name.lower() in present), None)


def measured_turn(path: Path, listed: np.ndarray, views: int, sense: float) -> np.ndarray:
    """Return a side file's angles from the first one on, going the way of `sense` whatever its own sign."""
    if len(listed) not in (views, views + 1):
        raise InputError(f"{path}: lists {len(listed)} angles, but the header has {views} views")
    turned = np.unwrap(listed[:views], period=360) - listed[0]
    return turned * (np.sign(sense * turned[-1]) or 1)
