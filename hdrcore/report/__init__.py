"""Pictures. Each function takes the path to write first; matplotlib loads only when one is drawn."""

from hdrcore.report.curves import calibration_figure, convergence_figure
from hdrcore.report.fusion import fusion_figure
from hdrcore.report.layouts import plan_figure, seams_figure, segments_figure
from hdrcore.report.slices import comparison, gallery, preview
from hdrcore.report.surfaces import deviation_figure, surface_figure

__all__ = [
    "calibration_figure",
    "comparison",
    "convergence_figure",
    "deviation_figure",
    "fusion_figure",
    "gallery",
    "plan_figure",
    "preview",
    "seams_figure",
    "segments_figure",
    "surface_figure",
]
