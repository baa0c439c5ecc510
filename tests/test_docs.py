"""The manual is run: its examples work, its links lead somewhere, and its lists are whole."""

import importlib
import json
import re
import tomllib
from collections import defaultdict

import manual
import pytest
from manual import BLOCK, COMMANDS, PAGES
from support import ROOT

import rmab_farm as rf
from rmab_farm._base import limits

TEXT = {name: page.read_text("utf-8") for name, page in PAGES.items()}
RUNNABLE = re.compile(r"^```(python|console)$", re.MULTILINE)


def options(command):
    return {name for each in command.params for name in each.opts if name.startswith("--")}


def public_names():
    """The names that docs/api.md lists, by module."""
    rows = re.findall(r"^\| \[`(rmab_farm[\w.]*)`\]\S+ \|.*\| (.*) \|$", TEXT["api.md"], re.M)
    listed = defaultdict(set)
    for module, names in rows:
        listed[module].update(re.findall(r"`(\w+)`", names))
    return listed


@pytest.mark.parametrize("name", [name for name in PAGES if RUNNABLE.search(TEXT[name])])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, whole, kind in manual.run(TEXT[name]):
        shown = block["body"]
        printed = manual.excerpt(shown, whole)
        assert manual.wording(printed) == manual.wording(shown)
        assert manual.wrong_numbers(shown, printed, kind) == [], printed


@pytest.mark.parametrize(
    ("shown", "printed", "kind", "agree"),
    [
        ("OPT 0.17405", "OPT 0.17406", "exact", True),
        ("OPT 0.17405", "OPT 0.17407", "exact", False),
        ("OPT 0.5", "OPT 0.59", "exact", False),
        ("1,331 states", "1,332 states", "exact", False),
        ("index -3.3", "index 3.3", "exact", False),
        ("blocking 1.2e-07", "blocking 1.2e-06", "exact", False),
        ("1 2", "1", "exact", False),
        ("20.0% ± 0.1", "20.2% ± 0.1", "seeded", True),
        ("20.0% ± 0.1", "20.4% ± 0.1", "seeded", False),
        ("0.500 ± 0.050", "0.500 ± 0.005", "seeded", False),
        ("power 1,000", "power 1,015", "seeded", True),
        ("power 1,000", "power 1,030", "seeded", False),
        ("Seed 12", "Seed 345", "random", True),
    ],
)
def test_a_stale_number_is_noticed(shown, printed, kind, agree):
    assert (not manual.wrong_numbers(shown, printed, kind)) == agree


def test_commands_that_are_not_run_have_real_options():
    lines = [
        line
        for text in TEXT.values()
        for block in BLOCK.finditer(text)
        if block["language"] == "sh"
        for line in re.findall(r"rmab-farm (\w+)(.*)", block["body"].replace("\\\n", ""))
    ]
    assert len(lines) > 10
    for name, rest in lines:
        assert set(re.findall(r"--[\w-]+", rest)) <= options(COMMANDS[name]), (name, rest)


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
            anchors = [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
            assert anchor in anchors, f"{page.name} links to {path}#{anchor}"


def test_every_limit_is_stated():
    stated = dict(re.findall(r"^\| (.*) \| ([\d,]+) \|$", TEXT["limits.md"].lower(), re.MULTILINE))
    real = [each for each in vars(limits).values() if isinstance(each, limits.Limit)]
    assert stated == {each.what.lower(): f"{each.most:,}" for each in real}


def test_every_command_option_and_example_is_listed():
    text = TEXT["commands.md"]
    assert set(re.findall(r"^### `(\w+)", text, re.MULTILINE)) == set(COMMANDS)
    real = set().union(*map(options, COMMANDS.values()))
    assert set(re.findall(r"--\w[\w-]*", text)) == real | {"--help", "--version"}
    assert set(rf.examples()) <= set(re.findall(r"`([\w-]+)`", text))


def test_every_public_name_is_listed():
    listed = public_names()
    assert len(listed) >= 10
    for name, names in listed.items():
        module = importlib.import_module(name)
        assert names == set(getattr(module, "__all__", names & set(vars(module)))), name


def test_every_released_name_is_still_listed():
    released = json.loads((ROOT / "tests/release/interface-0.2.0.json").read_text("utf-8"))["names"]
    listed = {f"{module}.{name}" for module, names in public_names().items() for name in names}
    assert set(released) <= listed


def test_the_code_map_names_every_part_and_no_other():
    package = ROOT / "rmab_farm"
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", TEXT["architecture.md"]))
    parts = {path.name for path in package.glob("[!_]*.py")}
    parts |= {f"{path.parent.name}/" for path in package.glob("*/__init__.py")}
    assert parts <= named
    assert [name for name in named if not any((at / name).exists() for at in (package, ROOT))] == []


def test_the_package_has_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == rf.__version__
