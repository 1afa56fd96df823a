"""Output folders that never hold half a result, and that replace an earlier one only on request."""

import errno
import json
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hdrcore.errors import OutputError
from hdrcore.io.text import reason
from hdrcore.threads import Workers

REPORT = "report.json"
MESH_REPORT = "mesh.json"
PAGE = "report.html"
REPORT_FORMAT = 1
WORK = ".unfinished"
"""The folder, within an output folder, of a run that can be resumed."""

_SYNCING = 8  # threads; they only wait, and the file system joins their commits


@contextmanager
def staged(out: Path, names: Iterable[str], overwrite: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose content moves into `out` if all goes well, the report last.

    `names` are what the work will write, so that a clash is refused before the work is done. Other files
    in `out` are left alone, but for those that a replaced report lists. No file of `inputs` is ever replaced.
    """
    protected = _in_resolved_folders(list(inputs))
    try:
        made = not out.exists()
        _check(out, names, overwrite, protected)
        out.mkdir(parents=True, exist_ok=True)
        try:
            with _locked(out), _scratch_folder(out) as scratch:
                yield scratch
                _publish(scratch, out, overwrite, protected)
        finally:
            if made:
                with suppress(OSError):
                    out.rmdir()
    except OSError as error:
        if error.errno is None:  # Not the system's, but raised by a progress callback.
            raise
        resume = "; the same command resumes the run" if os.path.isdir(out / WORK) else ""  # noqa: PTH112
        raise OutputError(f"{out}: cannot be written: {reason(error)}{resume}") from error


def _in_resolved_folders(paths: list[Path]) -> set[Path]:
    """Return some files' paths with their folders resolved. Many share a folder, so each is resolved once."""
    resolved = {folder: folder.resolve() for folder in {path.parent for path in paths}}
    return {resolved[path.parent] / path.name for path in paths}


@contextmanager
def _scratch_folder(out: Path) -> Iterator[Path]:
    """Yield a new hidden folder in `out`, and remove it afterwards. Those that killed runs have left go first."""
    for leftover in out.glob(".partial-*"):
        shutil.rmtree(leftover, ignore_errors=True)
    scratch = out.absolute() / f".partial-{uuid.uuid4().hex[:8]}"
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system lets go of the lock however the process ends."""
    path = out / ".lock"
    with path.open("ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            ours = os.path.samestat(os.fstat(file.fileno()), path.stat())
        except OSError as error:
            ours = error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # This file system has no locks.
        if not ours:
            raise OutputError(f"{out}: another run is writing to this folder")
        try:
            yield
        finally:
            if sys.platform == "win32":  # There, an open file cannot be removed.
                file.close()
            with suppress(OSError):
                path.unlink()


def write_report(folder: Path, report: dict[str, Any], name: str = REPORT) -> dict[str, Any]:
    """Write `report.json` with its format and a list of the files beside it, and return what it holds."""
    files = sorted(path.name for path in folder.iterdir() if path.name[0] != "." and path.name != name)
    report = {"format": REPORT_FORMAT, **report, "files": files}
    (folder / name).write_text(json.dumps(report, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    return report


def _check(out: Path, names: Iterable[str], overwrite: bool, inputs: set[Path]) -> None:
    """Refuse names that would replace an input, or an earlier result without `overwrite`."""
    if out.exists() and not out.is_dir():
        raise OutputError(f"{out}: is a file, but a folder is needed")
    for name in names:
        if not (out / name).exists():
            continue
        if _holds(out / name, inputs):
            raise OutputError(f"{out / name}: is an input of this run; choose another output folder")
        if not overwrite and not (name == PAGE and _is_own_page(out / name)):
            raise OutputError(f"{out / name}: exists already; pass --overwrite to replace it, or choose another folder")


def _is_own_page(path: Path) -> bool:
    """Whether hdrcore wrote a page. It only shows what other files hold, and `mesh` extends that of `reconstruct`."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b'<meta name="generator" content="hdrcore">' in file.read(200)


def _holds(path: Path, inputs: set[Path]) -> bool:
    """Whether a path is one of the inputs, or a folder with one in it."""
    path = path.parent.resolve() / path.name
    return path in inputs or (path.is_dir() and any(path in file.parents for file in inputs))


def _publish(scratch: Path, out: Path, overwrite: bool, inputs: set[Path]) -> None:
    """Move what is replaced or outdated out of `out`, and then the new files in, the reports last."""
    names = sorted((path.name for path in scratch.iterdir()), key=lambda name: name in (REPORT, MESH_REPORT))
    _check(out, names, overwrite, inputs)
    stale = _outdated_by(names, scratch, out)
    _sync(scratch)
    attic = Path(tempfile.mkdtemp(dir=scratch))
    for name in dict.fromkeys([*stale, *names]):
        if (out / name).exists() and not _holds(out / name, inputs):
            (out / name).replace(attic / name)
    for name in names:
        (scratch / name).replace(out / name)
    _flush(out)


def _outdated_by(names: list[str], scratch: Path, out: Path) -> list[str]:
    """Return the files of earlier results that would mislead beside new ones. A new volume outdates its inspection."""
    has_volume = "preview.png" in names or any(scratch.glob("*/preview.png"))
    stale = [REPORT, *_listed(out, volumes=has_volume)] if REPORT in names else []
    if MESH_REPORT in names or (REPORT in names and has_volume):
        stale += [MESH_REPORT, *_listed(out, volumes=True, report=MESH_REPORT)]
    return stale


def _sync(folder: Path) -> None:
    """Put all that a folder holds on the disk, so that a power cut cannot leave a result's name on an empty file."""
    Workers(_SYNCING).map(_flush, [*folder.rglob("*"), folder])


def _flush(path: Path) -> None:
    if path.is_dir() and sys.platform == "win32":  # which cannot open a folder, and journals its names
        return
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # Some network file systems cannot.
            raise
    finally:
        os.close(handle)


def _listed(out: Path, volumes: bool, report: str = REPORT) -> list[str]:
    """Return an earlier result's pictures, which would mislead beside a new one; and perhaps its volume and surface."""
    patterns = ["*.png", PAGE]
    if volumes:
        patterns += ["volume*", "density*", "atomic_number*", "unseen.tif", "*.stl", "*.ply", "*.csv"]
    try:
        listed = json.loads((out / report).read_text(encoding="utf-8"))["files"]
        return [path.name for pattern in patterns for path in out.glob(pattern) if path.name in listed]
    except (OSError, ValueError, KeyError, TypeError):
        return []
