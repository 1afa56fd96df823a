"""The vertices and triangles of STL, OBJ and PLY files.

trimesh loses the bodies of an OBJ with negative indices, and refuses some sound STL and PLY files.
"""

import re
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Triangles = tuple[np.ndarray, np.ndarray]
_Properties = list[tuple[str, list[np.dtype]]]

_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}


def read_stl(path: Path) -> Triangles:
    """Read a binary or a text STL. Either may start with "solid", and a binary one may have bytes to spare."""
    data = path.read_bytes()
    count = int.from_bytes(data[80:84], "little")
    if 0 < count <= (len(data) - 84) // _STL_FACE.itemsize and b"\0" in data[:4096] and not _is_wide(data):
        corners = np.frombuffer(data, _STL_FACE, count, 84)["corners"]
    else:
        whole = _text(data)
        text = re.sub(r"(?im)^[ \t]*(end)?solid\b(?!.*endfacet).*", "", whole)
        if "endsolid" not in whole[-1000:].lower():
            raise ValueError("it is cut short, or no STL")
        words = re.findall(r"(?i)\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", text.replace(",", "."))
        corners = np.array(words, float)
    with np.errstate(invalid="ignore"):
        vertices = corners.astype(float).reshape(-1, 3)
    return vertices, np.arange(len(vertices)).reshape(-1, 3)


def read_obj(path: Path) -> Triangles:
    """Read all the bodies of an OBJ. A negative index counts back from the last vertex so far."""
    vertices: list[list[str]] = []
    polygons = []
    for line in _text(path.read_bytes()).replace("\\\n", " ").split("\n"):
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            vertices.append([word.replace(",", ".") for word in words[:3]])
        elif kind == "f":
            indices = (int(word.partition("/")[0]) for word in words)
            polygons.append([index + len(vertices) if index < 0 else index - 1 for index in indices])
    return _fanned(np.array(vertices, float).reshape(len(vertices), 3), polygons)


def read_ply(path: Path) -> Triangles:
    """Read a PLY, whose faces may differ in their number of corners."""
    import trimesh

    try:
        with path.open("rb") as file:
            loaded = trimesh.load_mesh(file, file_type="ply", process=False, skip_materials=True)
        return np.array(loaded.vertices, float), np.array(loaded.faces)
    except (ValueError, IndexError):
        head, _, body = path.read_bytes().partition(b"end_header")
        if b"format binary" not in head:
            raise
        return _binary_ply(head.decode(errors="replace"), body[body.index(b"\n") + 1 :])


def _binary_ply(head: str, body: bytes) -> Triangles:
    order = ">" if "big_endian" in head else "<"
    offset = 0
    elements: dict[str, Any] = {}
    for element in re.split(r"(?m)^element ", head)[1:]:
        name, stated_count = element.split()[:2]
        properties = _ply_properties(element)
        count = int(stated_count)
        if not 0 <= count <= len(body):
            raise ValueError("it claims more than it holds")
        if all(len(types) == 1 for _, types in properties):
            record = np.dtype([(key, order + types[0].char) for key, types in properties])
            elements[name] = np.frombuffer(body, record, count, offset)
            offset += count * record.itemsize
        else:
            elements[name], offset = _ply_polygons(body, offset, count, properties, order)
    with np.errstate(invalid="ignore"):
        vertices = np.column_stack([elements["vertex"][axis] for axis in "xyz"]).astype(float)
        return _fanned(vertices, elements["face"])


def _ply_properties(element: str) -> _Properties:
    """Return each property's name and types: one for a number; for a list, that of its length and that of its items."""
    properties = []
    for words in map(str.split, element.splitlines()):
        if words[:1] == ["property"]:
            types = [np.dtype(_PLY_TYPES.get(word, word)) for word in words[1:-1] if word != "list"]
            properties.append((words[-1], types))
    return properties


def _ply_polygons(
    body: bytes, offset: int, count: int, properties: _Properties, order: str
) -> tuple[list[tuple[int, ...]], int]:
    """Read `count` records of varying length. Return their lists of vertex indices, and the offset after them."""
    polygons = []
    for _ in range(count):
        for key, (first, *item) in properties:
            (length,) = struct.unpack_from(order + first.char, body, offset)
            offset += first.itemsize
            if not item:
                continue
            if key.startswith("vertex_ind"):
                polygons.append(struct.unpack_from(f"{order}{length}{item[0].char}", body, offset))
            offset += length * item[0].itemsize
    return polygons, offset


def _fanned(vertices: np.ndarray, polygons: Iterable[Sequence[int]]) -> Triangles:
    """Cut each polygon into a fan of triangles about its first corner."""
    faces = np.array(
        [(corners[0], corners[k], corners[k + 1]) for corners in polygons for k in range(1, len(corners) - 1)], int
    )
    if faces.size and not 0 <= faces.min() <= faces.max() < len(vertices):
        raise ValueError("a face names a vertex that is not there")
    return vertices, faces


def _is_wide(data: bytes) -> bool:
    return data[:2] in (b"\xff\xfe", b"\xfe\xff")


def _text(data: bytes) -> str:
    text = data.decode("utf-16" if _is_wide(data) else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


READERS = {".stl": read_stl, ".obj": read_obj, ".ply": read_ply}
