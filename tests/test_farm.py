"""A farm is validated once, and survives graphs, scaling and pickling unchanged."""

import pickle
from dataclasses import FrozenInstanceError, replace

import networkx as nx
import numpy as np
import pytest
from support import one_group

import rmab_farm as rf
from rmab_farm._base import limits
from rmab_farm.farm.members import from_fields, to_fields

NEW = rf.ServerGroup("new", servers=4, service_rate=3, busy_power=5, idle_power=1, buffer=2)
OLD = rf.ServerGroup("old", 2, [1, 1.5, 2], [4, 3.9, 6], 2, 3)
WEB, BATCH = rf.JobType("web", 7, ["new"]), rf.JobType("batch", 2)
FARM = rf.Farm([NEW, OLD], [WEB, BATCH], "site")


def refusal(make, *arguments, **keywords):
    with pytest.raises(rf.InputError) as caught:
        make(*arguments, **keywords)
    return str(caught.value)


@pytest.mark.parametrize(
    "field", ["servers", "service_rate", "busy_power", "idle_power", "buffer", "arrival_rate"]
)
@pytest.mark.parametrize("value", [float("nan"), float("inf"), -3, "12", None, True, 2j])
def test_a_bad_number_is_named_with_its_owner_and_field(field, value):
    member, place = (WEB, "job 'web'") if field == "arrival_rate" else (NEW, "group 'new'")
    message = refusal(replace, member, **{field: value})
    assert message.startswith(f"{place}: {field} must be")
    assert message.endswith(f"not {value!r}")


@pytest.mark.parametrize(
    ("member", "change", "words"),
    [
        (NEW, {"servers": 0}, "servers must be a whole number of at least 1, not 0"),
        (NEW, {"servers": 2.5}, "servers must be a whole number of at least 1, not 2.5"),
        (NEW, {"servers": 10**400}, "servers is too large"),
        (NEW, {"buffer": 0}, "buffer must be a whole number"),
        (NEW, {"service_rate": 0}, "service_rate must be above zero, not 0"),
        (NEW, {"busy_power": 0, "idle_power": 0}, "busy_power must be above zero"),
        (NEW, {"idle_power": 6}, "idle_power 6.0 is above busy_power 5.0"),
        (NEW, {"name": " "}, "name must be text that is not blank"),
        (NEW, {"name": 7}, "name must be text that is not blank, not 7"),
        (NEW, {"name": "\ud800"}, "not valid Unicode"),
        (OLD, {"idle_power": 3.95}, "above busy_power 3.9"),
        (OLD, {"service_rate": [1, 2]}, "service_rate has 2 values but buffer is 3"),
        (OLD, {"service_rate": [1, 2, 1.5]}, "falls from 2.0 to 1.5 at 3 jobs"),
        (OLD, {"service_rate": {1, 2, 3}}, "service_rate must be a list in order"),
        (OLD, {"busy_power": [4, float("nan"), 6]}, "busy_power at 2 jobs must be a finite"),
        (WEB, {"arrival_rate": 0}, "arrival_rate must be above zero"),
        (WEB, {"groups": []}, "nowhere to go"),
        (WEB, {"groups": "new"}, "must be a list of group names, not 'new'"),
        (WEB, {"groups": ["new", "new"]}, "'new' is a duplicate"),
        (FARM, {"groups": []}, "has no groups"),
        (FARM, {"jobs": []}, "has no jobs"),
        (FARM, {"groups": NEW}, "must be a list of ServerGroup"),
        (FARM, {"groups": {NEW, OLD}}, "groups must be a list in order"),
        (FARM, {"jobs": [NEW]}, "must hold JobType only"),
        (FARM, {"groups": [NEW, OLD, NEW]}, "groups: name 'new' is a duplicate"),
        (FARM, {"jobs": [WEB, WEB]}, "jobs: name 'web' is a duplicate"),
        (FARM, {"jobs": [rf.JobType("a", 1, ["New"])]}, "group 'New'; did you mean 'new'?"),
        (FARM, {"jobs": [rf.JobType("a", 1, ["gpu"])]}, "choose from 'new', 'old'"),
        (FARM, {"name": None}, "farm name must be text"),
    ],
)
def test_refusals_say_what_is_wrong(member, change, words):
    assert words in refusal(replace, member, **change)


@pytest.mark.parametrize(
    "change",
    [
        {"servers": limits.SERVERS.most + 1},
        {"buffer": 10**12},
        {"service_rate": 1e-31},
        {"busy_power": 1e31},
    ],
)
def test_limits(change):
    with pytest.raises(rf.LimitError, match="group 'new'"):
        replace(NEW, **change)


def test_keys_of_a_file():
    fields = to_fields(NEW)
    assert from_fields(rf.ServerGroup, fields, "here") == NEW
    misspelt = refusal(from_fields, rf.ServerGroup, {**fields, "bufer": 2}, "here")
    assert misspelt == "here: unknown key 'bufer'; did you mean 'buffer'?"
    assert "arrival_rate is missing" in refusal(from_fields, rf.JobType, {"name": "a"}, "here")


@pytest.mark.parametrize("idle", [0, 2])
def test_idle_power_may_be_zero_or_the_busy_power(idle):
    assert one_group(1, busy=2, idle=idle).levels.power.tolist() == [idle, 2]


def test_numbers_become_plain_python_ones():
    group = rf.ServerGroup("old", 2.0, np.array([1, 1.5, 2]), (4, 3.9, 6), np.int8(2), np.int64(3))
    assert repr(group) == repr(OLD)


def test_a_constant_list_is_two_mode():
    assert replace(NEW, service_rate=[3, 3], busy_power=[5, 5]).two_mode
    assert not replace(NEW, service_rate=[2, 3]).two_mode
    assert not replace(NEW, busy_power=[5, 6]).two_mode
    assert not FARM.two_mode


def test_arrays():
    assert FARM.capacities.tolist() == [12, 4]
    assert [each.tolist() for each in FARM.edges] == [[0, 1, 1], [0, 0, 1]]
    assert {name: each.tolist() for name, each in FARM.levels._asdict().items()} == {
        "start": [0, 3, 7],
        "group": [0, 0, 0, 1, 1, 1, 1],
        "occupancy": [0, 1, 2, 0, 1, 2, 3],
        "rate": [0, 3, 3, 0, 1, 1.5, 2],
        "power": [1, 5, 5, 2, 4, 3.9, 6],
    }


def test_equality_ignores_the_name_and_the_order_of_a_jobs_groups():
    same = rf.Farm([NEW, OLD], [WEB, replace(BATCH, groups=["old", "new"])], "other")
    assert {FARM} == {same}
    assert rf.Farm([OLD, NEW], FARM.jobs) != FARM  # the order gives the labels


def test_nothing_can_be_changed():
    with pytest.raises(FrozenInstanceError):
        FARM.groups = ()
    with pytest.raises(nx.NetworkXError):
        FARM.graph.add_edge(("job", "web"), ("group", "old"))
    arrays = [FARM.servers, FARM.arrival_rates, NEW.rates, *FARM.levels, *FARM.edges]
    assert not any(array.flags.writeable for array in arrays)


def test_pickling_keeps_the_farm_and_its_arrays_frozen():
    assert FARM.levels.rate.any()  # fills the caches
    copy = pickle.loads(pickle.dumps(FARM))
    assert (copy, copy.name) == (FARM, "site")
    assert not copy.levels.rate.flags.writeable
    assert not copy.groups[0].rates.flags.writeable


def test_scaling_multiplies_servers_and_arrivals_only():
    large = FARM.scaled(2.5)
    assert large.groups == (replace(NEW, servers=10), replace(OLD, servers=5))
    assert large.arrival_rates.tolist() == [17.5, 5]
    assert large.name == "site"
    assert one_group(1, servers=100).scaled(0.07).servers.tolist() == [7]  # 7.000000000000001


@pytest.mark.parametrize(
    ("scale", "words"),
    [
        (1.25, "gives group 'old' 2.5 servers"),
        (1e-3, "gives group 'new' 0.004 servers"),
        (1.0000001, "`scale` 1.0000001 gives group 'new' 4.0000004 servers"),
        (0, "`scale` must be above zero"),
        (float("nan"), "`scale` must be a finite number"),
        (1e15, "past the limit"),
    ],
)
def test_bad_scales(scale, words):
    assert words in refusal(FARM.scaled, scale)
