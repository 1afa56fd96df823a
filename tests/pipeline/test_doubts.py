import numpy as np
import pytest
from support import PHANTOM, TURN, cone, counts, write_scan

import hdrcore
from hdrcore.geometry.tables import moved_table
from hdrcore.io.meshes import write_mesh
from hdrcore.simulate import Box
from hdrcore.simulate.meshes import solid_mesh

VALUES = PHANTOM.project(cone(TURN[::3]))
PLAIN = [{"images": counts(VALUES)}]
STRIPS = [
    {"images": counts(PHANTOM.shifted((3, 0, 0)).project(moved_table(cone(TURN[::3], (8, 64)), x))), "table_shift": -x}
    for x in (-20, 0, 20)
]


@pytest.mark.parametrize(
    ("exposures", "part", "settings", "warning"),
    [
        ([{"images": counts(VALUES), "values": "line-integrals"}], "", {}, "are they inverted"),
        ([{"images": 60000 - counts(VALUES)}], "", {}, "are they inverted"),
        ([{"images": counts(VALUES), "flat": 25000}], "", {}, "air reads -0.69"),
        ([{"images": counts(VALUES), "angles": {"step": 12}}], "", {}, "span 2.0 turns"),
        (
            [{"images": counts(VALUES, 9000), "kv": 90}, {"images": counts(0.8 * VALUES), "kv": 60}],
            "",
            {},
            "`kv` swapped",
        ),
        (PLAIN, "", {"method": "cgls", "iterations": 1, "shape": (16, 24, 24)}, "reaches outside the grid"),
        (PLAIN, "", {"centre": (500, 0, 0)}, "outside the beam"),
        (PLAIN, "attenuation = 0.1", {}, "has no effect"),
        (PLAIN, "cad = 'cube.stl'", {"preview": True}, "cube.stl fits the images badly"),
        (STRIPS, "", {}, "check the sign of table_shift"),
    ],
)
def test_a_likely_mistake_is_named(tmp_path, exposures, part, settings, warning):
    scan = write_scan(tmp_path, exposures, f"[part]\n{part}", angles={"step": 6})
    write_mesh(tmp_path / "cube.stl", solid_mesh(Box((0, 0, 0), (26, 26, 26), 1.0)))
    assert warning in " ".join(hdrcore.reconstruct(scan, **settings).report["warnings"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hdrcore.fdk(VALUES, cone(np.radians(TURN[::3]))), "in radians"),
        (lambda: hdrcore.fdk(VALUES, cone(TURN[::3]), (8, 8, 8)), "grid must be a hdrcore.Grid"),
        (lambda: hdrcore.art(cone(), VALUES), "geometry must be"),
        (lambda: hdrcore.project_mesh("a.stl", cone()), "mesh must be"),
    ],
)
def test_a_wrong_argument_is_named(call, cause):
    with pytest.raises(hdrcore.InputError, match=cause):
        call()
