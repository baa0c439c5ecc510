import gzip
import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, small_farm

import rmab_farm as rf
from rmab_farm._base import limits
from rmab_farm.files import farms
from rmab_farm.files.policies import load_policy, save_policy
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.resolve import resolve_policy

STORED = Path(__file__).parent / "stored"
TOML = (STORED / "farm-v1.toml").read_text()
FARM = rf.Farm(
    [
        rf.ServerGroup("old", 3, 1.5, 200, 50, 2),
        rf.ServerGroup("new", 2, [2, 3.5, 4], [120, 150, 210], 40, 3),
    ],
    [rf.JobType("web", 6), rf.JobType("batch", 2.5, ["new"])],
)
POLICY = rf.Policy(
    ranks={"web": {"old": 1.5, "new": [0, 1, 2]}, "batch": {"new": 0}},
    ties="queue",
    holds={"web": {"new": rf.Hold(1, 3)}},
    name="planned",
    farm=FARM,
)
ODD_NAMES = ['a "b"', "[[jobs]]", "x,\n]", "[\n    y", "=1+1", "\ufeffé\\", "a.b", "farm", "\x7f\0"]


def test_stored_farm_file_opens():
    assert rf.load(STORED / "farm-v1.toml") == FARM


@pytest.mark.parametrize("name", ["policy-v1.toml", "policy-v1.json"])
def test_stored_policy_file_opens(name):
    assert resolve_policy(FARM, STORED / name) == POLICY


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_farms_are_saved_without_loss(tmp_path, suffix):
    for farm in [small_farm(1, curves=True), *map(farms.example, farms.examples())]:
        farms.save(farm, path := tmp_path / f"saved{suffix}")
        assert rf.load(path) == farm
    assert rf.load(path).name == "saved"


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_names_stay_text(tmp_path, suffix):
    groups = [rf.ServerGroup(name, 1, 1, 2, 1, 1) for name in ODD_NAMES]
    farm = rf.Farm(groups, [rf.JobType(name, 1) for name in [*ODD_NAMES, "groups"]])
    farms.save(farm, path := tmp_path / f"odd{suffix}")
    assert rf.load(path) == farm
    save_policy(policy := resolve_policy(farm, "jsq"), path)
    assert load_policy(path) == policy


def test_groups_toml_needs_only_jobs(write):
    text = farms.groups_toml(FARM.groups) + '[[jobs]]\nname = "j"\narrival_rate = 1\n'
    assert rf.load(write(text, "farm.toml")).groups == FARM.groups


@pytest.mark.parametrize("text", [TOML, json.dumps(farms.to_document(FARM), indent=1)])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_saved_on_windows(write, text, encoding):
    content = text.replace("\n", "\r\n").encode(encoding)
    assert rf.load(write(content, "farm.txt")) == FARM
    assert rf.load(write(gzip.compress(content), "farm.gz")) == FARM


def test_a_guessed_code_page_is_announced(write):
    path = write(TOML.replace("old", "старый").encode("cp1251"), "farm.toml")
    with pytest.warns(rf.FarmWarning, match="`encoding`"):
        rf.load(path)
    assert rf.load(path, table=TableOptions(encoding="cp1251")).groups[0].name == "старый"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("buffer = 2", "bufer = 2"), "group 'old'.*'bufer'.*did you mean 'buffer'"),
        (TOML.replace("[[jobs]]", "[[job]]"), "'job'.*did you mean 'jobs'"),
        (TOML.replace("= 1.5", "= nan"), "'old': service_rate.*nan"),
        (TOML.replace("= 1.5", "= 1,5"), "not valid TOML.*line 6"),
        ('{"groups": [], "groups": []}', "duplicate key 'groups'"),
        (" \n", "empty"),
        ("[{}]", "must have the keys"),
    ],
)
def test_bad_farm_files_name_the_file_and_the_place(write, text, message):
    with pytest.raises(rf.InputError, match=f"farm.toml: .*{message}"):
        rf.load(write(text, "farm.toml"))


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 10**5, '{"a":' * 40 + "1" + "}" * 40, "a." * 10**5 + "a = 1"], ids=len
)
def test_deep_nesting_is_refused(write, text):
    with pytest.raises(rf.LimitError, match="nesting"):
        rf.load(write(text, "farm.toml"))


def test_the_size_limit_counts_decompressed_bytes(write, monkeypatch):
    monkeypatch.setattr(limits, "DOCUMENT_BYTES", limits.Limit("bytes", 10**5))
    with pytest.raises(rf.LimitError, match="bytes"):
        rf.load(write(gzip.compress(b" " * 10**7), "farm.toml.gz"))


def test_missing_files_and_folders(tmp_path):
    for path in (tmp_path / "absent.toml", tmp_path):
        with pytest.raises(rf.InputError, match="cannot be read"):
            rf.load(path)


def test_loading_a_farm_file_imports_no_polars():
    code = "import sys, rmab_farm as rf; rf.example('fleet'); sys.exit('polars' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_policy_file_for_another_farm_is_refused_by_name():
    with pytest.raises(rf.InputError, match=r"policy-v1\.toml.*'farm-v1'.*'fleet'"):
        resolve_policy(rf.example("fleet"), STORED / "policy-v1.toml")


def test_a_later_format_version_asks_for_an_upgrade(write):
    with pytest.raises(rf.InputError, match=r"format_version is 3.*upgrade"):
        load_policy(write("format_version = 3\nsplits = 1\n", "policy.toml"))


def test_policies_by_name():
    assert resolve_policy(FARM, "jsq").ties == "queue"
    with pytest.raises(rf.InputError, match="did you mean 'whittle'"):
        resolve_policy(FARM, "whitle")
    with pytest.raises(rf.InputError, match="not a policy file"):
        resolve_policy(FARM, STORED / "farm-v1.toml")


def test_json_that_is_no_object(write):
    with pytest.raises(rf.InputError, match="must have the keys groups, jobs, not 7"):
        rf.load(write("7", "farm.json"))
