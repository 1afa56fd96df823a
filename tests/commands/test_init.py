import numpy as np
import pytest
from support import run, write_series

from hdrcore import InputError
from hdrcore.pipeline.opening.scan import open_scan

IMAGES = np.arange(12 * 6 * 8, dtype=np.uint16).reshape(12, 6, 8)


def filled(folder, **more):
    text = (folder / "scan.toml").read_text(encoding="utf-8")
    for key, value in ({"source_to_axis": 300, "source_to_detector": 450, "pixel": 1} | more).items():
        text = text.replace(f'{key} = "?"', f"{key} = {value}")
    (folder / "scan.toml").write_text(text, encoding="utf-8")
    return open_scan(folder)


def test_voltages_flats_and_darks_are_found_and_the_rest_is_marked(tmp_path):
    for name in ("60kV", "70 kv [é]", "kv_80"):
        write_series(tmp_path / name, IMAGES)
    write_series(tmp_path / "60kV", IMAGES[:2] * 0 + 900, "flat_{}.tif")
    write_series(tmp_path / "flats" / "70kV", IMAGES[:2] * 0 + 950)
    write_series(tmp_path, IMAGES[:1] * 0 + 7, "Dark.tif")
    assert run("init", tmp_path) == 0
    with pytest.raises(InputError, match="source_to_axis is still to be filled in"):
        open_scan(tmp_path)
    scan = filled(tmp_path)
    assert [(e.kv, e.shape[0], e.flat is not None and e.flat.mean(), np.mean(e.dark)) for e in scan.exposures] == [
        (60, 12, 900, 7),
        (70, 12, 950, 7),
        (80, 12, False, 7),
    ]
    assert scan.angles[0][1] == 30
    assert run("init", tmp_path) == 1


def test_raw_files_ask_for_their_shape(tmp_path):
    for number, image in enumerate(IMAGES):
        image.tofile(tmp_path / f"p{number}.RAW")
    assert run("init", tmp_path) == 0
    np.testing.assert_array_equal(filled(tmp_path, shape=[6, 8]).exposures[0].images[10], IMAGES[10])
    (tmp_path / "p3.RAW").write_bytes(b"short")
    with pytest.raises(InputError, match=r"p3\.RAW: has 5 bytes"):
        open_scan(tmp_path)


def test_an_empty_folder_is_named(tmp_path, capsys):
    assert run("init", tmp_path) == 1
    assert "holds no series" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["flat_bracket_{}.tif", "proj_{}.5deg.tif"])
def test_odd_names_of_views(tmp_path, name):
    write_series(tmp_path, IMAGES, name)
    assert run("init", tmp_path) == 0
    assert filled(tmp_path).exposures[0].shape == IMAGES.shape
