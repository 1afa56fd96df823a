"""`Scan` and `Exposure`: a scan as programs see it, whether it comes from files or from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.arrays import VIEWS, LazyViews, as_sliceable, kind_of
from hdrcore.detector.exposure import OpenExposure
from hdrcore.errors import InputError, check_choice, check_type
from hdrcore.geometry import Geometry
from hdrcore.io.meshes import UNITS
from hdrcore.io.scanfile import ExposureTable
from hdrcore.io.series import locate
from hdrcore.meshes.mesh import Mesh
from hdrcore.pipeline.opening.arrays import NUMBERS, open_arrays, with_part
from hdrcore.pipeline.opening.files import open_scan
from hdrcore.pipeline.opening.scan import OpenScan


@dataclass(frozen=True, eq=False, repr=False)
class Exposure:
    """The images that were taken at one setting of the tube and one position of the table.

    The arguments mean what the keys of `[[exposure]]` mean in a scan file. What is left out is found from the images.

    Parameters
    ----------
    images : array, `[view, row, column]`
        Or `[view, column]` for a single row. Anything that has a shape and can be sliced will do, such as a memory
        map or an array of h5py, Zarr or Dask. It is read a view at a time, and never changed.
    flat, dark : number, or array `[row, column]` or `[repeat, row, column]`, optional
        The counts of the open beam, and without a beam. Repeats are averaged.
    kv : float, optional
        The tube's voltage.
    values : {"counts", "line-integrals"}
    saturation : float, optional
        The count from which a pixel is saturated.
    max_line_integral : float, optional
        The line integral from which a ray is only a lower bound.
    weights : array like `images`, optional
        The inverse variances of line integrals, as `correct` returns them.
    table_shift : float, optional
        For a multiscan, how far the table stood to the side, in mm.
    angles : numbers, optional
        In degrees, if they are not those of the scan's geometry.
    flat_after, dark_after : like `flat` and `dark`, optional
        Taken after the scan. Each view then gets a blend.
    """

    images: Any
    _: KW_ONLY
    flat: ArrayLike | None = None
    dark: ArrayLike | None = None
    kv: float | None = None
    values: str = "counts"
    saturation: float | None = None
    max_line_integral: float | None = None
    weights: Any = None
    table_shift: float | None = None
    angles: ArrayLike | None = None
    flat_after: ArrayLike | None = None
    dark_after: ArrayLike | None = None

    def __post_init__(self) -> None:
        first = self.images[0] if isinstance(self.images, list | tuple) and self.images else self.images
        if isinstance(first, str | PathLike):
            raise InputError(f"images must be an array, {VIEWS}; for files, write a scan file and use read_scan")
        object.__setattr__(self, "images", as_sliceable(self.images, "images", VIEWS))
        if len(self.images.shape) not in (2, 3):
            raise InputError(f"images: the shape is {tuple(self.images.shape)}, but it should be {VIEWS}")
        check_choice("kind of values", self.values, ("counts", "line-integrals"))
        for name in NUMBERS:
            if not isinstance(getattr(self, name), Real | None):
                raise InputError(f"{name} must be a number, not {kind_of(getattr(self, name))}")

    def __repr__(self) -> str:
        views, *detector = self.images.shape
        words = [f"{views} views of {' x '.join(map(str, detector))}", self.values.replace("-", " ")]
        if self.kv:
            words.append(f"{self.kv:g} kV")
        if self.table_shift:
            words.append(f"table at {self.table_shift:g} mm")
        return f"<Exposure: {', '.join(words)}>"


class _Origin(NamedTuple):
    """The files that a scan was read from, and what it showed of them. They know more, such as a header's gaps."""

    opened: OpenScan
    shown: tuple[Any, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A geometry, the exposures that were taken with it, and what is known of the part.

    `dataclasses.replace(scan, material="Al")` gives a changed copy, also of a scan from `read_scan`. A copy with
    another geometry, exposures, mounts or `refine` is a scan of arrays: what its file stated of the axis is then only
    where the fit starts.

    Parameters
    ----------
    geometry : Geometry
        On a circle or a helix, its centre of rotation and tilt are refined from the images, as a scan file's are.
    exposures : Exposure, or a list of them
        Several voltages or exposure times are fused, and several table positions are stitched.
    material : str or list of str, optional
        Such as "Al", or "auto" for one that is unknown. Several are listed from the lightest on. Beam hardening and
        scatter are corrected only with this, or with `cad` or `calibration`.
    cad : Mesh or path, optional
        The part's model, roughly in place.
    cad_unit : str
        Of that file: mm, um, cm, m or inch.
    attenuation : float, optional
        The value, in 1/mm, that solid material is to have.
    calibration : path, optional
        A calibration.json of beam hardening.
    name, serial : str, optional
        Of the part, for the report.
    mounts : {name: (axis_at, radius)}, optional
        The turntables of a multi-mounted scan, in mm.
    refine : bool
        If False, the geometry is taken exactly as it is given.
    """

    geometry: Geometry
    exposures: Sequence[Exposure]
    _: KW_ONLY
    material: str | Sequence[str] | None = None
    cad: Mesh | str | PathLike[str] | None = None
    cad_unit: str = "mm"
    attenuation: float | None = None
    calibration: str | PathLike[str] | None = None
    name: str | None = None
    serial: str | None = None
    mounts: Mapping[str, tuple[float, float]] | None = None
    refine: bool = True
    _origin: _Origin | None = field(default=None)

    def __post_init__(self) -> None:
        check_type("geometry", self.geometry, Geometry)
        check_choice("unit", self.cad_unit, UNITS)
        if not isinstance(self.mounts, Mapping | None):
            raise InputError(f"mounts must be a dict of {{name: (axis_at, radius)}}, not {kind_of(self.mounts)}")
        given: Any = self.exposures
        exposures = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not exposures:
            raise InputError("a scan needs one exposure or more")
        for exposure in exposures:
            if not isinstance(exposure, Exposure):
                kind = kind_of(exposure)
                raise InputError(f"each exposure must be a hdrcore.Exposure, not {kind}; write Exposure(images)")
        object.__setattr__(self, "exposures", exposures)
        self._open()  # A fault shows here, and not when the work starts.

    def __repr__(self) -> str:
        words = [repr(self.geometry).removeprefix("<Geometry: ").removesuffix(">")]
        words.append(f"{len(self.exposures)} exposure{'s' * (len(self.exposures) > 1)}")
        if self.material:
            words.append(f"of {self.material if isinstance(self.material, str) else ' and '.join(self.material)}")
        if self.cad is not None:
            words.append("with a CAD model")
        return f"<Scan{f' {self.name!r}' if self.name else ''}: {', '.join(words)}>"

    def _open(self) -> OpenScan:
        """Return the scan ready to be read, in a copy that one run may add its warnings to."""
        own = (self.geometry, self.exposures, self.mounts, self.refine)
        if self._origin and self._origin.shown == own:
            opened = self._origin.opened
            opened = replace(opened, inputs=list(opened.inputs), warnings=list(opened.warnings))
        else:
            opened = open_arrays(self.geometry, self.exposures, self.mounts or {}, self.refine)
        part = {key: getattr(self, key) for key in ("material", "cad", "attenuation", "calibration", "name", "serial")}
        return with_part(opened, part, self.cad_unit)


def read_scan(path: str | PathLike[str]) -> Scan:
    """Open a scan file, a vendor's header, or the folder of either. The images are read only when they are needed."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_scan takes the path of a scan, not {kind_of(path)}")
    opened = open_scan(Path(path).absolute())
    file = opened.file
    geometry = opened.geometry(opened.angles[0], **opened.open_keys())
    exposures = tuple(
        _shown(exposure, table, None if np.array_equal(angles, opened.angles[0]) else angles)
        for exposure, table, angles in zip(opened.exposures, file.exposure, opened.angles, strict=True)
    )
    mounts = {mount.name: (mount.axis_at, mount.radius) for mount in file.mount} or None
    return Scan(
        geometry,
        exposures,
        material=file.part.material,
        cad=file.part.cad and locate(file.part.cad, opened.path.parent),
        cad_unit=file.part.cad_unit or "mm",
        attenuation=file.part.attenuation,
        calibration=file.part.calibration and locate(file.part.calibration, opened.path.parent),
        name=opened.name,
        serial=file.part.serial,
        mounts=mounts,
        refine=file.geometry.refine,
        _origin=_Origin(opened, (geometry, exposures, mounts, file.geometry.refine)),
    )


def opened_scan(scan: Scan | str | PathLike[str], absolute: bool = False) -> OpenScan:
    """Return a caller's scan or path, ready to be read. A cluster's workers need its paths to be `absolute`."""
    if isinstance(scan, Scan):
        return scan._open()
    if isinstance(scan, str | PathLike):
        return open_scan(Path(scan).absolute() if absolute else scan)
    raise InputError(
        f"scan must be a hdrcore.Scan or the path of a scan, not {kind_of(scan)}; "
        "for an array, write Scan(geometry, Exposure(images))"
    )


def _shown(exposure: OpenExposure, table: ExposureTable, angles: np.ndarray | None) -> Exposure:
    """Return an exposure from files as a caller sees it."""
    references: dict[str, Any] = {}
    for key, mean, timed in (("flat", exposure.flat, exposure.flats), ("dark", exposure.dark, exposure.darks)):
        if timed:
            references |= {key: timed.levels[0], f"{key}_after": timed.levels[-1]}
        elif exposure.counts:
            references[key] = mean
    return Exposure(
        _lazy(exposure.images),
        kv=exposure.kv,
        values=table.values,
        saturation=exposure.saturation,
        max_line_integral=exposure.max_line_integral,
        weights=exposure.weights and _lazy(exposure.weights),
        table_shift=table.table_shift,
        angles=angles,
        **references,
    )


def _lazy(stack: Any) -> LazyViews:
    return LazyViews(stack.shape, stack.dtype, stack.__getitem__)
