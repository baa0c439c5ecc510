"""Where the names of earlier releases are now. A pickle names the module that defined its class.

Importing this file adds a finder to Python's import system, which answers only for the modules in
`MOVED`. Nothing else is loaded until one of their names is asked for.
"""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Paths are within the package, which itself is "". A released module takes its public names from
# the module beside it. A class that is not public, but is found inside pickles, has its own line
# as "module:name". tests/release tells when a line is missing.
MOVED = {
    "files.cells:AmbiguousError": "files.tables.cells:AmbiguousError",
    "files.options": "",
    "files.schedules": "",
    "files.traces:_Jobs": "demand.trace:JobLabels",
    "frozen:FrozenDict": "_base.frozen:FrozenDict",
    "index_policy": "",
    "profile": "",
    "profile:Origin": "demand.profile:Origin",
    "progress": "",
    "relaxation.limit": "relaxation",
    "relaxation.opt.dinkelbach": "relaxation",
    "relaxation.traffic": "relaxation",
    "report.plots.graph": "report.plots",
    "report.plots.sweeps": "report.plots",
    "routing:Choice": "policy.bands:Choice",
    "saving": "",
    "schedule": "",
    "simulate.path": "simulate",
    "simulate.playback": "simulate",
    "simulate.steady": "simulate",
    "simulate.steady_state": "simulate",
    "simulate.trace_replay": "simulate",
    "studies.capacity.savings_study": "studies",
    "studies.capacity.scenarios": "studies",
    "studies.capacity.shortages:Shortage": "operations.capacity.shortages:Shortage",
    "studies.executors": "studies",
    "studies.growth": "studies",
    "studies.planning": "studies",
    "studies.planning.planner": "studies",
    "studies.service_limits:Miss": "operations.service_limits:Miss",
    "studies.service_limits:ServiceLimits": "operations.service_limits:ServiceLimits",
    "studies.sweeps": "studies",
    "trace": "files.traces",
    "trace:JobLabels": "demand.trace:JobLabels",
}
_PREFIX = "rmab_farm."
_MODULES = {_PREFIX + key.partition(":")[0] for key in MOVED}


def _import(path: str) -> ModuleType:
    return importlib.import_module((_PREFIX + path).rstrip("."))


def _moved_name(released: str, name: str) -> object:
    """The `__getattr__` of the module `released`."""
    path = released.removeprefix(_PREFIX)
    if f"{path}:{name}" in MOVED:
        present, present_name = MOVED[f"{path}:{name}"].split(":")
        return getattr(_import(present), present_name)
    # Tools ask every module for names such as `__path__`, and that must load nothing.
    if path in MOVED and not name.startswith("_"):
        module = _import(MOVED[path])
        if name in getattr(module, "__all__", ()):  # it has none while it is being imported
            return getattr(module, name)
    raise AttributeError(f"module {released!r} has no attribute {name!r}")


class _Loader:
    """Runs a module's file, if it still has one, and then lets it answer for its moved names."""

    def __init__(self, file_loader: Any = None) -> None:
        self.file_loader = file_loader

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self.file_loader is not None:
            module.__loader__ = vars(module)["__spec__"].loader = self.file_loader
            self.file_loader.exec_module(module)
        vars(module)["__getattr__"] = partial(_moved_name, module.__name__)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        if not any(f"{module}.".startswith(f"{name}.") for module in _MODULES):
            return None
        spec = PathFinder.find_spec(name, path)
        # A folder that an upgrade left behind with only its caches has no origin.
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _Loader(), is_package=True)  # type: ignore[arg-type]
        if name in _MODULES:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


sys.meta_path.insert(0, _Finder())
# The first import of a module binds its name in the package. Were that to come later, this module
# would take the place of the function `rmab_farm.index_policy`.
_import("index_policy")
