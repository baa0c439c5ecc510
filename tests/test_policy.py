"""The named policies as tables, and the checks on a policy of one's own."""

import copy
import json
import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from support import small_farm

import rmab_farm as rf
from rmab_farm.policy.named import pas, whittle
from rmab_farm.resolve import NAMED

# Energy above idle per job: 2 on old, 1 on new.
OLD, NEW = rf.ServerGroup("old", 2, 1, 4, 2, 3), rf.ServerGroup("new", 4, 3, 8, 5, 2)
WEB, BATCH = rf.JobType("web", 7, ["new"]), rf.JobType("batch", 2)
FARM = rf.Farm([OLD, NEW], [WEB, BATCH], "site")
RANKS = {"web": {"new": 0}, "batch": {"old": 1, "new": 0}}
LEVEL = {"web": {"new": 0}, "batch": {"old": 0, "new": 0}}


@pytest.mark.parametrize(
    ("name", "ranks", "ties"),
    [
        ("pas", RANKS, "label"),
        ("pas-sqtb", RANKS, "queue"),
        ("whittle", RANKS, "label"),
        ("jsq", LEVEL, "queue"),
        ("random", LEVEL, "random"),
    ],
)
def test_named_policies(name, ranks, ties):
    assert NAMED[name](FARM) == rf.Policy(ranks, ties, name=name)


def test_weighted_least_connections_takes_the_least_load_for_the_speed():
    groups = [replace(OLD, service_rate=0.1), replace(NEW, service_rate=[0.1, 0.2, 0.3], buffer=3)]
    policy = NAMED["weighted-least-connections"](rf.Farm(groups, [BATCH]))
    assert policy.ranks == {"batch": {"old": (3, 6, 9), "new": (1, 2, 3)}}


def test_costs_that_differ_by_rounding_alone_tie():
    groups = [rf.ServerGroup("a", 1, 1, 1.4, 0.4, 1), rf.ServerGroup("b", 1, 1, 1.1, 0.1, 1)]
    assert 1.4 - 0.4 != 1.1 - 0.1
    assert pas(rf.Farm(groups, [BATCH])).ranks == {"batch": {"a": 0, "b": 0}}


def test_a_curve_is_ranked_at_full_load_by_pas_and_step_by_step_by_whittle():
    curved = replace(OLD, service_rate=[1, 2, 3], busy_power=[2.8, 3, 8])  # hull slopes ½, ½, 5
    farm = rf.Farm([curved, NEW], [BATCH])
    assert pas(farm).ranks == {"batch": {"old": 1, "new": 0}}
    assert whittle(farm).ranks == {"batch": {"old": (0, 0, 2), "new": 1}}


@pytest.mark.parametrize("seed", range(20))
def test_whittle_is_pas_on_two_mode_farms(seed):
    farm = small_farm(seed, groups=6, jobs=3)
    assert whittle(farm).ranks == pas(farm).ranks


def test_a_policy_keeps_its_own_plain_copy_of_the_tables():
    ranks = {"batch": {"old": np.arange(3), "new": np.float32(2)}}
    policy = rf.Policy(ranks, holds={"batch": {"old": [2.0, 5]}, "web": {}})
    ranks["batch"].clear()
    assert policy.ranks == {"batch": {"old": (0, 1, 2), "new": 2}}
    assert repr(policy.holds) == "{'batch': {'old': Hold(slots=2, rank=5.0)}}"


def test_several_holds_read_as_a_list_and_as_the_first_of_them():
    holds = rf.Policy(RANKS, holds={"batch": {"new": [(1, 5), (3, 2)]}}).holds["batch"]["new"]
    assert (holds.slots, holds.rank) == (3, 2)
    assert holds == (rf.Hold(3, 2), rf.Hold(1, 5))
    assert not isinstance(holds, rf.Hold)


def test_a_policy_cannot_be_changed_but_a_copy_of_its_tables_can():
    policy = rf.Policy(RANKS, holds={"batch": {"new": [(1, 5), (3, 2)]}}, farm=FARM)
    for frozen in (policy, copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))):
        assert hash(frozen) == hash(policy)
        with pytest.raises(TypeError, match="cannot be changed"):
            frozen.ranks["batch"]["old"] = -1
    tables = {"ranks": copy.deepcopy(policy.ranks), "holds": copy.deepcopy(policy.holds)}
    for each in (tables, asdict(policy)):
        each["ranks"]["batch"]["old"] = -1
        each["holds"]["batch"]["old"] = each["holds"]["batch"].pop("new")
        edited = rf.Policy(each["ranks"], holds=each["holds"])
        assert (
            rf.Dispatcher(FARM, edited).group(rf.Dispatcher(FARM, edited).assign("batch")) == "old"
        )
    assert json.loads(json.dumps(policy.ranks)) == RANKS


def test_pickling():
    policy = rf.Policy(RANKS, "random", {"batch": {"new": rf.Hold(1, 2)}}, "mine", FARM)
    assert pickle.loads(pickle.dumps(policy)) == policy


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ties": "lable"}, "did you mean 'label'?"),
        ({"name": 3}, "name must be text, not 3"),
        ({"farm": "site"}, "farm must be a Farm or None, not 'site'"),
        ({"ranks": [0, 1]}, "ranks must map each job name"),
        ({"ranks": {"web": 0}}, "ranks must map each job name"),
        ({"ranks": {"web": {"new": "1"}}}, "ranks['web']['new'] must be a finite number"),
        ({"ranks": {"web": {"new": [0, float("nan")]}}}, "must be a finite number, not nan"),
        ({"holds": {"web": {"new": 3}}}, "must be Hold(slots, rank), not 3"),
        ({"holds": {"web": {"new": (-1, 0)}}}, "slots must be a whole number of at least 0"),
        ({"holds": {"web": {"new": (1, None)}}}, "rank must be a finite number"),
        ({"ranks": {"web": RANKS["web"]}}, "job 'batch' is missing"),
        ({"ranks": {**RANKS, "wbe": {}}}, "no job 'wbe'"),
        ({"ranks": {**RANKS, "batch": {"old": 0}}}, "job 'batch': group 'new' is missing"),
        ({"ranks": {**RANKS, "web": RANKS["batch"]}}, "job 'web': the farm has no group 'old'"),
        ({"ranks": {**RANKS, "web": {"new": [0]}}}, "1 ranks for group 'new', whose buffer is 2"),
        ({"holds": {"api": {"new": (1, 2)}}}, "holds: the farm has no job 'api'"),
        ({"holds": {"web": {"old": (1, 2)}}}, "holds of job 'web': the farm has no group 'old'"),
    ],
)
def test_refusals_say_what_is_wrong(change, words):
    with pytest.raises(rf.InputError) as caught:
        replace(rf.Policy(RANKS), **change).check(FARM)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("groups", "jobs", "words"),
    [
        ([OLD, replace(NEW, busy_power=9)], FARM.jobs, "group 'new' has busy_power 9.0, not 8.0"),
        ([replace(OLD, buffer=4), NEW], FARM.jobs, "group 'old' has buffer 4, not 3"),
        ([NEW], [WEB, BATCH], "group 'old' is in only one of them"),
        (FARM.groups, [WEB], "job 'batch' is in only one of them"),
        (FARM.groups, [replace(WEB, groups=None), BATCH], "job 'web' has groups"),
    ],
)
def test_a_policy_made_for_another_farm_is_refused_by_name(groups, jobs, words):
    with pytest.raises(rf.InputError, match="made for farm 'site', and 'other'") as caught:
        rf.Policy(RANKS, farm=FARM).check(rf.Farm(groups, jobs, "other"))
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "farm", [FARM.scaled(10), replace(FARM, jobs=[replace(WEB, arrival_rate=9), BATCH])]
)
def test_another_scale_or_load_only_warns(farm):
    with pytest.warns(rf.FarmWarning, match="another scale or other arrival rates"):
        rf.Policy(RANKS, farm=FARM).check(farm)


@pytest.mark.parametrize("servers", [1, 3, 9])
def test_holds_follow_a_group_that_gains_or_loses_servers(servers):
    made = replace(NAMED["no-wait"](FARM), farm=FARM)
    farm = rf.Farm([OLD, replace(NEW, servers=servers)], FARM.jobs)
    with pytest.warns(rf.FarmWarning, match=f"group 'new' has servers {servers}, not 4"):
        dispatcher = rf.Dispatcher(farm, made)
    # As on the farm that it was made for, no job waits while a server is idle.
    assert sorted(dispatcher.assign("batch") for _ in range(2 + servers)) == [*range(2 + servers)]


@pytest.mark.parametrize("name", ["pas", "no-wait"])
def test_a_stored_plan_for_servers_with_cores_applies_with_one_server_fewer(name, tmp_path):
    racks = rf.example("racks")
    made = replace(NAMED[name](racks), farm=racks)
    rf.save_policy(made, path := tmp_path / "plan.toml")
    assert rf.load_policy(path) == made
    assert f"format_version = {1 if name == 'pas' else 2}" in path.read_text()
    fewer = replace(racks, groups=[*racks.groups[:2], replace(racks.groups[2], servers=19)])
    with pytest.warns(rf.FarmWarning, match="'new' has servers 19, not 20"):
        assert rf.Dispatcher(fewer, path).policy.ranks == made.ranks


def test_the_same_farm_under_another_name_passes_in_silence(recwarn):
    rf.Policy(RANKS, farm=FARM).check(replace(FARM, name="renamed"))
    rf.Policy(RANKS, farm=FARM).check(FARM.to_graph())
    assert not recwarn
