"""The frame around the commands: exhausted resources, narrow code pages, and flags in sentences."""

import ast
import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, command

import rmab_farm as rf
from rmab_farm._base.reports import Report
from rmab_farm.cli import console, source_commands
from rmab_farm.files import farms


def run(code, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False, **options)


def fail_with(error, monkeypatch, wrapper=None):
    def examples():
        try:
            raise error
        except type(error):
            if wrapper is None:
                raise
            raise wrapper from None

    monkeypatch.setattr(farms, "examples", examples)


@pytest.mark.parametrize("wrapper", [None, rf.InputError("a.csv: failed"), RuntimeError("lost")])
@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "out of memory"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "out of memory"),
        (OSError(errno.EDQUOT, "Disk quota exceeded"), "free some disk space"),
        (OSError(f"{os.strerror(errno.ENOSPC)} (os error 28)"), "free some disk space"),
    ],
)
def test_an_exhausted_resource_gives_one_message_and_4(monkeypatch, error, words, wrapper):
    fail_with(error, monkeypatch, wrapper)
    (line,) = command("examples", code=4).stderr.splitlines()
    assert words in line


def test_other_errors_keep_their_codes(monkeypatch):
    fail_with(OSError(errno.EACCES, "denied"), monkeypatch, rf.InputError("denied"))
    assert command("examples", code=2).stderr == "error: denied\n"
    fail_with(ZeroDivisionError(), monkeypatch)
    with pytest.raises(ZeroDivisionError):
        command("examples")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("argument", ["examples", "--help"])
def test_a_full_disk_behind_stdout(argument):
    code = f"import sys; from rmab_farm.cli import main; sys.argv[1:] = [{argument!r}]; main()"
    with Path("/dev/full").open("w") as full:
        done = run(code, stdout=full)
    assert (done.returncode, done.stderr.count(b"\n")) == (4, 1)
    assert done.stderr.startswith(b"error: cannot write: No space left")


def printed_symbols():
    """The characters in the strings of the reports and of the errors raised, docstrings aside."""
    for path in (ROOT / "rmab_farm").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        if path.parent.name not in ("text", "cli"):
            tree = ast.Module([node for node in ast.walk(tree) if isinstance(node, ast.Raise)], [])
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in set(ast.walk(tree)) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield from (symbol for symbol in node.value if not symbol.isascii())


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_our_own_symbols_are_spelt_out_on_a_narrow_code_page(encoding):
    text = f"A ≤ 1, CO₂ {''.join(set(printed_symbols()))}\n東"
    code = f"from {console.__name__} import *; spell_out_symbols(); print({text!a})"
    ours, name = run(code, env=os.environ | {"PYTHONIOENCODING": encoding}).stdout.splitlines()
    assert ours.startswith(b"A <= 1, CO2 ")
    assert b"\\" not in ours
    assert name == rb"\u6771"


def test_sentences_in_json_name_flags_and_other_text_is_left(monkeypatch):
    data = {"runs": [{"name": "`json`", "notes": ("Give `json` a `name`, not `solve`.",)}]}
    monkeypatch.setattr(source_commands, "Report", lambda *_: Report("", data))
    (shown,) = json.loads(command("examples", "--json").stdout)["runs"]
    assert shown == {"name": "`json`", "notes": ["Give --json a NAME, not `solve`."]}


def test_help_says_what_pas_and_opt_are():
    text = " ".join(command("--help").stdout.split())
    assert "PAS (Priorities accounting for Available Servers) is" in text
    assert "OPT is" in text


def test_the_bundled_profile_is_listed_and_printed(tmp_path):
    assert "fleet-day: a profile" in command("examples").stdout
    (path := tmp_path / "day.csv").write_text(command("examples", "fleet-day").stdout)
    assert rf.load_profile(path).offered == rf.load_profile("fleet-day").offered
