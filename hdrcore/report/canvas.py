"""Figures that need no display and touch no global state of matplotlib."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

drawing = threading.RLock()  # matplotlib's first import, fonts and parsers are not safe to share between threads


@contextmanager
def figure(path: Path, width: float, height: float, layout: Any = "constrained") -> Iterator[Any]:
    """Yield a figure of that many inches, and save it as a PNG."""
    with drawing:
        from matplotlib.figure import Figure

        drawn = Figure((width, height), layout=layout)
        yield drawn
        drawn.savefig(path, dpi=100, format="png", pil_kwargs={"compress_level": 3})


def plain(text: str) -> str:
    """Return a user's text so that matplotlib shows it as it is, and not as a formula."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return printable.replace("$", r"\$")


def series_colour(number: int) -> str:
    """Return a colour from matplotlib's cycle of ten."""
    return f"C{number % 10}"
