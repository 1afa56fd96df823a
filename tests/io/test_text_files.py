from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EDITS, damaged

from hdrcore import InputError
from hdrcore.io.angles import read_angles
from hdrcore.io.scanfile import check_scan, read_tables

SCAN = """format = 1
[geometry]  # pièce
source_to_axis = 400.5
source_to_detector = 600
pixel = 0.127
angles = { start = 0, step = 0.5 }
[[exposure]]
images = "tiefe/rohr_ü/*.tif"
kv = 60
"""


def read_scan_file(path):
    return check_scan(read_tables(path), path)


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "file"
    path.write_bytes(text.encode(encoding, errors="replace"))
    return path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("change", [("\n", "\r\n"), (".5", ",5"), ("\n", "\n\n"), (" = ", "\xa0= ")])
def test_a_scan_file_reads_the_same_however_it_was_saved(tmp_path, encoding, change):
    clean = read_scan_file(saved(tmp_path, SCAN))
    assert read_scan_file(saved(tmp_path, SCAN.replace(*change), encoding)) == clean


def test_backslashes_in_a_path_are_not_escapes(tmp_path):
    scan = read_scan_file(saved(tmp_path, SCAN.replace("/", "\\")))
    assert scan.exposure[0].images == "tiefe\\rohr_ü\\*.tif"


def test_a_written_scan_file_reads_back(tmp_path):
    scan = read_scan_file(saved(tmp_path, SCAN))
    scan.write(tmp_path / "again")
    assert read_scan_file(tmp_path / "again") == scan


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pixel", "pixle", r"\[geometry\]: unknown key 'pixle'; did you mean 'pixel'"),
        ("kv = 60", "pixel = 1", r"\[\[exposure\]\] 1: .* belongs under \[geometry\]"),
        ("pixel = 0.127", "", "pixel is missing"),
        ("0.127", "-1", "pixel = -1: expected a pitch"),
        ("0.127", "nan", "pixel = nan"),
        ("600", "300", "swapped"),
        ("kv = 60", "kv = true", "kv = True"),
        ("step", "stop", "give start, step"),
        ("format = 1", "format = 2", "newer"),
        ("[[exposure]]", "[exposure]", r"one or more \[\[exposure\]\]"),
        ("kv = 60", "kv = ", "not valid TOML.*line 9"),
        ("kv = 60", 'values = "line-integrals"\nflat = 9', "flat has no meaning"),
    ],
)
def test_a_fault_is_named_with_its_file(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"file: .*{cause}"):
        read_scan_file(saved(tmp_path, SCAN.replace(old, new)))


@pytest.mark.parametrize(
    "text",
    [
        "0\n1.5\n-3\n",
        "Angles of scan 7\n\n0\r\n\r\n1,5\r\n-3",
        "0, 1.5, -3",
        "view,angle,note\n1,0,ok\n2,1.5,ok\n3,-3,ok\n",
        "0;1,5;-3",
        "# comment\n0°\n1.5 deg\n\u22123  # last\n",
        "view,angle\n1,0\n2,1.5\n3,-3\n,\n",
        "1: 0\n2: 1.5\n3: -3\n",
        "Nr\tTime (s)\tAngle (deg)\n1\t9\t0\n2\t8\t1,5\n3\t7\t-3\n",
        "a_1.tif 0\na_2.tif 1.5\na_3.tif -3\n",
    ],
)
def test_angle_lists_as_people_save_them(tmp_path, text):
    assert read_angles(saved(tmp_path, text, "utf-16")).tolist() == [0, 1.5, -3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no angles"),
        ("0\n1\nx\n3", "line 3"),
        ("0 5\n2 7\n4 9", "2 columns"),
        ("0\n1\nnan\n", "line 3"),
        ("view,angle\n1,NaN\n2,0.5\n3,1.5", "line 2"),
        ("view,angle\n1,\n2,\n3,", "is empty"),
    ],
)
def test_a_faulty_angle_list_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_angles(saved(tmp_path, text))


@settings(max_examples=300)
@given(EDITS, st.sampled_from([(read_scan_file, SCAN), (read_angles, "n;angle\n1;0,5\n2;1,5\n3;2,5\n")]))
def test_damaged_text_raises_only_our_errors(tmp_path, edits, case):
    with suppress(InputError):
        assert case[0](saved(tmp_path, damaged(case[1], edits))) is not None
