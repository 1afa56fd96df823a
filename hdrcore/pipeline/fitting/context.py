"""What the steps of a fit share: the scan as stated, and the views and the rough volume that they look at."""

from dataclasses import dataclass, field, replace

import numpy as np

from hdrcore.coarse.evidence import Evidence
from hdrcore.geometry import Geometry
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import Held, build_rays
from hdrcore.pipeline.opening.scan import OpenScan
from hdrcore.pipeline.settings import Settings
from hdrcore.threads import Workers


@dataclass(frozen=True)
class Fitting:
    """One fit of a scan."""

    scan: OpenScan
    settings: Settings
    workers: Workers
    held: Held | None = None
    _evidence: dict[tuple, Evidence] = field(default_factory=dict)

    def skips(self, correction: str) -> bool:
        """Return whether the user has left a correction out."""
        return not {correction, "all"}.isdisjoint(self.settings.skip)

    def with_geometry(self, description: Description, table: Turntable, geometry: Geometry) -> Turntable:
        """Return a table with a better geometry at the same angles. Its coarse views need not be read again."""
        if np.array_equal(geometry.matrices(), table.geometry.matrices()):
            return table
        before = self.evidence(description, table)
        table = replace(table, geometry=geometry)
        self.evidence(description, table).take_coarse_views(before)
        return table

    def evidence(self, description: Description, table: Turntable) -> Evidence:
        """Return what a table's rays show as now described. It is kept until a step changes those rays."""
        calibration = table.hardening.calibration if table.hardening else None
        key = (description.positions, table.geometry, calibration)
        if key not in self._evidence:
            self._evidence.clear()
            self._evidence[key] = Evidence(build_rays(description, table, self.held), self.workers)
        return self._evidence[key]

    def finish(self, description: Description) -> Evidence:
        """Forget all evidence, but return the small parts of the first table's, which its checks would make again."""
        table = description.tables[0]
        if table.hardening:  # Its last steps change the rays without a look at them.
            self._evidence.clear()
        evidence = self.evidence(description, table)
        self._evidence.clear()
        evidence.forget_large_samples()
        return evidence
