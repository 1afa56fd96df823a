"""Diondo's XML file, beside headerless images of 16 bits."""

import re
from pathlib import Path

from hdrcore.io.keys import Keys, read_xml
from hdrcore.vendors.header import Header, numbered

_MODES = {
    "HelixMode": "a helical scan",
    "Laminography": "laminography",
    "LaminographyPlanar": "laminography",
    "ScanFieldExtensionHorizontal": "a scan with the field extended sideways",
    "ScanFieldExtensionHorizontal4Time": "a scan with the field extended sideways",
}


def recognises(path: Path) -> bool:
    """Whether an XML file is Diondo's."""
    with path.open("rb") as file:
        return b"<scandocupara" in file.read(4096).replace(b"\0", b"").lower()


def read(path: Path) -> Header:
    """Return the scan that a file describes."""
    xml = read_xml(path)
    to_axis = xml.positive("Geometrie", "SourceObjectDist")
    to_detector = xml.positive("Geometrie", "SourceDetectorDist")
    for key, feature in _MODES.items():
        if xml.flag("ScanParameter", key):
            raise xml.refuse(feature, f"{key} is true; describe it in a scan file")
    down = xml.positive("Recon", "ProjectionPixelSizeY")
    across = xml.positive("Recon", "ProjectionPixelSizeX")
    pixel = across if down == across else [down, across]
    rows = xml.count("Recon", "ProjectionDimY")
    columns = xml.count("Recon", "ProjectionDimX")
    views = xml.count("Recon", "ProjectionCount")
    notes = _notes(xml)
    return Header(
        path,
        {"source_to_axis": to_axis, "source_to_detector": to_detector, "pixel": pixel},
        {"kv": xml.number("ScanParameter", "Voltage", 0), "raw": {"shape": [rows, columns], "type": "uint16"}},
        {"start": -90.0, "step": 360 / (xml.number("Recon", "ProjectionCountPer360deg", 0) or views), "count": views},
        (rows, columns),
        views,
        _images(path),
        "<prefix>_<number>.raw",
        notes=notes,
    )


def _notes(xml: Keys) -> list[str]:
    """Say what the header states that is not applied."""
    notes = [
        f"{key} = {value:g} is not applied, as its sign is unverified; the axis is found from the images"
        for key in ("ProjectionCenterOffsetX", "ProjectionCenterOffsetY")
        if (value := xml.number("Recon", key, 0))
    ]
    if xml.flag("ScanParameter", "ScanFieldExtensionVertical"):
        notes.append("this is a stack of scans at several heights; only one is read, and they are not joined")
    return notes


def _images(path: Path) -> list[Path]:
    """Return the first series of raw images beside the header, or in a folder beside it."""
    inner = sorted(child for child in path.parent.iterdir() if child.is_dir())
    for folder in (path.parent, *inner):
        files = numbered(folder, re.escape(path.stem), r".*\D", suffixes=["raw"])
        if len(files) > 1:
            return files
    return []
