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
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5")
DICOM_SUFFIXES = (".dcm", ".dicom", ".diconde", ".ima")
SUFFIXES = (".tif", ".tiff", ".png", ".npy", ".raw")
RARER_SUFFIXES = (".bmp", *DICOM_SUFFIXES, *HDF5_SUFFIXES)
"""These count only where a pattern matches none of the others, beside which they are previews or results."""

NUMBER = r"(?:(?<![a-zA-Z\d])-)?\d+(?:[.,]\d+)?"
"""In a file's name."""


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


def split_dataset(name: str) -> tuple[str, str | None]:
    """Part "scan.h5:/entry/data" into the file and its dataset."""
    found = re.fullmatch(rf"(.+?(?:{'|'.join(map(re.escape, HDF5_SUFFIXES))}))(?:::?|#)/?(.+)", name, re.IGNORECASE)
    return (found[1], "/" + found[2]) if found else (name, None)


def find_files(pattern: str, folder: Path, suffixes: Sequence[str] = SUFFIXES) -> list[Path]:
    """Return the image files that a file name, folder or pattern stands for. *, ? and # are wild."""
    path = locate(pattern, folder)
    try:
        if path.is_file():
            return [path]
        found = list(path.iterdir()) if path.is_dir() else _matches(pattern.replace("\\", "/"), folder)
        found = [f for f in found if not f.name.startswith(".") and f.is_file()]
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    for kinds in (suffixes, RARER_SUFFIXES):
        if files := [f for f in found if f.suffix.lower() in kinds]:
            return sorted(files)
    raise InputError(f"{path}: no images found (looked for {', '.join([*suffixes, '.bmp', '.dcm', '.h5'])})")


def _matches(pattern: str, folder: Path) -> list[Path]:
    """Match literally, then with brackets as character classes, then in any letter case, then with # as a number."""
    literal = pattern.replace("[", "[[]")
    stem, dot, suffix = literal.rpartition(".")
    for form in (
        stem + dot + _in_any_case(suffix) if dot else literal,
        unicodedata.normalize("NFD", literal),
        pattern,
        literal[:2] + _in_any_case(literal[2:]),
    ):
        if names := glob.glob(form, root_dir=folder):  # noqa: PTH207 (Path.glob takes no absolute pattern)
            return [folder / name for name in names]
    home, slash, name = pattern.rpartition("/")
    if "#" not in name:
        return []
    wild = {"#": NUMBER, "*": ".*", "?": "."}
    exact = re.compile("".join(wild.get(c) or re.escape(c) for c in re.sub("#+", "#", name)), re.IGNORECASE)
    return [file for file in _matches(home + slash + "*", folder) if exact.fullmatch(file.name)]


def _in_any_case(pattern: str) -> str:
    return re.sub("[a-zA-Z]", lambda letter: f"[{letter[0].lower()}{letter[0].upper()}]", pattern)


def order_series(files: Sequence[Path]) -> Series:
    """Pick the files that share one name but for its numbers, and order them by number."""
    groups = defaultdict(list)
    for file in files:
        groups[re.sub(NUMBER, "", file.stem.lower()), file.suffix.lower()[:4]].append(file)
    main, *rest = sorted(groups.values(), key=len, reverse=True)
    if rest and 2 * len(rest[0]) > len(main):
        raise InputError(
            f"{main[0].parent}: holds more than one series ({main[0].name}, {rest[0][0].name}); "
            "give a pattern that matches only the views"
        )
    others = sorted(file for group in rest for file in group)
    if len(main) == 1:
        return Series(main, others, [])
    for number in (NUMBER, r"\d+", r"-?\d+(?:\.\d+)?"):
        if counters := _counters(main, number):
            index = min(counters, key=np.ptp)
            return Series([main[k] for k in np.argsort(index)], others, gaps_in(np.sort(index)))
    raise InputError(
        f"{main[0].parent}: the numbers in {main[0].name} ... {main[-1].name} repeat, so these are not one series; "
        "give a pattern that matches only one"
    )


def _counters(files: Sequence[Path], number: str) -> list[np.ndarray]:
    """Return each run of numbers in the files' names that differs in every file. `number` is a regular expression."""
    fields = [re.findall(number, f"{file.parent.name}/{file.stem}") for file in files]
    if len({len(row) for row in fields}) > 1:
        return []
    table = np.array([[float(field.replace(",", ".")) for field in row] for row in fields])
    counters = []
    for column in table.T:
        # A point after the same number in all names is a dot, and a minus before all numbers is a dash.
        if len(np.unique(column)) == len(files) and np.ptp(column) >= 1:
            counters.append(-column if column.max() <= 0 else column)
    return counters


def gaps_in(numbers: np.ndarray) -> list[int]:
    """Return the first few numbers that an evenly stepped series of whole numbers lacks."""
    steps = np.diff(numbers)
    step = steps.min()
    if (numbers % 1).any() or (steps % step).any() or np.median(steps) > step:
        return []
    gaps = [range(int(low + step), int(low + gap), int(step)) for low, gap in zip(numbers, steps, strict=False)]
    return [number for gap in gaps for number in gap[:10]][:10]
