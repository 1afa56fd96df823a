"""A seeded population of parts, scanners and layouts, each of which can be scanned soundly or with a fault."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

import hdrcore
from hdrcore.geometry.detectors import shifted
from hdrcore.geometry.tables import moved_table
from hdrcore.simulate import Box, Cylinder, Ellipsoid, Phantom

KINDS = ("tube", "gear", "lattice", "plate", "shaft", "assembly", "tray", "plastic")
LAYOUTS = ("circle", "circle", "circle", "fan", "parallel", "short", "displaced", "two exposures", "multiscan", "helix")
RADIUS = 25.0  # mm, of every field of view; parts are drawn in units of it
VOXEL_SIDES = (80, 96, 112)


def draw_solids(kind, random):
    """Return solids in units of the field's radius, with the material at 1. They are all within a radius of 0.9."""
    draw, tall = random.uniform, 9
    turn = draw(0, 180)
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))

    def at(x, y, z=0.0):
        return x * cos - y * sin, x * sin + y * cos, z

    def pores(count, reach):
        return [
            Ellipsoid(at(*draw(-reach, reach, 2), draw(-0.1, 0.1)), (draw(0.06, 0.16),) * 3, None) for _ in range(count)
        ]

    if kind == "tube":
        outer, centre = draw(1.0, 1.6), at(draw(0, 0.1) * random.integers(2), 0)
        bore = outer - draw(0.15, 0.5)
        return [Cylinder(centre, (outer, outer, tall), 1.0), Cylinder(centre, (bore, bore, tall + 1), None)]
    if kind == "gear":
        size, count = draw(0.5, 0.7), int(random.integers(7, 16))
        teeth = [(360 * k / count, np.radians(360 * k / count)) for k in range(count)]
        solids = [
            Box(at(size * np.cos(a), size * np.sin(a)), (0.3, 2.2 * size / count, tall), 1.0, (0, 0, turn + d))
            for d, a in teeth
        ]
        return [
            *solids,
            Cylinder(at(0, 0), (2 * size, 2 * size, tall), 1.0),
            Cylinder(at(0, 0), (0.4, 0.4, tall + 1), None),
        ]
    if kind == "lattice":
        places, wall = np.linspace(-0.5, 0.5, random.integers(4, 7)), draw(0.06, 0.1)
        bars = [(at(x, 0), (wall, 1 + wall, tall)) for x in places] + [
            (at(0, y), (1 + wall, wall, tall)) for y in places
        ]
        return [Box(centre, size, 1.0, (0, 0, turn)) for centre, size in bars]
    if kind == "plate":
        holes = [Cylinder(at(x, 0, draw(-0.1, 0.1)), (0.14, 0.14, 1), None, (90, 0, turn)) for x in (-0.4, 0.1, 0.45)]
        return [Box(at(0, 0), (draw(1.2, 1.6), draw(0.15, 0.4), tall), 1.0, (0, 0, turn)), *holes]
    if kind == "shaft":
        centre, flange, core = at(draw(0, 0.15), 0), draw(0.9, 1.4), draw(0.4, 0.7)
        key = Box(at(draw(0, 0.15), core / 2), (0.15, 0.2, tall), None, (0, 0, turn))
        return [
            Cylinder(centre, (core, core, tall), 1.0),
            key,
            Cylinder((*centre[:2], 0.08), (flange, flange, 0.25), 1.0),
            *pores(2, 0.2),
        ]
    if kind == "assembly":
        inserts = [Cylinder(at(x, draw(-0.2, 0.2)), (0.22, 0.22, tall), draw(1.5, 3)) for x in (-0.35, 0.3)]
        return [Box(at(0, 0), (draw(1.1, 1.4), draw(0.7, 1.0), tall), 1.0, (0, 0, turn)), *inserts, *pores(3, 0.25)]
    if kind == "tray":
        spots = [(x, y) for x in (-0.42, 0, 0.42) for y in (-0.25, 0.25)]
        shapes = [(Box, Ellipsoid, Cylinder)[k] for k in random.integers(3, size=len(spots))]
        return [
            shape(at(*spot), (*draw(0.2, 0.33, 2), draw(0.4, 0.8)), 1.0, (0, 0, draw(0, 90)))
            for shape, spot in zip(shapes, spots, strict=True)
        ]
    body = Ellipsoid(at(draw(0, 0.1), 0), (draw(1.2, 1.6), draw(0.8, 1.2), draw(0.7, 2)), 1.0)
    return [body, *pores(4, 0.3)]


@dataclass(frozen=True)
class Case:
    """A scan as it is taken, and as it is stated. The fields from `size` on are at their sound values."""

    seed: int
    kind: str
    layout: str
    solids: tuple
    level: float
    columns: int
    distance: float
    photons: float
    blur: float
    offset: float
    views: int
    size: float = 1.0
    arc: float | None = None
    step: float = 1.0
    tilt: float = 0.0
    stated_axis: bool = False
    jitter: float = 0.0
    swelling: float = 0.0
    rings: tuple[float, float] = (0.0, 1.0)
    hardening: float = 0.0
    flat: float = 1.0
    ceiling: float = np.inf
    lost: int = 0
    second_part: str | None = None

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng([seed, 0])
        kind, layout = KINDS[seed % len(KINDS)], LAYOUTS[random.integers(len(LAYOUTS))]
        columns = int(random.choice(VOXEL_SIDES)) * (2 if layout == "fan" else 1)
        level = random.uniform(0.003, 0.008) if kind == "plastic" else random.uniform(0.02, 0.07)
        photons, views = 10 ** random.uniform(3.5, 4.7), round(columns * random.uniform(1.2, 1.9))
        distance, blur = RADIUS * random.uniform(5, 16), random.uniform(0, 0.8)
        solids = tuple(draw_solids(kind, random))
        return cls(seed, kind, layout, solids, level, columns, distance, photons, blur, random.uniform(-3, 3), views)

    def phantom(self, stretch=1.0, solids=None):
        """Return the part in mm, made wider by `stretch`."""
        scale = RADIUS * np.array([self.size * stretch, self.size * stretch, 1])
        return Phantom(
            [
                replace(
                    solid,
                    centre=tuple(scale * solid.centre),
                    size=tuple(np.multiply(solid.size, scale if not solid.rotation[0] else scale[0])),
                    material=solid.material and solid.material * self.level,
                )
                for solid in solids or self.solids
            ]
        )

    def geometries(self):
        """Return the geometry that is stated, the true one, and the table's shifts."""
        arc = self.arc or {"short": 225, "parallel": 180, "helix": 900}.get(self.layout, 360)
        count = round(self.views * arc / 360 * (1.5 if self.layout == "parallel" else 1))
        angles = np.arange(count) * arc / count
        turned = np.arange(count + self.lost) * arc / count * self.step
        turned = np.delete(turned, np.arange(self.lost) + count // 3)
        narrow = self.layout in ("displaced", "multiscan")
        detector = (1 if self.layout == "fan" else 28, round(self.columns * (0.62 if narrow else 1)))
        nominal = 0.19 * self.columns if self.layout == "displaced" else 0.0

        def beam(angles, **alignment):
            if self.layout == "parallel":
                return hdrcore.parallel_beam(2 * RADIUS / self.columns, detector, angles, **alignment)
            rig = self.distance, 2 * self.distance, 4 * RADIUS / self.columns, detector, angles
            if self.layout == "helix":
                return hdrcore.helical_beam(*rig, pitch=40 * RADIUS / self.columns, **alignment)
            return hdrcore.cone_beam(*rig, **alignment)

        true = beam(turned, axis_offset=nominal + self.offset, axis_tilt=self.tilt)
        shifts = (-0.42 * RADIUS, 0.42 * RADIUS) if self.layout == "multiscan" else (None,)
        return beam(angles, axis_offset=nominal), true, shifts

    def scan(self):
        """Return the `Scan` that a user would have."""
        random = np.random.default_rng([self.seed, 1])
        stated, true, shifts = self.geometries()
        walk = ndimage.gaussian_filter1d(random.normal(size=(2, len(true))), random.choice([0.1, 6]), axis=1)
        walk *= self.jitter / walk.std()
        true = shifted(true, walk[0], walk[1] * (self.layout != "fan"))
        pattern = ndimage.gaussian_filter1d(random.normal(size=true.detector[1]), self.rings[1])
        gain = 1 + 0.002 * random.normal(size=true.detector) + self.rings[0] * pattern / pattern.std()
        parts = [(1.0, self.solids)]
        if self.layout == "two exposures":
            other = self.second_part and draw_solids(self.second_part, random)
            parts.append((3.0, other or self.solids))
        exposures = []
        for shift in shifts:
            for dose, solids in parts:
                passing = self._transmission(true if shift is None else moved_table(true, shift), solids)
                counts = random.poisson(self.photons * dose * passing * gain).astype(np.float32)
                counts = np.minimum(counts, np.floor(self.ceiling * self.photons))
                flat = None if np.isfinite(self.ceiling) else self.photons * dose * self.flat
                exposures.append(hdrcore.Exposure(counts.astype(np.uint32), flat=flat, table_shift=shift))
        return hdrcore.Scan(stated, exposures, refine=not self.stated_axis)

    def _transmission(self, geometry, solids):
        """Return the share of the beam that reaches each pixel, from two rays across it."""
        stages = np.array_split(np.arange(len(geometry)), 12 if self.swelling else 1)
        stretches = 1 + self.swelling * (np.linspace(-0.5, 0.5, len(stages)) if self.swelling else np.zeros(1))
        passing = 0
        for side in (-0.25, 0.25):
            rays = shifted(geometry, side)
            paths = np.concatenate(
                [
                    self.phantom(k, solids).project(rays[views], threads=1)
                    for k, views in zip(stretches, stages, strict=True)
                ]
            )
            if self.hardening:  # Two energies, of which the soft one is absorbed four times as strongly.
                share = self.hardening
                passing += share * np.exp(-4 * paths / (1 + 3 * share)) + (1 - share) * np.exp(-paths / (1 + 3 * share))
            else:
                passing += np.exp(-paths)
        return ndimage.gaussian_filter(passing / 2, (0, self.blur, self.blur), mode="nearest")

    def error(self, volume, grid):
        """Return the RMS error of three slices near the middle, as a share of the material's value."""
        slices = sorted({grid.shape[0] // 2 + step * (grid.shape[0] // 5) for step in (-1, 0, 1)})
        planes = [
            hdrcore.Grid((1, *grid.shape[1:]), grid.voxel, (0, 0, grid.origin[2] + z * grid.voxel)) for z in slices
        ]
        _, y, x = grid.coordinates()
        seen = np.hypot(x[0], y[0]) < 0.93 * RADIUS
        truth = np.array([self.phantom().sample(plane, oversample=2)[0][seen] for plane in planes])
        found = volume[slices][:, seen].astype(float)
        if self.hardening:  # A spectrum has no one attenuation, so the volume gets the scale that suits it best.
            found *= np.vdot(found, truth) / np.vdot(found, found)
        return float(np.sqrt(np.mean((found - truth) ** 2))) / self.level


def with_fault(case, fault, random):
    """Return the case with a fault of random size; or None if its part or layout cannot have that fault."""
    draw, sign = random.uniform, random.choice([-1, 1])
    plain = case.layout not in ("multiscan", "helix")
    if fault == "axis" and case.layout != "multiscan":
        return replace(case, stated_axis=True, offset=sign * draw(0.01, 0.06) * case.columns)
    if fault == "tilt" and plain and case.layout != "fan":
        return replace(case, stated_axis=True, offset=0, tilt=sign * draw(3, 15))
    if fault == "step":
        return replace(case, step=1 + sign * draw(0.02, 0.2))
    if fault == "sense" and case.layout != "parallel":
        return replace(case, step=-1.0)
    if fault == "motion":
        return replace(case, jitter=draw(0.5, 3), stated_axis=True, offset=0)
    if fault == "deformation":
        return replace(case, swelling=sign * draw(0.04, 0.2))
    if fault == "rings":
        return replace(case, rings=(case.level * draw(0.3, 2), draw(0.6, 3)))
    if fault == "hardening" and case.kind != "plastic":
        return replace(case, hardening=draw(0.3, 0.8), level=case.level * draw(2, 3.5))
    if fault == "metal" and case.kind in ("assembly", "gear", "shaft", "plastic"):
        pins = [
            Cylinder((x, y, 0), (0.1, 0.1, 9), draw(1.0, 2.5) / case.level)
            for x, y in np.add(draw(-0.12, 0.12, (2, 2)), [[-0.2, 0], [0.2, 0]])
        ]
        return replace(case, solids=(*case.solids, *pins), hardening=draw(0.4, 0.8))
    if fault == "starved" and case.kind != "plastic":
        return replace(case, level=draw(0.35, 0.8))
    if fault == "truncation":
        return replace(case, size=draw(1.3, 2.0))
    if fault == "few views" and plain:
        return replace(case, views=int(random.integers(14, 40)))
    if fault == "arc" and plain:
        return replace(case, arc=draw(90, 165))
    if fault == "saturation" and case.layout != "two exposures":
        return replace(case, ceiling=np.exp(-case.level * draw(4, 15)))
    if fault == "flat":
        return replace(case, flat=2 ** (sign * draw(0.3, 1)))
    if fault == "lost views" and plain:
        return replace(case, lost=max(2, round(draw(0.02, 0.1) * case.views)))
    if fault == "other part" and case.layout == "two exposures":
        return replace(case, second_part=str(random.choice([kind for kind in KINDS if kind != case.kind])))
    return None
