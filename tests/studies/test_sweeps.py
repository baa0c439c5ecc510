"""Sweeps: right against closed forms, the same wherever they run, and safe to interrupt."""

import itertools
import json
import multiprocessing
import os
import warnings
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import ROOT, one_group

import rmab_farm as rf
from rmab_farm import simulate
from rmab_farm.errors import FarmWarning, InputError
from rmab_farm.policy.named import jsq, pas
from rmab_farm.studies import sweep
from rmab_farm.studies.sweeps import one_cell
from rmab_farm.studies.sweeps.executors import on_processes
from rmab_farm.studies.sweeps.run import read_sweep

FARMS = {"light": one_group(0.7), "heavy": one_group(1.5)}
SETTINGS = {"scales": [1, 3], "policies": ["pas", "jsq"], "arrivals": 20_000, "rng": 1}


class Counting(Executor):
    """Runs each cell as it is submitted, until Ctrl-C comes after `patience` of them."""

    def __init__(self, patience=None):
        self.patience, self.count = patience, 0

    def submit(self, work, cell):
        if self.count == self.patience:
            raise KeyboardInterrupt
        self.count += 1
        future = Future()
        future.set_result(work(cell))
        return future


def run(farms=FARMS, **changes):
    return sweep(farms, **{**SETTINGS, "workers": 1, **changes})


@pytest.fixture(scope="module")
def frame():
    return run()


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    run(out=(out := tmp_path_factory.mktemp("whole") / "sweep.jsonl"))
    return out.read_bytes()


def test_each_row_has_erlangs_metrics_for_its_own_labels():
    axes = {"scales": [1, 3], "disciplines": ["ps", "srpt"], "sizes": ["exponential", "pareto:4"]}
    found = run(**axes)
    expected = itertools.product(FARMS, [1, 3], ["pas", "jsq"], axes["disciplines"], axes["sizes"])
    assert found.select("farm", "scale", "policy", "discipline", "sizes").rows() == list(expected)
    for row in found.to_dicts():
        load, servers = FARMS[row["farm"]].jobs[0].arrival_rate, row["scale"]
        calls = stats.poisson(load * servers)
        blocking = calls.pmf(servers) / calls.cdf(servers)
        busy, limit = load * (1 - blocking), min(load, 1)
        efficiency, opt = busy / (0.5 + 1.5 * busy), limit / (0.5 + 1.5 * limit)
        assert row["opt"] == pytest.approx(opt)
        assert row["heavy_traffic_limit"] == (load > 1)
        for name, value in {
            "blocking": blocking,
            "throughput": busy * servers,
            "efficiency": efficiency,
            "deviation": 1 - efficiency / opt,
            "response_time": 1,
        }.items():
            error = (row[f"{name}_high"] - row[f"{name}_low"]) / 2 / 2.262
            assert abs(row[name] - value) < 7 * error < 0.15, (name, row)


def test_a_rows_seed_repeats_it():
    farm = rf.example("bench")
    found = run(farm, scales=2, disciplines=["ps", "srpt"], sizes=["exponential", "deterministic"])
    for row in found.to_dicts():
        chosen = {name: row[name] for name in ("policy", "discipline", "sizes")}
        alone = simulate.run(farm.scaled(2), **chosen, arrivals=20_000, rng=row["seed"])
        assert row["response_time"] == alone.response_time.mean


def test_processes_and_threads_give_the_same_frame(frame):
    assert_frame_equal(run(workers=2), frame, check_exact=True)
    with ThreadPoolExecutor(3) as threads:
        assert_frame_equal(run(executor=threads), frame, check_exact=True)


def test_threads_leave_the_warnings_filters_alone(frame):
    farms = [one_group(0.5 + n / 100) for n in range(12)]  # so that each solves its own LP
    with (
        ThreadPoolExecutor(4) as threads,
        pytest.warns(FarmWarning, match="12 of 12 cells did not"),
    ):
        before = list(warnings.filters)
        run(farms, scales=1, policies="pas", precision=1e-6, executor=threads)
        assert warnings.filters == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_planned_ends_on_a_pool_that_forks():
    options = {"farms": "trap", "scales": 2, "policies": "planned", "arrivals": 2000}
    here = run(**options)  # this also starts polars' threads, which a fork would lose
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit = None  # work sent to it would hang, and this makes it fail instead
        assert_frame_equal(run(executor=pool, **options), here, check_exact=True)


def test_farms_by_name_and_path_and_with_sizes(tmp_path):
    jobs = [rf.JobType("a", 0.1, size=5), rf.JobType("b", 3, speed={"g": 10})]
    rf.save(rf.Farm(one_group(1).groups, jobs), path := tmp_path / "mine.toml")
    found = run(["trap", path], scales=1, policies="pas")
    assert found["farm"].to_list() == ["trap", "mine"]
    assert found["opt"].to_list() == pytest.approx([8 / 9, 3.1 / (0.5 + 1.5 * 0.8)])
    error = (found["blocking_high"][1] - found["blocking"][1]) / 2.262
    assert abs(found["blocking"][1] - 0.8 / 1.8) < 5 * error < 0.1  # Erlang's, at a load of 0.8


@pytest.mark.parametrize(
    ("keys", "parameter", "column", "kind"),
    [
        ([0.5, 1], "load", "load", pl.Float64),
        (np.array([3, 2]), None, "parameter", pl.Int64),
    ],
)
def test_numbers_as_labels_stay_numbers(frame, tmp_path, keys, parameter, column, kind):
    farms, out = {key: one_group(key) for key in keys}, tmp_path / "sweep.jsonl"
    found = run(farms, parameter=parameter, scales=1, out=out)
    assert found.columns == [*frame.columns, column]
    assert found[column].dtype == kind
    assert found.select("farm", column).rows() == [(str(key), key) for key in keys for _ in "ab"]
    assert_frame_equal(read_sweep(out), found, check_exact=True)


def test_a_cell_does_not_depend_on_the_others(frame):
    alone = run({"heavy": FARMS["heavy"]}, scales=3, policies="jsq", workers=2)
    assert_frame_equal(alone, frame.tail(1), check_exact=True)


def test_planned_is_made_for_each_cell():
    found = run(rf.example("trap"), scales=20, policies=["pas", "planned"])
    assert found["efficiency_low"][1] > found["efficiency_high"][0]


def test_farms_of_one_name_stay_apart():
    found = run([FARMS["light"]] * 2, scales=1, policies="pas")
    assert found["farm"].n_unique() == found["seed"].n_unique() == 2


def test_an_interrupted_sweep_measures_only_what_is_missing(frame, tmp_path):
    out = tmp_path / "sweep.jsonl"
    with pytest.raises(KeyboardInterrupt):
        run(out=out, executor=Counting(patience=3))
    for missing in (5, 0):
        resumed = run(out=out, executor=(counter := Counting()), rng=None)
        assert counter.count == missing
        assert_frame_equal(resumed, frame, check_exact=True)


@pytest.mark.parametrize(
    ("lines", "extra", "missing"), [(0, 0, 8), (0, 9, 8), (0, 60, 8), (4, 30, 5), (9, -1, 1)]
)
def test_a_write_cut_short_loses_one_line(frame, written, tmp_path, lines, extra, missing):
    out = tmp_path / "sweep.jsonl"
    out.write_bytes(written[: sum(map(len, written.splitlines(True)[:lines])) + extra])
    assert_frame_equal(run(out=out, executor=(counter := Counting())), frame, check_exact=True)
    assert counter.count == missing
    assert out.read_bytes() == written


@pytest.mark.parametrize(
    ("before", "after", "named"),
    [
        ({}, {"rng": 2}, "seed"),
        ({}, {"arrivals": 30_000}, "arrivals"),
        ({}, {"precision": 0.1}, "precision"),
        ({}, {"scales": [1, 4]}, "scales"),
        ({}, {"policies": ["jsq", "pas"]}, "policies"),
        ({}, {"disciplines": "fcfs"}, "disciplines"),
        ({}, {"sizes": "deterministic"}, "sizes"),
        ({}, {"farms": FARMS | {"heavy": one_group(1.5, idle=0.6)}}, "farms"),
        ({"sizes": [[1, 2, 3]]}, {"sizes": [[1, 2, 4]]}, "sizes"),
        ({"sizes": stats.gamma(2)}, {"sizes": stats.gamma(3)}, "sizes"),
        ({"sizes": stats.Uniform(a=1, b=2)}, {"sizes": stats.Uniform(a=1, b=2 + 1e-6)}, "sizes"),
        ({"policies": pas(FARMS["light"])}, {"policies": jsq(FARMS["light"])}, "policies"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(tmp_path, before, after, named):
    out = tmp_path / "sweep.jsonl"
    with pytest.raises(KeyboardInterrupt):
        run(out=out, executor=Counting(patience=1), **before)
    kept = out.read_bytes()
    with pytest.raises(InputError, match=rf"other settings \({named}"):
        run(out=out, **after)
    assert out.read_bytes() == kept


def test_a_graph_is_one_farm():
    farm = FARMS["light"]
    options = {"arrivals": 1000, "rng": 1, "workers": 1}
    expected = sweep(farm, **options)
    assert_frame_equal(sweep(farm.to_graph(), **options), expected)
    assert_frame_equal(sweep([farm.to_graph()], **options), expected)


def with_header(lines, **changes):
    return b"".join([json.dumps(json.loads(lines[0]) | changes).encode(), b"\n", *lines[1:]])


@pytest.mark.parametrize("kept", [8, 3])
def test_a_file_of_another_version_opens_and_resumes(frame, written, tmp_path, kept):
    out = tmp_path / "sweep.jsonl"
    out.write_bytes(with_header(written.splitlines(True)[: 1 + kept], version="0.0.1"))
    assert read_sweep(out)["error"].to_list() == [None] * kept + ["not measured"] * (8 - kept)
    assert_frame_equal(run(out=out, executor=(counter := Counting())), frame, check_exact=True)
    assert counter.count == 8 - kept


@pytest.mark.parametrize(
    ("changed", "kept", "refused"),
    [("cell", 8, False), ("cell", 7, True), ("jsq", 7, True), ("pas", 7, False)],
)
def test_only_cells_of_a_changed_meaning_are_refused(
    frame, written, tmp_path, monkeypatch, changed, kept, refused
):
    """The last cell is one of jsq."""
    (out := tmp_path / "sweep.jsonl").write_bytes(b"".join(written.splitlines(True)[: 1 + kept]))
    monkeypatch.setitem(one_cell.REVISIONS, changed, 2)
    if refused:
        with pytest.raises(InputError, match="meaning has changed"):
            run(out=out)
        assert_frame_equal(read_sweep(out).head(kept), frame.head(kept), check_exact=True)
    else:
        assert_frame_equal(run(out=out), frame, check_exact=True)


def test_the_second_release_s_file_resumes_unless_it_lacks_planned_cells(tmp_path):
    lines = (ROOT / "tests/files/stored/sweep-v2.jsonl").read_bytes().splitlines(True)
    ranks = {"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 1}}
    mine = rf.Policy(ranks, "queue", {"j1": {"g1": rf.Hold(1, 5)}}, "mine")
    out = tmp_path / "sweep.jsonl"
    options = {"scales": [1, 2], "sizes": ["exponential", [1, 2, 3]], "arrivals": 2000}
    options |= {"policies": ["pas", "planned", mine], "workers": 1, "out": out}
    out.write_bytes(b"".join(lines[:-1]))  # the last two cells are of `mine`
    resumed = sweep("trap", **options).row(-1, named=True)
    stored = json.loads(lines[-1])
    assert stored["efficiency_low"] < resumed["efficiency_high"]
    assert resumed["efficiency_low"] < stored["efficiency_high"]
    out.write_bytes(b"".join(lines[:-3]))
    with pytest.raises(InputError, match=r"policy 'planned'.*version 0\.2\.0"):
        sweep("trap", **options)


def test_the_first_release_s_file_reads_alone_and_takes_no_planned_cell(tmp_path):
    stored = ROOT / "tests/files/stored/sweep-v1.jsonl"
    lines, found = stored.read_bytes().splitlines(True), read_sweep(stored)
    assert found.row(5)[:6] == ("#1", 1, "mine", "ps", "sample of 3", None)
    assert found["efficiency"].to_list() == [json.loads(line)["efficiency"] for line in lines[1:]]
    out = tmp_path / "sweep.jsonl"
    out.write_bytes(with_header(lines[:2], policies=["pas", "planned"], sizes=["exponential"]))
    with pytest.raises(InputError, match=r"policy 'planned'.*version 0\.1\.0"):
        sweep("trap", scales=[1, 2], policies=["pas", "planned"], arrivals=2000, out=out)


@pytest.mark.parametrize(
    "damage", [{"farms": 2}, {"scales": None}, {"parameter": {"x": [1, 2, 3]}}]
)
def test_reading_names_a_damaged_header(written, tmp_path, damage):
    (out := tmp_path / "sweep.jsonl").write_bytes(with_header(written.splitlines(True), **damage))
    with pytest.raises(InputError, match="line 1 is damaged"):
        read_sweep(out)
    with pytest.raises(InputError, match="holds no sweep"):
        read_sweep(tmp_path / "other.jsonl")


@pytest.mark.parametrize("text", ["notes\n", "notes", '{"format": "other"}\n'])
def test_another_file_is_never_overwritten(tmp_path, text):
    (out := tmp_path / "sweep.jsonl").write_text(text)
    with pytest.raises(InputError, match="not a sweep's file"):
        run(out=out)
    assert out.read_text() == text


@pytest.mark.parametrize(
    "damage",
    [
        {"cell": None},
        {"cell": 0.5},
        {"cell": -1},
        {"cell": 8},
        {"efficiency": "high"},
        {"events": 1.5},
        {"events": 10**30},
        {"converged": [True]},
    ],
)
def test_a_damaged_line_is_named_and_can_be_deleted(frame, written, tmp_path, damage):
    out, lines = tmp_path / "sweep.jsonl", written.decode().splitlines(True)
    out.write_text("".join([*lines[:2], json.dumps(json.loads(lines[2]) | damage), "\n"]))
    with pytest.raises(InputError, match="line 3 is damaged"):
        run(out=out)
    out.write_text("".join(lines[:2] + lines[3:]))
    assert_frame_equal(run(out=out), frame, check_exact=True)


def test_damaged_settings_are_not_called_a_cell(tmp_path):
    (out := tmp_path / "sweep.jsonl").write_text('{"format": "rmab-farm sweep", "seed\n')
    with pytest.raises(InputError, match=r"line 1 is damaged.*cannot resume"):
        run(out=out)


@pytest.mark.parametrize("threads", [False, True])
def test_a_failed_cell_is_reported_and_loses_no_other(frame, tmp_path, threads):
    # The rate of this farm rises with the jobs held, which srpt refuses.
    farms = FARMS | {"curved": one_group(1, rate=[1, 2], buffer=2)}
    options = {"disciplines": ["ps", "srpt"], "out": tmp_path / "sweep.jsonl"}
    place = "4 of 24 cells failed.*'curved', scale 1, policy 'pas', discipline 'srpt', sizes 'exp"
    with ThreadPoolExecutor(2) as pool, pytest.warns(FarmWarning, match=place):
        found = run(farms, executor=pool if threads else None, **options)
    failed = (pl.col("farm") == "curved") & (pl.col("discipline") == "srpt")
    assert found.filter(failed)["error"].str.contains("srpt").all(ignore_nulls=False)
    assert found.filter(failed)["efficiency"].null_count() == 4
    assert found.filter(~failed)["efficiency"].null_count() == 0
    assert_frame_equal(found.filter(discipline="ps").head(8), frame, check_exact=True)
    with pytest.warns(FarmWarning, match=place):
        run(farms, executor=(counter := Counting()), **options)
    assert counter.count == 4


def test_work_that_kills_its_process_fails_alone():
    def work(item):
        return os._exit(1) if item == 2 else -item

    outcomes = dict(on_processes(work, range(6), 2))
    assert isinstance(outcomes.pop(2), BrokenExecutor)
    assert outcomes == {item: -item for item in (0, 1, 3, 4, 5)}


def test_an_executor_that_is_shut_down_fails_every_cell():
    (pool := ThreadPoolExecutor()).shutdown()
    with pytest.warns(FarmWarning, match="8 of 8 cells failed.*shutdown"):
        run(executor=pool)


def test_cells_that_fall_short_give_one_warning():
    with pytest.warns(FarmWarning, match="8 of 8 cells did not settle or reach") as caught:
        found = run(precision=1e-6)
    assert len(caught) == 1
    assert not found["converged"].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"farms": []}, "farms is empty"),
        ({"farms": "case9"}, "neither a file nor a bundled example"),
        ({"farms": [3]}, "farm must be"),
        ({"parameter": "load"}, "map each value of 'load', a number"),
        ({"farms": {1: "trap"}, "parameter": "scale"}, "new column"),
        ({"scales": [1, 1]}, "twice"),
        ({"scales": [0.5]}, "whole numbers"),
        ({"policies": {"pas", "jsq"}}, "no order"),
        ({"policies": "pass"}, "did you mean 'pas'"),
        ({"disciplines": "lifo"}, "discipline"),
        ({"sizes": "mixed"}, "only one type"),
        ({"arrivals": 1}, "arrivals"),
        ({"precision": 5}, "precision"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "Executor"),
        ({"policies": ["pas", lambda job, held, rng: 0]}, "a function"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run(out=tmp_path / "sweep.jsonl", **changes)
    assert not list(tmp_path.iterdir())
