import numpy as np
import pytest
import trimesh

from hdrcore import InputError, Mesh, read_mesh
from hdrcore.io.meshes import read_and_mend, write_mesh
from hdrcore.meshes.mesh import cavity, joined
from hdrcore.simulate import Box, Ellipsoid
from hdrcore.simulate.meshes import solid_mesh

BALL, HOLE = solid_mesh(Ellipsoid((0, 0, 0), (20, 20, 20), 1.0)), solid_mesh(Box((1, 0, 0), (5, 5, 5), None))
PART = joined(BALL, HOLE)


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "obj", "ply"])
def test_every_format_gives_the_same_solid(tmp_path, kind):
    path = tmp_path / f"pièce.{kind[:3].upper()}"
    trimesh.Trimesh(PART.vertices, PART.faces, process=False).export(path, file_type=kind)
    mesh, repairs = read_and_mend(path)
    assert (mesh.volume, repairs) == (pytest.approx(PART.volume, rel=1e-5), [])
    assert read_mesh(path, "cm").volume == pytest.approx(1000 * mesh.volume)


@pytest.mark.parametrize(
    "broken",
    [
        cavity(PART),
        joined(BALL, cavity(HOLE)),
        Mesh(PART.vertices, PART.faces[1:]),
        Mesh(PART.vertices, np.vstack([PART.faces[:50, ::-1], PART.faces[50:]])),
        Mesh(PART.vertices, np.vstack([PART.faces[:5], PART.faces])),
    ],
)
def test_what_is_safe_is_mended_and_said(tmp_path, broken):
    write_mesh(tmp_path / "part.stl", broken)
    mesh, repairs = read_and_mend(tmp_path / "part.stl")
    assert mesh.volume == pytest.approx(PART.volume, rel=1e-5)
    assert repairs


def test_what_is_not_is_refused_by_name(tmp_path):
    write_mesh(tmp_path / "bowl.stl", Mesh(BALL.vertices, BALL.faces[BALL.vertices[BALL.faces, 2].max(axis=1) < 5]))
    (tmp_path / "junk.stl").write_bytes(b"\xff" * 500)
    for name, cause in [
        ("bowl.stl", "is open"),
        ("junk.stl", "cannot be read"),
        ("gone.ply", "cannot be read"),
        ("a.step", "one of"),
    ]:
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_mesh(tmp_path / name)
