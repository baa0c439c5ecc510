"""The manual is run: its examples work, its links lead somewhere, and its lists are whole."""

import importlib
import re
import shlex
from pathlib import Path

import pytest
import typer
from support import ROOT, command

from rmab_farm import limits
from rmab_farm.cli.app import app

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXT = {name: page.read_text("utf-8") for name, page in PAGES.items()}
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def wording(output):
    """Output without its figures, which a seed does not fix across versions of numpy."""
    return re.sub(r"-?\d[\d.,]*(e[-+]\d+)?", "", output).split()


@pytest.mark.parametrize("name", [name for name in PAGES if BLOCK.search(TEXT[name])])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, file, body in BLOCK.findall(TEXT[name]):
        if file:
            Path(file).write_text(body, "utf-8")
        elif language == "python":
            exec(compile(body, name, "exec"), namespace)
        elif language == "console":
            line, shown = body.split("\n", 1)
            printed = command(*shlex.split(line.removeprefix("$ rmab-farm "))).stdout
            assert wording(printed) == wording(shown)


def test_links_lead_somewhere():
    links = [
        (PAGES[name], *link)
        for name, text in TEXT.items()
        for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text))
    ]
    assert len(links) > 20
    for page, path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name} links to {path}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_limit_is_stated():
    stated = dict(re.findall(r"^\| (.*) \| ([\d,]+) \|$", TEXT["limits.md"].lower(), re.MULTILINE))
    real = [each for each in vars(limits).values() if isinstance(each, limits.Limit)]
    assert stated == {each.what.lower(): f"{each.most:,}" for each in real}


def test_every_command_and_option_is_listed():
    listed = set(re.findall(r"[\w-]+", TEXT["commands.md"]))
    for name, each in typer.main.get_command(app).commands.items():
        assert {name, *(o for p in each.params for o in p.opts if o.startswith("--"))} <= listed


@pytest.mark.parametrize(
    "module",
    ["", ".relaxation", ".simulate", ".exact", ".studies", ".report.plots", ".files.traces"],
)
def test_every_public_name_is_listed(module):
    public = importlib.import_module(f"rmab_farm{module}").__all__
    assert set(public) <= set(re.findall(r"`(\w+)", TEXT["api.md"]))
