"""The scan file: its schema, reading and writing. docs/scan-file.md describes each key."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from hdrcore.errors import InputError, suggest
from hdrcore.io.text import read_text

FORMAT = 1
BLANK = "?"
"""Stands for a value that the user has yet to fill in."""

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e12, le=1e12)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=1e12)]
Count = Annotated[int, Field(strict=True, gt=0, le=1_000_000)]
Text = Annotated[str, Field(min_length=1)]


class TomlTable(BaseModel):
    """A table that refuses unknown keys. A field's description says what it expects."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if isinstance(data[key], str) and data[key] == BLANK:
                raise ValueError(f"{key} is still to be filled in")
            if key not in cls.model_fields:
                homes = [name for name, table in _TABLES.items() if key in table.model_fields]
                hint = (
                    f"it belongs under {' or '.join(homes) if key == 'calibration' else homes[0]}"
                    if homes
                    else suggest(key, cls.model_fields)
                    if cls is not AngleSteps
                    else "give start, step and perhaps count"
                )
                raise ValueError(f"unknown key {key!r}; {hint}")
        return data


class AngleSteps(TomlTable):
    """Evenly spaced angles, as many as there are images."""

    start: Number = 0.0
    step: Number
    count: Count | None = None


Angles = AngleSteps | Annotated[list[Number], Field(min_length=1)] | Text
_ANGLES = "{ start = 0, step = 1 }, a list of degrees, or the name of a text file"


class GeometryTable(TomlTable):
    """`[geometry]`."""

    beam: Literal["cone", "fan", "parallel"] = "cone"
    calibration: Text | None = None
    source_to_axis: Positive | None = None
    source_to_detector: Positive | None = None
    pixel: Positive | tuple[Positive, Positive] = Field(description="a pitch in mm, or [row pitch, column pitch]")
    angles: Angles | None = Field(None, description=_ANGLES)
    angle_unit: Literal["degrees", "radians"] | None = None
    axis_offset: Number | Literal["auto"] = Field("auto", description='a number of pixels or "auto"')
    axis_tilt: Number | Literal["auto"] = Field("auto", description='a number of degrees or "auto"')
    row_offset: Number = 0.0
    detector_slant: Annotated[Number, Field(gt=-45, lt=45)] | None = None
    detector_lean: Annotated[Number, Field(gt=-45, lt=45)] | None = None
    view_shifts: Text | None = None
    helix_pitch: Number | None = None
    axis_lean: Annotated[Number, Field(gt=-90, lt=90)] | None = None
    refine: bool = Field(True, strict=True)
    mirror_images: bool = Field(False, strict=True)
    rotate_images: Literal[0, 90, 180, 270] = 0
    vectors: Text | None = None

    @model_validator(mode="after")
    def _distances(self) -> Self:
        near = self.source_to_axis
        far = self.source_to_detector
        if (self.helix_pitch and self.axis_lean) or (self.beam == "parallel" and (self.helix_pitch or self.axis_lean)):
            raise ValueError("helix_pitch and axis_lean need a cone beam, and exclude each other")
        if self.beam != "parallel" and not (self.calibration and None in (near, far)):
            if near is None or far is None:
                raise ValueError("a cone beam needs source_to_axis and source_to_detector")
            if far < near:
                raise ValueError(f"source_to_detector ({far:g}) is less than source_to_axis ({near:g}); swapped?")
        return self


class RawLayout(TomlTable):
    """How the pixels lie in a headerless file."""

    shape: tuple[Count, Count]
    type: Literal["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"] = "uint16"
    byte_order: Literal["little", "big"] = "little"
    offset: Annotated[int, Field(strict=True, ge=0)] = 0


class ExposureTable(TomlTable):
    """`[[exposure]]`."""

    images: Text
    values: Literal["counts", "line-integrals"] = "counts"
    kv: Positive | None = None
    flat: Positive | Text | None = Field(None, description="images, or a positive number of counts")
    dark: Number | Text | None = Field(None, description="images, or a number of counts")
    saturation: Positive | None = None
    max_line_integral: Positive | None = None
    weights: Text | None = None
    raw: RawLayout | None = Field(None, description='{ shape = [rows, columns], type = "uint16" }')
    table_shift: Number | None = None
    angles: Angles | None = Field(None, description=_ANGLES)
    flat_after: Positive | Text | None = Field(None, description="images, or a positive number of counts")
    dark_after: Number | Text | None = Field(None, description="images, or a number of counts")

    @model_validator(mode="after")
    def _keys_suit_values(self) -> Self:
        for key in (
            ("weights",) if self.values == "counts" else ("flat", "dark", "flat_after", "dark_after", "saturation")
        ):
            if getattr(self, key):
                raise ValueError(f'{key} has no meaning with values = "{self.values}"')
        return self


class MountTable(TomlTable):
    """`[[mount]]`."""

    name: Text
    axis_at: Number
    radius: Positive

    @model_validator(mode="after")
    def _name_is_a_folder(self) -> Self:
        reserved = r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.(png|json|tif)"
        if (
            not re.fullmatch(r"[^\x00-\x1f/\\:*?\"<>|]{1,64}", self.name)
            or self.name != self.name.strip(". ")
            or re.fullmatch(reserved, self.name.lower())
        ):
            raise ValueError(f"name = {self.name!r} cannot be the name of a folder inside the output folder")
        return self


class PartTable(TomlTable):
    """`[part]`."""

    cad: Text | None = None
    cad_unit: Literal["mm", "um", "cm", "m", "inch"] | None = None
    calibration: Text | None = None
    material: Text | Annotated[list[Text], Field(min_length=1, max_length=4)] | None = Field(
        default=None, description='a name or "auto", or a list of up to four, lightest first'
    )
    attenuation: Positive | None = None
    name: Text | None = None
    serial: Text | None = Field(default=None, description="text, in quotes")


class ScanFile(TomlTable):
    """A whole scan file."""

    format: Annotated[int, Field(strict=True, ge=1)] = FORMAT
    geometry: GeometryTable
    exposure: list[ExposureTable] = Field(min_length=1, description="one or more [[exposure]] tables")
    mount: list[MountTable] = Field([], description="[[mount]] tables")
    part: PartTable = PartTable()

    @model_validator(mode="after")
    def _mounts_differ(self) -> Self:
        names = [mount.name.casefold() for mount in self.mount]
        if twice := [mount.name for mount in self.mount if names.count(mount.name.casefold()) > 1]:
            raise ValueError(f"two mounts are named {twice[0]!r}")
        return self

    def tables(self) -> dict[str, Any]:
        """Return the content as plain data, without the keys that have no value."""
        return {key: value for key, value in self.model_dump(mode="json", exclude_none=True).items() if value}

    def write(self, path: Path) -> None:
        """Write the scan file."""
        path.write_text(scan_text(self.tables()), encoding="utf-8")


_TABLES: dict[str, type[TomlTable]] = {
    "[geometry]": GeometryTable,
    "[[exposure]]": ExposureTable,
    "[[mount]]": MountTable,
    "[part]": PartTable,
}


def scan_text(tables: dict[str, Any]) -> str:
    """Return tables as TOML, with a `[[table]]` header for each entry of a list."""
    parts = []
    for key, value in tables.items():
        if not isinstance(value, dict | list):
            parts.append(tomli_w.dumps({key: value}))
            continue
        for table in value if isinstance(value, list) else [value]:
            header = f"[[{key}]]" if isinstance(value, list) else f"[{key}]"
            parts.append("\n".join([header, *(f"{k} = {inline(v)}" for k, v in table.items()), ""]))
    return "\n".join(parts)


def inline(value: Any) -> str:
    """Return a value as TOML, on one line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip("\n")


def read_tables(path: Path) -> dict[str, Any]:
    """Read a scan file's TOML, unchecked."""
    lines = [_mend(line) for line in read_text(path).split("\n")]
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = f": {lines[int(found[1]) - 1].strip()[:80]}" if found else ""
        raise InputError(f"{path}: not valid TOML: {error}{line}") from None


def check_scan(data: dict[str, Any], path: Path) -> ScanFile:
    """Check the tables of a scan, naming `path` and the first fault."""
    version = data.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path}: format {version} is newer than this hdrcore, which reads up to {FORMAT}")
    try:
        return ScanFile.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(error, data)}") from None


_QUOTES = str.maketrans({"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u2018": "'", "\u2019": "'"})
_CODE_AND_STRINGS = re.compile(r"""("[^"]*"|'[^']*'|#.*)""")


def _mend(line: str) -> str:
    """Undo what word processors, decimal commas and Windows paths do to a line of TOML."""
    if not re.search(r"[\"']", line.partition("#")[0]):
        line = line.translate(_QUOTES)
    pieces = _CODE_AND_STRINGS.split(line)
    for k, piece in enumerate(pieces):
        if k % 2 == 0:
            piece = re.sub("[\xa0\u202f\u3000]", " ", piece).replace("\u2212", "-")
            pieces[k] = re.sub(r"(=\s*[+-]?\d+),(\d+(?:[eE][+-]?\d+)?\s*(?:$|,|\}))", r"\1.\2", piece)
        elif piece.startswith('"'):
            # No key takes a tab or a line break, so "raw\tiles" is a path. Only \uXXXX stays an escape.
            pieces[k] = re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", r"\\\\", piece)
    return "".join(pieces)


def _table_at_fault(fault: Any, data: dict[str, Any]) -> tuple[str, Any, Any, list[Any]]:
    """Return the title, model and contents of the table that holds a fault, and the keys that lead to it from there."""
    place = list(fault["loc"])
    title = ""
    table: Any = ScanFile
    contents: Any = data
    for header, model in _TABLES.items():
        if place[:1] == [header.strip("[]")] and (len(place) > 1 or fault["type"] == "value_error"):
            title = header
            table = model
            contents = contents[place.pop(0)]
            if place and isinstance(place[0], int):
                index = place.pop(0)
                title += f" {index + 1}"
                contents = contents[index]
    return title, table, contents, place


def _explain(error: ValidationError, data: dict[str, Any]) -> str:
    """Return the first fault in the scan file's own terms."""
    faults = error.errors()
    fault = next((f for f in faults if f["type"] == "value_error"), faults[0])
    where, table, value, place = _table_at_fault(fault, data)
    if fault["type"] == "value_error":
        return f"{where}: {fault['ctx']['error']}".removeprefix(": ")
    if not place:
        return f"{where} must be a table"
    key = str(place[0])
    if key not in value:
        return f"{where}: {key} is missing".removeprefix(": ")
    wanted = table.model_fields[key].description
    cause = f"expected {wanted}" if wanted else fault["msg"].replace("Input should", "it should")
    return f"{where} {key} = {repr(value[key])[:60]}: {cause}".lstrip()
