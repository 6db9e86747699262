"""Every example in the manual runs, and every link in it leads somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from gpu_raresim._cli import main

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


def commands(name):
    """The page's raresim commands, but for those that need a cluster."""
    lines = [
        shlex.split(line, comments=True) for b in blocks(name, "sh") for line in b.splitlines()
    ]
    return [words[1:] for words in lines if words[:1] == ["raresim"] and "--scheduler" not in words]


@pytest.mark.parametrize("name", [name for name in PAGES if commands(name)])
def test_the_commands_run(name, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(blocks("README.md", "python")[0].partition("result =")[0])
    Path("study.toml").write_text(blocks("studies.md", "toml")[0])
    # A later option overrides an earlier one, so this makes each job small.
    small = {"run": ["--n", "2^8"], "study": ["--n", "2^6,2^7", "--replications", "4"]}
    for words in commands(name):
        looser = ["--rtol", "0.1"] * ("--rtol" in words)
        if "--workers" in words:  # tests/studies runs real workers
            words = [*words[: words.index("--workers")], "--dry-run"]
        if words[1:2] == ["study.toml"]:
            words[words.index("--out") + 1] += "-of-this-spec"
        main([*words, *small.get(words[0], []), *looser])
        assert "".join(capsys.readouterr())


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    text = PAGES[name].read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", re.sub(r"(?s)```.*?```|`[^`]*`", "", text))
    assert all((PAGES[name].parent / link).exists() for link in links)


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert all(f"(docs/{name})" in readme for name in PAGES if name != "README.md")
