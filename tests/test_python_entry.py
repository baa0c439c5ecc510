"""Farms from arrays, index policies, saving by name, and reports in a notebook."""

import io
import pickle
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from support import small_farm

import rmab_farm as rf
from rmab_farm import exact
from rmab_farm._base import layout
from rmab_farm._base.reports import Report

ARRAYS = {
    "servers": np.array([4, 2]),
    "service_rate": [3, [1, 1.5]],
    "busy_power": 6,
    "idle_power": (1, 2),
    "buffer": 2,
    "arrival_rate": [7, 2, 1],
    "availability": [[1, 0], [1, 1], [0, 1]],
}
GROUPS = [rf.ServerGroup("g1", 4, 3, 6, 1, 2), rf.ServerGroup("g2", 2, [1, 1.5], 6, 2, 2)]
FARM = rf.Farm(
    GROUPS, [rf.JobType("j1", 7, ["g1"]), rf.JobType("j2", 2), rf.JobType("j3", 1, ["g2"])]
)


def test_a_farm_from_arrays():
    assert rf.Farm.from_arrays(**ARRAYS) == FARM


def test_the_availability_alone_may_set_the_shape():
    farm = rf.Farm.from_arrays(5, 1, 2, 1, 3, 0.5, np.eye(3, 4, dtype=bool))
    assert (farm.servers.tolist(), farm.arrival_rates.tolist()) == ([5] * 4, [0.5] * 3)
    assert farm.edges.group.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"buffer": [2, 2, 2]}, "`servers` is for 2 groups, but `buffer` is for 3"),
        ({"availability": np.ones((2, 3))}, "`availability` is for 3"),
        ({"availability": np.ones((3, 1))}, r"shape \(3, 1\), but there are 3 job types and 2"),
        ({"availability": [[1, 2]] * 3}, "matrix of 0 and 1"),
        ({"availability": [[1, 1], [1]]}, "matrix of 0 and 1"),
        ({"availability": [[1, 1], [0, 0], [1, 1]]}, "job 'j2'.*nowhere to go"),
        ({"servers": []}, "`servers` is for 0 groups"),
        ({"idle_power": [1, None]}, "group 'g2': idle_power must be"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Farm.from_arrays(**ARRAYS | change)


def test_other_rates_change_nothing_else():
    farm = rf.example("fleet-sizes")
    assert farm.with_rates(2).arrival_rates.tolist() == (2 * farm.arrival_rates).tolist()
    assert farm.with_rates(2).with_rates(np.float64(0.5)) == farm
    assert FARM.with_rates({"j2": 9}).arrival_rates.tolist() == [7, 9, 1]
    for rates, message in ({"j22": 1}, "did you mean 'j2'"), (0, "`rates`"), ([1, 2], "`rates`"):
        with pytest.raises(rf.InputError, match=message):
            FARM.with_rates(rates)


@pytest.mark.parametrize(
    ("named", "index"),
    [("pas", lambda job, group, n: -group.cost), ("jsq", lambda job, group, n: np.int64(-n))],
)
def test_an_index_gives_the_chain_of_the_policy_that_it_describes(named, index):
    farm = small_farm(3)
    mine = exact.evaluate(farm, rf.index_policy(farm, index))
    assert mine.efficiency == pytest.approx(exact.evaluate(farm, named).efficiency, rel=1e-9)


def test_an_index_may_depend_on_the_job_and_be_infinite():
    def index(job, group, n):
        return -np.inf if (job.name, group.name, n) == ("j2", "g1", 1) else 0

    ranks = rf.index_policy(FARM, index).ranks
    assert ranks == {"j1": {"g1": 0}, "j2": {"g1": (0, 1), "g2": 0}, "j3": {"g2": 0}}


@pytest.mark.parametrize("value", [None, np.nan, "1", [1]])
def test_an_index_that_is_no_number_is_named(value):
    with pytest.raises(rf.InputError, match="for job 'j1' on group 'g1' with 0 jobs held"):
        rf.index_policy(FARM, lambda *_: value)


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda path: rf.save(7, path), "farm"),
        (lambda path: rf.save(path, FARM), "`path`"),
        (lambda path: rf.save_policy(FARM, path), "`policy`"),
        (lambda path: rf.save_policy("pas", path), "`farm`"),
        (lambda path: rf.index_policy("fleet", path), "`index`"),
        (lambda path: rf.load(7), "`source`"),
        (lambda path: rf.load_profile(7), "`source`"),
        (lambda path: rf.load_schedule(7), "`source`"),
        (lambda path: rf.load_policy(7), "`path`"),
        (lambda path: rf.load(path, table="utf-8"), "`table`"),
        (lambda path: rf.load_profile("fleet-day", table=7), "`table`"),
    ],
)
def test_a_wrong_type_names_its_argument(tmp_path, call, argument):
    with pytest.raises(rf.InputError, match=argument):
        call(tmp_path / "out.toml")
    assert not list(tmp_path.iterdir())


def test_load_takes_streams_and_pandas_frames(tmp_path):
    groups = (
        "name,servers,service_rate,busy_power,idle_power,buffer\ng1,4,3,6,1,2\ng2,2,1;1.5,6,2,2"
    )
    jobs = "name,arrival_rate,groups\nj1,7,g1\nj2,2,\nj3,1,g2"
    assert rf.load(io.StringIO(groups), io.StringIO(jobs)) == FARM
    with pytest.raises(rf.InputError, match="`jobs`"):
        rf.load(pl.read_csv(io.StringIO(groups)), 7)
    rf.save(FARM, path := tmp_path / "farm.toml")
    with path.open() as stream:
        assert rf.load(stream) == FARM
    pd = pytest.importorskip("pandas")
    assert rf.load(*(pd.read_csv(io.StringIO(text)) for text in (groups, jobs))) == FARM


def test_a_report_has_real_tables_in_which_names_stay_text():
    name = "<script>&'$x$"
    table = layout.table(["job", "share"], [[name, 0.5], ["b", None], ["c", 1]], most=2)
    text = layout.page(name, "", layout.lines(layout.paragraph(name, "ends."), table), "a\n b")
    assert text.startswith(f"{name}\n\n{name} ends.\njob            share\n{name}  0.5\n")
    html = pickle.loads(pickle.dumps(Report(text, {}))).html()
    page = ElementTree.fromstring(f"<div>{html}</div>")
    assert [block.tag for block in page] == ["p", "p", "table", "p", "pre"]
    cells = [[(cell.tag, "".join(cell.itertext())) for cell in row] for row in page[2]]
    assert cells[:2] == [[("th", "job"), ("th", "share")], [("td", name), ("td", "0.5")]]
    assert "".join(page[1].itertext()) == f"{name} ends."
