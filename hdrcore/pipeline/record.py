"""The report of a run, as it is gathered. No stage reads it back."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore._version import __version__
from hdrcore.io.output import PAGE, REPORT, write_report
from hdrcore.verdict import Check, worst


@dataclass
class Record:
    """Fits, warnings and timings, and the files that are to be written if there is an output folder."""

    geometry: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    fits: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)
    page: Callable[[Path, dict[str, Any]], None] | None = None  # Writes report.html, from the finished report.
    blind_share: float = 1.0  # Of the pixels without weight; the others are saturated.

    def warn(self, *messages: str) -> None:
        """Note things that the user should know, each once."""
        self.warnings = list(dict.fromkeys([*self.warnings, *messages]))

    def check(self, *checks: Check) -> None:
        """Enter checks. The advice of those that failed is a warning too."""
        self.checks += checks
        self.warn(*(check.advice for check in checks if check.advice))

    def verdict(self) -> dict[str, Any]:
        """Return the verdict and the checks, as the report of a volume holds them."""
        return {"verdict": worst(self.checks), "checks": [check._asdict() for check in self.checks]}

    def count_invalid(self, counts: np.ndarray, shape: tuple[int, ...], bounded: bool = False) -> None:
        """Enter how many pixels of a stream were starved, how many saturated, and how many blind and so filled.

        `counts` are `[view, (starved, without weight)]`, of a stream of a `shape`. To a `bounded` method a starved
        ray is a lower bound, and no cause for a warning.
        """
        starved, weightless = counts.sum(axis=0).tolist()
        saturated = weightless - round(weightless * self.blind_share)
        total = starved + saturated
        share = total / math.prod(shape)
        self.fits["void_pixels"] = {
            "count": total,
            "share": share,
            "starved": starved,
            "saturated": saturated,
            "filled": weightless - saturated,
        }
        if saturated or (starved and not bounded):
            self.warn(
                f"{total} pixels ({100 * share:.2g}%) are valid in no exposure: "
                f"{starved} starved or truncated, {saturated} saturated"
            )

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the seconds spent in the block to `stage`."""
        start = time.perf_counter()
        yield
        self.timings[stage] = round(self.timings.get(stage, 0) + time.perf_counter() - start, 3)

    def write(self, folder: Path) -> None:
        """Write the files that have been entered since the last time."""
        with self.timed("write"):
            for name in list(self.files):
                self.files.pop(name)(folder / name)

    def report(self, folder: Path | None = None, filename: str = REPORT, **more: Any) -> dict[str, Any]:
        """Return the report; with a `folder`, write it and the other files there."""
        if folder:
            self.write(folder)
        report = {
            "geometry": self.geometry,
            "settings": self.settings,
            "fits": self.fits,
            "warnings": self.warnings,
            "timings": self.timings,
            **more,
            "version": __version__,
        }
        if not folder:
            return report
        if self.page:
            self.page(folder / PAGE, report)
        return write_report(folder, report, filename)
