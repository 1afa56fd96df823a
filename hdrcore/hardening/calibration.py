"""A calibration: responses that turn line integrals into thickness, and their file."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hdrcore.errors import InputError
from hdrcore.fusion.curve import Curve
from hdrcore.fusion.fused import Fused
from hdrcore.hardening.response import Response
from hdrcore.io.text import read_text
from hdrcore.stream import Frame, Stream

FORMAT = 1
_KIND = "hdrcore calibration"


@dataclass(frozen=True)
class Calibration:
    """A response for each exposure, from the dimmest up; or a single one for whatever they were fused into.

    Calibrated line integrals are `attenuation` times the thickness, so the material reconstructs to that value.
    """

    responses: tuple[Response, ...]
    attenuation: float
    source: str

    def apply(self, stream: Stream) -> Stream:
        """Return a stream without hardening."""
        if len(self.responses) == 1:
            return Linearised(stream, self.responses[0], self.attenuation)
        if not isinstance(stream, Fused) or len(stream.streams) != len(self.responses):
            count = len(stream.streams) if isinstance(stream, Fused) else 1
            raise InputError(f"the calibration is for {len(self.responses)} exposures, but the scan has {count}")
        curves = [response.curve for response in self.responses]
        # Where air saturates, an exposure's zero is a guess that differs from scan to scan. Its overlap settles it.
        for k, link in enumerate(stream.links):
            if stream.streams[k + 1].air_from == "overlap":
                dim, bright, dim_variance, _ = link.overlap
                quiet = dim_variance <= np.median(dim_variance)
                shift = np.median(bright[quiet] - curves[k + 1](curves[k].inverse()(dim[quiet])))
                curves[k + 1] = Curve(curves[k + 1].x, curves[k + 1].y + shift)
        maps = [Curve(curve.y, self.attenuation * curve.x) for curve in curves]
        return stream.remapped(maps)

    def write(self, path: Path) -> None:
        """Write the calibration as JSON."""
        responses = [
            {"kv": r.kv, "usable": r.usable, "blind": r.blind, "r_squared": r.r_squared}
            | {"thickness": r.curve.x.tolist(), "line_integral": r.curve.y.tolist()}
            for r in self.responses
        ]
        content = {"kind": _KIND, "format": FORMAT, "source": self.source, "attenuation": self.attenuation}
        path.write_text(json.dumps(content | {"responses": responses}, indent=1) + "\n", encoding="utf-8")


def read_calibration(path: Path) -> Calibration:
    """Read and check a calibration file."""
    text = read_text(path)
    try:
        content = json.loads(text)
        if content["kind"] != _KIND:
            raise ValueError("it is another kind of file")
        if content["format"] > FORMAT:
            raise ValueError(f"format {content['format']} is newer than this hdrcore, which reads up to {FORMAT}")
        responses = []
        for entry in content["responses"]:
            table = np.array([entry["thickness"], entry["line_integral"]], float)
            if table.ndim != 2 or table.shape[1] < 2 or not (np.isfinite(table).all() and (np.diff(table) > 0).all()):
                raise ValueError("a curve does not rise")
            kv, fit = (None if entry[key] is None else float(entry[key]) for key in ("kv", "r_squared"))
            responses.append(Response(Curve(*table), float(entry["usable"]), bool(entry["blind"]), kv, fit))
        if not responses or not 0 < float(content["attenuation"]) < np.inf:
            raise ValueError("it has no curve, or no attenuation")
        return Calibration(tuple(responses), float(content["attenuation"]), str(content["source"]))
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: cannot be read as a calibration: {cause}") from None


def with_attenuation(responses: list[Response], source: str, attenuation: float | None) -> Calibration:
    """Return a calibration. By default the material gets the top voltage's mean attenuation over half its range."""
    top = max(reversed(responses), key=lambda response: response.kv or 0)
    mean = float(top.curve(top.usable / 2) - top.curve(0)) / (top.usable / 2)
    calibration = Calibration(tuple(responses), mean, source)
    return replace(calibration, attenuation=attenuation) if attenuation else calibration


def to_thickness(frame: Frame, response: Response, scale: float = 1.0) -> Frame:
    """Return line integrals as `scale` times the thickness, with weights to match."""
    inverse = response.curve.inverse()
    slopes = (scale * np.diff(inverse.y) / np.diff(inverse.x)).astype(np.float32)
    cell = np.clip(np.searchsorted(inverse.x.astype(np.float32), frame.values) - 1, 0, len(slopes) - 1)
    # Noise about air must stay even-handed, so the first slope serves below zero too.
    values = (scale * inverse.y).astype(np.float32)[cell] + (
        frame.values - inverse.x.astype(np.float32)[cell]
    ) * slopes[cell]
    weights = frame.weights / slopes[cell] ** 2
    if response.blind:
        beyond = values > scale * response.usable
        values[beyond], weights[beyond] = scale * response.usable, -np.abs(weights[beyond])
    return Frame(values, weights)


class Linearised(Stream):
    """Another stream, with its line integrals made proportional to the thickness."""

    def __init__(self, stream: Stream, response: Response, attenuation: float) -> None:
        self._stream, self._response, self._attenuation, self.shape = stream, response, attenuation, stream.shape

    def read(self, view: int) -> Frame:
        return to_thickness(self._stream.read(view), self._response, self._attenuation)
