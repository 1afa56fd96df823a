import json
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from support import EDITS, PHANTOM, TURN, cone, counts, damaged, interior_error, run, through_pixels

import hdrcore
from hdrcore.pipeline.opening.scan import open_scan

NIKON = """[XTekCT]
Name=pièce 7
InputSeparator=_
SrcToObject=300.0
SrcToDetector=450.0
DetectorPixelsX=96
DetectorPixelsY=64
DetectorPixelSizeX=0.75
DetectorPixelSizeY=0.75
Projections=180
InitialAngle=20.5
AngularStep=2.0
WhiteLevel=50000
Units=mm
[Xrays]
XraykV=90
Comment=100% a=b
Comment=again
"""
WAYGATE = """[CalibValue]
NumberImages=18
[Geometry]
FOD=300.0
FDD=450.0
VoxelSizeX=0.5
cx=49.5
cy=34.5
Tilt=0.0
[CT]
NumberImages=180
RotationSector=360.0
[Image]
DimX=96
DimY=64
FreeRay=50000
[Helixscan]
Active=0
"""
SKYSCAN = """[System]
Camera Pixel Size (um)=700.0
[Acquisition]
Filename Prefix=part~00
Number Of Files=  {views}
Number Of Rows=   64
Number Of Columns=   96
Optical Axis (line)=  34
Object to Source (mm)=300.0
Camera to Source (mm)=450.0
Image Pixel Size (um)=500.0
Reference Intensity=50000
Rotation Step (deg)=1.0
Rotation Direction=CC
Scanning Trajectory=ROUND
[Reconstruction]
Filename Prefix=other
"""
HEADERS = {"pièce 7.xtekct": NIKON, "a.pca": WAYGATE, "part~00.log": SKYSCAN.format(views=205)}


def save(folder, header, text, name, first, geometry, mirror=False):
    folder.mkdir(exist_ok=True)
    (folder / header).write_text(text, encoding="utf-8")
    for number, image in enumerate(counts(through_pixels(PHANTOM, geometry)), first):
        tifffile.imwrite(folder / name.format(number), image[:, ::-1] if mirror else image)


def check(scan):
    result = hdrcore.reconstruct(scan, shape=(56, 96, 96), centre=(0, 0, 0))
    assert result.grid.voxel == pytest.approx(0.5)
    assert interior_error(result.volume, result.grid) < 0.02
    return result


@pytest.mark.parametrize("mirror", [False, True])
def test_nikon(tmp_path, mirror):
    turned = np.arange(181) * 2 + 0.4 * np.sin(np.arange(181) * np.pi / 20)
    save(tmp_path, "pièce 7.xtekct", NIKON, "pièce 7_{:04d}.tif", 1, cone(159.5 - turned, axis_offset=2), mirror)
    (tmp_path / "pièce 7_recon.xtekct").write_text(NIKON, encoding="utf-8")
    (tmp_path / "_ctdata.txt").write_text(
        "Projections\tFrames\n180\t1\nProjection\tAngle(deg)\tTime(s)\n"
        + "".join(f"{k + 1}\t{-a:.4f}\t{k}.5\n" for k, a in enumerate(turned))
    )
    assert check(tmp_path).report["geometry"]["angles"] == pytest.approx(159.5 - turned[:180], abs=1e-3)


def test_waygate(tmp_path):
    save(tmp_path, "a.pca", WAYGATE, "a{:05d}.TIF", 1, cone(np.append(TURN, 360), axis_offset=2, row_offset=3))
    rows = "".join(f"{k + 1}\t{2 * k}.000\t190\t2021-07-23 12:28:14\n" for k in range(181))
    (tmp_path / "a.pcp").write_text(f"acquisition 2.8.2\nImgNr\tRotPos\tU\tTime\n{rows}")
    check(tmp_path / "a.pca")


def test_skyscan_with_a_short_scan_and_previews(tmp_path):
    geometry = cone(np.arange(205), axis_offset=-3, row_offset=2.5)
    save(tmp_path, "part~00.log", HEADERS["part~00.log"], "part~00{:08d}.tif", 0, geometry)
    tifffile.imwrite(tmp_path / "part~00_arc00000001.tif", np.zeros((5, 5), np.uint16))
    (tmp_path / "install.log").write_text("not a scan")
    assert check(tmp_path).report["geometry"]["axis_offset"] == pytest.approx(-3, abs=0.2)


def test_a_voltage_stack_of_headers(tmp_path):
    for kv in (90, 120):
        save(tmp_path / f"{kv}", "x.xtekct", NIKON.replace("=90", f"={kv}"), "x_{:04d}.tif", 1, cone(159.5 - TURN))
    assert run("init", tmp_path) == 0
    assert check(tmp_path).report["fits"]["fusion"]["scale"] == "exposure 1 (120 kV)"
    (tmp_path / "90" / "x.xtekct").write_text(NIKON.replace("300.0", "310"))
    with pytest.raises(hdrcore.InputError, match="source_to_axis is 310"):
        open_scan(tmp_path)


@pytest.mark.parametrize("name", HEADERS)
def test_a_header_alone_is_described_however_it_was_saved(tmp_path, capsys, name):
    shown = []
    for text, encoding in [
        (HEADERS[name], "utf-8"),
        (HEADERS[name].replace(".", ",").replace("\n", "\r\n"), "cp1252"),
        (HEADERS[name].upper(), "utf-16"),
    ]:
        (tmp_path / name).write_bytes(text.encode(encoding))
        assert run("info", tmp_path, "--json") == 0
        shown.append(json.loads(capsys.readouterr().out))
    assert shown[0] == shown[1] == shown[2]
    assert shown[0]["geometry"]["pixel"] == pytest.approx(0.75)
    assert run("reconstruct", tmp_path, "--out", tmp_path / "out") == 1
    assert "are not there" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("pièce 7.xtekct", "Units=mm", "ObjectTilt=30", "a leaning axis is not supported"),
        ("pièce 7.xtekct", "Units=mm", "Units=in", "unit"),
        ("pièce 7.xtekct", "=96", "=99999", "past the limit"),
        ("pièce 7.xtekct", "=180", "=900000000", "limit"),
        ("a.pca", "Active=0", "Active=1", "a helical scan"),
        ("a.pca", "FOD=300.0", "", "has no FOD"),
        ("part~00.log", "ROUND", "SPIRAL", "not round"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(tmp_path, name, old, new, cause):
    (tmp_path / name).write_text(HEADERS[name].replace(old, new), encoding="utf-8")
    with pytest.raises(hdrcore.InputError, match=f"{name}: .*{cause}"):
        open_scan(tmp_path / name, need_images=False)


@pytest.mark.parametrize("name", HEADERS)
@settings(max_examples=200)
@given(EDITS)
def test_damaged_headers_raise_only_our_errors(tmp_path, name, edits):
    (tmp_path / name).write_text(damaged(HEADERS[name], edits), encoding="utf-8")
    with suppress(hdrcore.HdrcoreError):
        assert open_scan(tmp_path / name, need_images=False).describe()


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("nikon/axitom", (76.7512, 1127.464, 0.2, 3142)),
        ("nikon/balls7", (69.96471, 917.5093, 0.4, 512)),
        ("nikon/cube", (90.73981, 867.5092, 0.2, 256)),
        ("nikon/laminography", (392.0726, 967.321, 0.254, 2512)),
        ("skyscan/05975.log", (104.797, 313.563, 0.0748, 2205)),
        ("skyscan/103634.log", (94.0935, 174.07267, 0.0074, 1921)),
        ("skyscan/11447_rec.log", (31.499, 313.563, 0.0748, 1104)),
        ("skyscan/106985_.log", None),
        ("waygate/Nano Di Side.pca", (105.8732, 802.7753, 0.2, 1200)),
        ("waygate/UF-herp-175270-head.pca", (48.56125, 802.7753, 0.2, 1800)),
    ],
)
def test_real_headers(data, name, expected):
    if expected is None:
        with pytest.raises(hdrcore.InputError, match="offset scan"):
            open_scan(data / "vendor" / name, need_images=False)
        return
    scan = open_scan(data / "vendor" / name, need_images=False)
    table = scan.file.geometry
    assert (table.source_to_axis, table.source_to_detector, table.pixel, len(scan.angles[0])) == pytest.approx(
        expected, rel=1e-4
    )
