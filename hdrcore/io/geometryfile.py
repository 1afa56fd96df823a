"""geometry.json: a scanner's geometry, as calibrated from balls. docs/balls.md describes each key."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from hdrcore.errors import InputError
from hdrcore.io.scanfile import Count, Number, Positive
from hdrcore.io.text import read_text

FORMAT = 1
_KIND = "hdrcore geometry"
Slant = Annotated[Number, Field(gt=-45, lt=45)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Values(_Strict):
    """The keys of `[geometry]` that a calibration supplies."""

    source_to_axis: Positive
    source_to_detector: Positive
    axis_offset: Number
    row_offset: Number
    axis_tilt: Number
    detector_slant: Slant
    detector_lean: Slant


KEYS = tuple(Values.model_fields)


class Panel(_Strict):
    """The images that the values hold for. `shape` and `pixel` are (rows, columns), after turning them."""

    shape: tuple[Count, Count]
    pixel: tuple[Positive, Positive]
    rotate_images: Literal[0, 90, 180, 270]
    mirror_images: bool = Field(strict=True)


class GeometryFile(_Strict):
    """A calibration. `stated` is what its scan claimed, and `warnings` are repeated wherever it is used."""

    detector: Panel
    geometry: Values
    stated: Values
    uncertainty: dict[str, Number]
    warnings: list[str]

    def write(self, path: Path) -> None:
        """Write the calibration as JSON."""
        content = {"kind": _KIND, "format": FORMAT} | self.model_dump(mode="json")
        path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_geometry(path: Path) -> GeometryFile:
    """Read and check a geometry.json."""
    text = read_text(path)
    try:
        content = json.loads(text, object_pairs_hook=_once_each)
        kind = content.pop("kind", None) if isinstance(content, dict) else None
        if kind == "hdrcore calibration":
            raise ValueError("it calibrates beam hardening, and belongs under [part]")
        if kind != _KIND:
            raise ValueError("it is another kind of file than calibrate --balls writes")
        if type(version := content.pop("format", None)) not in (int, float) or not version >= 1:
            raise ValueError("its format is missing, or no version number")
        if version > FORMAT:
            raise ValueError(f"format {version} is newer than this hdrcore, which reads up to {FORMAT}")
        stored = GeometryFile.model_validate(content)
        if stored.geometry.source_to_detector < stored.geometry.source_to_axis:
            raise ValueError("source_to_detector is less than source_to_axis")
        return stored
    except ValidationError as error:
        fault = error.errors()[0]
        cause = f"{'.'.join(map(str, fault['loc']))}: {fault['msg'].replace('Input should', 'it should')}"
    except (ValueError, RecursionError) as error:
        cause = str(error)
    raise InputError(f"{path}: cannot be read as a calibration of the geometry: {cause}")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"{key} is given twice")
        table[key] = value
    return table
