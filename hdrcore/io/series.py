"""Finding image files, and putting a numbered series in order."""

import glob
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.text import reason

RAW_SUFFIXES = (".raw", ".bin", ".dat", ".img")
SUFFIXES = (".tif", ".tiff", ".png", ".npy", ".raw")


class Series(NamedTuple):
    """Numbered files in order, the files that are not of the series, and the numbers that it skips."""

    files: list[Path]
    others: list[Path]
    missing: list[int]


def locate(name: str, folder: Path) -> Path:
    """Return the path that a scan file in `folder` means, whichever slashes and accents it uses."""
    plain = name.replace("\\", "/")
    for form in (name, plain, unicodedata.normalize("NFD", plain)):
        try:
            if (folder / form).exists():
                return folder / form
        except (OSError, ValueError):
            break
    return folder / plain


def find_files(pattern: str, folder: Path, suffixes: Sequence[str] = SUFFIXES) -> list[Path]:
    """Return the image files that a file name, folder or pattern stands for. Only * and ? are wild."""
    path = locate(pattern, folder)
    try:
        if path.is_file():
            return [path]
        found = list(path.iterdir()) if path.is_dir() else _matches(pattern.replace("\\", "/"), folder)
        files = [f for f in found if f.suffix.lower() in suffixes and not f.name.startswith(".") and f.is_file()]
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    if not files:
        raise InputError(f"{path}: no images found (looked for {', '.join(suffixes)})")
    return sorted(files)


def _matches(pattern: str, folder: Path) -> list[Path]:
    """Match literally, then with brackets as character classes, then in any letter case."""
    literal = pattern.replace("[", "[[]")
    any_case = re.sub("[a-zA-Z]", lambda m: f"[{m[0].lower()}{m[0].upper()}]", literal[2:])
    stem, dot, suffix = literal.rpartition(".")
    any_suffix = stem + dot + re.sub("[a-zA-Z]", lambda m: f"[{m[0].lower()}{m[0].upper()}]", suffix)
    for form in (
        any_suffix if dot else literal,
        unicodedata.normalize("NFD", literal),
        pattern,
        literal[:2] + any_case,
    ):
        if names := glob.glob(form, root_dir=folder):  # noqa: PTH207 (Path.glob takes no absolute pattern)
            return [folder / name for name in names]
    return []


def order_series(files: Sequence[Path]) -> Series:
    """Pick the files that share one name but for its numbers, and order them by number."""
    groups = defaultdict(list)
    for file in files:
        groups[re.sub(r"(?<![a-z\d])-(?=\d)|\d+(\.\d+)?", "", file.stem.lower()), file.suffix.lower()[:4]].append(file)
    main, *rest = sorted(groups.values(), key=len, reverse=True)
    if rest and 2 * len(rest[0]) > len(main):
        raise InputError(
            f"{main[0].parent}: holds more than one series ({main[0].name}, {rest[0][0].name}); "
            "give a pattern that matches only the views"
        )
    others = sorted(file for group in rest for file in group)
    if len(main) == 1:
        return Series(main, others, [])
    for number in (r"\d+", r"\d+(?:\.\d+)?", r"-?\d+(?:\.\d+)?"):
        fields = [re.findall(number, f"{file.parent.name}/{file.stem}") for file in main]
        if len({len(row) for row in fields}) > 1:
            continue
        columns = [c for c in np.array(fields, float).T if len(np.unique(c)) == len(main)]
        if columns:
            index = min(columns, key=np.ptp)
            return Series([main[k] for k in np.argsort(index)], others, _missing(np.sort(index)))
    raise InputError(
        f"{main[0].parent}: the numbers in {main[0].name} ... {main[-1].name} repeat, so these are not one series; "
        "give a pattern that matches only one"
    )


def _missing(numbers: np.ndarray) -> list[int]:
    """Return the first few numbers that an evenly stepped series of whole numbers lacks."""
    steps = np.diff(numbers)
    step = steps.min()
    if (numbers % 1).any() or (steps % step).any() or np.median(steps) > step:
        return []
    gaps = [range(int(low + step), int(low + gap), int(step)) for low, gap in zip(numbers, steps, strict=False)]
    return [number for gap in gaps for number in gap[:10]][:10]
