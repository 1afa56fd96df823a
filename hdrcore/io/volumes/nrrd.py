"""NRRD, which ITK and Slicer place rightly. hdrcore's frame is written as theirs, LPS."""

import bz2
import gzip
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images.source import reading
from hdrcore.io.volumes.common import FORMAT, MM, Mapped, Run, Stored, Writing, check_shape, unpacked

MOST_HEADER_BYTES = 1 << 20
_MOST_GZIP = 1040  # times by which deflate can shrink anything
_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}
_C_TYPES = {"char": "i1", "short": "i2", "int": "i4", "longlong": "i8", "float": "f4", "double": "f8"}


def write_nrrd(work: Writing) -> None:
    """Write the header and float32 values into one file."""
    grid = work.grid
    vectors = ["({!r},{!r},{!r})".format(*vector.tolist()) for vector in (grid.origin, *grid.voxel * np.eye(3))]
    lines = [
        "NRRD0004",
        "type: float",
        "dimension: 3",
        "space: left-posterior-superior",
        "sizes: {2} {1} {0}".format(*grid.shape),
        f"space directions: {' '.join(vectors[1:])}",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: raw",
        'space units: "mm" "mm" "mm"',
        f"space origin: {vectors[0]}",
        f"hdrcore_format:={FORMAT}",
    ]
    text = "\n".join(lines) + "\n#"
    text += " " * (-(len(text) + 2) % 16) + "\n\n"  # so that the values are aligned, once they are mapped
    work.path.write_bytes(text.encode())
    work.fill(work.path, len(text))


def open_nrrd(path: Path) -> Stored:
    """Open an .nrrd, or an .nhdr with its file of values."""
    import nrrd

    with path.open("rb") as file, reading(path, "NRRD"):
        head = io.BytesIO(file.read(MOST_HEADER_BYTES))
        header = nrrd.read_header(head)
        offset = head.tell()
    if offset >= MOST_HEADER_BYTES:
        raise InputError(f"{path}: its header is past the limit of {MOST_HEADER_BYTES >> 20} MB")
    if absent := [key for key in ("type", "sizes", "encoding") if key not in header]:
        raise InputError(f"{path}: is cut short, or its header has no {absent[0]}")
    if len(shape := header["sizes"][::-1].tolist()) != 3:
        raise InputError(f"{path}: has {len(shape)} dimensions, and a volume has 3")
    check_shape(path, shape)
    steps = header.get("space directions", np.diag(header.get("spacings", [np.nan] * 3)))
    unit = next(iter(header.get("space units", header.get("units", ()))), "").strip('"') or "mm"
    scale = MM.get(unit.removesuffix("s"), np.nan) * np.array(_TO_LPS.get(header.get("space", "").lower(), 1))
    origin = header.get("space origin", np.full(3, np.nan)) * scale
    volume = _values(path, header, offset, shape)
    return Stored(volume, origin, np.reshape(steps, (3, 3))[::-1] * scale, float(header.get("hdrcore_format", 1)))


def _values(path: Path, header: Any, offset: int, shape: list[int]) -> Mapped:
    def field(name: str, default: Any) -> Any:
        return header.get(name, header.get(name.replace(" ", ""), default))

    dtype = _dtype(header)
    source = path
    encoding = header["encoding"].lower()
    if name := field("data file", None):
        source = path.parent / name
        offset = 0
        if not source.is_file():
            raise InputError(f"{path}: its values, {name[:80]}, are not there as one file")
    size = math.prod(shape) * dtype.itemsize
    skipped = field("byte skip", 0)
    if (
        encoding not in ("raw", "gzip", "gz", "bzip2", "bz2")
        or field("line skip", 0)
        or (skipped and encoding != "raw")
    ):
        raise InputError(f"{path}: only the encodings raw, gzip and bzip2 are read, and no skipped lines")
    if encoding == "raw":
        start = max(source.stat().st_size - size, 0) if skipped < 0 else offset + skipped
        return Mapped([Run(source, start, shape[0], dtype)], shape[1:])
    if encoding[0] == "g" and size > _MOST_GZIP * source.stat().st_size:
        raise InputError(f"{path}: claims {size} bytes of values, which is more than its file can hold")
    return unpacked(_inflated(source, offset, gzip if encoding[0] == "g" else bz2), shape, dtype, path)


def _dtype(header: Any) -> np.dtype:
    """Return the type, which NRRD spells in all the ways of C."""
    words = header["type"].lower().removesuffix("_t").split()
    unsigned = words[0][0] == "u"
    name = "".join(word for word in words if "signed" not in word).removeprefix("u")
    plain = np.dtype(_C_TYPES.get(name) or _C_TYPES.get(name.removesuffix("int")) or name)
    if plain.kind not in "if":
        raise ValueError(f"{header['type']} is no type of numbers")
    return np.dtype(f"{'>' if header.get('endian') == 'big' else '<'}{'u' if unsigned else plain.kind}{plain.itemsize}")


def _inflated(path: Path, offset: int, codec: Any) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(offset)
        with codec.open(file) as stream:
            try:
                yield from iter(lambda: stream.read(1 << 22), b"")
            except EOFError:
                raise InputError(f"{path}: cut short, within its compressed values") from None
