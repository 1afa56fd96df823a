"""`hdrcore batch`: many scans with the same settings and limits, in one process."""

import glob
import json
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from hdrcore.errors import ClusterError, HdrcoreError, InputError, OutputError
from hdrcore.hardening.calibration import read_calibration
from hdrcore.io.features import read_features
from hdrcore.io.output import MESH_REPORT, REPORT, staged
from hdrcore.io.tables import write_table
from hdrcore.io.text import reason
from hdrcore.io.volumes import NAMES
from hdrcore.memory import budget, give_back
from hdrcore.pipeline.opening.arguments import checked
from hdrcore.pipeline.opening.part import read_part
from hdrcore.pipeline.reconstruct import reconstruct
from hdrcore.pipeline.scan import opened_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.pipeline.tools.inspect import inspect
from hdrcore.pipeline.tools.inspection import summary
from hdrcore.streaming.checkpoint import fingerprint
from hdrcore.streaming.cluster import connected
from hdrcore.vendors import headers_in

FORMAT = 1
TABLE = "parts.csv"
STAMP = "batch.json"

Row = dict[str, Any]


def run_batch(
    scans: Sequence[Path], settings: Settings, inspected: bool, features: Path | None, starting: Callable[[str], None]
) -> list[Row]:
    """Reconstruct each scan into a folder of its own, and perhaps inspect it. Write the table, and return its rows."""
    assert settings.out
    out = Path(settings.out)
    settings = checked(settings)
    _check_shared(settings, features, out)
    rows: list[Row] = []
    named = _named([scan for given in scans for scan in _scans_at(given, out)])
    with (
        staged(out, [], True) as scratch,
        connected(settings.scheduler, settings.client, settings.threads) as cluster,
    ):
        for number, (name, scan) in enumerate(named.items(), 1):
            starting(f"{name} ({number} of {len(named)})")
            for_scan = replace(settings, scan=scan, out=out / name, client=cluster, strict=False)
            rows += _run_or_report(name, for_scan, inspected or bool(features), features)
            give_back()
        columns = dict.fromkeys(["part", "verdict", *(key for row in rows for key in row if key != "note"), "note"])
        write_table(scratch / TABLE, list(columns), rows)
    return rows


def _check_shared(settings: Settings, features: Path | None, out: Path) -> None:
    """Check first what all scans share, since a fault there would fail each of them."""
    budget(settings.memory)
    if settings.calibration:
        read_calibration(Path(settings.calibration))
    if features:
        read_features(features)
    if (out / REPORT).exists():
        raise OutputError(f"{out}: holds a result of its own; choose another folder")


def _scans_at(path: Path, out: Path) -> list[Path]:
    """Return the scan at a path; or those of a pattern, or in a folder of scans."""
    if not path.exists():  # Not every shell expands patterns.
        return [Path(name) for name in sorted(glob.glob(str(path)))] or [path]  # noqa: PTH207
    if not path.is_dir() or (path / "scan.toml").exists():
        return [path]
    headers = headers_in(path)
    if len(headers) == 1:
        return [path]
    return headers or _scan_folders(path, out) or [path]


def _scan_folders(parent: Path, out: Path) -> list[Path]:
    """Return the folders in `parent` that are not results, if at least one of them holds a scan."""
    folders = [child for child in sorted(parent.iterdir()) if child.is_dir() and child.name[0] != "."]
    folders = [folder for folder in folders if folder.resolve() != out.resolve() and not (folder / REPORT).exists()]
    holds_scans = any((folder / "scan.toml").exists() or headers_in(folder) for folder in folders)
    return folders if holds_scans else []


def _named(scans: Sequence[Path]) -> dict[str, Path]:
    """Give each scan the last part of its path as a name; or as many parts as tell it from the others."""
    if not scans:
        raise InputError("SCANS is missing; see hdrcore batch --help")
    parts: dict[tuple[str, ...], Path] = {}
    for scan in scans:
        place = scan.resolve()
        short = _shortened(place)
        holder = parts.setdefault(short.parts[1:], scan)
        if holder.resolve() not in (place, short, short / "scan.toml"):  # Another scan has this name.
            parts[place.parts[1:]] = scan
    for length in range(1, 2 + max(map(len, parts))):
        names = {"-".join(words[-length:]): scan for words, scan in parts.items()}
        if len({name.casefold() for name in names} - {TABLE, ""}) == len(parts):
            return names
    raise InputError("some of the scans differ only in the letter case of their paths; rename them")


def _shortened(path: Path) -> Path:
    """Return a scan's path without what does not tell it from others: a suffix, or a file name that all scans have."""
    if path.name == "scan.toml" or path.suffix == ".txt":
        return path.parent
    return path.with_suffix("") if path.is_file() else path


def _run_or_report(name: str, settings: Settings, inspected: bool, features: Path | None) -> list[Row]:
    """Return a scan's rows, or one that says why it failed. Only the loss of the cluster stops the batch."""
    try:
        return _run(name, settings, inspected, features)
    except ClusterError:
        raise
    except Exception as error:  # Whatever is wrong with one scan, the others still count.
        cause = str(error) if isinstance(error, HdrcoreError) else f"{type(error).__name__}: {reason(error)}"
        return [{"part": name, "verdict": "error", "note": cause}]


def _run(name: str, settings: Settings, inspected: bool, features: Path | None) -> list[Row]:
    """Do what is missing of one scan's work, and return a row for each of its parts."""
    assert settings.out
    out = Path(settings.out)
    scan = opened_scan(settings.scan)
    read_part(scan, Path(settings.calibration) if settings.calibration else None)
    stamps = read_stamps(out)

    def step(key: str, report: str, digest: str, work: Callable[[], object], whole: bool = True) -> None:
        if stamps.get(key) == digest and (out / report).exists() and whole:
            return
        if (out / report).exists() and not settings.overwrite:
            raise OutputError(f"{out}: holds a result of other inputs or settings; pass --overwrite to replace it")
        work()
        stamps[key] = digest
        (out / STAMP).write_text(json.dumps({"format": FORMAT} | stamps), encoding="utf-8")

    digest = fingerprint(scan.inputs, [settings.choices(), settings.format, settings.maps], None)
    arguments = {field.name: getattr(settings, field.name) for field in fields(settings)}
    whole = (out / NAMES[settings.format]).exists() or any(out.glob(f"*/{NAMES[settings.format]}"))
    step("volume", REPORT, digest, lambda: reconstruct(**arguments), whole)
    report = _read(out / REPORT)
    if inspected:
        limits = features.read_bytes().hex() if features else None
        means = {key: arguments[key] for key in ("overwrite", "threads", "memory", "progress")}
        step(
            "mesh",
            MESH_REPORT,
            fingerprint([], [digest, limits], None),
            lambda: inspect(out, out=out, features=features, **means),
        )
    mounts = [mount["name"] for mount in report["fits"].get("mounts", ())] or [""]
    return [_row(f"{name}/{mount}".rstrip("/"), out / mount, inspected) for mount in mounts]


def _row(part: str, folder: Path, inspected: bool) -> Row:
    """Return the row for the part whose reports lie in `folder`. Its note lists the failed checks and limits."""
    report = _read(folder / REPORT)
    row = {"part": part, "verdict": report["verdict"]}
    failed = [check["name"] for check in report["checks"] if check["verdict"] != "good"]
    if inspected:
        inspection = _read(folder / MESH_REPORT)
        row = summary(part, inspection)
        limits = inspection["fits"].get("limits", ())
        failed += [f"{limit['name']}: {limit['quantity']}" for limit in limits if limit["passed"] is False]
    return row | {"note": ", ".join(failed)}


def read_stamps(folder: Path) -> dict[str, Any]:
    """Return the digests of what a folder's results were made from. Without any, nothing counts as done."""
    try:
        stamps = _read(folder / STAMP)
    except InputError:
        return {}
    return stamps if stamps.pop("format", None) == FORMAT else {}


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
