"""TESCAN's folders, and those of the FleX-ray scanner: files of settings beside scan_*, io* and di* images."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.io.images import open_images
from hdrcore.io.keys import ANY, Keys, ini_entries
from hdrcore.vendors.header import Header, Reference, beside, evenly, numbered

NAMES = ("scan settings.txt", "acquisition settings xre.txt", "data settings xre.txt", "dataset settings xre.txt")
"""Those that describe the images as they were taken come first. The others follow a reconstruction's crop and bins."""

_SAME_PITCH = 0.01  # A stated pitch within this share of what the voxel implies lacks no binning.


def read(path: Path) -> Header:
    """Return the scan that the files of settings in a folder describe together."""
    folder = path.parent
    files = [file for name in NAMES if (file := beside(folder, name))] or [path]
    keys = Keys(path, (entry for file in files for entry in ini_entries(file, "=:")))
    first_file = files[0].name.lower()
    geometry = _distances_and_pitch(keys, first_file)
    if re.search("heli", keys.text(ANY, "name", "") + keys.text(ANY, "scan type", ""), re.IGNORECASE):
        raise keys.refuse("a helical scan", "set helix_pitch in a scan file")

    views = keys.count(ANY, _present(keys, "# projections", "total projections", "number projections"))
    start, step = _start_and_step(keys, first_file, views)
    prefixes = [re.escape(name) for name in (keys.text(ANY, "basename", ""), "scan") if name]
    images = numbered(folder, *prefixes)
    views, stride = _views_kept(images, views)

    rows, columns = open_images(images[0]).shape[1:] if images else _size(keys) or (1, 1)
    offsets, notes = _offsets(keys, rows, columns)
    axis_offset = offsets.pop("axis_offset", 0.0)
    spread = keys.number(ANY, "# post flat fields", 1) > 0
    return Header(
        path,
        geometry | offsets,
        {"kv": keys.number(ANY, _present(keys, "Tube voltage", "kV set value"), 0)},
        {"start": start, "step": step * stride, "count": views},
        (rows, columns) if columns > 1 else None,
        views,
        images,
        "scan_<number>.tif",
        flats=_references(folder, "io", spread),
        darks=_references(folder, "di", spread),
        axis_offset=axis_offset,
        notes=notes,
    )


def _present(keys: Keys, *names: str) -> str:
    """Return whichever name for one setting this version of the files uses, or else the first."""
    return next((name for name in names if keys.text(ANY, name, "")), names[0])


def _distances_and_pitch(keys: Keys, first_file: str) -> dict[str, Any]:
    """Return the source's distances and the pixel pitch, in mm."""
    to_axis = keys.positive(ANY, "SOD")
    to_detector = keys.positive(ANY, "SDD")
    pitch_key = _present(keys, "Binned pixel size", "Binned pixelsize (mm)", "Pixel size", "Voxel size")
    pixel = keys.positive(ANY, pitch_key)
    if first_file == NAMES[0] and keys.number(ANY, "Voxel size", 0) > 0:
        pixel = _agreeing(pixel, keys.positive(ANY, "Voxel size") / 1000 * to_detector / to_axis)
    elif pitch_key == "Voxel size":
        pixel *= to_detector / to_axis
    return {"source_to_axis": to_axis, "source_to_detector": to_detector, "pixel": pixel}


def _start_and_step(keys: Keys, first_file: str, views: int) -> tuple[float, float]:
    """Return the first angle and the step between views, in degrees."""
    first = keys.number(ANY, _present(keys, "Start angle", "CT start angle"))
    last = keys.number(ANY, _present(keys, "Last angle", "CT stop angle"))
    # FleX-ray turns clockwise. For a TESCAN that does not say, the one public reader has the other sense.
    direction = keys.number(ANY, "Direction", -1 if first_file == NAMES[1] else 1)
    sense = -np.sign(direction) or -1
    start = float(sense * first) + 0.0  # never -0.0
    return start, float(sense * (last - first) / max(views - 1, 1))


def _views_kept(images: list[Path], views: int) -> tuple[int, int]:
    """Return the number of views and their stride. Only every nth may be kept, or the repeat of the first left out."""
    if 1 < len(images) < views:
        first, second, last = (int(re.findall(r"\d+", images[k].stem)[-1][-9:]) for k in (0, 1, -1))
        if first == 0 and last + second >= views - 1:
            return len(images), second
    return views, 1


def _offsets(keys: Keys, rows: int, columns: int) -> tuple[dict[str, float], list[str]]:
    """Return the offsets in pixels of the centre of rotation and the central row, or a note on why they do not hold."""
    if _size(keys) not in (None, (rows, columns)):
        note = (
            f"the images have {rows} x {columns} pixels, but were taken with {_size(keys)}. If they were binned, "
            "give `pixel` in a scan file that names this one; if cropped, `row_offset`"
        )
        return {}, [note]
    offsets = {}
    if columns > 1:
        offsets["axis_offset"] = _from_middle(keys, _present(keys, "COR", "HC"), columns)
        if rows > 1:  # A single row is taken as the central one, as it has no neighbours to interpolate from.
            offsets["row_offset"] = _from_middle(keys, "VC", rows)
    return offsets, []


def _from_middle(keys: Keys, name: str, pixels: int) -> float:
    """Return how far a stated row or column lies from the detector's middle. One that is 0 or absent is the middle."""
    middle = (pixels - 1) / 2
    return (keys.number(ANY, name, 0) or middle) - middle


def _agreeing(stated: float, from_voxel: float) -> float:
    """Return the pitch. Some versions state it without the detector's own binning, which the voxel has."""
    return stated if abs(stated / from_voxel - 1) < _SAME_PITCH else from_voxel


def _size(keys: Keys) -> tuple[int, int] | None:
    """Return the rows and columns that were taken, if the settings have them."""
    if keys.text(ANY, "Rows", "") and keys.text(ANY, "Columns", ""):
        return keys.count(ANY, "Rows"), keys.count(ANY, "Columns")
    if len(edges := re.findall(r"\d{1,6}", keys.text(ANY, "ROI (LTRB)", ""))) != 4:
        return None
    left, top, right, bottom = map(int, edges)
    factor = max(1, int(keys.number(ANY, "Binning value", 1)))
    return max(1, (bottom - top + 1) // factor), max(1, (right - left + 1) // factor)


def _references(folder: Path, prefix: str, spread: bool) -> list[Reference]:
    """Each file is the average of one visit to the open beam or the dark: before the scan, within it, and after."""
    files = sorted(f for f in folder.iterdir() if re.fullmatch(rf"{prefix}_?\d+\.tiff?", f.name, re.IGNORECASE))
    return evenly([[file] for file in files] if spread or not files else [files])
