"""What a folder holds: series of images, vendors' headers, lists of angles, and whatever else looks like data."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images import open_images
from hdrcore.io.series import NUMBER, RARER_SUFFIXES, RAW_SUFFIXES, SUFFIXES, find_files, order_series
from hdrcore.vendors import headers_in

_KV = re.compile(r"(?<![\d.])(\d{2,4}(?:[.,]\d)?)[ _-]?kvp?(?![a-z])|(?<![a-z])kvp?[ _=-]?(\d{2,4}(?:\.\d)?)(?!\d)")
_SETTING = re.compile(r"\d+(?:[.,]\d+)?[ _-]?(?:[muµ]a|ms|mas|w)(?![a-z])")  # Such a number does not count images.
KINDS = {
    "dark": r"dark|black|dunkel|(?<![a-z])(offsets?|df|di)(?![a-z])",
    "flat": r"flat|white|bright|open.?beam|(?<![a-z])(gains?|air|ff|io|hell|refs?)(?![a-z])",
}
_IMAGES = (*SUFFIXES, *RARER_SUFFIXES, *RAW_SUFFIXES)
_UNREAD = (".jpg", ".jpeg", ".jp2", ".edf", ".mrc", ".fits", ".mat", ".npz", ".vol", ".nrrd", ".xrm", ".txm", ".zip")
_LARGE = 1 << 20  # bytes from which any file looks like data
_DEPTH = 4  # levels of folders that are searched
_MOST_REFERENCES = 8  # A longer series of images may be views, whatever its name says.
_LEAST_SPAN = 10  # degrees; numbers in names that span less are not taken for angles
_MOST_SPAN = 3600  # degrees; nor are those that span more than ten turns


@dataclass(eq=False)
class Group:
    """Image files that differ only in the numbers that count them. `name` has # in place of those."""

    folder: Path
    files: list[Path]
    name: str
    kind: str = "views"

    @cached_property
    def kv(self) -> float | None:
        """The voltage in its name."""
        found = _KV.findall(self.name.lower())
        return float("".join(found[0]).replace(",", ".")) if found else None

    @cached_property
    def pattern(self) -> str:
        """The plainest pattern that matches these files and no others."""
        if len(self.files) == 1:
            return self.files[0].relative_to(self.folder).as_posix()
        starred = self.name.replace("#", "*")
        return starred if find_files(starred, self.folder, _IMAGES) == sorted(self.files) else self.name

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Images, rows and columns. The last two are absent if a file does not say, and all if it cannot be read."""
        if self.files[0].suffix.lower() in RAW_SUFFIXES:
            return (len(self.files),)
        try:
            pages, *size = open_images(self.files[0]).shape
            count = len(self.files) if pages == 1 else sum(open_images(file).shape[0] for file in self.files)
            return count, *size
        except InputError:
            return (len(self.files),) if len(self.files) > 1 else ()

    @cached_property
    def times(self) -> list[float]:
        """When each file was written."""
        return [file.stat().st_mtime for file in self.files]

    def named_angles(self) -> np.ndarray | None:
        """Return the angles in the views' names, if a number there is marked as one, or has decimals."""
        if len(self.files) < 3 or self.shape[0] != len(self.files):
            return None
        names = [file.stem.lower() for file in order_series(self.files).files]
        for column in zip(*(re.finditer(NUMBER, name) for name in names), strict=False):
            angles = _as_angles(column)
            if angles is not None:
                return angles
        return None


def _as_angles(numbers: tuple[re.Match[str], ...]) -> np.ndarray | None:
    """Return the numbers at one place in each view's name, if they look like angles in degrees."""
    values = np.array([float(number[0].replace(",", ".")) for number in numbers])
    name = numbers[0].string
    start, end = numbers[0].span()
    marked_before = re.search(r"(ang(le)?|theta|deg|rot)[ _=-]?$", name[:start])
    marked_after = re.match(r"[ _]?(deg|°|grad)", name[end:])
    has_decimals = any(re.search("[.,]", number[0]) for number in numbers)
    if not (marked_before or marked_after or has_decimals):
        return None
    if len(set(values)) <= len(values) / 2 or not _LEAST_SPAN <= np.ptp(values) <= _MOST_SPAN:
        return None
    minus_is_a_dash = values.max() <= 0 and name[start] == "-" and values[0] > values[-1]
    return -values if minus_is_a_dash else values


@dataclass
class Contents:
    """A folder's contents. `unread` says what looks like data, and is none of the others."""

    groups: list[Group] = field(default_factory=list)
    headers: list[Path] = field(default_factory=list)
    angle_files: list[Path] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)


def contents_of(folder: Path) -> Contents:
    """Look through a folder and those in it."""
    contents = Contents()
    images = defaultdict(list)
    unreadable = defaultdict(list)
    for path in _walk(folder, contents):
        suffix = path.suffix.lower()
        if suffix in _IMAGES:
            images[path.parent, _counters(path.stem)[0], path.suffix].append(path)
        elif re.search(r"ang|theta|winkel", path.name.lower()) and suffix in (".txt", ".csv", ".ang"):
            contents.angle_files.append(path)
        elif suffix in _UNREAD or path.stat().st_size > _LARGE:
            unreadable[path.parent, suffix].append(path.relative_to(folder))
    for (parent, stem, suffix), files in images.items():
        for name, series in _split(stem, files):
            contents.groups.append(Group(folder, series, (parent / (name + suffix)).relative_to(folder).as_posix()))
    for first, *rest in unreadable.values():
        more = f" and {len(rest)} more of its kind" if rest else ""
        contents.unread.append(f"{first.as_posix()}{more}: in no format of images that hdrcore reads")
    _tell_kinds(contents.groups)
    return contents


def _walk(folder: Path, contents: Contents) -> Iterator[Path]:
    """Yield every visible file but the headers. Those, and the folders that are passed over, go into `contents`."""
    for root, children, names in os.walk(folder):
        here = Path(root)
        children[:] = _to_search(folder, here, children, contents)
        headers = [path for path in headers_in(here) if not path.stem.lower().endswith("_rec")]
        contents.headers += headers
        for name in sorted(names):
            path = here / name
            if name[0] != "." and path.is_file() and path not in headers:
                yield path


def _to_search(folder: Path, here: Path, children: list[str], contents: Contents) -> list[str]:
    """Return the folders in `here` that are to be searched, and note in `contents` why others are not."""
    place = here.relative_to(folder)
    searched = []
    for child in sorted(children):
        if child[0] == "." or child == "__MACOSX":
            continue
        if (here / child / "report.json").exists():
            contents.unread.append(f"{(place / child).as_posix()}/ holds a result")
        elif len(place.parts) >= _DEPTH or (here / child).is_symlink():
            contents.unread.append(f"{(place / child).as_posix()}/ is a link, or lies too deep, and was not searched")
        else:
            searched.append(child)
    return searched


def _counters(stem: str) -> tuple[str, list[str]]:
    """Return a name with # for each number that may count images, and those numbers."""
    masked = stem.lower()
    for setting in (_KV, _SETTING):
        masked = setting.sub(lambda match: "x" * len(match[0]), masked)
    spans = [match.span() for match in re.finditer(NUMBER, masked)] if len(masked) == len(stem) else []
    ends = [0, *(end for span in spans for end in span), len(stem)]
    return "#".join(stem[a:b] for a, b in zip(ends[::2], ends[1::2], strict=True)), [stem[a:b] for a, b in spans]


def _split(name: str, files: list[Path]) -> Iterator[tuple[str, list[Path]]]:
    """Divide files into series by the numbers that many of them share, and put those numbers back into the name."""
    numbers = [_counters(file.stem)[1] for file in files]
    distinct = [len(set(column)) for column in zip(*numbers, strict=True)]
    counting = [count > len(files) / 2 or count == max(distinct) for count in distinct]
    groups = defaultdict(list)
    for file, in_name in zip(files, numbers, strict=True):
        fill = iter("#" if counts else number for number, counts in zip(in_name, counting, strict=True))
        groups[re.sub("#", lambda _, fill=fill: next(fill, "#"), name)].append(file)  # type: ignore[misc]
    yield from groups.items()


def _tell_kinds(groups: list[Group]) -> None:
    """Mark each group as views, flats or darks."""
    for group in groups:
        group.kind = _kind_by_name(group.name)
    longest = max(groups, key=lambda group: len(group.files), default=None)
    if not longest or len(longest.files) <= _MOST_REFERENCES:
        return
    if any(_may_be_views_for(group, longest) for group in groups):
        return
    for group in groups:
        if len(group.files) == len(longest.files):
            group.kind = "views"  # The part itself is called a "flat bracket" or the like.


def _kind_by_name(name: str) -> str:
    # The file's own name says more than its folder's, as in flats/dark_1.tif.
    for part in reversed(name.lower().split("/")):
        for kind, words in KINDS.items():
            if re.search(words, part):
                return kind
    return "views"


def _may_be_views_for(group: Group, flats: Group) -> bool:
    """Whether a group has the columns of the flats, and many views: as files, as pages, or as a sinogram's rows."""
    if group.kind != "views" or not group.shape or group.shape[2:] != flats.shape[2:]:
        return False
    is_sinogram = group.shape[0] == 1 and group.shape[1:2] != flats.shape[1:2]
    return group.shape[0] > _MOST_REFERENCES or is_sinogram
