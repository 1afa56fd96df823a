"""Writing a scan file from what a folder holds."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from hdrcore.errors import InputError
from hdrcore.io.images import ImageFile
from hdrcore.io.output import staged
from hdrcore.io.scanfile import BLANK, FORMAT, inline
from hdrcore.io.series import SUFFIXES
from hdrcore.vendors import headers_in

_KV = re.compile(r"(?<![\d.])(\d{2,4}(?:[.,]\d)?)[ _-]?kvp?(?![a-z])|(?<![a-z])kvp?[ _=-]?(\d{2,4}(?:\.\d)?)(?!\d)")
_KINDS = {
    "dark": r"dark|black|dunkel|(?<![a-z])(offsets?|df|di)(?![a-z])",
    "flat": r"flat|white|bright|open.?beam|(?<![a-z])(gains?|air|ff|io|hell|refs?)(?![a-z])",
}
_DEPTH = 3


@dataclass
class _Group:
    """Image files that differ only in their last number."""

    files: list[Path]
    pattern: str
    kind: str
    kv: float | None


def init(folder: Path, overwrite: bool) -> tuple[Path, int]:
    """Write `folder/scan.toml`, and return it with the number of blanks that the user must fill in."""
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder")
    groups, headers, texts = _survey(folder)
    lines = [
        "# A scan file for hdrcore. Lengths are in mm, angles in degrees; paths start at this file.",
        f"format = {FORMAT}",
    ]
    if headers:
        for header in headers:
            lines += [
                "",
                "[[exposure]]",
                f"images = {inline(header.relative_to(folder).as_posix())}  # gives the geometry too",
            ]
    else:
        lines += _tables(folder, groups, texts)
    text = "\n".join(lines) + "\n"
    with staged(folder, ["scan.toml"], overwrite) as scratch:
        (scratch / "scan.toml").write_text(text, encoding="utf-8")
    return folder / "scan.toml", text.count("# FILL IN")


def _survey(folder: Path) -> tuple[list[_Group], list[Path], list[Path]]:
    """Return the groups of images, the vendors' headers, and the text files that may list angles."""
    found, headers, texts = defaultdict(list), [], []
    for root, children, names in os.walk(folder):
        here = Path(root)
        deep = len(here.relative_to(folder).parts) >= _DEPTH
        children[:] = (
            [] if deep else sorted(c for c in children if c[0] not in "._" and not (here / c / "report.json").exists())
        )
        headers += [header for header in headers_in(here) if not header.stem.lower().endswith("_rec")]
        for path in (here / name for name in sorted(names) if name[0] != "."):
            if path.suffix.lower() in SUFFIXES:
                # The last number that is no voltage counts the images.
                masked = _KV.sub(lambda match: "x" * len(match[0]), path.stem.lower())
                last = re.search(r"\d+(\.\d+)?(?=\D*$)", masked)
                stem = path.stem[: last.start()] + "*" + path.stem[last.end() :] if last else path.stem
                found[(here / (stem + path.suffix)).relative_to(folder).as_posix()].append(path)
            elif re.search(r"ang|theta|winkel", path.name.lower()) and path.suffix.lower() in (".txt", ".csv", ".ang"):
                texts.append(path)
    groups, longest = [], max(map(len, found.values()), default=0)
    plain = any(
        len(files) > 8 and not re.search("|".join(_KINDS.values()), pattern.lower()) for pattern, files in found.items()
    )
    for pattern, files in found.items():
        kind = next((kind for kind, words in _KINDS.items() if re.search(words, pattern.lower())), "views")
        if len(files) == longest > 8 and not plain:
            kind = "views"  # The part itself is called a "flat bracket" or the like.
        kv = [float((before or after).replace(",", ".")) for before, after in _KV.findall(pattern.lower())]
        name = files[0].relative_to(folder).as_posix() if len(files) == 1 else pattern
        groups.append(_Group(files, name, kind, kv[0] if kv else None))
    return groups, headers, texts


def _tables(folder: Path, groups: list[_Group], texts: list[Path]) -> list[str]:
    counts = {group.pattern: _count(group) for group in groups if group.kind == "views"}
    most = max(counts.values(), default=0)
    scans = sorted(
        (g for g in groups if counts.get(g.pattern, 0) > max(1, most / 2)), key=lambda g: (g.kv or 0, g.pattern)
    )
    if not scans:
        raise InputError(f"{folder}: holds no series of images ({', '.join(SUFFIXES)}) and no vendor's header")
    views = counts[scans[0].pattern]
    repeat = views % 10 == 1 and views > 11
    angles = f"{{ start = 0, step = {360 / (views - repeat):.12g} }}  # CHECK: supposes {views} views over one turn"
    if len(texts) == 1:
        angles = inline(texts[0].relative_to(folder).as_posix())
    lines = [
        "",
        "[geometry]",
        f'source_to_axis = "{BLANK}"  # FILL IN: from the focal spot to the rotation axis',
        f'source_to_detector = "{BLANK}"  # FILL IN: from the focal spot to the detector',
        f'pixel = "{BLANK}"  # FILL IN: the pitch of the saved images on the detector',
        f"angles = {angles}" + ", the last at 360" * (repeat and len(texts) != 1),
        "# rotate_images = 90  # if the axis runs across the images",
    ]
    for scan in scans:
        lines += ["", "[[exposure]]", f"images = {inline(scan.pattern)}  # {counts[scan.pattern]} views"]
        lines.append(f"kv = {scan.kv:g}" if scan.kv else "# kv = 100")
        for kind, absent in (("flat", "air is estimated from the images"), ("dark", "it is taken as 0")):
            match = _beside(
                scan, [group for group in groups if group.kind == kind], shared=kind == "dark" or len(scans) == 1
            )
            lines.append(f"{kind} = {inline(match.pattern)}" if match else f"# no {kind} was found, so {absent}")
        if scan.files[0].suffix.lower() == ".raw":
            lines.append(f'raw = {{ shape = "{BLANK}", type = "uint16" }}  # FILL IN: [rows, columns]')
    return lines


def _count(group: _Group) -> int:
    if len(group.files) > 1 or group.files[0].suffix.lower() == ".raw":
        return len(group.files)
    try:
        return ImageFile(group.files[0]).shape[0]
    except InputError:
        return 0


def _beside(scan: _Group, candidates: list[_Group], shared: bool) -> _Group | None:
    """Return the flat or dark of the same voltage or folder; or one for all, if it may be `shared`."""
    home = scan.files[0].parent
    same = [
        group
        for group in candidates
        if scan.kv
        and (group.kv == scan.kv or (re.search(rf"(?<!\d){scan.kv:g}(?!\d)", group.pattern) and not group.kv))
    ]
    near = [
        group
        for group in candidates
        if not group.kv and home in group.files[0].parents and (shared or "/" in scan.pattern)
    ]
    return next(iter(same or near or [group for group in candidates if shared and not group.kv]), None)
