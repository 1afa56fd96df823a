import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import run

import hdrcore
from hdrcore.commands import verbs
from hdrcore.commands.launch import _quoted


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    assert run("simulate", "--out", folder, "--size", 48, "--views", 40, "--kv", "60,80,100") == 0
    return folder / "scan.toml"


@pytest.mark.study
def test_the_demo_of_inserts_shows_each_correction_and_the_maps(tmp_path):
    assert run("demo", "inserts", "--out", tmp_path, "--size", 96, "--views", 120) == 0
    before, between, after = json.loads((tmp_path / "report.json").read_text())["scores"].values()
    assert before["cupping, %"] > 10 and between["void, %"] > 8
    assert abs(after["cupping, %"]) < 2 and abs(after["void, %"]) < 4 and abs(after["band, %"]) < 5
    assert (after["Al, g/cm^3"], after["Al, Z"]) == pytest.approx((2.7, 13), rel=0.03)
    assert {"comparison.png", "scatter.png", "maps.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.study
def test_the_demo_shows_the_default_fusion_to_be_best(tmp_path):
    assert run("demo", "--out", tmp_path) == 0
    scores = json.loads((tmp_path / "report.json").read_text())["scores"]
    default = scores.pop("default")
    assert default["Dice"] >= 0.99
    assert len(scores) == 7
    for error in ("RMS to phantom, %", "RMS to ideal scan, %"):
        assert default[error] < min(row[error] for row in scores.values())
    assert {"comparison.png", "fusion.png", "preview.png"} <= {path.name for path in tmp_path.iterdir()}


def test_fused_projections_reconstruct_as_the_stack_does(scan, tmp_path):
    assert run("fuse", scan, "--out", tmp_path / "fused") == 0
    assert run("reconstruct", tmp_path / "fused" / "scan.toml", "--out", tmp_path / "out") == 0
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "out" / "volume.tif"), hdrcore.reconstruct(scan).volume, atol=1e-6
    )


def test_fuse_never_replaces_its_own_scan_file(scan, capsys):
    assert run("fuse", scan, "--out", scan.parent, "--overwrite") == 1
    assert "is an input" in capsys.readouterr().err


def test_info_uses_the_scan_files_keys(scan, capsys):
    assert run("info", "--json", scan) == 0
    tables = json.loads(capsys.readouterr().out)
    assert tables["geometry"]["angles"] == {"start": 0, "step": 9, "count": 40}
    assert [exposure["kv"] for exposure in tables["exposure"]] == [60, 80, 100]
    assert run("info", scan) == 0
    assert "source_to_axis" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["001", "1e3", "a,b", "None", "[x]", "it's", "-1"])
def test_a_path_stays_a_path(scan, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert run("simulate", "--out", name, "--size", 32, "--views", 8, "--kv", 60) == 0
    assert (tmp_path / name / "scan.toml").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--voxl", "1"], "did you mean '--voxel'"),
        (["extra"], "unexpected argument 'extra'"),
        (["--threads", "two"], "--threads takes a whole number"),
        (["--shape", "4,4"], "3 numbers"),
        (["--voxel"], "needs a value"),
        (["--method", "fdkk"], "did you mean 'fdk'"),
    ],
)
def test_a_wrong_word_is_one_message_and_nothing_is_written(scan, tmp_path, capsys, words, cause):
    assert run("reconstruct", scan, "--out", tmp_path / "out", *words) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_help_lists_the_flags(capsys):
    assert run("reconstruct", "--help") == 0
    assert "--voxel" in capsys.readouterr().out


def test_the_launcher_and_its_help_load_neither_numba_nor_matplotlib():
    launcher = Path(__file__).parents[2] / "cli.py"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", launcher, "--help"], capture_output=True, text=True, check=True
    )
    assert "reconstruct" in done.stdout
    assert "numba" not in done.stderr
    assert "matplotlib" not in done.stderr


@pytest.mark.study
@pytest.mark.parametrize("method", ["art", "sart", "cgls"])
def test_iterative_methods_take_a_voltage_stack_and_plot_their_convergence(scan, tmp_path, method):
    assert run("reconstruct", scan, "--out", tmp_path, "--method", method, "--iterations", 8) == 0
    volume = tifffile.imread(tmp_path / "volume.tif")
    assert np.corrcoef(volume.ravel(), hdrcore.reconstruct(scan).volume.ravel())[0, 1] > 0.96
    assert (tmp_path / "convergence.png").exists()


@pytest.mark.parametrize("verb", verbs.__all__)
def test_every_short_flag_that_the_help_lists_works(verb, capsys):
    assert run(verb, "-h") == 0
    for letter, name in re.findall(r"-(\w), --(\w+)", capsys.readouterr().out):
        command = getattr(verbs, verb)
        needed = [f"--{p.name}=1" for p in inspect.signature(command).parameters.values() if p.default is p.empty]
        assert f"--{name}='true'" in _quoted(command, [*needed, f"-{letter}", "true"])


def test_h_with_a_value_is_a_flag(tmp_path, capsys):
    assert run("reconstruct", tmp_path, "--out", tmp_path, "-h", "nonsense") == 1
    assert "unknown hardening curve" in capsys.readouterr().err


def test_a_log_gets_plain_lines(tmp_path, capsys):
    assert run("simulate", "-c", "casting", "--out", tmp_path, "--size", 32, "--views", 8, "--kv", 60) == 0
    log = capsys.readouterr().err
    assert log
    assert not re.search(r"[\r|\x1b]", log)
