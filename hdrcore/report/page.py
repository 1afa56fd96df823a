"""report.html: one file that works offline. Its template, style and script lie in `templates`."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images.source import reading
from hdrcore.meshes.mesh import Mesh
from hdrcore.report.changes import changes
from hdrcore.report.stacks import encoded

MOST_VOIDS = 400
"""That the page lists, each with its cuts."""

CUT_PIXELS = 40
"""Along each side of a cut through a void."""

CUT_BYTES = 3600
"""The budget for the picture of one void's cuts."""

_TEMPLATES = Path(__file__).with_name("templates")
_PLOT_BYTES = 2_400_000  # of all plots
_MOST_PLOTS = 40
_MOST_ROWS = 500  # of a table
_MOST_LETTERS = 400  # of a text
_MOST_ITEMS = 12  # of a list
_UNMEASURED = 255  # The byte that stands for NaN in a map. Those below it span the map's values.
_SHOWN_OTHERWISE = {"preview.png", "surface.png", "deviation.png", "thickness.png"}


def write_page(path: Path, title: str, report: dict[str, Any], plots: list[Path], **parts: Any) -> None:
    """Write the page of a reconstruction's `report`, which may be empty.

    Its other `parts` are the `slices`, the `mesh` report, the `model`, the voids' `cuts`, and a table of `mounts`.
    """
    from jinja2 import Environment, FileSystemLoader

    environment = Environment(loader=FileSystemLoader(_TEMPLATES), autoescape=True, trim_blocks=True, finalize=_short)
    environment.filters |= {"number": _number, "place": _place, "spelt": _spelt}
    plots = [plot for plot in plots if plot.suffix == ".png" and plot.name not in _SHOWN_OTHERWISE][:_MOST_PLOTS]
    mesh = parts.get("mesh", {})
    voids = mesh.get("fits", {}).get("voids", [])[:MOST_VOIDS]
    data = {name: parts.get(name) for name in ("slices", "model", "cuts")} | {"voids": voids}
    page = environment.get_template("page.html").stream(
        title=title,
        report=report,
        mesh=mesh,
        fits=mesh.get("fits", {}),
        mounts=parts.get("mounts"),
        changes=list(changes(report)),
        plots={plot.stem: image for plot in plots if (image := _plot(plot, _PLOT_BYTES / len(plots)))},
        data=data,
        most=_MOST_ROWS,
    )
    page.dump(str(path), "utf-8", "replace")


def packed_model(mesh: Mesh, maps: dict[str, tuple[np.ndarray, tuple[float, float], np.ndarray]]) -> dict[str, Any]:
    """Return a light mesh as the page's script reads it. Each map has values, their span, and 255 colours for it."""
    used, faces = np.unique(mesh.faces, return_inverse=True)
    corner = mesh.vertices[used].min(axis=0)
    size = float(np.ptp(mesh.vertices[used], axis=0).max())
    model: dict[str, Any] = {"corner": corner.tolist(), "size": size, "faces": _base64(faces, "<u4"), "maps": {}}
    model["points"] = _base64(np.rint((mesh.vertices[used] - corner) * 65535 / size), "<u2")
    for name, (values, (least, most), colours) in maps.items():
        shares = np.clip((values[used] - least) / (most - least), 0, 1)
        counts = np.nan_to_num(np.rint(shares * (_UNMEASURED - 1)), nan=_UNMEASURED)
        model["maps"][name] = {
            "values": _base64(counts, "u1"),
            "span": [least, most],
            "colours": _base64(255 * colours, "u1"),
        }
    return model


def _base64(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()


def _plot(path: Path, most_bytes: float) -> str | None:
    """Return a plot as a data URL. One that is gone or damaged is left out."""
    from PIL import Image

    try:
        with reading(path):
            if path.stat().st_size <= most_bytes:
                data = path.read_bytes()
                if data.startswith(b"\x89PNG"):
                    return "data:image/png;base64," + base64.b64encode(data).decode()
            with Image.open(path) as image:
                return encoded(np.asarray(image.convert("RGB")), most_bytes)
    except InputError:
        return None


def _short(value: Any) -> Any:
    """Return a value as the template prints it: nothing for None, and a long text cut off, unless it is a picture."""
    if value is None:
        return ""
    if type(value) is str and len(value) > _MOST_LETTERS and not value.startswith("data:image/"):
        return value[:_MOST_LETTERS] + "\u2026"
    return value


def _number(value: float | None, digits: int = 4) -> str:
    """Return a number to so many significant digits. A large one is written out, with no exponent."""
    if value is None:
        return ""
    if abs(value) < 10**digits:
        return f"{value:z.{digits}g}"
    return f"{value:.0f}"


def _place(mm: float | None) -> str:
    return "" if mm is None else f"{mm:z.3f}"


def _spelt(value: Any) -> str:
    """Return any value of a report as one line of text."""
    if isinstance(value, dict):
        return ", ".join(f"{key} {_spelt(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        text = ", ".join(map(_spelt, value[:_MOST_ITEMS]))
        return f"{text}, \u2026" if len(value) > _MOST_ITEMS else text
    if isinstance(value, float):
        return _number(value, 6)
    return str(value).replace("None", "none")
