"""Sizes, speeds, off power, boot time and yearly cost, in every form that a farm is kept in."""

import re
from dataclasses import replace
from pathlib import Path

import networkx as nx
import polars as pl
import pytest
from support import ROOT

import rmab_farm as rf
from rmab_farm.resolve import resolve_policy

STORED = Path(__file__).parent / "stored"
GPU = rf.ServerGroup("gpu", 4, 2, 900, 150, 2, off_power=10, boot_time=90, yearly_cost=1200)
OLD = rf.ServerGroup("gen 2", 8, 1, 200, 90, 3)
ML = rf.JobType("ml", 1, size=30, speed={"gpu": 2.5, "gen 2": 0.8})
FARM = rf.Farm([GPU, OLD], [ML, rf.JobType("web", 5, ["gen 2"])], "site")
POLICY = rf.Policy(
    ranks={"ml": {"gpu": 1, "gen 2": 2.5}, "web": {"gen 2": [0, 1, 2]}},
    ties="turn",
    holds={"ml": {"gpu": [rf.Hold(4, 2), rf.Hold(1, 3.25)], "gen 2": rf.Hold(2, 4)}},
    name="climbing",
    farm=FARM,
)
GROUPS = (
    "Name,Servers,Service rate,Busy power,Idle power,Buffer,Off power,Boot time,Yearly cost\n"
    "gpu,4,2,900,150,2,10,90,1200\ngen 2,8,1,200,90,3,,,\n"
)


@pytest.fixture
def load(write):
    def load(heading="Speed", cell="gpu=2.5; gen 2=0.8", groups=GROUPS, blank=""):
        jobs = f"Name,Arrival rate,Groups,Size,{heading}\nml,1,,30,{cell}\nweb,5,gen 2,,{blank}\n"
        return rf.load(write(groups, "groups.csv"), write(jobs, "jobs.csv"))

    return load


@pytest.mark.parametrize(
    "cell",
    [
        "gpu=2.5; gen 2: 0.8",
        "GPU x2.5 | gen 2 ×0.8",
        '"gpu: 2.5x, gen 2: .8x"',
        '"gpu=2,5; gen 2=0,8"',
        '"gpu 2,5, gen 2 0,8"',
        "gpu=2.5 gen 2=0.8",
        "gpu (2.5x); gen 2 (0.8x);",
        "2.5x on gpu; 0.8x on gen 2",
        '"{""gpu"": 2.5, ""gen 2"": 0.8}"',
    ],
)
def test_speeds_as_people_type_them(load, cell):
    assert load(cell=cell) == FARM


def test_typed_speeds_keep_their_own_decimal_mark(write):
    jobs = 'name;arrival_rate;size;speed\nml;1,0;30;"gpu=2.5; gen 2=0.8"'
    assert rf.load(write(GROUPS), write(jobs, "jobs.csv")).jobs[0] == FARM.jobs[0]


@pytest.mark.parametrize(
    "heading", ["speed_gpu,speed_gen 2", "Speed (gpu),Speed (gen 2)", "GPU speed,Speedup on gen 2"]
)
def test_a_column_of_speeds_for_each_group(load, heading):
    assert load(heading, "2.5,0.8x", blank="-,") == FARM


def test_speeds_in_a_frame_and_a_workbook(workbook, write):
    groups = write(GROUPS)
    jobs = {"name": ["ml", "web"], "arrival_rate": [1, 5], "groups": [None, "gen 2"]}
    jobs |= {"size": [30, None]}
    assert rf.load(groups, pl.DataFrame(jobs | {"speed": [dict(ML.speed), None]})) == FARM
    frame = pl.DataFrame(jobs | {"speed gpu": [2.5, None], "speed gen 2": [0.8, None]})
    assert rf.load(groups, frame) == FARM
    assert rf.load(groups, workbook(Jobs=[frame.columns, *frame.rows()])) == FARM


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("Boot time", "1.5 min"), ("Boot time (min)", "1.5"), ("boot_time_ms", "90s")],
)
def test_a_boot_time_with_a_unit_and_a_cost_with_a_currency(load, heading, cell):
    groups = GROUPS.replace("Boot time", heading).replace("90,1200", f"{cell},$1200")
    assert load(groups=groups) == FARM


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell": "gpus=2"}, "row 2, column 'Speed'.*unknown group 'gpus'; did you mean 'gpu'"),
        ({"cell": "gpu=80%"}, "must name a group with each speed"),
        ({"cell": "gpu=0"}, "row 2: job 'ml': speed on 'gpu' must be above zero"),
        ({"cell": "gpu=2; gpu=3"}, "second speed for 'gpu'"),
        ({"blank": "gpu=2"}, "row 3: job 'web' has a speed on 'gpu', which it may not use"),
    ],
)
def test_a_fault_is_named(load, change, message):
    with pytest.raises(rf.InputError, match=message):
        load(**change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": GROUPS.replace("Boot time", "Bootime")}, "'Bootime' is not used"),
        ({"heading": "Sped"}, "'Sped' is not used"),
        ({"heading": "gpu", "cell": "2.5"}, "'gpu' is not used"),
    ],
)
def test_a_column_that_may_have_been_meant_gets_a_warning(load, change, message):
    with pytest.warns(rf.FarmWarning, match=message):
        load(**change)


@pytest.mark.parametrize(
    ("heading", "cells", "reason"),
    [
        ("Yearly cost", "1200,n/a", "'n/a' is not a finite number"),
        ("Yearly cost (kEUR)", "1,2", "is in 'kEUR'"),
        ("Boot time", "2026-03-02,2026-03-04", "not a finite number"),
        ("Boot time", "1772441200,1772441300", "looks like a date"),
        ("Boot time", "2 weeks,1", "'2 weeks' has an unknown unit"),
        ("Boot time", "2M,1", "'2M' has an unknown unit"),
        ("Standby power", "151,1", "above the idle power"),
        ("Size (KB)", "4,512", "not in 'KB'"),
        ("Job size (nodes)", "4,512", "not in 'nodes'"),
        ("Size", "4 KB,2 MB", "unknown unit"),
        ("Size", "0,3", "cannot be a size"),
        ("Speed", "2.5,1", "must name a group with each speed"),
        ("Speed", "10 Gb/s,DDR 4", "must name a group with each speed"),
        ("Speed (Mbps)", "100,10", "unknown group 'Mbps'"),
    ],
)
def test_a_column_that_cannot_mean_its_field_is_passed_over_as_in_0_1(
    write, heading, cells, reason
):
    groups = ["name,servers,service_rate,busy_power,idle_power,buffer", "a,4,2,900,150,2"]
    groups.append("b,8,1,200,90,3")
    jobs = ["name,arrival_rate", "ml,1", "web,5"]
    plain = rf.load(write("\n".join(groups)), write("\n".join(jobs), "jobs.csv"))
    lines = jobs if re.search("(?i)size|speed", heading) else groups
    for row, cell in enumerate([heading, *cells.split(",")]):
        lines[row] += f",{cell}"
    with pytest.warns(rf.FarmWarning, match=f"{re.escape(repr(heading))} is not used: .*{reason}"):
        assert rf.load(write("\n".join(groups)), write("\n".join(jobs), "jobs.csv")) == plain


def test_kilobytes_are_not_work_unless_the_service_rates_count_them(write):
    groups, jobs = (
        ROOT / "tests/data/cases/inputs" / f for f in ("groups.csv", "jobs_size_kb.csv")
    )
    with pytest.warns(rf.FarmWarning, match=r"'Size \(KB\)' is not used"):
        farm = rf.load(groups, jobs)
    assert rf.relaxation.solve_limit(farm).opt == pytest.approx(0.08866, abs=5e-6)  # as in 0.1.0
    counted = write(groups.read_text().replace("Service rate", "Service rate (KB/s)"))
    assert rf.load(counted, jobs).sizes.tolist() == [4, 512]
    with pytest.warns(rf.FarmWarning, match="taken as the work"):
        assert not rf.load(groups, write(jobs.read_text().replace("KB", "tokens"))).unit_work


def test_two_columns_of_sizes_are_passed_over(write):
    jobs = write("name,arrival_rate,Size (ms),Size (KB)\nml,1,20,4", "jobs.csv")
    with pytest.warns(rf.FarmWarning, match=r"a column 'Size \(KB\)' too"):
        assert rf.load(write(GROUPS), jobs).unit_work


def test_columns_that_release_0_1_passed_over_are_not_refused(write):
    groups = write(GROUPS.replace(",90,1200", ",PXE,1200"))
    jobs = write("name,arrival_rate,size,speed,Link speed,site\nml,1,large,fast,10,x", "jobs.csv")
    with pytest.warns(rf.FarmWarning, match="holds no numbers, and is not used") as caught:
        farm = rf.load(groups, jobs)
    assert (len(caught), farm.unit_work, farm.groups[0].boot_time) == (3, True, 0)


def test_sizes_and_boot_times_take_the_unit_that_the_rates_are_per(write):
    groups = GROUPS.replace("Service rate", "Service rate (1/min)").replace("90,12", "90 s,12")
    jobs = write("name,Arrival rate (jobs/min),Mean job size (h)\nml,1,0.5", "jobs.csv")
    farm = rf.load(write(groups), jobs)
    assert (farm.groups[0].boot_time, farm.jobs[0].size) == (1.5, 30)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_farm_files_keep_the_new_keys_and_add_none(tmp_path, suffix):
    rf.save(FARM, path := tmp_path / f"farm.{suffix}")
    assert rf.load(path) == FARM
    rf.save(STORED / "farm-v1.toml", path)
    as_released = {"toml": "saved-v1.toml", "json": "farm-v1.json"}[suffix]
    assert path.read_bytes() == (STORED / as_released).read_bytes()


def test_a_farm_file_may_give_a_boot_time_its_unit(tmp_path):
    rf.save(FARM, path := tmp_path / "farm.toml")
    text = path.read_text()
    assert 'speed = { gpu = 2.5, "gen 2" = 0.8 }' in text
    path.write_text(text.replace("boot_time = 90.0", 'boot_time = "1.5min"'))
    assert rf.load(path) == FARM


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_graphs_of_every_kind_keep_them(kind):
    graph = kind(FARM.to_graph())
    graph.add_edge(("group", "gpu"), ("job", "ml"))
    assert rf.Farm.from_graph(graph) == FARM
    if graph.is_directed() or graph.is_multigraph():
        graph.add_edge(("group", "gpu"), ("job", "ml"), speed=3)
        with pytest.raises(rf.InputError, match="have the speeds"):
            rf.Farm.from_graph(graph)


def test_a_speed_on_a_closed_group_is_refused():
    with pytest.raises(rf.InputError, match="may not use a group 'gpu'"):
        rf.Farm(FARM.groups, [replace(ML, groups=["gen 2"])])


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_stored_policy_of_version_2_opens(suffix):
    assert resolve_policy(FARM, STORED / f"policy-v2.{suffix}") == POLICY


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_priced_is_saved_exactly_in_a_few_lines_for_each_edge(tmp_path, suffix):
    farm = rf.example("fleet-sizes")
    rf.save_policy("priced", path := tmp_path / f"priced.{suffix}", farm)
    assert rf.load_policy(path) == resolve_policy(farm, "priced")
    assert path.read_text().count("\n") < 8 * len(farm.work)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_policy_that_version_1_can_hold_is_written_as_before(tmp_path, suffix):
    rf.save_policy(STORED / "policy-v1.toml", path := tmp_path / f"policy.{suffix}")
    assert path.read_text() == re.sub("#.*\n+", "", (STORED / f"policy-v1.{suffix}").read_text())


def test_holds_need_as_many_ranks_as_slots(write):
    text = (STORED / "policy-v2.toml").read_text().replace("[4, 1]", "[4, 2, 1]")
    with pytest.raises(rf.InputError, match=r"slots \[4, 2, 1\] need a list of as many ranks"):
        rf.load_policy(write(text, "policy.toml"))
