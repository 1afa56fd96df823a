"""Checking the settings, before any work is done."""

from dataclasses import replace
from os import PathLike

from hdrcore.errors import InputError, check_choice
from hdrcore.fusion.links import METHODS as FUSIONS
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.checks import sizes
from hdrcore.hardening.response import MODELS
from hdrcore.io.volumes import NAMES, prepare_format
from hdrcore.iterative.iteration import Stopping
from hdrcore.pipeline.settings import Settings
from hdrcore.reconstruction.filtering import WINDOWS

# The settings that only some methods take.
_METHOD_SETTINGS = {
    "fdk": {"filter", "preview", "direct"},
    "art": {"iterations", "stop", "relaxation"},
    "sart": {"iterations", "stop", "relaxation"},
    "cgls": {"iterations", "stop"},
    "bayes": {"iterations", "stop", "strength", "prior"},
    "hull": {"iterations", "relaxation"},
    "hull-voxel": {"strength"},
}


def checked(settings: Settings) -> Settings:
    """Return the settings with `bin` and `skip` in one form, or raise an `InputError`."""
    if isinstance(settings.out, Geometry):
        raise InputError("the geometry belongs to the scan; write hdrcore.Scan(geometry, hdrcore.Exposure(images))")
    for name in ("out", "calibration"):
        if not isinstance(path := getattr(settings, name), str | PathLike | None):
            raise InputError(f"{name} must be a path, not a {type(path).__name__}")
    check_choice("method", settings.method, _METHOD_SETTINGS)
    check_choice("fusion method", settings.fusion, FUSIONS)
    check_choice("hardening curve", settings.hardening, (*MODELS, "none"))
    check_choice("filter", settings.filter or "ramp", WINDOWS)
    check_choice("prior", settings.prior or "none", ("none", "support", "mean"))
    check_choice("format", settings.format, NAMES)
    prepare_format(settings.format)
    chosen_grid(settings, Grid((1, 1, 1), 1 if settings.voxel is None else settings.voxel))
    Stopping(settings.iterations, settings.stop or "residual")
    for value, most in ((settings.strength, 1e6), (settings.relaxation, 2)):
        if not (value is None or 0 < value < most):
            raise InputError("strength must be positive, and relaxation between 0 and 2")
    _refuse_settings_of_other_methods(settings)
    names = [settings.skip] if isinstance(settings.skip, str) else settings.skip
    return replace(settings, bin=sizes("bin", settings.bin)[0], skip=tuple(name.replace("-", "_") for name in names))


def _refuse_settings_of_other_methods(settings: Settings) -> None:
    for name in set().union(*_METHOD_SETTINGS.values()) - _METHOD_SETTINGS[settings.method]:
        value = getattr(settings, name)
        if value is not None and value is not False:
            methods = ", ".join(method for method, names in _METHOD_SETTINGS.items() if name in names)
            raise InputError(f"{name} is a setting of {methods}, not of {settings.method}")


def chosen_grid(settings: Settings, default: Grid) -> Grid:
    """Return `default`, with the shape and centre that were asked for."""
    shape = default.shape if settings.shape is None else settings.shape
    grid = Grid(shape, default.voxel, default.centre if settings.centre is None else settings.centre)
    return Grid((1, *grid.shape[1:]), grid.voxel, grid.centre) if settings.preview else grid
