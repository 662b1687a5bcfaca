"""The manual's snippets run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import gym_dtd

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if snippets(page)])
def test_snippets_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "snippet"}
    for number, code in enumerate(snippets(PAGES[name]), 1):
        exec(compile(code, f"{name}, snippet {number}", "exec"), names)


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target in re.findall(r"\]\(([^)#\s]+)[^)]*\)", PAGES[name].read_text("utf-8")):
        assert "://" in target or (PAGES[name].parent / target).exists(), target


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES.values())
    assert [name for name in gym_dtd.__all__ if not re.search(rf"\b{name}\b", manual)] == []
