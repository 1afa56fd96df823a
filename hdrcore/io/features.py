"""The features file: what `inspect` is to fit, and the limits that a part must meet. See docs/inspecting.md."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from hdrcore.errors import InputError, suggest
from hdrcore.io.scanfile import Number, Positive, read_tables

FORMAT = 1


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] <= ends[1]:
        raise ValueError("the least must come first")
    return ends


Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(lambda text: text.strip())]
End = Annotated[float, Field(strict=True)]
Most = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0)]
Range = Annotated[tuple[End, End], AfterValidator(_ordered)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key.lower() not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggest(key, cls.model_fields)}")
        if len(lowered := {key.lower(): value for key, value in data.items()}) < len(data):
            raise ValueError("a key is given twice, in different letter cases")
        return lowered


class Feature(_Table):
    """A shape to fit."""

    name: Name
    shape: Annotated[Literal["sphere", "cylinder", "plane"], BeforeValidator(lambda text: str(text).strip().lower())]
    near: tuple[Number, Number, Number]
    within: Positive | None = None
    diameter: Range | None = None
    form: Most | None = None

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if self.shape == "plane" and self.diameter:
            raise ValueError("a plane has no diameter")
        return self


class Distance(_Table):
    """A distance between two features."""

    between: tuple[Name, Name]
    limits: Range | None = None


class Pores(_Table):
    """Limits on pores. Porosities are in percent."""

    diameter: Most | None = None
    depth: Most | None = None
    porosity: Most | None = None
    window: Positive | None = None
    window_porosity: Most | None = None


class Limits(_Table):
    """The least and the most of a map on the surface."""

    limits: Range


class Features(_Table):
    """A whole file."""

    format: Annotated[int, Field(strict=True, ge=1)] = FORMAT
    feature: Annotated[list[Feature], Field(max_length=1000)] = []
    distance: Annotated[list[Distance], Field(max_length=10_000)] = []
    pores: Pores = Pores()
    walls: Limits | None = None
    deviation: Limits | None = None

    @model_validator(mode="after")
    def _named(self) -> Self:
        names = [feature.name for feature in self.feature]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two features are called {twice[0]!r}")
        for distance in self.distance:
            if unknown := [name for name in distance.between if name not in names]:
                raise ValueError(f"a distance names {unknown[0]!r}, which is no feature; {suggest(unknown[0], names)}")
            if distance.between[0] == distance.between[1]:
                raise ValueError(f"a distance names {distance.between[0]!r} twice")
        return self


def read_features(path: Path) -> Features:
    """Read and check a features file, naming it and its first fault."""
    return _checked(read_tables(path), path)


def as_features(given: Any) -> Features:
    """Return the features that a caller gave: as a file, as its tables in a dict, or none."""
    if given is None:
        return Features()
    if isinstance(given, str | PathLike):
        return read_features(Path(given))
    if not isinstance(given, Mapping):
        raise InputError(f"features must be a dict or the path of a features file, not a {type(given).__name__}")
    return _checked(_as_read(given), "features")


def _as_read(value: Any) -> Any:
    """Return a caller's tables in the types that a TOML file gives."""
    if isinstance(value, Mapping):
        return {str(key): _as_read(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_read(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _checked(tables: dict[str, Any], path: Path | str) -> Features:
    if not tables.keys() - {"format"}:
        raise InputError(f"{path}: holds no features and no limits")
    if isinstance(version := tables.get("format"), int) and version > FORMAT:
        raise InputError(f"{path}: format {version} is newer than this hdrcore, which reads up to {FORMAT}")
    try:
        return Features.model_validate(tables)
    except ValidationError as error:
        fault = error.errors()[0]
        where = " ".join(str(part + 1) if isinstance(part, int) else part for part in fault["loc"])
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        cause = {"missing": "it is missing", "list_type": "write it in double brackets"}.get(fault["type"], cause)
        if fault["type"] in ("tuple_type", "too_long"):
            forms = {"near": "[x, y, z], with decimal points", "between": "two names in brackets"}
            cause = "expected " + forms.get(str(fault["loc"][-1]), "[least, most], with decimal points")
        raise InputError(f"{path}: {where + ': ' if where else ''}{cause}") from None
