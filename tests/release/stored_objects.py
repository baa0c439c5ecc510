"""Objects of every public class, as a release pickled them, with the values that they then had.

Run as a script with a release on PYTHONPATH, this writes that release's files in
tests/files/stored. Never run it again for an old release: a later one gets files of its own.
"""

import dataclasses
import datetime
import importlib.util
import inspect
import io
import lzma
import os
import pickle
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

import rmab_farm as rf
from rmab_farm.files import specpower, traces

STORED = Path(__file__).parents[1].resolve() / "files/stored"
PUBLIC_MODULES = (
    "rmab_farm",
    "rmab_farm.relaxation",
    "rmab_farm.simulate",
    "rmab_farm.exact",
    "rmab_farm.studies",
    "rmab_farm.deploy",
    "rmab_farm.report.plots",
    "rmab_farm.files.traces",
)
OTHER_NAMES = {
    "rmab_farm.files.specpower": ["read_specpower", "SpecResults"],
    "rmab_farm.files.farms": ["groups_toml"],
}
FILES = {
    "trace.csv": "time,job,size\n" + "".join(f"{i * i / 9},j{1 + i % 2},1\n" for i in range(30)),
    "dated.csv": "time,job\n2026-04-03 14:30:00,j1\n2026-04-03 14:30:02,j2\n"
    "2026-04-03 14:30:09,j1\n",
    "ambiguous.csv": "time\n03/04/2026 10:00\n03/05/2026 10:00\n",
    "empty.csv": "time\n",
    "spec.csv": "Hardware Vendor,System,Nodes,Result,ssj_ops @ 100% of target load,"
    "Average watts @ 100% of target load,Average watts @ active idle\n"
    "Acme,One,1,900,500000,300,60\nAcme,Broken,1,900,500000,30,60\n",
    "profile.csv": "time,j1,j2\n00:00,0.2,0.1\n08:00,0.8,0.4\n16:00,0.5,0.2\n",
    "schedule.csv": "start,group,servers\n0,g2,0\n28800,g2,1\n",
    "addresses.csv": "group,address\ng1,127.0.0.1:9001\ng2,127.0.0.1:9002\ng3,127.0.0.1:9003\n",
}


class Pickler(pickle.Pickler):
    """Keeps frames as Arrow files, since polars does not promise to read its own old pickles."""

    def persistent_id(self, value):
        if isinstance(value, pl.DataFrame):
            return value.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()
        return None


class Unpickler(pickle.Unpickler):
    def persistent_load(self, arrow_file):
        return pl.read_ipc(arrow_file)


def dumps(value):
    buffer = io.BytesIO()
    Pickler(buffer).dump(value)
    return buffer.getvalue()


def loads(pickled):
    return Unpickler(io.BytesIO(pickled)).load()


def read(release):
    """{"names": {name: pickle}, "objects": {name: (pickle, values)}}, of built-in types only."""
    return pickle.loads(lzma.decompress((STORED / f"pickles-{release}.xz").read_bytes()))


def write_files():
    for name, text in FILES.items():
        Path(name).write_text(text)
    for path in STORED.glob("*.csv"):
        shutil.copy(path, path.name)


def public_names():
    """Each public class and function, by its full name."""
    listed = dict(OTHER_NAMES)
    for module in PUBLIC_MODULES:
        if importlib.util.find_spec(module):
            listed[module] = importlib.import_module(module).__all__
    return {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for module, names in listed.items()
        for name in names
    }


def values(thing):
    """All that a user can read from an object, in built-in types."""
    if isinstance(thing, np.ndarray | np.generic):
        return values(thing.tolist())
    if isinstance(thing, pl.DataFrame):
        return values(thing.to_dict(as_series=False))
    if isinstance(thing, BaseException):
        return {"bases": {base.__name__: True for base in type(thing).__mro__}, "text": str(thing)}
    if isinstance(thing, rf.Dispatcher):
        return _next_assignments(thing)
    if dataclasses.is_dataclass(thing):
        names = [each.name for each in dataclasses.fields(thing)]
        names += [name for name, each in vars(type(thing)).items() if isinstance(each, property)]
        names = [name for name in names if not name.startswith("_") and name != "graph"]
        return {name: values(getattr(thing, name)) for name in names}
    if isinstance(thing, Mapping):
        return {key: values(each) for key, each in thing.items()}
    if isinstance(thing, list | tuple):
        return [values(each) for each in thing]
    if isinstance(thing, datetime.date | datetime.time):
        return thing.isoformat()
    assert isinstance(thing, str | int | float | None), thing
    return thing


def _next_assignments(dispatcher):
    held = [dispatcher.held(server) for server in range(dispatcher.farm.servers.sum())]
    assigned = [dispatcher.assign(job.name) for _ in range(12) for job in dispatcher.farm.jobs]
    return {"held": held, "assigned": assigned, "policy": values(dispatcher.policy)}


def _in_mid_run(farm, policy):
    dispatcher = rf.Dispatcher(farm, policy, rng=1)
    servers = [dispatcher.assign(job.name) for _ in range(3) for job in farm.jobs]
    dispatcher.release(servers[1])
    return dispatcher


def _raised(function, *arguments):
    try:
        function(*arguments)
    except rf.FarmError as error:
        return error
    raise AssertionError(f"{function} raised nothing")


def objects_of_the_first_release():
    trap = rf.example("trap")
    large = trap.scaled(4)
    curved = rf.Farm(
        [
            rf.ServerGroup("new", 2, [1, 1.8, 2.2], [2, 2.6, 4], 0.5, 3),
            rf.ServerGroup("old", 1, 1, 3, 1, 2),
        ],
        [rf.JobType("j1", 2), rf.JobType("j2", 1, ["new"])],
        "curved",
    )
    ranks = {"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 1}}
    held = rf.Policy(ranks, "queue", {"j1": {"g1": rf.Hold(1, 5)}}, "mine", large)
    trace = traces.read_trace("trace.csv")
    short = {"arrivals": 2000, "rng": 1}
    return {
        "group": curved.groups[0],
        "job type": curved.jobs[1],
        "farm": trap,
        "farm with curves": curved,
        "hold": rf.Hold(1, 5),
        "policy": held,
        "dispatcher with holds": _in_mid_run(large, held),
        "dispatcher with random ties": _in_mid_run(large, rf.Policy(ranks, "random")),
        "dispatcher with curves": _in_mid_run(curved.scaled(3), "whittle"),
        "table options": rf.TableOptions("cp1252", ",", "dmy", "Sheet 2"),
        "trace": trace,
        "trace with dates": traces.read_trace("dated.csv"),
        "specpower": specpower.read_specpower("spec.csv"),
        "farm error": rf.FarmError("any"),
        "input error": _raised(rf.example, "none"),
        "limit error": _raised(rf.exact.evaluate, rf.example("fleet")),
        "error of an ambiguous table": _raised(traces.read_trace, "ambiguous.csv"),
        "error of an empty table": _raised(traces.read_trace, "empty.csv"),
        "solver error": rf.SolverError("failed"),
        "missing extra": rf.MissingExtraError("install it"),
        "warning": rf.FarmWarning("beware"),
        "check": rf.relaxation.heavy_traffic(trap),
        "check of an overloaded farm": rf.relaxation.heavy_traffic(rf.example("case2")),
        "limit solution": rf.relaxation.solve_limit(trap),
        "solution": rf.relaxation.solve(trap),
        "solution with curves": rf.relaxation.solve(curved),
        "fluid point": rf.relaxation.pas_fluid(trap),
        "exact": rf.exact.evaluate(curved, "whittle"),
        "optimum": rf.exact.optimum(trap),
        "estimate": rf.simulate.Estimate(1.0, 0.9, 1.1),
        "run": rf.simulate.run(trap, **short),
        "run with percentiles": rf.simulate.run(curved, percentiles=True, **short),
        "run with other sizes": rf.simulate.run(trap, sizes=[1, 2, 3], discipline="srpt", **short),
        "replay": rf.simulate.replay(trap, trace, window=40, rng=1),
        "replay with drawn sizes": rf.simulate.replay(trap, "dated.csv", window=5, rng=1),
        "comparison": rf.studies.compare(trap, ["pas", "jsq"], **short),
        "comparison on a trace": rf.studies.compare(trap, trace=trace, window=40, rng=1),
        "plan": rf.studies.plan(trap.scaled(20), arrivals=20_000, rng=1),
        "plan that keeps PAS": rf.studies.plan(rf.example("overshoot"), **short),
        "analysis": rf.studies.analyze(trap.scaled(20), precision=0.01, rng=1),
        "analysis with curves": rf.studies.analyze(curved, precision=0.01, rng=1),
        "analysis without a run": rf.studies.analyze(trap.scaled(10**8), rng=1),
        "scaling": rf.studies.scaling(rf.example("case1"), [1, 2, 4], target=0.1, rng=1, workers=1),
        "scaling with a law": rf.studies.scaling(trap, arrivals=200_000, rng=1, workers=1),
    }


def objects_of_the_second_release():
    trap = rf.example("trap")
    large = trap.scaled(4)
    sized = rf.load("groups-v2.csv", "jobs-v2.csv")
    trace = traces.read_trace("trace.csv")
    profile = rf.load_profile("profile.csv")
    with_prices = dataclasses.replace(profile, price=[0.1, 0.3, 0.2], carbon=[200, 300, 250])
    brief = rf.Profile([0, 5, 10], {"j1": [0.2, 0.8], "j2": [0.4, 0.1]})
    schedule = rf.load_schedule("schedule.csv")
    ranks = {"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 1}}
    in_turn = _in_mid_run(large, rf.Policy(ranks, "turn"))
    in_turn.disable(2)
    short = {"arrivals": 2000, "rng": 1}
    limits = {"max_blocking": {"j2": 1e-6}, "max_p99": 2}
    savings = rf.studies.savings(trap.scaled(10), with_prices, max_blocking=0.05, rng=1)
    return {
        "farm with sizes": sized,
        "policy with several holds": rf.Policy(ranks, holds={"j1": {"g1": [(1, 5), (3, 2)]}}),
        "dispatcher with a server disabled": in_turn,
        "dispatcher under priced": _in_mid_run(large, "priced"),
        "profile": rf.load_profile("profile-v1.csv"),
        "profile of a trace": rf.Profile.from_trace(trace, window=40),
        "profile with prices": with_prices,
        "schedule": rf.load_schedule("schedule-v1.csv"),
        "configuration": rf.deploy.haproxy(trap, addresses="addresses.csv"),
        "solution with sizes": rf.relaxation.solve(sized),
        "replay of a profile": rf.simulate.replay(trap, profile, schedule=schedule, **short),
        "replay of a brief profile": rf.simulate.replay(trap, brief, **short),
        "comparison on a profile": rf.studies.compare(trap, ["pas", "jsq"], trace=profile, **short),
        "plan that misses limits": rf.studies.plan(trap, **limits, **short),
        "analysis with sizes": rf.studies.analyze(sized, precision=0.01, rng=1),
        "savings": savings,
        "scenario": savings.scenarios[-1],
        "savings with shortages": rf.studies.savings(trap, profile, max_blocking=0.01, rng=1),
        "savings on a trace": rf.studies.savings(large, trace, window=40, price=0.2, rng=1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", rf.FarmWarning)
    os.chdir(tempfile.mkdtemp())
    write_files()
    objects = objects_of_the_first_release()
    if rf.__version__ != "0.1.0":
        objects |= objects_of_the_second_release()
    names = public_names()
    kinds = {type(each) for each in objects.values()}
    assert kinds >= set(filter(inspect.isclass, names.values()))
    stored = {
        "names": {name: pickle.dumps(thing) for name, thing in names.items()},
        "objects": {name: (dumps(thing), values(thing)) for name, thing in objects.items()},
    }
    (STORED / f"pickles-{rf.__version__}.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
