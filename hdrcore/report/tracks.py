"""The plot of a calibration from balls."""

from pathlib import Path

import numpy as np

from hdrcore.alignment.balls.bundle import Bundle
from hdrcore.report.canvas import figure


def tracks_figure(path: Path, bundle: Bundle) -> None:
    """Draw each ball's centres on its fitted track, and their residuals against the angle."""
    seen = bundle.seen
    residuals = bundle.residuals
    rows, columns = bundle.rig.detector
    tracks = bundle.rig.project(bundle.balls[:, None], np.linspace(0, 360, 181))
    with figure(path, 12, 6, layout=None) as drawn:
        axes = drawn.subplot_mosaic(
            [["tracks", "across"], ["tracks", "down"]],
            gridspec_kw={"left": 0.06, "right": 0.98, "top": 0.93, "wspace": 0.2},
        )
        for ball, track in enumerate(tracks):
            of_ball = seen.ball == ball
            centres = seen.pixel[of_ball]
            rightmost = centres[centres[:, 0].argmax()]
            style = {"color": f"C{ball % 10}", "markersize": 3}
            axes["tracks"].plot(*track.T, color="0.6", linewidth=0.6)
            axes["tracks"].plot(*centres.T, ".", **style)
            axes["tracks"].annotate(f" {ball + 1}", rightmost, va="center")
            axes["across"].plot(seen.angle[of_ball], residuals[of_ball, 0], ".", **style)
            axes["down"].plot(seen.angle[of_ball], residuals[of_ball, 1], ".", **style)
        axes["tracks"].set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), xlabel="column", ylabel="row")
        axes["tracks"].set(aspect="equal", title=f"Tracks of {len(tracks)} balls")
        axes["across"].set(ylabel="columns", title=f"Seen less fitted: scatter {bundle.scatter:.2g} pixel")
        axes["down"].set(ylabel="rows", xlabel="angle (degrees)")
