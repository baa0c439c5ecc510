"""What each release offered, in its `interface-*.json`, is offered still.

Such a file is the output of this module, run as a script on the release. Never regenerate it: a
later release gets a file of its own.
"""

import dataclasses
import importlib
import inspect
import json
import os
import tempfile
from pathlib import Path

import pytest
import typer
from release.stored_objects import public_names, write_files
from support import command

from rmab_farm.cli.app import app

RELEASES = {
    path.stem.removeprefix("interface-"): json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("interface-*.json"))
}
COMMANDS = [
    "analyze fleet --seed 1 --precision 0.01",
    "check trap",
    "check trap --trace trace.csv --window 20",
    "solve trap",
    "indices trap",
    "simulate trap --seed 1 --arrivals 20000 --percentiles",
    "simulate trap --seed 1 --trace trace.csv",
    "compare trap --seed 1 --arrivals 20000",
    "compare trap --seed 1 --trace trace.csv",
    "exact trap",
    "exact trap --policy optimal",
    "plan fleet --seed 1",
    "scaling case1 --scales 1,2,4 --target 0.1 --seed 1 --workers 1",
    "specpower spec.csv --system One --servers 2 --ops-per-job 1000",
    "examples",
    "examples trap",
    "examples fleet-sizes",
    "check trap --profile profile.csv",
    "indices fleet-sizes",
    "simulate trap --seed 1 --arrivals 20000 --profile profile.csv --schedule schedule.csv",
    "compare trap --seed 1 --arrivals 20000 --profile profile.csv",
    "plan trap --seed 1 --max-blocking 0.01",
    "savings trap --seed 1 --profile profile.csv --max-blocking 0.01 --price 0.2 --carbon 300",
    "savings trap --scale 4 --seed 1 --trace trace.csv --window 40",
    "export trap --addresses addresses.csv",
]


def parameters(function):
    """[name, whether it may be given by position, its default] for each."""
    return [
        [each.name, each.kind != each.KEYWORD_ONLY, default_of(each)]
        for each in inspect.signature(function).parameters.values()
    ]


def default_of(parameter):
    return None if parameter.default is parameter.empty else repr(parameter.default)


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    if issubclass(thing, BaseException):
        return {"attributes": [base.__name__ for base in thing.__mro__]}
    names = {name for name in dir(thing) if not name.startswith("_")}
    if dataclasses.is_dataclass(thing):
        names |= {each.name for each in dataclasses.fields(thing) if each.name[0] != "_"}
    methods = {name for name in names if inspect.isroutine(getattr(thing, name, None))}
    return {
        "parameters": [each for each in parameters(thing) if each[0][0] != "_"],
        "attributes": sorted(names),
        "methods": {
            name: parameters(getattr(thing, name))
            for name in sorted(methods)
            if getattr(getattr(thing, name), "__module__", None) and callable(getattr(thing, name))
        },
    }


def flags():
    return {
        name: sorted(flag for option in each.params for flag in option.opts)
        for name, each in typer.main.get_command(app).commands.items()
    }


def key_paths(value, path=""):
    """Such as "jobs[].name". The keys of a policy's tables are the farm's names, so they end it."""
    if isinstance(value, list):
        return {found for each in value for found in key_paths(each, path + "[]")}
    if not isinstance(value, dict) or path.endswith(("ranks", "holds")):
        return {path}
    return {path} | {found for key in value for found in key_paths(value[key], f"{path}.{key}")}


def json_keys(line):
    write_files()
    code = 1 if "--max-blocking" in line else 0  # `trap` is too small to meet those limits
    paths = key_paths(json.loads(command(*line.split(), "--json", code=code).stdout))
    return sorted(path for path in paths if path and not path.endswith("[]"))


def assert_calls_still_work(released, now):
    by_position = [name for name, positional, _ in released if positional]
    assert [name for name, positional, _ in now if positional][: len(by_position)] == by_position
    defaults = {name: default for name, _, default in now}
    for name, _, default in released:
        assert name in defaults
        present = defaults.pop(name)
        assert default in (None, present) or (default == "<factory>" and present), name
    assert None not in defaults.values(), "a new parameter needs a default"


@pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in RELEASES for name in RELEASES[each]["names"]]
)
def test_a_name_keeps_its_parameters_and_fields(release, name):
    module, _, attribute = name.rpartition(".")
    released = RELEASES[release]["names"][name]
    now = describe(getattr(importlib.import_module(module), attribute))
    assert set(released.get("attributes", ())) <= set(now.get("attributes", ()))
    assert_calls_still_work(released.get("parameters", ()), now.get("parameters", ()))
    for method, listed in released.get("methods", {}).items():
        assert_calls_still_work(listed, now["methods"][method])


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_keeps_its_flags(release):
    now = flags()
    for name, released in RELEASES[release]["flags"].items():
        assert set(released) <= set(now[name])


@pytest.mark.parametrize("line", COMMANDS)
def test_the_json_keeps_its_keys(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released = {key for release in RELEASES.values() for key in release["keys"].get(line, ())}
    assert not released - set(json_keys(line))


if __name__ == "__main__":
    os.chdir(tempfile.mkdtemp())
    sections = {
        "names": {name: describe(thing) for name, thing in public_names().items()},
        "flags": flags(),
        "keys": {line: json_keys(line) for line in COMMANDS},
    }
    # One entry to a line.
    blocks = []
    for title, section in sections.items():
        entries = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items()]
        blocks.append(f'"{title}": {{\n' + ",\n".join(entries) + "\n}")
    print("{\n" + ",\n".join(blocks) + "\n}")
