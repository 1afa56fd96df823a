"""Ready-made phantoms."""

from hdrcore.simulate.solids import Box, Cylinder, Ellipsoid, Phantom


def casting(material: str | float = "Al") -> Phantom:
    """A part 84 mm wide and 82 mm tall: a solid foot with pores, a thin-walled middle, an irregular top."""
    return Phantom(
        [
            Cylinder((0, 0, -28), (84, 84, 26), material),
            Cylinder((0, 0, 2), (70, 70, 34), material),
            Cylinder((0, 0, 2.5), (60, 60, 35), None),
            Box((0, 0, 2), (64, 4, 34), material, (0, 0, 30)),
            Cylinder((0, -31, 3), (13, 13, 17), None, (90, 0, 0)),
            Ellipsoid((0, 0, 21), (73, 73, 14), material),
            Box((-14, 8, 31), (11, 39, 20), material, (0, 0, -20)),
            Cylinder((18, 7, 31), (20, 20, 20), material),
            Cylinder((18, 7, 27), (10, 10, 34), None),
            Ellipsoid((8, -20, 29), (25, 11, 20), material, (0, 0, 25)),
            Ellipsoid((3, 1, -28), (7, 7, 7), None),
            Ellipsoid((-15, 13, -28), (4, 4, 4), None),
            Ellipsoid((13, -18, -28), (2.5, 2.5, 2.5), None),
            Cylinder((27, 17, -31), (7, 7, 22), None),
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
