"""What the demonstrations share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.output import write_report
from hdrcore.io.scanfile import check_scan
from hdrcore.threads import Workers


@dataclass(frozen=True)
class Options:
    """Departures from a case's own voltages, number of views and detector columns; and the seed of its noise.

    `material` and `unit` describe a user's own mesh.
    """

    kv: tuple[float, ...] | None = None
    views: int | None = None
    size: int | None = None
    seed: int = 0
    material: str | None = None
    unit: str = "mm"

    def __post_init__(self) -> None:
        for name, least, most in (("views", 8, 100_000), ("size", 32, 16_384), ("seed", 0, 2**63)):
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InputError(f"{name} must be from {least} to {most}, not {value}")


class Case(ABC):
    """A part, a way to scan it, and a way to show what hdrcore makes of that."""

    @abstractmethod
    def write(self, folder: Path, workers: Workers) -> None:
        """Write the scan into an empty folder, with its scan.toml."""

    @abstractmethod
    def show(self, scan: Path, out: Path, workers: Workers) -> dict[str, Any]:
        """Reconstruct the written scan into `out`, draw it beside its rivals, and return the report."""


def write_scan_file(folder: Path, name: str = "scan.toml", **tables: Any) -> None:
    """Write a scan file into a folder."""
    check_scan(tables, folder / name).write(folder / name)


def add_scores(out: Path, report: dict[str, Any], scores: dict[str, dict[str, float]]) -> dict[str, Any]:
    """Rewrite a demonstration's report with its table of scores, `{row: {column: value}}`."""
    rounded = {name: {key: float(f"{value:.5g}") for key, value in row.items()} for name, row in scores.items()}
    return write_report(out, report | {"scores": rounded})


def dice(one: np.ndarray, other: np.ndarray) -> float:
    """Return the Dice coefficient of two masks: 1 if they are equal."""
    return 2 * np.count_nonzero(one & other) / (np.count_nonzero(one) + np.count_nonzero(other))


def scaled_to(volume: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return a volume times the factor that brings it nearest to `truth`, by least squares."""
    return volume * np.float32(np.vdot(volume, truth) / np.vdot(volume, volume))


def rms(values: np.ndarray) -> float:
    """Return the root of the mean square."""
    return float(np.sqrt(np.mean(np.square(values), dtype=np.float64)))
