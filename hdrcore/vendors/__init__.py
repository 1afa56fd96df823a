"""What scanners write. Each reader turns one kind into a `Header`; docs/vendors.md says how surely."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from hdrcore.errors import InputError
from hdrcore.io.series import HDF5_SUFFIXES
from hdrcore.io.text import reason
from hdrcore.vendors import diondo, exchange, nikon, north_star, rx, skyscan, tescan, waygate, zeiss
from hdrcore.vendors.header import Header

_BY_NAME = dict.fromkeys(tescan.NAMES, tescan.read) | dict.fromkeys(rx.NAMES, rx.read)
_BY_SUFFIX = {
    ".xtekct": nikon.read,
    ".pca": waygate.read,
    ".log": skyscan.read,
    ".txrm": zeiss.read,
    ".xml": diondo.read,
    ".nsipro": north_star.read,
} | dict.fromkeys(HDF5_SUFFIXES, exchange.read)
_RECOGNISES: dict[Callable[[Path], Header], Callable[[Path], bool]] = {  # for suffixes that other programs use too
    skyscan.read: skyscan.recognises,
    diondo.read: diondo.recognises,
    exchange.read: exchange.recognises,
}
_REFUSED = {".xtekhelixct": "a Nikon helical scan", ".xteklaminoct": "a Nikon laminography scan"}
_NO_SCANS = ("_rec", "_recon", "_drift", "_warmupa", "_warmupb")


def is_header(path: Path) -> bool:
    """Whether a file is named like a vendor's header."""
    return _reader(path) is not None or path.suffix.lower() in _REFUSED


def read_header(path: Path) -> Header:
    """Read a vendor's header."""
    if (read := _reader(path)) is None:
        kind = _REFUSED[path.suffix.lower()]
        raise InputError(f"{path}: {kind} is not supported as a header; describe it in a scan file")
    try:
        path.stat()
        return read(path)
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {reason(error)}") from None


def headers_in(folder: Path) -> list[Path]:
    """Return a folder's headers, one for each scan; those of reconstructions only where there is no other."""
    named = [path for path in sorted(folder.iterdir()) if is_header(path) and path.name[0] != "." and path.is_file()]
    headers = [path for path in named if _recognised(path)]
    for names in (tescan.NAMES, rx.NAMES):  # Each of these reads the others with it.
        headers = _only_first_of(names, headers)
    # A plain HDF5 file beside another header may be one of its parts.
    headers = [path for path in headers if path.suffix.lower() not in HDF5_SUFFIXES[:3]] or headers
    return [path for path in headers if not path.stem.lower().endswith(_NO_SCANS)] or headers


def _only_first_of(names: tuple[str, ...], headers: list[Path]) -> list[Path]:
    """Of the headers that have one of `names`, keep the one whose name comes first there. Keep all others."""
    together = [path for path in headers if path.name.lower() in names]
    together.sort(key=lambda path: names.index(path.name.lower()))
    return [path for path in headers if path not in together[1:]]


def _reader(path: Path) -> Callable[[Path], Header] | None:
    return _BY_NAME.get(path.name.lower()) or _BY_SUFFIX.get(path.suffix.lower())


def _recognised(path: Path) -> bool:
    read = _reader(path)
    with suppress(InputError, OSError):  # A damaged file counts, so that its fault is named.
        return read not in _RECOGNISES or _RECOGNISES[read](path)
    return True
