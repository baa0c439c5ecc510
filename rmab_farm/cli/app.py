"""The frame around every command: shared options in, and a report or one message out."""

import dataclasses
import gc
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand
from typer.models import ArgumentInfo

import rmab_farm
from rmab_farm._base.layout import safe
from rmab_farm._base.progress import progress_bar
from rmab_farm._base.reports import Report
from rmab_farm.cli import console
from rmab_farm.cli.flags import Json
from rmab_farm.errors import FarmWarning
from rmab_farm.report.json_output import to_json

# The flag of an argument, where their names differ.
RENAMED = {"rng": "seed", "format": "trace_format", "policies": "policy", "labels": "label"}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """A shell turns --trace parts/*.csv into several words. Each gets the flag."""
        spread: list[str] = []
        farm_given = bool(args) and not args[0].startswith("-")  # else a loose word may be FARM
        for word in args:
            if farm_given and spread[-2:-1] == ["--trace"] and not word.startswith("-"):
                spread.append("--trace")
            spread.append(word)
        return super().parse_args(ctx, spread)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rmab-farm {rmab_farm.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Energy-efficient job assignment in server farms. Start with: rmab-farm analyze fleet

    Efficiency is the jobs done per unit of energy. PAS (Priorities accounting for Available
    Servers) is the policy that sends each job to the most efficient server that it may use and
    that has room. OPT is the best efficiency of a very large farm, if it may drop costly jobs.

    Exit codes: 1 if a condition or limit is not met, 2 for bad input, 3 if a solver fails, and 4
    for a full disk or exhausted memory.
    """


def command(function: Callable[..., Report]) -> None:
    """Add a command with --json. A parameter that is a dataclass stands for all of its fields."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        name: each.annotation
        for name, each in own.items()
        if dataclasses.is_dataclass(each.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    def with_flags(text: str) -> str:
        """The library names an argument as `job_column`, and the command as --job-column."""
        flags = {each.name: _flag(each) for each in listed}
        flags |= {argument: flags[name] for argument, name in RENAMED.items() if name in flags}
        return re.sub(r"`(\w+)`", lambda found: flags.get(found[1], found[0]), text)

    def run(json: bool, **given: Any) -> None:
        with _one_message(with_flags):
            for name, group in groups.items():
                given[name] = group(**{key: given.pop(key) for key in members[name]})
            with warnings.catch_warnings(record=True) as caught, progress_bar():
                warnings.simplefilter("always", FarmWarning)
                report = function(**given)
            doubts = list(dict.fromkeys(with_flags(str(each.message)) for each in caught))
            if doubts:  # a program that reads the JSON may never see stderr
                report = report._replace(data={**report.data, "warnings": doubts})
            print(to_json(report.data, with_flags) if json else with_flags(report.text), flush=True)
        for doubt in doubts:
            print(f"warning: {safe(doubt)}", file=sys.stderr)
        raise typer.Exit(report.exit_code)

    keyword = inspect.Parameter.KEYWORD_ONLY
    listed = [each.replace(kind=keyword) for name, each in own.items() if name not in groups]
    listed.append(inspect.Parameter("json", keyword, default=False, annotation=Json))
    for fields in reversed(members.values()):
        listed += fields.values()
    vars(run)["__signature__"] = inspect.Signature(listed)
    run.__annotations__ = {each.name: each.annotation for each in listed}
    app.command(function.__name__, cls=_Command, help=function.__doc__)(run)


def _flag(parameter: inspect.Parameter) -> str:
    """A parameter as `--help` shows it."""
    if any(isinstance(each, ArgumentInfo) for each in get_args(parameter.annotation)):
        return parameter.name.upper()
    return f"--{parameter.name.replace('_', '-')}"


@contextmanager
def _one_message(reword: Callable[[str], str] = str) -> Iterator[None]:
    """End the command with a message and an exit code, for any error that is not our fault."""
    try:
        yield
    except Exception as error:
        explained = console.explain(error)
        if explained is None:
            raise
        message, exit_code = explained
        console.print_error(reword(message))
        sys.exit(exit_code)


def main() -> None:
    """Run the command line."""
    console.spell_out_symbols()
    # Collecting garbage while the libraries load, and again at exit, finds none and takes time.
    gc.set_threshold(100_000)
    try:
        with _one_message():  # --help may meet a full disk too
            app(prog_name="rmab-farm")
    finally:
        gc.freeze()
