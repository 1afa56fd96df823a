"""What `reconstruct` returns."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry, Grid
from hdrcore.io.volumes import read_volume
from hdrcore.meshes.mesh import Mesh
from hdrcore.verdict import Check, in_words


class Result:
    """A reconstruction. Printed, it gives its size, its verdict, and the advice of each check that failed.

    Attributes
    ----------
    report : dict
        What report.json holds.
    mounts : {name: Result}
        For a multi-mounted scan, each table's own result. There is then no volume of the whole.
    surface : Mesh or None
        From hull and hull-voxel: the part's surface.
    unseen : bool array, `[z, y, x]`, or None
        From hull and hull-voxel: the voxels about which the data say nothing.
    """

    def __init__(
        self,
        report: dict[str, Any],
        part: tuple[Any, Grid, Geometry] | None = None,
        mounts: dict[str, "Result"] | None = None,
        surface: Mesh | None = None,
        unseen: np.ndarray | None = None,
    ) -> None:
        self.report = report
        self.mounts = mounts or {}
        self.surface = surface
        self.unseen = unseen
        self._part = part  # the volume or its file, its grid, and its geometry
        self._model: Mesh | None = None  # the CAD model as it was given, for `inspect`
        self._folder: Path | None = None

    @property
    def verdict(self) -> str:
        """Whether the volume may be trusted: "good", "doubtful" or "bad"."""
        return self.report["verdict"]

    @property
    def checks(self) -> tuple[Check, ...]:
        """Each has a `name`, a `figure`, a `verdict`, and `advice` if it failed."""
        return tuple(Check(**entry) for entry in self.report["checks"])

    @property
    def volume(self) -> np.ndarray:
        """Attenuation in 1/mm, `[z, y, x]`. A volume that was streamed to disk is mapped or read from there."""
        volume, grid, geometry = self._single()
        if isinstance(volume, Path):
            volume = read_volume(volume)[0]
            self._part = volume, grid, geometry
        return volume

    @property
    def grid(self) -> Grid:
        """Where the voxels lie."""
        return self._single()[1]

    @property
    def geometry(self) -> Geometry:
        """The rays that were used, with all that was refined from the data."""
        return self._single()[2]

    def __repr__(self) -> str:
        return f"<Result: {self._size()}; {self.verdict}>"

    def __str__(self) -> str:
        return f"Reconstructed {self._size()}\n{in_words(self.checks)}"

    def _size(self) -> str:
        if self._part is None:
            return f"mounts {', '.join(self.mounts)}"
        return f"{' x '.join(map(str, self.grid.shape))} voxels of {self.grid.voxel:.4g} mm"

    @property
    def _stored(self) -> Path | None:
        """The volume's file, unless it is in memory."""
        volume = self._single()[0]
        return volume if isinstance(volume, Path) else None

    def _stored_in(self, folder: Path, name: str, release: bool = False) -> None:
        """Note where the volume now lies. It is read from there if it is not in memory, or is to be released."""
        self._folder = folder
        if self._part:
            volume, grid, geometry = self._part
            if release or not isinstance(volume, np.ndarray):
                self._part = folder / name, grid, geometry
        for mount, result in self.mounts.items():
            result._stored_in(folder / mount, name)

    def _single(self) -> tuple[Any, Grid, Geometry]:
        """Return the volume or its file, the grid and the geometry. A multi-mounted scan has none."""
        if self._part is None:
            raise InputError(f"a multi-mounted scan has a result for each of its mounts: {', '.join(self.mounts)}")
        return self._part
