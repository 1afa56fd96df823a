"""Pictures. Each function takes the path to write first; matplotlib loads only when one is drawn."""

from hdrcore.report.fusion import fusion_figure
from hdrcore.report.slices import comparison, preview

__all__ = ["comparison", "fusion_figure", "preview"]
