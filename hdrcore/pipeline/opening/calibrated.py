"""A scan that names a geometry.json: what that supplies, and whether it suits the scan."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.geometryfile import KEYS, GeometryFile, read_geometry
from hdrcore.io.scanfile import BLANK, ScanFile, inline
from hdrcore.io.series import locate

_SAME = 1e-4  # Pitches and distances that differ by less than this share differ only in how they were rounded.


@dataclass(frozen=True)
class Calibrated:
    """A calibration in use, the keys that the scan file states itself, and the distances of a vendor's header."""

    path: Path
    stored: GeometryFile
    stated_keys: frozenset[str]
    header: dict[str, float]

    def suit(self, file: ScanFile, detector: tuple[int, int]) -> tuple[ScanFile, list[str]]:
        """Return the scan file with the offsets in its own pixels, and warnings. Refuse a scan of another kind."""
        self._check_same_setup(file, detector)
        rows, columns = self.stored.detector.shape
        values = self.stored.geometry.model_dump()
        values["row_offset"] *= detector[0] / rows
        values["axis_offset"] *= detector[1] / columns
        table = file.geometry.model_copy(update={key: values[key] for key in KEYS if key not in self.stated_keys})
        return file.model_copy(update={"geometry": table}), self._warnings(file, values)

    def _check_same_setup(self, file: ScanFile, detector: tuple[int, int]) -> None:
        """Refuse a scan whose layout, orientation of the images or detector area is not the calibration's."""
        if layout := other_layout(file):
            raise InputError(f"{self.path}: holds for one upright turntable in a cone beam, and not with {layout}")
        panel = self.stored.detector
        for key in ("rotate_images", "mirror_images"):
            now = getattr(file.geometry, key)
            then = getattr(panel, key)
            if now != then:
                raise InputError(f"{self.path}: was made with {key} = {inline(then)}, and not {inline(now)}")
        pixel = np.broadcast_to(file.geometry.pixel, 2)
        if not np.allclose(pixel * detector, np.multiply(panel.pixel, panel.shape), rtol=_SAME, atol=0):
            raise InputError(
                f"{self.path}: was made for {_spelt(panel.shape)} pixels of {_spelt(panel.pixel)} mm, but the scan has "
                f"{_spelt(detector)} of {_spelt(pixel)}; only another binning of the same area can share a calibration"
            )

    def _warnings(self, file: ScanFile, values: dict[str, float]) -> list[str]:
        """Return the calibration's own warnings, and where the scan file or the header departs from its `values`."""
        name = self.path.name
        warnings = [f"{name}: {text}" for text in self.stored.warnings]
        for key in KEYS:
            stated = getattr(file.geometry, key)
            if key in self.stated_keys and stated != values[key]:
                warnings.append(
                    f"the scan file's {key} = {stated} overrides the calibrated {values[key]:.6g} of {name}; "
                    "leave the key out to use that"
                )
        for key, now in self.header.items():
            then = getattr(self.stored.stated, key)
            if not np.isclose([then, values[key]], now, rtol=_SAME).any():
                warnings.append(
                    f"the header's {key} is {now:g}, but was {then:g} when {name} was made; "
                    "if the scanner has moved since, the calibration does not hold"
                )
        return warnings


def supply_geometry(data: dict[str, Any], stated: Any, path: Path) -> Calibrated | None:
    """Fill `[geometry]` in from the calibration that it names, over a header's values but under the `stated` ones."""
    name = stated.get("calibration") if isinstance(stated, dict) else None
    if not isinstance(name, str) or name in ("", BLANK):
        return None
    source = locate(name, path.parent)
    stored = read_geometry(source)
    header = {key: data["geometry"][key] for key in KEYS[:2] if key in data["geometry"] and key not in stated}
    data["geometry"] = data["geometry"] | stored.geometry.model_dump() | stated
    return Calibrated(source, stored, frozenset(stated), header)


def other_layout(file: ScanFile) -> str | None:
    """Name what makes a scan other than that of one upright turntable in a cone beam."""
    layouts = {
        f'beam = "{file.geometry.beam}"': file.geometry.beam != "cone",
        "axis_lean": file.geometry.axis_lean,
        "[[mount]]": file.mount,
        "table_shift": any(exposure.table_shift for exposure in file.exposure),
    }
    return next((name for name, present in layouts.items() if present), None)


def _spelt(pair: Any) -> str:
    return f"{pair[0]:g} x {pair[1]:g}"
