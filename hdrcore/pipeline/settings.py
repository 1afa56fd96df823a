"""What a user may choose for a reconstruction, checked before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from hdrcore.errors import InputError, check_choice
from hdrcore.fusion.links import METHODS as FUSIONS
from hdrcore.geometry import Grid
from hdrcore.geometry.checks import sizes
from hdrcore.hardening.response import MODELS
from hdrcore.io.pyramid import zarr_module
from hdrcore.io.volumes import NAMES
from hdrcore.reconstruction.filtering import WINDOWS
from hdrcore.reconstruction.iteration import Stopping

CORRECTIONS = ("bad_pixels", "rings", "flux_drift", "sense", "shifts", "tube_drift")

# The settings that only some methods take.
_OWN = {
    "fdk": {"filter", "preview"},
    "art": {"iterations", "stop", "relaxation"},
    "sart": {"iterations", "stop", "relaxation"},
    "cgls": {"iterations", "stop"},
    "bayes": {"iterations", "stop", "strength", "prior"},
    "hull": {"iterations", "relaxation"},
    "hull-voxel": {"strength"},
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct` that shape the result. None leaves a choice to the method or the data."""

    method: str = "fdk"
    shape: Sequence[int] | None = None
    voxel: float | None = None
    centre: Sequence[float] | None = None
    bin: int = 1
    preview: bool = False
    fusion: str = "curve"
    hardening: str = "monotone"
    filter: str | None = None
    iterations: int | None = None
    stop: str | None = None
    relaxation: float | None = None
    strength: float | None = None
    prior: str | None = None
    find_mounts: bool = False
    skip: Sequence[str] = ()
    format: str = "tiff"

    def __post_init__(self) -> None:
        check_choice("method", self.method, _OWN)
        check_choice("fusion method", self.fusion, FUSIONS)
        check_choice("hardening curve", self.hardening, (*MODELS, "none"))
        check_choice("filter", self.filter or "ramp", WINDOWS)
        Grid(
            (1, 1, 1) if self.shape is None else self.shape,
            1 if self.voxel is None else self.voxel,
            (0, 0, 0) if self.centre is None else self.centre,
        )
        check_choice("format", self.format, NAMES)
        if self.format == "zarr":
            zarr_module()
        object.__setattr__(
            self, "skip", tuple(n.replace("-", "_") for n in ([self.skip] if isinstance(self.skip, str) else self.skip))
        )
        for name in self.skip:
            check_choice("correction", name, (*CORRECTIONS, "all"))
        check_choice("prior", self.prior or "none", ("none", "support", "mean"))
        if not (self.strength is None or 0 < self.strength < 1e6) or not (
            self.relaxation is None or 0 < self.relaxation < 2
        ):
            raise InputError("strength must be positive, and relaxation between 0 and 2")
        object.__setattr__(self, "bin", sizes("bin", self.bin)[0])
        Stopping(self.iterations, self.stop or "residual")
        for name in set().union(*_OWN.values()) - _OWN[self.method]:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                takers = ", ".join(method for method, own in _OWN.items() if name in own)
                raise InputError(f"{name} is a setting of {takers}, not of {self.method}")

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Settings":
        """Pick the settings out of a function's arguments."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def corrects(self, name: str) -> bool:
        """Whether one of `CORRECTIONS` is to be made."""
        return not {name, "all"} & set(self.skip)

    def grid(self, default: Grid) -> Grid:
        """Return the grid: `default`, with the shape and centre that were asked for."""
        nz, ny, nx = default.shape if self.shape is None else self.shape
        return Grid(
            (1 if self.preview else nz, ny, nx), default.voxel, default.centre if self.centre is None else self.centre
        )
