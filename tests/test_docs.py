"""The manual's examples run, and its references are complete."""

import inspect
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from support import run

import hdrcore
from hdrcore.commands import verbs
from hdrcore.io import scanfile

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.study
@pytest.mark.parametrize("name", [name for name in PAGES if re.search("```(sh|python|toml)", text(name))])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, code in re.findall(r"```(sh|python|toml)\n(.*?)```", text(name), re.DOTALL):
        if kind == "sh":
            for program, *words in map(shlex.split, code.splitlines()):
                assert (program, run(*words)) == ("hdrcore", 0), words
        elif kind == "python":
            exec(code, names)
        else:  # A header would give the geometry.
            assert scanfile.check_scan({"geometry": {"beam": "parallel", "pixel": 1}} | tomllib.loads(code), ROOT)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(name)):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("term", "page"),
    [
        ("centre of rotation", "alignment.md"),
        ("Parker", "methods.md"),
        ("metal artefact", "materials.md"),
        ("dual energy", "materials.md"),
        ("ring artefact", "real-scans.md"),
        ("ISO-50", "inspecting.md"),
    ],
)
def test_a_search_for_the_usual_term_finds_its_page(term, page):
    assert term in text(page)
    assert term.lower() in text("glossary.md").lower()


def test_the_code_and_the_tests_that_the_manual_names_exist():
    paths = [ROOT / "hdrcore" / name for name in re.findall(r"`([\w/]+(?:\.py|/))`", text("glossary.md"))]
    paths += [ROOT / name for page in PAGES for name in re.findall(r"\btests/[\w/]+\.py", text(page))]
    assert [path for path in paths if not path.exists()] == []


def test_every_flag_key_and_name_is_described():
    flags = {
        "--" + name.replace("_", "-")
        for verb in verbs.__all__
        for name, parameter in inspect.signature(getattr(verbs, verb)).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    tables = (scanfile.GeometryTable, scanfile.ExposureTable, scanfile.MountTable, scanfile.PartTable)
    keys = {key for table in tables for key in table.model_fields}
    for page, words in {
        "commands.md": flags,
        "scan-file.md": keys,
        "python.md": set(hdrcore.__all__) - {"__version__"},
    }.items():
        assert [word for word in words if not re.search(f"`{word}[` ]", text(page))] == []
