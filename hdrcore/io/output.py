"""Output folders that never hold half a result, and that replace an earlier one only on request."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hdrcore.errors import OutputError
from hdrcore.io.text import reason

REPORT = "report.json"
REPORT_FORMAT = 1


@contextmanager
def staged(out: Path, names: Iterable[str], overwrite: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose content moves into `out` if all goes well, the report last.

    `names` are what the work will write, so that a clash is refused before the work is done. Other files
    in `out` are left alone, but for those that a replaced report lists. No file of `inputs` is ever replaced.
    """
    inputs = {folder.resolve() / path.name for path in inputs for folder in [path.parent]}
    made = not out.exists()
    try:
        _check(out, names, overwrite, inputs)
        out.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=out))
        try:
            yield scratch
            _publish(scratch, out, overwrite, inputs)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            if made:
                with suppress(OSError):
                    out.rmdir()
    except OSError as error:
        raise OutputError(f"{out}: cannot be written: {reason(error)}") from error


def write_report(folder: Path, report: dict[str, Any], name: str = REPORT) -> dict[str, Any]:
    """Write `report.json` with its format and a list of the files beside it, and return what it holds."""
    files = sorted(path.name for path in folder.iterdir() if path.name[0] != "." and path.name != name)
    report = {"format": REPORT_FORMAT, **report, "files": files}
    (folder / name).write_text(json.dumps(report, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    return report


def _check(out: Path, names: Iterable[str], overwrite: bool, inputs: set[Path]) -> None:
    if out.exists() and not out.is_dir():
        raise OutputError(f"{out}: is a file, but a folder is needed")
    for name in names:
        if not (out / name).exists():
            continue
        if _holds(out / name, inputs):
            raise OutputError(f"{out / name}: is an input of this run; choose another output folder")
        if not overwrite:
            raise OutputError(f"{out / name}: exists already; pass --overwrite to replace it, or choose another folder")


def _holds(path: Path, inputs: set[Path]) -> bool:
    path = path.parent.resolve() / path.name
    return path in inputs or (path.is_dir() and any(path in file.parents for file in inputs))


def _publish(scratch: Path, out: Path, overwrite: bool, inputs: set[Path]) -> None:
    names = sorted((path.name for path in scratch.iterdir()), key=lambda name: name == REPORT)
    _check(out, names, overwrite, inputs)
    stale = [REPORT, *_listed(out)] if REPORT in names else []
    attic = Path(tempfile.mkdtemp(dir=scratch))
    for name in dict.fromkeys([*stale, *names]):
        if (out / name).exists() and not _holds(out / name, inputs):
            (out / name).replace(attic / name)
    for name in names:
        (scratch / name).replace(out / name)


def _listed(out: Path) -> list[str]:
    """Return the pictures of an earlier result, which would mislead beside a new one."""
    try:
        listed = json.loads((out / REPORT).read_text(encoding="utf-8"))["files"]
        return [path.name for path in out.glob("*.png") if path.name in listed]
    except (OSError, ValueError, KeyError, TypeError):
        return []
