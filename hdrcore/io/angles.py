"""Lists of angles, of shifts and of vectors, in text files."""

import re
from pathlib import Path

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images.source import check_count, reading
from hdrcore.io.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_ANGLE_TITLE = re.compile(r"angle|theta|deg|rotpos|winkel|°", re.IGNORECASE)
_ASTRA = [vector + axis for vector in ("src", "d", "u", "v") for axis in "xyz"]
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", '"': None, "'": None})
_TURN_IN_RADIANS = 7  # A full turn is 6.28, so angles that span less than this may be radians.
_FEW_VIEWS = 8  # So few views may well span only a few degrees.
_LARGEST_COORDINATE = 1e9  # mm; anything larger is a fault in the file
_NUMERIC_SHARE = 0.8  # A line with more numbers than this share of its cells is no title.


def look_like_radians(angles: np.ndarray) -> bool:
    """Whether angles without a unit are many, and span too little to be degrees."""
    return bool(np.ptp(angles) < _TURN_IN_RADIANS and len(angles) > _FEW_VIEWS)


def read_angles(path: Path, below: str = "") -> np.ndarray:
    """Return the angles in a text file: one a line, all on one line, or a column of a table.

    In a table, the column is the one titled as an angle, or the one beside a column that counts the views.
    Lines down to one that holds the word `below` are passed over.
    """
    table, titles, body = read_table(path, "an angle", below)
    angles = table[0] if len(table) == 1 else table[:, _column(path, table, titles)]
    if not np.isfinite(angles).all():
        number, line = body[min(int(np.isfinite(angles).argmin()), len(body) - 1)]
        raise InputError(f"{path}, line {number}: {line[:40]!r} is not an angle")
    return angles


def read_shifts(path: Path) -> np.ndarray:
    """Return `[view, (across, down)]` from a table of those two columns, perhaps after one that counts the views."""
    table, _, body = read_table(path, "a shift")
    table = table[:, np.isfinite(table).any(axis=0)]
    if len(table) > 2 and _counts_views(table[:, 0]):
        table = table[:, 1:]
    if table.shape[1] != 2:
        raise InputError(f"{path}: needs two columns, across and down, after any that counts the views from row to row")
    known = np.isfinite(table).all(axis=1)
    if not known.all():
        number, line = body[known.argmin()]
        raise InputError(f"{path}, line {number}: {line[:40]!r} is no pair of shifts")
    return table


def read_vectors(path: Path) -> np.ndarray:
    """Return `[view, 12]` in ASTRA's order, from a table or an .npy. Its six columns for one slice are filled up."""
    body: list[tuple[int, str]] = []
    if path.suffix.lower() == ".npy":
        with reading(path, "a table"):
            table = np.load(path, mmap_mode="r")
            check_count(path, len(table))
            table = np.array(table, float).reshape(len(table), -1) if table[0].size <= 13 else np.zeros((1, 0))
    else:
        table, titles, body = read_table(path, "a vector")
        table = _in_astra_order(table, titles)
    if table.shape[1] in (7, 13) and _counts_views(table[:, 0]):
        table = table[:, 1:]
    if table.shape[1] not in (6, 12):
        raise InputError(
            f"{path}: has {table.shape[1]} columns of numbers; it needs twelve: x, y and z of the source, of the "
            "detector's centre, of the step to the next column, and of that to the next row"
        )
    known = (np.abs(table) < _LARGEST_COORDINATE).all(axis=1)
    if not known.all():
        where = f"line {body[known.argmin()][0]}" if body else f"row {known.argmin()}"
        raise InputError(f"{path}, {where}: holds what is not a usable number")
    check_count(path, len(table))
    if table.shape[1] == 12:
        return table
    vectors = np.zeros((len(table), 4, 3))
    vectors[:, :3, :2] = table.reshape(-1, 3, 2)
    vectors[:, 3, 2] = -np.hypot(*table[:, 4:].T)  # The one row is as high as a pixel is wide.
    return vectors.reshape(-1, 12)


def _in_astra_order(table: np.ndarray, titles: list[str]) -> np.ndarray:
    """Return the columns that hold numbers. If they have ASTRA's titles, they are put in its order."""
    names = [re.sub("[^a-z]", "", title.lower()) for title in titles]
    if len(names) == table.shape[1] and set(_ASTRA) <= set(names):
        table = table[:, [names.index(name) for name in _ASTRA]]
    return table[:, np.isfinite(table).any(axis=0)]


def _counts_views(column: np.ndarray) -> bool:
    return bool((np.diff(column) == 1).all())


def read_table(path: Path, item: str, below: str = "") -> tuple[np.ndarray, list[str], list[tuple[int, str]]]:
    """Return a text file's numbers, with NaN for other words; the titles above them; and their numbered lines.

    `item` says what a line holds, for messages: "an angle", for example.
    """
    lines = _numbered_lines(path, below)
    first = next((k for k, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise InputError(f"{path}: holds no {item.split()[1]}s")
    body = lines[first:]
    commas = _commas_separate(path, [line.strip(",") for _, line in body])
    rows: list[list[float]] = []
    for number, line in body:
        cells = _cells(re.sub(r"°|\bdeg\b", "", line), commas)
        values = [float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan for cell in cells]
        if not np.isfinite(values).any() or (rows and len(values) != len(rows[0])):
            raise InputError(f"{path}, line {number}: {line[:40]!r} is not {item} like those above it")
        rows.append(values)
    titles = _cells(lines[first - 1][1], commas, titles=True) if first else []
    return np.array(rows), titles, body


def _numbered_lines(path: Path, below: str) -> list[tuple[int, str]]:
    """Return the lines that hold more than comments, from the first one with the word `below`, if there is one."""
    lines = [(n, line.partition("#")[0].strip()) for n, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(n, line.translate(_PLAIN)) for n, line in lines if re.search(r"[^\s,;\"]", line)]
    start = next((k for k, (_, line) in enumerate(lines) if below in line.lower()), 0)
    return lines[start:]


def _is_data(line: str) -> bool:
    """Whether a line holds values, not a title: it starts with a number, has many, or all its words have digits."""
    cells = _cells(re.sub(r"°|\bdeg\b", "", line), commas=True)
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    row = re.match(_NUMBER.pattern + r"\s*[,;\t:]", line)
    return bool(
        row
        or sum(numeric) > max(3, _NUMERIC_SHARE * len(cells))
        or (any(numeric) and all(re.search(r"\d", cell) for cell in cells))
    )


def _cells(line: str, commas: bool, titles: bool = False) -> list[str]:
    marks = ";\t," if commas else ";\t"
    spaces = "" if titles and any(mark in line for mark in marks) else r"\s"
    return [cell.strip() for cell in re.split(f"[{marks}{spaces}]+|:\\s", line.strip(",")) if cell.strip()]


def _commas_separate(path: Path, lines: list[str]) -> bool:
    """Decide whether commas part the cells, or stand for the decimal point."""
    text = "\n".join(lines)
    if "," not in text or re.search(r"\d\.\d.*,|,.*\d\.\d|,\s+\S", text):
        return True
    cells = [cell for line in lines for cell in _cells(line.replace("°", ""), commas=False)]
    if not all(_DECIMAL_COMMA.fullmatch(cell) for cell in cells if "," in cell):
        return True
    if len(cells) == len(lines) > 2 and all("," in cell for cell in cells):
        return _are_views_and_angles(path, cells)
    return False


def _are_views_and_angles(path: Path, cells: list[str]) -> bool:
    """Whether lines such as "1,5" are the number of a view and its angle, and not one number with a decimal comma."""
    left, right = np.array([[float(half) for half in cell.split(",")] for cell in cells]).T
    if not (_counts_views(left) and left[0] in (0, 1) and np.ptp(right)):
        return False
    steps = np.diff(right)
    if (steps > 0).all() or (steps < 0).all():
        return True
    raise InputError(f"{path}: {cells[1]!r} may be a view and its angle, or have a decimal comma; use points")


def _column(path: Path, table: np.ndarray, titles: list[str]) -> int:
    """Return the column of a table that holds the angles."""
    only_first_is_filled = len(titles) > table.shape[1] == 1
    numbered = _counts_views(table[:, 0]) and table[0, 0] == 1
    if only_first_is_filled and numbered and _ANGLE_TITLE.search(" ".join(titles[1:])):
        raise InputError(f"{path}: the views are numbered, but the column of angles is empty")
    numeric = [k for k, column in enumerate(table.T) if np.isfinite(column).any()]
    titled = _titled_as_angles(titles, table.shape[1], numeric)
    if len(titled) == 1:
        return titled[0]
    if len(numeric) == 2 and np.isfinite(table[:, numeric[0]]).all() and _counts_views(table[:, numeric[0]]):
        return numeric[1]
    if len(numeric) > 1:
        raise InputError(f"{path}: has {len(numeric)} columns of numbers; put the title 'angle' above the right one")
    return numeric[0]


def _titled_as_angles(titles: list[str], columns: int, numeric: list[int]) -> list[int]:
    """Return the numeric columns that are titled as angles. There are none if the titles do not fit the columns."""
    most_untitled = 2 if len(titles) > 3 else 0  # A date and a time may share the last title.
    if not 0 <= columns - len(titles) <= most_untitled:
        return []
    return [k for k, title in enumerate(titles) if k in numeric and _ANGLE_TITLE.search(title)]
