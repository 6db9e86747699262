"""Every example in the manual runs, and every link in it leads somewhere."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language):
    text = PAGES[name].read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_the_python_examples_run(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(name, "python"):
        exec(compile(block, name, "exec"), namespace)
    assert "rs" in namespace


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    text = PAGES[name].read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", re.sub(r"(?s)```.*?```|`[^`]*`", "", text))
    assert all((PAGES[name].parent / link).exists() for link in links)


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert all(f"(docs/{name})" in readme for name in PAGES if name != "README.md")
