"""The shape of the package: its layers, its imports and the names that it has promised."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from itertools import islice
from typing import Any

import networkx as nx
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
PLANNED = "resolve", "operations.planning.planner"  # the one import that points up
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


def import_graph():
    """Every import between the package's modules, late ones and those for typing too."""
    package = ROOT / "rmab_farm"
    paths = {
        ".".join(path.relative_to(package).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
        if path != package / "__init__.py"
    }
    graph = nx.DiGraph()
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in names:
                if name.startswith("rmab_farm."):
                    inside = name.removeprefix("rmab_farm.")
                    other = inside if inside in paths else inside.rpartition(".")[0]
                    if other:
                        graph.add_edge(module, other)
    return graph


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1].split()


def test_imports_point_down_but_for_planned():
    graph = import_graph()
    assert len(graph.edges) > 500
    upward = []
    for module, other in graph.edges:
        own_layer = module.partition(".")[0]
        other_layer = other.partition(".")[0]
        if own_layer != other_layer and DEPTH[other_layer] <= DEPTH[own_layer]:
            upward.append((module, other))
    assert upward == [PLANNED]


def test_there_is_no_import_circle():
    assert list(islice(nx.simple_cycles(import_graph()), 5)) == []


def test_few_modules_are_loose_at_the_top():
    loose = {path.stem for path in (ROOT / "rmab_farm").glob("*.py")}
    assert loose == {"__init__", "__main__", "errors", "resolve", "dispatcher", "moved"}


def test_the_theory_loads_neither_numba_nor_the_operators_tools():
    loaded = python(
        "import sys\n"
        "from rmab_farm import relaxation\n"
        "print(relaxation.heavy_traffic('fleet'), relaxation.solve('fleet'))\n"
        "print(relaxation.whittle_indices('fleet-curves', finite=True))\n"
        "print(*sys.modules)"
    )
    assert {"cvxpy", "networkx"} <= set(loaded)
    others = "operations", "deploy", "studies", "simulate", "exact", "report", "cli"
    unwanted = ("numba", *(f"rmab_farm.{name}" for name in others))
    assert [name for name in loaded if name.startswith(unwanted)] == []


def test_simulating_loads_nothing_of_the_operators():
    loaded = python(
        "import sys, rmab_farm as rf\n"
        "print(rf.simulate.run('trap', arrivals=1000))\n"
        "print(*sys.modules)"
    )
    unwanted = tuple(f"rmab_farm.{name}" for name in ("operations", "deploy", "studies"))
    assert [name for name in loaded if name.startswith(unwanted)] == []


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
