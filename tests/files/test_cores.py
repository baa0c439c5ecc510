"""Servers with cores: a short way to write a load curve, in every form that a farm is kept in."""

import copy
import pickle
from dataclasses import replace
from math import factorial

import pytest
from support import ROOT

import rmab_farm as rf
from rmab_farm.farm.curves import cores

BOX = rf.ServerGroup.from_cores("box", 3, 4, 0.5, [140, 200], 60, boot_time=90)
WEB = rf.JobType("web", 7)
FARM = rf.Farm([BOX], [WEB])
TOML = """\
[[groups]]
name = "box"
servers = 3
cores = 4
service_time = 0.5
busy_power = [140.0, 200.0]
idle_power = 60.0
boot_time = 90.0

[[jobs]]
name = "web"
arrival_rate = 7.0
groups = ["box"]
"""


def test_cores_are_a_load_curve():
    rates = [2, 4, 6, 8, 8, 8, 8, 8]
    powers = [100, 140, 170, 200, 200, 200, 200, 200]
    assert rf.ServerGroup("box", 3, rates, powers, 60, 8, boot_time=90) == BOX
    linear = rf.ServerGroup.from_cores("box", 3, 2, "250ms", 200, 60, buffer=3)
    assert linear == rf.ServerGroup("box", 3, [4, 8, 8], [130, 200, 200], 60, 3)


def test_the_cores_of_any_group():
    assert cores(BOX) == 4
    assert cores(rf.ServerGroup("g", 1, 5, 2, 1, 4)) == 1
    assert cores(rf.ServerGroup("g", 1, [1, 1, 3, 3], 2, 1, 4)) == 3


def test_cores_without_waiting_room_lose_what_erlang_says():
    group = rf.ServerGroup.from_cores("box", 1, 4, 0.5, 200, 60, buffer=4)
    terms = [3.5**n / factorial(n) for n in range(5)]
    result = rf.exact.evaluate(rf.Farm([group], [WEB]), "pas")
    assert result.blocking == pytest.approx(terms[-1] / sum(terms))


def test_racks_has_the_optimum_of_a_separate_implementation():
    assert rf.relaxation.solve_limit("racks").opt == pytest.approx(3.5965122, rel=1e-7)


def test_a_farm_with_cores_is_saved_as_it_is_written(write, tmp_path):
    path = tmp_path / "saved.toml"
    assert rf.load(write(TOML, "farm.toml")) == FARM
    for farm in (FARM, FARM.scaled(2).scaled(0.5), pickle.loads(pickle.dumps(FARM))):
        rf.save(copy.deepcopy(farm), path)
        assert path.read_text() == TOML


@pytest.mark.parametrize("change", [{"idle_power": 50}, {"service_rate": 9}, {"busy_power": 99}])
def test_a_group_that_its_cores_no_longer_describe_is_saved_as_curves(tmp_path, change):
    farm = rf.Farm([replace(BOX, **change)], [WEB])
    rf.save(farm, tmp_path / "farm.toml")
    assert rf.load(tmp_path / "farm.toml") == farm


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cores = 4\n", "", "cores is missing"),
        ("service_time = 0.5\n", "", "service_time is missing"),
        ("service_time", "service_rate", "either service_rate, or cores with service_time"),
        ("cores", "core", "did you mean 'cores'"),
        ("cores = 4", "cores = 2.5", "cores must be a whole number"),
        ("cores = 4", "cores = 1e12", "buffer, past the limit"),
        ("0.5", "0", "service_time must be above zero"),
        ("140.0, 200.0", "", "busy_power is empty"),
        ("140.0", "50.0", "idle_power 60.0 is above busy_power 50.0"),
    ],
)
def test_faults_in_a_file_are_named(write, old, new, message):
    with pytest.raises(rf.InputError, match=f"group 'box': .*{message}"):
        rf.load(write(TOML.replace(old, new), "farm.toml"))


def test_a_buffer_that_leaves_cores_unused_gets_a_warning():
    with pytest.warns(rf.FarmWarning, match="leaves 124 of its 128 cores unused"):
        rf.ServerGroup.from_cores("box", 1, 128, 0.05, 400, 70, buffer=4)


@pytest.mark.parametrize(
    "text",
    [
        "Name,Servers,Cores,Service time,Busy power,Idle power,Boot\nbox,3,4,0.5,140; 200,60,90",
        "Name,Servers,Cores,Service time (ms),Busy power,Idle power,Boot\n"
        "box,3,4,500,140; 200,60,90",
        "name;servers;cores;service_time;busy_power;idle_power;boot\nbox;3;4,0;0,5 s;140|200;60;90",
    ],
)
def test_an_inventory_with_cores(write, text):
    assert rf.load(write(text), write("name,arrival_rate\nweb,7", "jobs.csv")) == FARM


def test_an_inventory_may_have_groups_of_both_kinds(write, workbook):
    header = ["Name", "Servers", "Cores", "Service time", "Service rate (1/min)", "Buffer"]
    groups = [
        [*header, "Busy power", "Idle power"],
        ["box", 3, 4, "30 s", None, None, "140; 200", 60],
        ["deep", 3, 4, 0.5, None, 20, 200, 60],
        ["old", 2, None, None, 9, 4, 200, 60],
    ]
    farm = rf.load(workbook(Groups=groups, Jobs=[["Name", "Arrival rate (1/min)"], ["web", 7]]))
    assert farm.groups == (
        replace(BOX, boot_time=0),
        rf.ServerGroup.from_cores("deep", 3, 4, 0.5, 200, 60, 20),
        rf.ServerGroup("old", 2, 9, 200, 60, 4),
    )


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("cores,busy_power", "4,200", "no column 'service_rate'.*'cores' and 'service_time'"),
        ("cores,service_time,busy_power", "4,,200", "row 2, column 'service_time': the empty"),
        ("cores,service_time,busy_power", '4,1,"140,170,200"', "one number or a list"),
    ],
)
def test_faults_in_an_inventory_are_named(write, headings, cells, message):
    groups = write(f"name,servers,idle_power,{headings}\nbox,3,60,{cells}")
    with pytest.raises(rf.InputError, match=message):
        rf.load(groups, write("name,arrival_rate\nweb,7", "jobs.csv"))


def test_cores_beside_a_service_rate_are_ignored_with_a_warning(write):
    jobs = write("name,arrival_rate\nweb,7")
    with pytest.warns(rf.FarmWarning, match="'Cores' is not used.*service_time"):
        farm = rf.load(ROOT / "tests/data/cases/inputs/groups_with_cores.csv", jobs)
    assert farm.groups[0] == rf.ServerGroup("new", 20, 2560, 393, 72, 4)
