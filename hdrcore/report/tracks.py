"""The plot of a calibration from balls."""

from pathlib import Path

import numpy as np

from hdrcore.alignment.balls.bundle import Bundle
from hdrcore.report.canvas import figure


def tracks_figure(path: Path, bundle: Bundle) -> None:
    """Draw each ball's centres on its fitted track, and their residuals against the angle."""
    seen, residuals, (rows, columns) = bundle.seen, bundle.residuals, bundle.rig.detector
    paths = bundle.rig.project(bundle.balls[:, None], np.linspace(0, 360, 181))
    with figure(path, 12, 6, layout=None) as drawn:
        axes = drawn.subplot_mosaic("tc;tr", gridspec_kw={"left": 0.06, "right": 0.98, "top": 0.93, "wspace": 0.2})
        for ball, track in enumerate(paths):
            own, style = seen.ball == ball, {"color": f"C{ball % 10}", "markersize": 3}
            axes["t"].plot(*track.T, color="0.6", linewidth=0.6)
            axes["t"].plot(*seen.pixel[own].T, ".", **style)
            axes["t"].annotate(f" {ball + 1}", seen.pixel[own][seen.pixel[own, 0].argmax()], va="center")
            for name, part in zip("cr", residuals[own].T, strict=True):
                axes[name].plot(seen.angle[own], part, ".", **style)
        axes["t"].set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), xlabel="column", ylabel="row")
        axes["t"].set(aspect="equal", title=f"Tracks of {len(paths)} balls")
        axes["c"].set(ylabel="columns", title=f"Seen less fitted: scatter {bundle.scatter:.2g} pixel")
        axes["r"].set(ylabel="rows", xlabel="angle (degrees)")
