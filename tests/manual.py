"""Runs the examples in the manual. As a script, it pastes their real output into the pages:

    python tests/manual.py [PAGE.md ...]

docs/contributing.md says how a page marks its examples.
"""

import contextlib
import difflib
import io
import re
import shlex
import shutil
import sys
import tempfile
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import typer
from support import ROOT, command

from rmab_farm.cli.app import app

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<file>\S+)")?\n'
    r"(?:\$ rmab-farm (?P<arguments>(?:[^\n]*\\\n)*[^\n]*)\n)?"
    r"(?P<body>.*?)^```",
    re.DOTALL | re.MULTILINE,
)
LEFT_OUT = "..."
NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?"
FIGURE = re.compile(rf"(?P<value>(?:(?<!\w)[-−])?{NUMBER})(?:%? ± (?P<half_width>{NUMBER}))?")
COMMANDS = typer.main.get_command(app).commands
# The share by which a seeded number without an interval may differ from the one shown.
SEEDED_TOLERANCE = 0.02


def run(text):
    """Run a page in the working folder.

    Yields each block of output, what was printed, and whether its numbers are "exact", "seeded"
    or "random". A page's Python must give a seed wherever it shows what it simulates.
    """
    namespace = {}
    printed = ""
    kind = "exact"
    for block in BLOCK.finditer(text):
        if block["file"]:
            Path(block["file"]).write_text(block["body"], "utf-8")
        elif block["language"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(block["body"], namespace)
            printed = stream.getvalue()
            kind = "seeded" if "rng=" in block["body"] else "exact"
        elif block["language"] == "output":
            yield block, printed, kind
        elif block["language"] == "console":
            arguments = shlex.split(block["arguments"].replace("\\\n", ""))
            yield block, command(*arguments).stdout, _kind_of_command(arguments)


def _kind_of_command(arguments):
    if "--seed" in arguments:
        return "seeded"
    known = COMMANDS.get(arguments[0])
    if known and any("--seed" in each.opts for each in known.params):
        return "random"
    return "exact"


def wording(output):
    """The words without the numbers."""
    return " ".join(re.findall(r"[A-Za-z_]+", re.sub(r"(?<=\d)e[-+]\d", "", output)))


def wrong_numbers(shown, printed, kind):
    """The numbers shown that are not those printed, as pairs.

    An exact number may be one off in its last decimal place. A seeded one may also be off by its
    interval, or without one by `SEEDED_TOLERANCE`, as other versions of numpy may draw otherwise.
    """
    if kind == "random":
        return []
    wrong = []
    for old, new in zip_longest(FIGURE.finditer(shown), FIGURE.finditer(printed)):
        if not (old and new and _agree(old, new, kind)):
            wrong.append((old and old[0], new and new[0]))
    return wrong


def _agree(old, new, kind):
    shown = _decimal(old["value"])
    printed = _decimal(new["value"])
    last_place = min(shown.as_tuple().exponent, printed.as_tuple().exponent)
    allowed = Decimal(10) ** last_place if last_place else 0
    if kind == "seeded" and old["half_width"] and new["half_width"]:
        narrow, wide = sorted(_decimal(each["half_width"]) for each in (old, new))
        if wide > 3 * narrow + allowed:
            return False
        allowed += narrow + wide
    elif kind == "seeded":
        allowed += abs(shown) * Decimal(SEEDED_TOLERANCE)
    return abs(shown - printed) <= allowed


def _decimal(text):
    return Decimal(text.replace(",", "").replace("−", "-"))


def excerpt(shown, printed):
    """What was printed, or its paragraphs that are most like those shown if some are left out."""
    wanted, whole = shown.strip("\n").split("\n\n"), printed.strip("\n").split("\n\n")
    if LEFT_OUT not in wanted:
        return printed

    def most_like(paragraph):
        words = wording(paragraph).split()
        return max(
            whole, key=lambda p: difflib.SequenceMatcher(None, words, wording(p).split()).ratio()
        )

    return "\n\n".join(p if p == LEFT_OUT else most_like(p) for p in wanted) + "\n"


def paste(page):
    """Rewrite a page's output, and the figures of the manual that its examples draw."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed, _ in reversed(list(run(text))):
            start, end = block.span("body")
            text = text[:start] + excerpt(block["body"], printed) + text[end:]
        for figure in Path().glob("*.png"):
            if f"figures/{figure})" in text:
                shutil.copy(figure, ROOT / "docs/figures")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        paste(PAGES[Path(name).name])
