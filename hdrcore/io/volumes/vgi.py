"""Raw values with a .vgi header, for VGStudio."""

import re
from pathlib import Path

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.keys import Keys, read_ini
from hdrcore.io.volumes.common import FORMAT, MM, Mapped, Run, Stored, Writing

_KINDS = {"float": "f", "unsigned integer": "u", "signed integer": "i", "integer": "i"}


def write_vgi(work: Writing) -> None:
    """Write the header, and beside it the float32 values."""
    grid = work.grid
    raw = work.path.with_suffix(".raw")
    low, high = work.ends()
    sides = np.array(grid.shape[::-1])

    def spelt(values: object) -> str:
        return " ".join(f"{value:.12g}" for value in np.broadcast_to(np.array(values, float), 3))

    text = f"""{{volume1}}
[representation]
size = {spelt(sides)}
datatype = float
datarange = {low:.9g} {high:.9g}
bitsperelement = 32
[file1]
SkipHeader = 0
FileFormat = raw
Size = {spelt(sides)}
Name = {raw.name}
Datatype = float
datarange = {low:.9g} {high:.9g}
BitsPerElement = 32
{{volumeprimitive1}}
[geometry]
status = visible
position = {spelt(grid.centre)}
resolution = {spelt(grid.voxel)}
center = {spelt(sides / 2)}
unit = mm
[volume]
volume = volume1
[description]
text = hdrcore_format {FORMAT}
"""
    work.path.write_text(text, encoding="ascii", newline="\r\n")
    raw.unlink(missing_ok=True)
    work.fill(raw, 0)


def open_vgi(path: Path) -> Stored:
    """Open the values that a header describes. Its `position` is taken as their middle."""
    keys = read_ini(path)
    if keys.text("file2", "Name", "") or keys.text("file1", "FileFormat", "raw").lower() != "raw":
        raise keys.refuse("a volume in several files, or in images,", "export it as one raw file")
    if "1" in keys.text("representation", "mirror", ""):
        raise keys.refuse("a mirrored volume", "mirror is set; export it anew")
    dtype = _stored_type(keys)
    raw = _raw_file(path, keys)
    sides = np.array(keys.numbers("file1", "Size", 3), int)
    offset = max(0, int(keys.number("file1", "SkipHeader", 0)))
    mm = MM.get(keys.text("geometry", "unit", "mm").lower(), np.nan)
    sizes = mm * np.array(keys.numbers("geometry", "resolution", 3))
    centre = mm * np.array(keys.numbers("geometry", "position", 3) if keys.text("geometry", "position", "") else 0)
    version = re.search(r"hdrcore_format (\d+)", keys.text("description", "text", ""), re.IGNORECASE)
    volume = Mapped([Run(raw, offset, int(sides[2]), dtype)], sides[1::-1].tolist())
    return Stored.upright(volume, centre - (sides - 1) / 2 * sizes, sizes, float(version[1]) if version else 1)


def _stored_type(keys: Keys) -> np.dtype:
    kind = _KINDS.get(keys.text("file1", "Datatype").lower())
    bits = keys.count("file1", "BitsPerElement")
    if not kind or bits not in ((32, 64) if kind == "f" else (8, 16, 32)):
        raise keys.refuse("this type of values", f"{bits} bits of {keys.text('file1', 'Datatype')[:40]}")
    endianness = keys.text("file1", "Endianess", keys.text("file1", "Endianness", ""))
    order = ">" if "big" in endianness.lower() else "<"
    return np.dtype(f"{order}{kind}{bits // 8}")


def _raw_file(path: Path, keys: Keys) -> Path:
    """Return the file of values beside a header, in any letter case."""
    stated = re.split(r"[\\/]", keys.text("file1", "Name"))[-1].lower()
    files = {file.name.lower(): file for file in path.parent.iterdir() if file.is_file()}
    # Users rename both files, and the header keeps the old name.
    for name in (stated, f"{path.stem}.raw".lower(), f"{path.stem}.vol".lower()):
        if name in files:
            return files[name]
    raise InputError(f"{path}: its values, {stated[:80]}, are not there")
