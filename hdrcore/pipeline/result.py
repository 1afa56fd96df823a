"""What `reconstruct` returns."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry, Grid
from hdrcore.io.volumes import read_volume
from hdrcore.meshes.mesh import Mesh


class Result:
    """A reconstruction.

    Attributes
    ----------
    report : dict
        What report.json holds.
    mounts : {name: Result}
        For a multi-mounted scan, each table's own result. There is then no volume of the whole.
    surface : Mesh or None
    unseen : bool array, `[z, y, x]`, or None
        From hull and hull-voxel: the part's surface, and the voxels about which the data say nothing.
    """

    def __init__(
        self,
        report: dict[str, Any],
        part: tuple[Any, Grid, Geometry] | None = None,
        mounts: dict[str, "Result"] | None = None,
        surface: Mesh | None = None,
        unseen: np.ndarray | None = None,
    ) -> None:
        self.surface, self.unseen = surface, unseen
        self.report, self.mounts, self._part = report, mounts or {}, part

    @property
    def volume(self) -> np.ndarray:
        """Attenuation in 1/mm, `[z, y, x]`. A volume that was streamed to disk is mapped or read from there."""
        volume, grid, geometry = self._single()
        if isinstance(volume, Path):
            self._part = read_volume(volume)[0], grid, geometry
        return self._single()[0]

    @property
    def grid(self) -> Grid:
        """Where the voxels lie."""
        return self._single()[1]

    @property
    def geometry(self) -> Geometry:
        """The rays that were used, with all that was refined from the data."""
        return self._single()[2]

    def _stored_in(self, folder: Path, name: str, release: bool = False) -> None:
        """Note where the volume now lies. It is read from there if it is not in memory, or is to be released."""
        if self._part and (release or not isinstance(self._part[0], np.ndarray)):
            self._part = folder / name, *self._part[1:]
        for mount, result in self.mounts.items():
            result._stored_in(folder / mount, name)

    def _single(self) -> tuple[Any, Grid, Geometry]:
        if self._part is None:
            raise InputError(f"a multi-mounted scan has a result for each of its mounts: {', '.join(self.mounts)}")
        return self._part
