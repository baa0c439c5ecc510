"""The shape of the package: its layers, its imports and the names that it has promised."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from typing import Any

import pytest
from support import ROOT

# A module may import from later lines only, so the four that check each other stay apart.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"report"},
    {"studies"},
    {"operations"},
    {"deploy"},
    {"relaxation", "simulate", "exact", "dispatcher"},
    {"resolve"},
    {"files"},
    {"demand"},
    {"policy"},
    {"farm"},
    {"_base"},
    {"errors", "moved"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
PLANNED = "resolve", "operations"  # the one import that points up
PUBLIC = (
    "",
    ".relaxation",
    ".simulate",
    ".exact",
    ".studies",
    ".deploy",
    ".report.plots",
    ".files.traces",
)
HEAVY = {"cvxpy", "numba", "scipy", "polars", "matplotlib", "networkx"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1].split()


def test_imports_point_one_way():
    package, checked = ROOT / "rmab_farm", 0
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for name in imported(path):
            if name.startswith("rmab_farm.") and (other := name.split(".")[1]) != own:
                assert DEPTH[other] > DEPTH[own] or (own, other) == PLANNED, (
                    f"{path} imports {name}"
                )
                checked += 1
    assert checked > 100


@pytest.mark.parametrize(
    ("arguments", "allowed"), [(["--help"], set()), (["check", "fleet"], {"networkx"})]
)
def test_quick_commands_import_no_solver(arguments, allowed):
    loaded = python(
        "import contextlib, sys\n"
        "from rmab_farm.cli import main\n"
        f"sys.argv[1:] = {arguments}\n"
        "with contextlib.suppress(SystemExit): main()\n"
        "print(*sys.modules)"
    )
    assert HEAVY & set(loaded) == allowed


def test_import_is_light_and_changes_no_global_state():
    loaded = python(
        "import logging, os, random, signal, sys, threading, warnings, numpy\n"
        "def state(): return repr((\n"
        "    os.environ, warnings.filters, numpy.geterr(), numpy.random.get_state(),\n"
        "    random.getstate(), logging.root.handlers, signal.getsignal(signal.SIGINT),\n"
        "    sys.excepthook, sys.path, threading.active_count()))\n"
        "before = state()\n"
        "import rmab_farm\n"
        "assert state() == before\n"
        "print(*sys.modules)"
    )
    assert "rmab_farm" in loaded
    assert not HEAVY & set(loaded)


def public_objects():
    for module in PUBLIC:
        module = importlib.import_module(f"rmab_farm{module}")
        for name in module.__all__:
            yield name, (thing := getattr(module, name))
            members = vars(thing).items() if inspect.isclass(thing) else ()
            for key, member in members:
                if not key.startswith("_") and inspect.isfunction(inspect.unwrap(member)):
                    yield f"{name}.{key}", inspect.unwrap(member)


def test_every_public_name_is_documented_and_typed():
    faults = []
    for name, thing in public_objects():
        text = inspect.getdoc(thing) or ""
        if not text:
            faults.append(f"{name} has no docstring")
        if inspect.isfunction(thing):
            for each in inspect.signature(thing).parameters.values():
                if each.name not in ("self", "cls") and not re.search(rf"\b{each.name}\b", text):
                    faults.append(f"{name} does not describe {each.name}")
                if each.annotation in (Any, "Any"):
                    faults.append(f"{name} types {each.name} as Any")
    assert not faults


def test_no_two_modules_share_a_name():
    names = [path.name for path in (ROOT / "rmab_farm").rglob("[!_]*.py")]
    assert len(set(names)) == len(names)
