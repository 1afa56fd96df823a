"""Plots of curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hdrcore.report.canvas import figure


def convergence_figure(path: Path, curves: Mapping[str, Sequence[float]], title: str) -> None:
    """Draw each curve against the iteration."""
    with figure(path, 5.5 * len(curves), 4) as drawn:
        drawn.suptitle(f"Convergence of {title}")
        for axes, (name, values) in zip(drawn.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
            axes.plot(range(1, len(values) + 1), values, ".-")
            wide = len(values) > 0 and 0 < 10 * min(values) < max(values)
            axes.set(xlabel="iteration", ylabel=name, yscale="log" if wide else "linear")
            axes.xaxis.get_major_locator().set_params(integer=True)
