"""What many tests need: small scans, and errors against a phantom."""

from functools import cache

import numpy as np
import tifffile
from hypothesis import strategies as st
from scipy import ndimage

import hdrcore
from hdrcore.commands import main
from hdrcore.physics.materials import attenuation
from hdrcore.simulate import Cylinder, Phantom, chiral

TURN = np.arange(0, 360, 2.0)
PHANTOM = chiral()
TABLE = {"source_to_axis": 300, "source_to_detector": 450, "pixel": 0.75}


def cone(angles=TURN, detector=(64, 96), **more):
    return hdrcore.cone_beam(**TABLE, detector=detector, angles=angles, **more)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values), dtype=float)))


def through_pixels(phantom, geometry, points=3):
    """Line integrals averaged across each pixel's width, as a detector takes them."""
    shifts = (np.arange(points) + 0.5) / points - 0.5
    moved = (
        hdrcore.Geometry(
            geometry.source,
            geometry.centre + shift * geometry.column_step,
            geometry.row_step,
            geometry.column_step,
            geometry.detector,
            geometry.parallel,
        )
        for shift in shifts
    )
    return sum(phantom.project(view) for view in moved) / points


def interior(truth, margin=3):
    size = 2 * margin + 1
    return (ndimage.minimum_filter(truth, size) == ndimage.maximum_filter(truth, size)) & (truth > 0)


def interior_error(volume, grid, phantom=PHANTOM, margin=3):
    """The RMS error away from edges, relative to the mean attenuation there."""
    truth = phantom.sample(grid)
    inside = interior(truth, margin)
    assert inside.sum() > 100
    return rms((volume - truth)[inside]) / truth[inside].mean()


def toml(table):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {text(v)}" for k, v in value.items()) + "}"
        if isinstance(value, bool):
            return str(value).lower()
        return f"'{value}'" if isinstance(value, str) else str(value)

    return "".join(f"{key} = {text(value)}\n" for key, value in table.items() if value is not None)


def write_scan(folder, exposures, more="", **geometry):
    """Write a scan file. An exposure's arrays are saved beside it."""
    folder.mkdir(parents=True, exist_ok=True)
    text = "format = 1\n[geometry]\n" + toml(TABLE | {"angles": {"start": 0, "step": 2}} | geometry)
    for number, exposure in enumerate(exposures):
        arrays = {key: value for key, value in exposure.items() if isinstance(value, np.ndarray)}
        for key, value in arrays.items():
            np.save(folder / f"{key}{number}.npy", value)
        text += "[[exposure]]\n" + toml(exposure | {key: f"{key}{number}.npy" for key in arrays})
    (folder / "scan.toml").write_text(text + more, encoding="utf-8")
    return folder / "scan.toml"


def write_series(folder, images, name="view_{}.tif"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images):
        tifffile.imwrite(folder / name.format(number), image)


def counts(line_integrals, air=50000, dark=0):
    return np.rint(air * np.exp(-line_integrals) + dark).astype(np.uint16)


@cache
def spectrum(kv, filters):
    import spekpy

    tube = spekpy.Spek(kvp=kv, th=12)
    for material in filters:
        tube.filter(*material)
    kev, photons = tube.get_spectrum()
    return kev, photons * kev * -np.expm1(-0.5 * attenuation("CsI", kev))


def hardened(lengths, voltages, filters=(("Al", 2), ("Cu", 0.1)), air=3400):
    """The noisy 12-bit exposures of so many mm of aluminium, from SpekPy's spectra. `air` is the first one's."""
    table, random, exposures = np.linspace(0, 1.02 * lengths.max(), 500), np.random.default_rng(0), []
    for kv in voltages:
        kev, signal = spectrum(kv, filters)
        passed = (
            np.exp(-np.outer(table, attenuation("Al", kev))) @ signal * air / spectrum(voltages[0], filters)[1].sum()
        )
        raw = random.poisson(10 * np.exp(np.interp(lengths, table, np.log(passed)))) / 10
        raw += random.normal(100, 2, lengths.shape)
        exposures.append({"images": np.minimum(np.rint(raw), 4095).astype(np.uint16), "kv": kv, "dark": 100})
    return exposures


def run(*words):
    """Run the command line, and return its exit status."""
    try:
        main([str(word) for word in words])
    except SystemExit as stop:
        return stop.code
    return 0


EDITS = st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9), st.text("[]{}=,.\"'\\\n#-e019 \t;:\0é", max_size=4)))


def damaged(text, edits):
    for at, cut, new in edits[:4]:
        at %= len(text) + 1
        text = text[:at] + new + text[at + cut :]
    return text


_SHEPP_LOGAN = [  # step in attenuation, half-axes, centre, turn
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0, 18),
    (0.1, 0.21, 0.25, 0, 0.35, 0),
    (0.1, 0.046, 0.046, 0, 0.1, 0),
    (0.1, 0.046, 0.046, 0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]


def shepp_logan(width):
    """The ten ellipses of the high-contrast Shepp-Logan phantom, in a square of `width` mm. Their values add."""
    half = width / 2
    return [
        Phantom([Cylinder((x * half, y * half, 0), (a * width, b * width, width), step, (0, 0, turn))])
        for step, a, b, x, y, turn in _SHEPP_LOGAN
    ]
