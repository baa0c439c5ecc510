"""What a release pickled opens with the values that it had, prints, and can be used."""

import copy
import dataclasses
import functools
import importlib
import pickle
import subprocess
import sys

import pytest
from release.stored_objects import dumps, loads, read, values

import rmab_farm as rf
from rmab_farm.report import plots

RELEASES = {release: read(release) for release in ("0.1.0", "0.2.0")}
OBJECTS = [(release, name) for release in RELEASES for name in RELEASES[release]["objects"]]
# For each kind of result, a figure that its report must show.
HEADLINES = {
    "check": lambda result: f"{result.factor:.4g}",
    "limit solution": lambda result: f"{result.opt:.5g}",
    "solution": lambda result: f"{result.opt:.5g}",
    "exact": lambda result: f"{result.efficiency:.9g}",
    "optimum": lambda result: f"{result.efficiency:.9g}",
    "run": lambda result: repr(result.efficiency),
    "replay": lambda result: repr(result.efficiency),
    "comparison": lambda result: repr(result.runs[-1].efficiency),
    "plan": lambda result: repr(result.run.efficiency),
    "analysis": lambda result: f"{result.solution.opt:.5g}",
    "scaling": lambda result: f"Seed {result.seed}",
    "savings": lambda result: result.scenarios[-1].name,
}


def opened(release, name):
    return loads(RELEASES[release]["objects"][name][0])


def assert_keeps(released, now, place="the object"):
    """`now` may have gained attributes and columns, and nothing else may differ."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in now, f"{place} lacks {key}"
            assert_keeps(value, now[key], f"{place}.{key}")
    elif isinstance(released, list):
        assert len(released) == len(now), place
        for position, value in enumerate(released):
            assert_keeps(value, now[position], f"{place}[{position}]")
    elif isinstance(released, float):
        assert now == pytest.approx(released, rel=1e-12, abs=0, nan_ok=True), place
    else:
        assert now == released, place


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_class_or_function_is_the_public_one(release):
    for name, pickled in RELEASES[release]["names"].items():
        module, _, attribute = name.rpartition(".")
        public = getattr(importlib.import_module(module), attribute)
        thing = pickle.loads(pickled)
        # Where 0.1.0 defined `save`, there is still the writer that the public function calls.
        assert thing is public or thing.__name__ in ("save", "save_policy"), name


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_an_object_opens_whole_and_can_be_stored_again(release, name):
    pickled, released = RELEASES[release]["objects"][name]
    assert_keeps(released, values(loads(pickled)))
    assert_keeps(released, values(loads(dumps(loads(pickled)))))
    assert_keeps(released, values(copy.deepcopy(loads(pickled))))
    thing = loads(pickled)
    if dataclasses.is_dataclass(thing):
        assert_keeps(released, values(dataclasses.replace(thing)))


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_an_object_prints(release, name):
    thing = opened(release, name)
    assert repr(thing)
    assert str(thing)
    for kind in filter(name.startswith, HEADLINES):
        figure = HEADLINES[kind](thing)
        assert figure in " ".join(str(thing).split())
        assert figure in " ".join(thing._repr_html_().split())


@pytest.mark.parametrize("release", RELEASES)
def test_opened_inputs_give_what_new_ones_give(release):
    old = functools.partial(opened, release)
    assert old("farm") == rf.example("trap")
    assert hash(old("farm")) == hash(rf.example("trap"))
    assert old("table options") == rf.TableOptions("cp1252", ",", "dmy", "Sheet 2")
    assert old("specpower").group("One", 2, ops_per_job=1000).service_rate == 500

    exact = rf.exact.evaluate(old("farm with curves"), "whittle")
    assert exact.efficiency == pytest.approx(old("exact").efficiency)
    replay = rf.simulate.replay(old("farm"), old("trace"), window=40)
    assert replay.energy == pytest.approx(old("replay").energy)
    plan = old("plan")
    assert rf.Dispatcher(plan.policy.farm, plan.policy).assign("j1") is not None


@pytest.mark.parametrize("release", RELEASES)
def test_opened_results_are_plotted(release):
    assert plots.comparison(opened(release, "comparison")).has_data()
    assert plots.replay(opened(release, "replay")).has_data()
    assert plots.scaling(opened(release, "scaling with a law")).has_data()


def test_moved_modules_load_only_what_is_asked_for():
    code = """
import sys
import rmab_farm as rf
import rmab_farm.trace
assert "polars" not in sys.modules
import rmab_farm.studies.capacity.scenarios as old
assert "Savings" not in vars(old) and old.Savings is rf.studies.Savings
from rmab_farm.index_policy import index_policy
assert index_policy is rf.index_policy
import rmab_farm.files.cells
assert not hasattr(rmab_farm.files.cells, "Farm")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("rmab_farm.studies.capacity.never_released")
