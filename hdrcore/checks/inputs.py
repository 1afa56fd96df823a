"""Whether a scan's files stayed as they were while it was reconstructed."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from hdrcore.verdict import Check

Stamp = tuple[int, int] | None


def stamps_of(files: Iterable[Path]) -> dict[Path, Stamp]:
    """Return each file's size and time of change; None for one that is gone."""
    stamps: dict[Path, Stamp] = {}
    for file in files:
        try:
            status = file.stat()
            stamps[file] = status.st_size, status.st_mtime_ns
        except OSError:
            stamps[file] = None
    return stamps


def check_inputs(before: Mapping[Path, Stamp]) -> Check:
    """Judge the files by their stamps, which were taken `before` anything was read."""
    changed = [file for file, stamp in stamps_of(before).items() if stamp != before[file]]
    if not changed:
        return Check("inputs", 0)
    others = f" and {len(changed) - 1} more files" if len(changed) > 1 else ""
    advice = f"{changed[0].name}{others} changed during the run, so the volume may mix two scans; reconstruct it again"
    return Check("inputs", len(changed), "bad", advice)
