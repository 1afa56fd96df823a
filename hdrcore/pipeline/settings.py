"""The arguments of `reconstruct`: the one source of their names, defaults and help. The command's help imports this,
so it loads no heavy library.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from hdrcore.threads import Progress

if TYPE_CHECKING:
    from hdrcore.pipeline.scan import Scan

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")

BOUNDED = ("bayes", "hull", "hull-voxel")
"""The methods that take a starved ray for a lower bound."""

_MEANS = (
    "scan",
    "out",
    "calibration",
    "format",
    "overwrite",
    "threads",
    "memory",
    "scheduler",
    "client",
    "progress",
    "strict",
    "maps",
)


@dataclass(frozen=True)
class Settings:
    """Reconstruct a scan into volume.tif, with a preview, plots of the fits, and a report.

    Args:
        scan: A scan file, a vendor's header, or the folder of either.
        out: The folder for the results.
        method: fdk, art, sart, cgls, bayes, hull or hull-voxel.
        shape: NZ,NY,NX. By default, all that the detector sees.
        voxel: In mm. By default, pixel / magnification.
        centre: X,Y,Z of the volume, in mm. With --shape, a region of interest.
        bin: Average so many pixels each way first.
        preview: Only the middle slice, for a quick look.
        fusion: How exposures are joined: curve, gray or log.
        hardening: The curve that a CAD model calibrates: monotone or polynomial; or none, to correct no hardening.
        calibration: A calibration.json to apply, in place of the scan's own.
        filter: FDK's filter, from sharp to smooth: ramp (default), shepp-logan or hann.
        iterations: Run exactly so many. By default the method stops by itself.
        stop: The rule by which it stops: residual, deviation or change.
        relaxation: Of art (default 0.2), sart (1) and hull (0.9).
        strength: For bayes and hull-voxel, a factor on the prior's weight.
        prior: For bayes, what the CAD model serves as: none (default), support or mean.
        find_mounts: Find several turntables in the images, though the scan file lists none.
        skip: Corrections to leave out, such as rings,scatter; or all.
        format: tiff, bigtiff, series, series16, zarr, nrrd, vgi or dicom.
        threads: By default, all CPUs. On a cluster, for each task; by default 1.
        memory: Such as 600MB or 4GB. By default, 70% of what the machine, cgroup or batch job allows.
        scheduler: A Dask scheduler's address or file; or local, to start one on this machine.
        overwrite: Replace earlier results.
        strict: Write the results, but end with status 3, or a VerdictError, unless the verdict is good.
        maps: Write maps of density and atomic number too. They take two or more voltages.
        direct: For fdk, use the direct back-projector, even where the hierarchical one is faster.
        client: A dask.distributed.Client, in place of scheduler.
        progress: Called as progress(stage, done, total) in this thread. An exception from it cancels the work.
    """

    scan: "Scan | str | PathLike[str]"
    out: str | PathLike[str] | None = None
    _: KW_ONLY
    method: str = "fdk"
    shape: Sequence[int] | None = None
    voxel: float | None = None
    centre: Sequence[float] | None = None
    bin: int = 1
    preview: bool = False
    fusion: str = "curve"
    hardening: str = "monotone"
    calibration: str | PathLike[str] | None = None
    filter: str | None = None
    iterations: int | None = None
    stop: str | None = None
    relaxation: float | None = None
    strength: float | None = None
    prior: str | None = None
    find_mounts: bool = False
    skip: Sequence[str] = ()
    format: str = "tiff"
    overwrite: bool = False
    threads: int | None = None
    memory: str | float | None = None
    scheduler: str | None = None
    client: Any = None
    progress: Progress | None = None
    strict: bool = False
    maps: bool = False
    direct: bool = False

    @property
    def on_cluster(self) -> bool:
        """Whether the work is shared out."""
        return self.scheduler is not None or self.client is not None

    def choices(self) -> dict[str, Any]:
        """Return the settings that shape the volume, without those that only say where and by what means."""
        choices = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _MEANS}
        if not self.direct:  # So a batch that was done before there was this choice still counts as done.
            del choices["direct"]
        return choices


def taking(settings: Callable[Arguments, Settings]) -> Callable[[Callable[[Settings], Out]], Callable[Arguments, Out]]:
    """Turn a function of settings into one that takes their fields as arguments, and has their help."""

    def decorate(work: Callable[[Settings], Out]) -> Callable[Arguments, Out]:
        def function(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Out:
            return work(settings(*args, **kwargs))

        signature = inspect.signature(settings).replace(return_annotation=work.__annotations__["return"])
        function.__module__ = work.__module__
        return _dressed(function, signature, f"{work.__doc__}\n\n{_ARGS}")

    return decorate


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Give a function the settings as flags: `--out` is needed, and what cannot be typed is left out."""
    flags = {
        name: p for name, p in inspect.signature(Settings).parameters.items() if name not in ("client", "progress")
    }
    flags["scan"] = flags["scan"].replace(annotation=Path)
    flags["out"] = inspect.Parameter("out", inspect.Parameter.KEYWORD_ONLY, annotation=Path)
    flags |= {name: flags.pop(name) for name in ("overwrite", "strict", "maps", "direct")}
    return _dressed(function, inspect.Signature(list(flags.values())), Settings.__doc__)


def as_batch(function: Callable[..., None]) -> Callable[..., None]:
    """Give a function the flags and the help of `reconstruct` beside its own, but for those of a single scan."""
    own = [p for p in inspect.signature(function).parameters.values() if p.kind is not p.VAR_KEYWORD]
    left_out = {"scan", "preview", *(p.name for p in own)}
    shared = [p for p in inspect.signature(as_command(lambda: None)).parameters.values() if p.name not in left_out]
    lines = [line for line in _ARGS.split("\n")[1:] if line.strip().partition(":")[0] not in left_out]
    return _dressed(
        function, inspect.Signature(own + shared), "\n".join([str(function.__doc__).rstrip(), *lines]), "batch"
    )


def also_called(name: str, command: Callable[..., None]) -> Callable[..., None]:
    """Return a command under another name."""
    details = str(command.__doc__).partition("\n\n")[2]
    doc = f"Another name for {command.__name__}.\n\n{details}"
    return _dressed(lambda *args, **kwargs: command(*args, **kwargs), inspect.signature(command), doc, name)


_ARGS = str(Settings.__doc__).partition("\n\n")[2]


def _dressed(function: Any, signature: inspect.Signature, doc: str | None, name: str = "reconstruct") -> Any:
    function.__name__ = function.__qualname__ = name
    function.__signature__, function.__doc__ = signature, doc
    return function
