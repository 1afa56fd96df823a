"""Scans of metal parts from SpekPy's spectra, and what is measured in their volumes."""

import numpy as np
from support import spectrum, write_scan

import hdrcore
from hdrcore.simulate import Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube

QUIET = {"bits": 16, "counts_per_photon": 0.3, "stripes": 0, "blur": 0.4}


class Spek(Tube):
    """A tube and a scintillator that the fitted model does not hold."""

    def signal(self, kev):
        own, signal = spectrum(self.kv, tuple(self.filters.items()))
        edges = np.r_[0, (kev[1:] + kev[:-1]) / 2, np.inf]
        return self.exposure * np.histogram(own, edges, weights=signal)[0]


def block(material="Al", pins=None, scale=1.0):
    """84 mm wide, with a void of 10 mm and one of 5, a bore, and perhaps two pins of 8 mm."""
    solids = [
        Cylinder((1, 0, 0), (84, 84, 60), material),
        Ellipsoid((1, 14, 0), (10, 10, 10), None),
        Ellipsoid((-12, -16, 6), (5, 5, 5), None),
        Cylinder((14, -25, 0), (9, 9, 70), None),
        *(Cylinder((x, 0, 0), (8, 8, 44), pins) for x in (-17, 19) if pins),
    ]
    return Phantom([type(s)(np.multiply(s.centre, scale), np.multiply(s.size, scale), s.material) for s in solids])


def scanned(folder, phantom, voltages, part, size=96, views=120, photons=0, gap=200, width=105, rows=None, **more):
    """Write a scan whose field is `width` mm wide. Return its file, and the scanner."""
    table = {"source_to_axis": 400, "source_to_detector": 400 + gap, "pixel": width / size * (400 + gap) / 400}
    geometry = hdrcore.cone_beam(**table, detector=(rows or size * 3 // 4, size), angles=np.arange(views) * 360 / views)
    scanner = lit(phantom, geometry, voltages, photons, **more)
    return write_scan(folder, exposures(scanner), f"[part]\n{part}", **table, angles={"step": 360 / views}), scanner


def lit(phantom, geometry, voltages, photons=0, filters=(("Al", 2), ("Cu", 0.1)), saturating=False, **more):
    """Return a scanner. Unless it is `saturating`, each voltage has a current at which air is just under full scale."""
    flux = [1 if saturating else 1 / spectrum(kv, filters)[1].sum() for kv in voltages]
    tubes = [Spek(kv, dict(filters), share) for kv, share in zip(voltages, flux, strict=True)]
    return Scanner(phantom, geometry, tubes, Detector(**{"air": 55000} | QUIET | more), photons=photons)


def exposures(scanner):
    scans = zip(scanner.scan(), scanner.flats(), scanner.tubes, strict=True)
    return [{"images": images, "flat": flat, "dark": 100, "kv": tube.kv} for images, flat, tube in scans]


def figures(result, scale=1.0):
    """The cupping of `block`, its large void, and the band between its pins, as shares of the metal."""
    z, y, x = (axis / scale for axis in result.grid.coordinates())
    radius, middle = np.hypot(x - 1, y), np.abs(z) < 4

    def mean(mask):
        return float(result.volume[np.broadcast_to(mask & middle, result.volume.shape)].mean())

    rim = mean((radius > 36) & (radius < 39) & (np.abs(y) > 12))
    core = mean((radius < 14) & (y < -6) & (y > -12))
    void = mean((x - 1) ** 2 + (y - 14) ** 2 + z**2 < 2.5**2)
    band = mean((np.abs(x - 1) < 9) & (np.abs(y) < 2.5))
    return {"cupping": rim / core - 1, "void": void / rim, "band": band / rim - 1}


KNOWN = {"acrylic": (0, 14, 22), "CaF2:3.18": (-13, -9, 16), "Fe": (14, -10, 6)}
UNKNOWN = {"CH2O:1.41": (-12, 12, 18), "Mg": (12, 12, 16), "Al": (-12, -12, 14), "Ti": (12, -12, 10)}
TRUTH = {
    "CH2O:1.41": (1.41, 6.95),
    "Mg": (1.74, 12),
    "Al": (2.70, 13),
    "Ti": (4.51, 22),
}  # Acetal's number is Mayneord's.


def rods(places):
    """Rods of some materials, each at its x and y and with its diameter."""
    return Phantom([Cylinder((x, y, 0), (width, width, 30), name) for name, (x, y, width) in places.items()])


def mapped(folder):
    """The relative errors of density and atomic number in each of the unknown rods."""
    (density, grid), (number, _) = (
        hdrcore.read_volume(folder / f"{name}.tif") for name in ("density", "atomic_number")
    )
    z, y, x = grid.coordinates()
    cores = {name: (np.hypot(x - a, y - b) < 0.3 * width) & (np.abs(z) < 6) for name, (a, b, width) in UNKNOWN.items()}
    return {
        name: np.array([density[core].mean(), number[core].mean()]) / TRUTH[name] - 1 for name, core in cores.items()
    }
