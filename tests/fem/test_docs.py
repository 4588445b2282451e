import re

import pytest

import jumpset
from helpers.running import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert "jumpset" in names


def test_the_first_run_file_runs(tmp_path):
    page = ROOT / "docs" / "first-model.md"
    (tmp_path / "heaters.py").write_text(blocks(page, "python")[0].partition("\nmesh =")[0])
    (tmp_path / "heaters.toml").write_text(blocks(page, "toml")[0])
    result = jumpset.run(tmp_path / "heaters.toml", {"mesh.cells": 12})
    assert 0 < result.control.mean() < 1


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]{3,})(?:#([\w-]+))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page.name, target, anchor)
