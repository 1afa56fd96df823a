"""Writing a scan file from what a folder holds."""

import re
import textwrap
from contextlib import suppress
from pathlib import Path

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images import open_images
from hdrcore.io.output import staged
from hdrcore.io.scanfile import BLANK, FORMAT, inline
from hdrcore.io.series import RAW_SUFFIXES, SUFFIXES
from hdrcore.pipeline.opening.scan import describe_angles
from hdrcore.pipeline.tools.folders import Contents, Group, contents_of
from hdrcore.vendors import read_header

_AFTER = re.compile(r"after|nach|(?<![a-z])(post|end|last)")
_BEFORE = re.compile(r"before|(?<![a-z])(pre|vor|start|begin|first)")
_ABSENT = {"flat": "air is estimated from the images", "dark": "it is taken as 0"}
_FEWEST = 8  # views; a shorter series is rather one of previews
_MOST_LINE_INTEGRAL = 50  # Images with larger values are taken for counts.


def init(folder: Path, overwrite: bool) -> tuple[Path, int, list[str]]:
    """Write `folder/scan.toml`. Return it, the number of blanks that the user must fill in, and what was left out."""
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder")
    contents = contents_of(folder)
    used: set[Path] = set()
    lines = [
        "# A scan file for hdrcore. Lengths are in mm, angles in degrees; paths start at this file.",
        f"format = {FORMAT}",
    ]
    if contents.headers:
        lines += _from_headers(folder, contents.headers, used)
    else:
        lines += _from_images(folder, contents, used)
    warnings = [f"left out: {item}" for item in _left_out(folder, contents, used)]
    if warnings:
        lines += ["", *("# " + re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in warnings)]
    text = "\n".join(lines) + "\n"
    with staged(folder, ["scan.toml"], overwrite) as scratch:
        (scratch / "scan.toml").write_text(text, encoding="utf-8", errors="replace")
    return folder / "scan.toml", text.count("# FILL IN"), warnings


def _left_out(folder: Path, contents: Contents, used: set[Path]) -> list[str]:
    """Describe what looks like data, and is not in the scan file."""
    items = [_described(group) for group in contents.groups if not used.intersection(group.files)]
    if not contents.headers:
        items += [file.relative_to(folder).as_posix() for file in contents.angle_files if file not in used]
    return items + contents.unread


def _described(group: Group) -> str:
    """Return a group's pattern, with the number and size of its images."""
    if not group.shape:
        return f"{group.pattern} (cannot be read)"
    count, *size = group.shape
    noun = "images" if count > 1 else "image"
    pixels = f" of {size[0]} x {size[1]}" if size else ""
    return f"{group.pattern} ({count} {noun}{pixels})"


def _from_headers(folder: Path, paths: list[Path], used: set[Path]) -> list[str]:
    """Return the lines of a scan file with an exposure for each vendor's header. Add their files to `used`."""
    lines = []
    voltages = []
    assumed: set[str] = set()
    for path in paths:
        lines += [
            "",
            "[[exposure]]",
            f"images = {inline(path.relative_to(folder).as_posix())}  # gives the geometry too",
        ]
        with suppress(InputError):  # Its fault is named when the scan is opened.
            header = read_header(path)
            files = [
                *header.images,
                *(file for reference in (*header.flats, *header.darks) for file in reference.files),
            ]
            used.update(getattr(file, "path", file) for file in files)
            assumed |= header.assumed.keys()
            kv = header.exposure.get("kv") or Group(folder, [path], str(path.relative_to(folder))).kv
            voltages.append(kv)
            if kv and "kv" not in header.exposure:
                lines.append(f"kv = {kv:g}")
    if len(set(voltages)) < len(voltages):
        lines = [
            "",
            "# CHECK: these are fused as exposures of one part. If they are of several, scan each folder.",
            *lines,
        ]
    if "pixel" in assumed:
        lines = ["", "[geometry]", "# pixel = 0.001  # CHECK: the header has no pitch, so 1 mm is taken", *lines]
    return lines


def _from_images(folder: Path, contents: Contents, used: set[Path]) -> list[str]:
    """Return the lines of a scan file for bare images, with blanks for the geometry. Add their files to `used`."""
    scans = _exposures(contents.groups)
    if not scans:
        seen = [_described(group) for group in contents.groups] + contents.unread
        raise InputError(
            f"{folder}: holds no series of images ({', '.join(SUFFIXES)}, .bmp, .dcm) and no vendor's header"
            + (f"; it has {'; '.join(seen[:5])}" if seen else "")
        )
    angles = {scan: _angles(folder, scan, views, contents, used) for scan, views in scans.items()}
    shared = next(iter(angles.values()))
    lines = [
        "",
        "[geometry]",
        f'source_to_axis = "{BLANK}"  # FILL IN: from the focal spot to the rotation axis',
        f'source_to_detector = "{BLANK}"  # FILL IN: from the focal spot to the detector',
        f'pixel = "{BLANK}"  # FILL IN: the pitch of the saved images on the detector',
        shared,
        "# rotate_images = 90  # if the axis runs across the images",
    ]
    for scan, views in scans.items():
        used.update(scan.files)
        lines += ["", "[[exposure]]", f"images = {inline(scan.pattern)}  # {_views_comment(scan, views)}"]
        lines.append(f"kv = {scan.kv:g}" if scan.kv else "# kv = 100")
        if angles[scan] != shared:
            lines.append(angles[scan])
        lines += _flat_field_lines(scan, contents.groups, len(scans), used)
        if scan.files[0].suffix.lower() in RAW_SUFFIXES:
            lines.append(f'raw = {{ shape = "{BLANK}", type = "uint16" }}  # FILL IN: [rows, columns]')
    return lines


def _views_comment(scan: Group, views: int) -> str:
    if scan.shape[0] == 1 and views > 1:
        return f"a sinogram of {views} views"
    return f"{views} views" if views else "a stack"


def _flat_field_lines(scan: Group, groups: list[Group], scans: int, used: set[Path]) -> list[str]:
    """Return the lines for an exposure's flats and darks, or the one that says that it needs none."""
    lines = [line for kind in _ABSENT for line in _references(scan, kind, groups, scans, used)]
    if all(line[0] == "#" for line in lines) and _are_line_integrals(scan):
        return ['values = "line-integrals"  # CHECK: the part reads higher than its surroundings']
    return lines


def _exposures(groups: list[Group]) -> dict[Group, int]:
    """Return the groups that are exposures, each with its number of views; 0 if that is not known."""
    candidates = [group for group in groups if group.kind == "views" and group.shape]
    if not candidates:
        return {}
    main = max(candidates, key=lambda group: (group.shape[0], group.files[0].stat().st_size))
    single_images = [group for group in candidates if group.shape[0] == 1]
    if main.shape[0] < _FEWEST and single_images:
        main, views = _sinograms(single_images)
    else:
        views = {group: group.shape[0] for group in candidates if group.shape[1:] == main.shape[1:]}
    return _without_short_series(views, main)


def _sinograms(images: list[Group]) -> tuple[Group, dict[Group, int]]:
    """Return the single image that is likeliest a sinogram, and all that are like it, each with its number of rows."""
    main = max(images, key=lambda group: (group.files[0].suffix.lower() != ".png", group.files[0].stat().st_size))
    views = {}
    for group in images:
        alike = group.shape[2:] == main.shape[2:] and group.files[0].suffix == main.files[0].suffix
        rows = group.shape[1] if len(group.shape) > 1 else 0
        if alike and (rows >= _FEWEST or not rows):
            views[group] = rows
    return main, views


def _without_short_series(views: dict[Group, int], main: Group) -> dict[Group, int]:
    """Drop series with at most half the longest one's views, unless they have a voltage of their own. Sort by kV."""
    longest = max(views.values(), default=0)
    kept = []
    for group, count in views.items():
        other_voltage = group.kv not in (None, main.kv)
        if count > longest / 2 or not longest or (count >= _FEWEST and other_voltage):
            kept.append(group)
    return {group: views[group] for group in sorted(kept, key=lambda group: (group.kv or 0, group.name))}


def _angles(folder: Path, scan: Group, views: int, contents: Contents, used: set[Path]) -> str:
    """Return the line that gives an exposure's angles: from a list beside it, from its names, or as a guess."""
    lists = contents.angle_files
    if len(lists) > 1:
        lists = [file for file in lists if file.parent == scan.files[0].parent]
    if len(lists) == 1:
        used.add(lists[0])
        return f"angles = {inline(lists[0].relative_to(folder).as_posix())}"
    named = scan.named_angles()
    if named is not None:
        steps_or_list = describe_angles(named)
        text = inline(steps_or_list)
        if isinstance(steps_or_list, list):
            text = "\n    ".join(textwrap.wrap(text, 110))
        return f"angles = {text}  # CHECK: from the images' names"
    if not views:
        return f'angles = {{ start = 0, step = "{BLANK}" }}  # FILL IN: the degrees from one view to the next'
    repeats_first = views % 10 == 1 and views > 11  # as 361 or 1001 views do
    steps = views - 1 if repeats_first else views
    guess = f"angles = {{ start = 0, step = {360 / steps:.12g} }}  # CHECK: supposes {views} views over one turn"
    return f"{guess}, the last at 360" if repeats_first else guess


def _references(scan: Group, kind: str, groups: list[Group], scans: int, used: set[Path]) -> list[str]:
    """Return the lines that name an exposure's flats or darks, from before it and from after."""
    fitting = [
        group for group in groups if group.kind == kind and group.shape and group.shape[2:] in (scan.shape[2:], ())
    ]
    candidates = _beside(scan, fitting, shared=kind == "dark" or scans == 1)
    chosen = _pair_around(scan, candidates) or _before_and_after(scan, candidates)
    lines = []
    for key, group in zip((kind, f"{kind}_after"), chosen, strict=False):
        used.update(group.files)
        lines.append(f"{key} = {inline(group.pattern)}")
    return lines or [f"# no {kind} was found, so {_ABSENT[kind]}"]


def _pair_around(scan: Group, candidates: list[Group]) -> list[Group]:
    """Split a lone series of two images, if one was taken before the views and one after. Else return nothing."""
    if len(candidates) != 1 or len(candidates[0].files) != 2 or candidates[0].shape[0] != 2:
        return []
    first, second = (Group(scan.folder, [file], file.name) for file in candidates[0].files)
    named_as_by_tescan = re.match(r"(io|di)_?\d", first.name.lower())
    if named_as_by_tescan or (_is_after(second, scan) and _is_after(scan, first)):
        return [first, second]
    return []


def _before_and_after(scan: Group, candidates: list[Group]) -> list[Group]:
    """Return at most one series from before the views and one from after: by their names, or else by their times."""
    after = [group for group in candidates if _AFTER.search(_distinct_words(group, scan))]
    if not after:
        unmarked = [group for group in candidates if not _BEFORE.search(_distinct_words(group, scan))]
        after = [group for group in unmarked if _is_after(group, scan)]
    before = [group for group in candidates if group not in after]
    return before[:1] + after[:1]


def _distinct_words(group: Group, scan: Group) -> str:
    """Return a group's name without the words that the views' has too."""
    common = set(re.findall("[a-z]+", scan.name.lower()))
    return " ".join(
        word
        for word in re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", group.name).lower())
        if word not in common
    )


def _is_after(group: Group, scan: Group) -> bool:
    return min(group.times) > max(scan.times)


def _beside(scan: Group, candidates: list[Group], shared: bool) -> list[Group]:
    """Return the flats or darks of the same voltage or folder; or those for all, if they may be `shared`."""
    if same_voltage := _of_voltage(candidates, scan.kv):
        return same_voltage
    unmarked = [group for group in candidates if not group.kv]
    same_folder = [group for group in unmarked if scan.files[0].parent in group.files[0].parents]
    if shared:
        return same_folder or unmarked
    return same_folder if "/" in scan.name else []


def _of_voltage(groups: list[Group], kv: float | None) -> list[Group]:
    """Return the groups whose names give a voltage: first those that say "kV", then those with the bare number."""
    if not kv:
        return []
    with_unit = [group for group in groups if group.kv == kv]
    bare = [group for group in groups if not group.kv and re.search(rf"(?<!\d){kv:g}(?!\d)", group.pattern)]
    return with_unit + bare


def _are_line_integrals(scan: Group) -> bool:
    """Whether the images are small floats that are higher in the middle than at both sides."""
    with suppress(InputError):
        image = open_images(scan.files[0]).read(0)
        if image.dtype.kind == "f" and np.nanmax(image) < _MOST_LINE_INTEGRAL:
            left, *middle, right = (np.nanmean(part) for part in np.array_split(image, min(8, image.shape[1]), axis=1))
            return bool(middle and np.mean(middle) > (left + right) / 2)
    return False
