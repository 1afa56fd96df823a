"""Ready-made phantoms."""

from hdrcore.simulate.solids import Box, Cylinder, Ellipsoid, Phantom


def casting(material: str | float = "Al") -> Phantom:
    """A part 60 mm wide and 58 mm tall: a solid foot with pores, a thin-walled middle, an irregular top."""
    return Phantom(
        [
            Cylinder((0, 0, -20), (60, 60, 18), material),
            Cylinder((0, 0, 1), (50, 50, 24), material),
            Cylinder((0, 0, 1.5), (43, 43, 25), None),
            Box((0, 0, 1), (46, 3, 24), material, (0, 0, 30)),
            Cylinder((0, -22, 2), (9, 9, 12), None, (90, 0, 0)),
            Ellipsoid((0, 0, 15), (52, 52, 10), material),
            Box((-10, 6, 22), (8, 28, 14), material, (0, 0, -20)),
            Cylinder((13, 8, 22), (14, 14, 14), material),
            Cylinder((13, 8, 19), (7, 7, 24), None),
            Ellipsoid((6, -14, 21), (18, 8, 14), material, (0, 0, 25)),
            Ellipsoid((2, 1, -20), (5, 5, 5), None),
            Ellipsoid((-11, 9, -20), (3, 3, 3), None),
            Ellipsoid((9, -13, -20), (2, 2, 2), None),
            Cylinder((19, 12, -22), (5, 5, 16), None),
        ]
    )


def chiral(attenuation: float = 0.02) -> Phantom:
    """A cylinder 40 mm wide and 24 mm tall, whose three inserts no turn can bring onto their mirror image."""
    return Phantom(
        [
            Cylinder((0, 0, 0), (40, 40, 24), attenuation),
            Ellipsoid((10, 0, 0), (11, 11, 11), 2 * attenuation),
            Box((-2, 10, 0), (8, 8, 12), None, (0, 0, 20)),
            Ellipsoid((-8, -6, 5), (10, 10, 8), 1.5 * attenuation),
        ]
    )
