"""From a caller's geometry and arrays to an open scan, with the tables that its scan file would have had."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrcore.arrays import VIEWS, Sliced, as_sliceable, kind_of
from hdrcore.detector.exposure import OpenExposure, Timed
from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.checks import numbers
from hdrcore.geometry.orbits import beam_of, departs, orbit_of, stood_upright
from hdrcore.io.scanfile import ExposureTable, check_scan
from hdrcore.meshes.mesh import Mesh
from hdrcore.pipeline.opening.scan import OpenScan

if TYPE_CHECKING:
    from hdrcore.pipeline.scan import Exposure

IN_MEMORY = Path("Scan")
"""What errors call a scan that has no file."""

NUMBERS = ("kv", "saturation", "max_line_integral", "table_shift")
"""The arguments of an exposure that are single numbers."""

_DIGITS = 9  # Lengths and angles come back from vectors with errors far under this decimal place.
_REFERENCES = ("flat", "flat_after", "dark", "dark_after")


class Upright:
    """A caller's views, turned and mirrored so that they stand upright and are seen from the source."""

    def __init__(self, views: Sliced, quarters: int, mirror: bool) -> None:
        count, rows, columns = views.shape
        self.shape = (count, columns, rows) if quarters % 2 else views.shape
        self._views = views
        self._quarters = quarters
        self._mirror = mirror

    def __getitem__(self, view: int) -> np.ndarray:
        return self.turned(self._views[view])

    def turned(self, image: np.ndarray) -> np.ndarray:
        """Return any image of this detector, upright."""
        return np.rot90(image, self._quarters)[:, :: -1 if self._mirror else 1]


def open_arrays(
    geometry: Geometry, exposures: Sequence["Exposure"], mounts: Mapping[str, Any], refine: bool
) -> OpenScan:
    """Check a caller's arrays against their geometry, without reading them."""
    upright, quarters, mirror = stood_upright(geometry)
    keys, angles, departures = orbit_of(upright)
    plain = not departs(departures, beam_of(keys, upright.detector, angles))
    keys = _as_stated(keys, upright.detector[0]) | {"rotate_images": 90 * quarters, "mirror_images": mirror}
    nominal_axis = {key: keys[key] for key in ("axis_offset", "axis_tilt")}
    if not plain:
        keys["vectors"] = "given"
    elif refine:
        # Each mount has an axis of its own, and those are refined in place of the offset.
        keys |= {"axis_tilt": "auto"} if mounts else {"axis_offset": "auto", "axis_tilt": "auto"}

    tables = {
        "geometry": keys | {"refine": refine, "angles": angles.round(_DIGITS).tolist(), "angle_unit": "degrees"},
        "exposure": [_table_of(exposure) for exposure in exposures],
        "mount": _mount_tables(mounts),
    }
    scan = OpenScan(IN_MEMORY, check_scan(tables, IN_MEMORY), nominal_axis=nominal_axis)
    if not plain:
        if scan.is_multiscan or mounts or any(exposure.angles is not None for exposure in exposures):
            raise InputError(
                "with table_shift, mounts or an exposure's own angles, the geometry must be a plain circle"
            )
        scan.departures = departures

    for number, (exposure, table) in enumerate(zip(exposures, scan.file.exposure, strict=True), 1):
        name = f"exposure {number}" + (f" ({table.kv:g} kV)" if table.kv else "")
        own = angles.round(_DIGITS) if exposure.angles is None else numbers(f"{name}: angles", exposure.angles)
        if own.ndim != 1 or len(own) < 2 or not np.ptp(own):
            raise InputError(f"{name}: its angles must be a list of two or more different numbers")
        scan.angles.append(own)
        _add_exposure(scan, name, exposure, table, (len(own), *geometry.detector))
    return scan


def with_part(scan: OpenScan, part: dict[str, Any], cad_unit: str) -> OpenScan:
    """Return a scan with what a caller says of the part, in place of its `[part]`."""
    model = part.pop("cad") if isinstance(part["cad"], Mesh) else None
    table = {key: _plain(value) for key, value in part.items() if value is not None}
    for key in table.keys() & {"cad", "calibration"}:
        if not isinstance(part[key], str | PathLike):
            expected = "a hdrcore.Mesh or a path" if key == "cad" else "a path"
            raise InputError(f"{key} must be {expected}, not {kind_of(part[key])}")
        table[key] = str(Path(part[key]).absolute())
    if "cad" in table:
        table["cad_unit"] = cad_unit
    checked = check_scan(scan.file.tables() | {"part": table}, scan.path).part
    return replace(scan, file=scan.file.model_copy(update={"part": checked}), model=model)


def _as_stated(keys: dict[str, Any], rows: int) -> dict[str, Any]:
    """Return an orbit's keys as a user would have typed them. A slant of 0 is left open, and so may be fitted."""
    stated = {key: value if key == "beam" else np.round(value, _DIGITS).tolist() for key, value in keys.items()}
    if rows == 1:
        stated.setdefault("beam", "fan")
    return {key: value for key, value in stated.items() if value or not key.startswith("detector_")}


def _table_of(exposure: "Exposure") -> dict[str, Any]:
    """Return an exposure's table, with a word in place of each array, so that the scan file's rules check it."""
    table = {key: _plain(getattr(exposure, key)) for key in ("values", *NUMBERS)}
    table["images"] = "array"
    table["weights"] = None if exposure.weights is None else "array"
    for key in _REFERENCES:
        value = getattr(exposure, key)
        table[key] = _plain(value) if value is None or isinstance(value, int | float | np.generic) else "array"
    return {key: value for key, value in table.items() if value is not None}


def _mount_tables(mounts: Mapping[str, Any]) -> list[dict[str, Any]]:
    try:
        return [{"name": name, "axis_at": _plain(at), "radius": _plain(r)} for name, (at, r) in mounts.items()]
    except (AttributeError, TypeError, ValueError):
        raise InputError("mounts must be a dict of {name: (axis_at, radius)}") from None


def _add_exposure(
    scan: OpenScan, name: str, exposure: "Exposure", table: ExposureTable, shape: tuple[int, int, int]
) -> None:
    stated = scan.file.geometry

    def views(what: str, data: Any) -> Upright:
        scan.arrays.append(Sliced(data, shape, f"{name}: {what}", VIEWS, flat_axis=1))
        return Upright(scan.arrays[-1], stated.rotate_images // 90, stated.mirror_images)

    def reference(key: str) -> Timed | None:
        levels = {}
        for time, own in enumerate((key, f"{key}_after")):
            if getattr(table, own) == "array":
                levels[time] = images.turned(_mean_image(getattr(exposure, own), shape[1:], f"{name}: {own}")).copy()
            elif getattr(table, own) is not None:
                levels[time] = getattr(table, own)
        return Timed(tuple(levels), tuple(levels.values())) if levels else None

    images = views("images", exposure.images)
    weights = None if exposure.weights is None else views("weights", exposure.weights)
    scan.exposures.append(OpenExposure.of(name, images, table, reference("flat"), reference("dark"), weights))


def _mean_image(data: Any, detector: tuple[int, ...], what: str) -> np.ndarray:
    """Return a flat or a dark as one float32 image. Of a detector with one row, `[repeat, column]` are repeats."""
    axes = "[row, column] or [repeat, row, column]"
    data = as_sliceable(data, what, axes)
    shape = tuple(data.shape)
    rows, columns = detector
    if shape == detector or (rows == 1 and shape == (columns,)):
        return np.asarray(data[:], np.float32).reshape(detector)
    if not shape or not shape[0] or not (shape[1:] == detector or (rows == 1 and shape[1:] == (columns,))):
        raise InputError(f"{what}: the shape is {shape}, but it should be {axes}, of {rows} x {columns} pixels")
    total = np.zeros(detector)
    for repeat in range(shape[0]):
        total += np.asarray(data[repeat])
    return (total / shape[0]).astype(np.float32)


def _plain(value: Any) -> Any:
    """Return NumPy's numbers and tuples as the types that a TOML file gives."""
    if isinstance(value, np.generic):
        return value.item()
    return list(value) if isinstance(value, tuple) else value
