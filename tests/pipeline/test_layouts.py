"""Whatever is fitted to an exposure works under every layout."""

import pickle
from functools import cache

import numpy as np
import pytest
from support import hardened, run, through_pixels, write_scan

import hdrcore
from hdrcore.frames import tallied
from hdrcore.geometry.tables import moved_table, on_table
from hdrcore.io.meshes import write_mesh
from hdrcore.simulate import Cylinder, Phantom
from hdrcore.simulate.meshes import solid_mesh

ROD = Cylinder((2, 1, 0), (56, 56, 80), 1.0)
MOUNTS = "".join(f"[[mount]]\nname = '{n}'\naxis_at = {at}\nradius = 33\n" for n, at in [("a", -54), ("b", 54)])


@cache
def lengths(layout):
    """The thickness along the rays at each table_shift. The middle strip of the multiscan sees no air."""

    def fan(columns):
        return hdrcore.fan_beam(300, 450, 0.6, columns, np.arange(0, 360, 1.5))

    if layout == "multiscan":
        return {x: through_pixels(Phantom([ROD]), moved_table(fan(84), x)) for x in (-24, 0, 24)}
    tables = [on_table(fan(360), x) for x in (-36, 36)] if layout == "mounts" else [fan(180)]
    return {0: sum(through_pixels(Phantom([ROD]), table) for table in tables)}


def scan(folder, layout, voltages, part):
    exposures = [
        exposure | {"table_shift": shift}
        for shift, mm in lengths(layout).items()
        for exposure in hardened(mm, voltages, air=3400 * (3 if mm.min() > 1 else 1))
    ]
    more = (MOUNTS if layout == "mounts" else "") + f"[part]\n{part}"
    path = write_scan(folder, exposures, more, pixel=0.6, angles={"step": 1.5})
    write_mesh(folder / "rod.stl", solid_mesh(ROD).moved(shift=(-2, -1, 0)))
    return path


def cupping(result):
    def of(table):
        _, y, x = table.grid.coordinates()
        radius = np.hypot(x - 2, y - 1)
        return abs(table.volume[(radius > 24.5) & (radius < 26.5)].mean() / table.volume[radius < 8].mean() - 1)

    return max(map(of, result.mounts.values() or [result]))


@pytest.mark.study
@pytest.mark.parametrize("layout", ["plain", "multiscan", "mounts"])
@pytest.mark.parametrize("voltages", [(100,), pytest.param((60, 80, 100), marks=pytest.mark.study)])
@pytest.mark.parametrize(
    "part",
    [
        "cad = 'rod.stl'",
        "material = 'Al'",
        pytest.param("calibration = 'cal/calibration.json'", marks=pytest.mark.study),
    ],
)
def test_hardening_is_corrected(tmp_path, layout, voltages, part):
    if "calibration" in part:
        assert (
            run("calibrate", scan(tmp_path / "first", "plain", voltages, "cad = 'rod.stl'"), "--out", tmp_path / "cal")
            == 0
        )
    path = scan(tmp_path, layout, voltages, part)
    result = hdrcore.reconstruct(path)
    told = [warning for warning in result.report["warnings"] if "hardening" in warning or "spectrum" in warning]
    assert cupping(hdrcore.reconstruct(path, hardening="none")) > 0.1
    print(cupping(result))
    assert cupping(result) < 0.015
    assert not told


@pytest.mark.study
def test_a_stream_goes_to_a_worker_as_its_description(tmp_path, monkeypatch):
    from hdrcore.pipeline.methods import table

    def by_fdk(rays, grid, *_):
        sent = pickle.dumps(rays.stream)
        assert b"Description" in sent
        assert b"Stitched" not in sent
        np.testing.assert_array_equal(pickle.loads(sent).read(7), rays.stream.read(7))
        return np.ones(grid.shape, np.float32), tallied(rays.stream)[1]

    monkeypatch.setattr(table, "by_fdk", by_fdk)
    assert hdrcore.reconstruct(scan(tmp_path, "multiscan", (60, 80, 100), "material = 'Al'")).volume.min() == 1
