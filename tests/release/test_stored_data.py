"""What users stored with a release opens whole. The policy files are with the other files."""

import json
import pickle
import shutil

import pytest
from release.stored_objects import STORED

import rmab_farm as rf
from rmab_farm import studies


def test_a_json_farm_opens():
    assert rf.load(STORED / "farm-v1.json") == rf.load(STORED / "farm-v1.toml")


def test_an_inventory_opens_as_the_farm_that_the_release_saved():
    farm = rf.load(STORED / "groups-v2.csv", STORED / "jobs-v2.csv")
    saved = rf.load(STORED / "farm-v2.toml")
    assert (farm.groups, farm.jobs) == (saved.groups, saved.jobs)
    assert farm.groups[0] == rf.ServerGroup("old", 3, 1.5, 231, 51, 2, 4, 90, 300)
    assert farm.jobs[0] == rf.JobType("web", 9, ["old", "new"], 0.25, {"new": 1.5, "old": 0.8})


def test_a_profile_opens():
    profile = rf.load_profile(STORED / "profile-v1.csv")
    assert profile.edges.tolist() == [0, 3600, 7200, 10800]
    assert profile.rates["web"].tolist() == [9, 4.5, 12]
    assert profile.rates["batch"].tolist() == [1, 0, 0.25]
    assert profile.price.tolist() == [0.1, 0.3, 0.2]
    assert profile.carbon.tolist() == [200, 300, 250]


def test_a_schedule_opens():
    schedule = rf.load_schedule(STORED / "schedule-v1.csv")
    assert schedule.starts.tolist() == [0, 3600, 7200]
    assert schedule.servers["old"].tolist() == [3, 1, 2]
    assert schedule.servers["new"].tolist() == [2, 2, 0]


@pytest.mark.parametrize("name", ["sweep-v1.jsonl", "sweep-v2.jsonl"])
def test_a_finished_sweep_opens_and_is_left_as_it_was(name, tmp_path):
    path = shutil.copy(STORED / name, tmp_path / "sweep.jsonl")
    mine = rf.Policy(
        ranks={"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 1}},
        ties="queue",
        holds={"j1": {"g1": rf.Hold(1, 5)}},
        name="mine",
    )
    frame = studies.sweep(
        [rf.example("trap")],
        scales=[1, 2],
        policies=["pas", "planned", mine],
        sizes=["exponential", [1, 2, 3]],
        arrivals=2000,
        out=path,
    )
    assert path.read_bytes() == (STORED / name).read_bytes()
    stored = list(map(json.loads, path.read_text().splitlines()[1:]))
    assert frame.height == len(stored) == 12
    for row in stored:
        assert frame.row(row.pop("cell"), named=True).items() >= row.items()


def test_pickles_open():
    objects = pickle.loads((STORED / "objects-v1.pickle").read_bytes())
    assert objects["farm"] == rf.load(STORED / "farm-v1.toml")
    assert objects["policy"] == rf.load_policy(STORED / "policy-v1.toml")
    dispatcher = objects["dispatcher"]  # on `trap` at scale 2, after three jobs of j1
    assert [dispatcher.held(server) for server in range(4)] == [1, 0, 1, 1]
    assert [dispatcher.assign("j1"), dispatcher.assign("j1")] == [1, None]
