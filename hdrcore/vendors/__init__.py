"""Scanners' own headers, as scan files. docs/vendors.md says what is read, and which signs are unverified."""

from pathlib import Path
from typing import Any

from hdrcore.errors import InputError
from hdrcore.io.series import locate
from hdrcore.vendors import nikon, skyscan, waygate
from hdrcore.vendors.header import Header, Ini

_READERS = {".xtekct": nikon.read, ".pca": waygate.read, ".log": skyscan.read}
_REFUSED = {".xtekhelixct": "a Nikon helical scan", ".xteklaminoct": "a Nikon laminography scan"}


def is_header(path: Path) -> bool:
    """Whether a file is named like a vendor's header."""
    return path.suffix.lower() in _READERS | _REFUSED


def read_header(path: Path) -> Header:
    """Read a vendor's header."""
    if kind := _REFUSED.get(path.suffix.lower()):
        raise InputError(f"{path}: {kind} is not supported as a header; describe it in a scan file")
    return _READERS[path.suffix.lower()](Ini(path))


def headers_in(folder: Path) -> list[Path]:
    """Return a folder's headers of scans; those of reconstructions only where there is no other."""
    found = [path for path in sorted(folder.iterdir()) if is_header(path) and path.name[0] != "." and path.is_file()]
    found = [path for path in found if path.suffix.lower() != ".log" or skyscan.recognises(path)]
    return [path for path in found if not path.stem.lower().endswith(("_rec", "_recon"))] or found


def expand(data: dict[str, Any], path: Path) -> dict[int, Header]:
    """Fill a scan file's tables in from the headers that its exposures name, and return those by exposure.

    What the scan file says itself comes first.
    """
    headers: dict[int, Header] = {}
    exposures, stated = data.get("exposure"), data.get("geometry", {})
    for number, table in enumerate(exposures if isinstance(exposures, list) and isinstance(stated, dict) else []):
        name = table.get("images") if isinstance(table, dict) else None
        if not isinstance(name, str) or not is_header(Path(name)):
            continue
        header = headers[number] = read_header(locate(name, path.parent))
        first = next(iter(headers.values()))
        for key in ("source_to_axis", "source_to_detector", "pixel"):
            ours, theirs = header.geometry[key], first.geometry[key]
            if key not in stated and not Header.agree(ours, theirs):
                raise InputError(f"{header.path}: {key} is {ours}, but {theirs} in {first.path}; they cannot be fused")
        own = {} if "angles" in stated else {"angles": header.angles}
        exposures[number] = own | header.exposure | table  # type: ignore[index]
        data["geometry"] = first.geometry | stated
    return headers
