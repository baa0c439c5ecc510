"""The availability graph: what a farm takes from it, and where it goes in place of a farm."""

import io
import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from support import command, small_farm, with_work

import rmab_farm as rf
from rmab_farm.farm import model

NEW = rf.ServerGroup("new", servers=4, service_rate=3, busy_power=5, idle_power=1, buffer=2)
OLD = rf.ServerGroup("old", 2, [1, 1.5, 2], [4, 3.9, 6], 2, 3)
WEB, BATCH = rf.JobType("web", 7, ["new"]), rf.JobType("batch", 2)
FARM = rf.Farm([NEW, OLD], [WEB, BATCH], "site")


def refusal(make, *arguments, **keywords):
    with pytest.raises(rf.InputError) as caught:
        make(*arguments, **keywords)
    return str(caught.value)


@pytest.mark.parametrize("seed", range(10))
def test_graph_round_trip(seed):
    farm = replace(small_farm(seed, groups=5, jobs=3, curves=seed % 2), name="site")
    graph = farm.to_graph()
    assert nx.is_bipartite(graph)
    assert graph.number_of_edges() == sum(len(job.groups) for job in farm.jobs)
    copy = rf.Farm.from_graph(graph)
    assert (copy, copy.name) == (farm, "site")


def test_a_job_and_a_group_may_share_a_name():
    farm = rf.Farm([NEW], [rf.JobType("new", 1)])
    assert rf.Farm.from_graph(farm.graph) == farm


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_a_graph_made_by_hand(kind):
    graph = kind()
    graph.add_node("new", servers=4, service_rate=3, busy_power=5, idle_power=1, buffer=2, rack=9)
    graph.add_node("web", arrival_rate=7)
    graph.add_edges_from([("web", "new"), ("new", "web")])
    assert rf.Farm.from_graph(graph) == rf.Farm([NEW], [WEB])


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda g: g.add_edge(("job", "web"), ("job", "batch")), "joins two job types"),
        (lambda g: g.add_edge(("group", "new"), ("group", "old")), "joins two groups"),
        (lambda g: g.remove_edge(("job", "web"), ("group", "new")), "'web' has no edge"),
        (lambda g: g.nodes["group", "old"].pop("buffer"), "'old'): buffer is missing"),
        (lambda g: g.add_node("api", arival_rate=1), "'arival_rate'"),
        (
            lambda g: g.update([("api", ("group", "new"))], [("api", {"arival_rate": 1})]),
            "did you mean 'arrival_rate'",
        ),
    ],
)
def test_bad_graphs(edit, words):
    graph = FARM.to_graph()
    edit(graph)
    assert words in refusal(rf.Farm.from_graph, graph)


def test_only_a_graph_is_taken_for_one():
    assert "must be a networkx graph" in refusal(rf.Farm.from_graph, {"web": ["new"]})


@pytest.mark.parametrize("seed", range(10))
def test_the_shortcut_for_large_farms_agrees_with_the_graph(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    may_use = rng.random((8, 12)) < 0.06
    may_use[range(8), rng.integers(12, size=8)] = True
    by_graph, by_arrays = (rf.Farm.from_arrays(1, 1, 2, 1, 1, 1, may_use) for _ in range(2))
    expected = [*by_graph.edges, *model.connected_parts(by_graph)]
    monkeypatch.setattr(model, "LARGEST_GRAPH", 0)
    found = [*by_arrays.edges, *model.connected_parts(by_arrays)]
    assert [each.tolist() for each in found] == [each.tolist() for each in expected]
    assert np.array_equal(by_graph.edges, may_use.nonzero())
    assert ("graph" in vars(by_graph), "graph" in vars(by_arrays)) == (True, False)


def test_connected_parts():
    farm = rf.Farm.from_arrays(1, 1, 2, 1, 1, 1, [[0, 0, 1, 0], [1, 0, 0, 1], [0, 0, 0, 1]])
    parts = model.connected_parts(farm)
    assert (parts.job.tolist(), parts.group.tolist()) == ([2, 0, 0], [0, 1, 2, 0])


def by_hand(job_side=0):
    graph = nx.Graph()
    graph.add_node("new", servers=4, cores=2, service_time="500ms", busy_power=5, idle_power=1)
    graph.add_node("web", arrival_rate=7)
    graph.add_edge("web", "new")
    nx.set_node_attributes(graph, {"web": job_side, "new": 1 - job_side}, "bipartite")
    return graph


@pytest.mark.parametrize("job_side", [0, 1])
def test_bipartite_is_heeded_either_way_round(job_side):
    graph = by_hand(job_side)
    farm = rf.Farm([rf.ServerGroup("new", 4, [2, 4, 4, 4], [3, 5, 5, 5], 1, 4)], [WEB])
    assert rf.Farm.from_graph(graph) == farm
    graph.nodes["new"]["arrival_rate"] = 3
    with pytest.warns(rf.FarmWarning, match="group 'new': 'arrival_rate' is not used"):
        assert rf.Farm.from_graph(graph) == farm
    del graph.nodes["new"]["arrival_rate"], graph.nodes["web"]["arrival_rate"]
    assert "job node 'web': arrival_rate is missing" in refusal(rf.Farm.from_graph, graph)


@pytest.mark.parametrize(
    ("member", "attribute", "advice"),
    [
        ("web", "sizes", "did you mean 'size'"),
        ("web", "Size", "did you mean 'size'"),
        ("web", "speed", "it belongs on an edge"),
        ("new", "bufer", "did you mean 'buffer'"),
        ("new", "Boot time", "did you mean 'boot_time'"),
        (("web", "new"), "speeed", "did you mean 'speed'"),
        (("web", "new"), "size", "it belongs on a job type"),
    ],
)
def test_an_attribute_that_may_have_been_meant_gets_a_warning(member, attribute, advice):
    graph = by_hand()
    attributes = graph.nodes[member] if member in graph else graph.edges[member]
    attributes.update(dict.fromkeys(("site", "color", "weight", "pos", "label", "power", 3), 1))
    expected = rf.Farm.from_graph(graph)
    attributes[attribute] = 3
    with pytest.warns(rf.FarmWarning, match=f"'{attribute}' is not used; {advice}"):
        assert rf.Farm.from_graph(graph) == expected


def test_cores_beside_a_service_rate_are_ignored_with_a_warning():
    graph = FARM.to_graph()
    graph.nodes["group", "new"]["cores"] = "2,5"
    with pytest.warns(rf.FarmWarning, match="'cores' is not used.*service_time"):
        assert rf.Farm.from_graph(graph) == FARM


def test_a_sparse_biadjacency_matrix():
    nodes = list(FARM.graph)
    matrix = nx.bipartite.biadjacency_matrix(FARM.graph, nodes[2:], nodes[:2])
    assert np.array_equal(rf.Farm.from_arrays(1, 1, 2, 1, 1, [7, 2], matrix).edges, FARM.edges)
    assert "weight=None" in refusal(rf.Farm.from_arrays, 1, 1, 2, 1, 1, 1, 2 * matrix)
    assert "is for 2 job types" in refusal(rf.Farm.from_arrays, 1, 1, 2, 1, 1, [1, 2, 3], matrix)


def test_graphml_keeps_curves_cores_sizes_and_speeds(tmp_path):
    path = tmp_path / "site.graphml"
    odd = rf.Farm([replace(NEW, name=" <a>\n7 ")], [rf.JobType("7", 1)])
    for farm in (with_work(small_farm(3, curves=True), 3), rf.example("racks"), odd):
        rf.save(farm, path)
        assert (rf.load(path), rf.load(path).name) == (farm, "site")
        assert rf.load(io.BytesIO(path.read_bytes())) == farm
        assert rf.Farm.from_graph(nx.read_graphml(path)) == farm
    assert "cannot hold the name" in refusal(
        rf.save, replace(odd, jobs=[rf.JobType("a\r", 1)]), path
    )


@pytest.mark.parametrize("curve", ["1; 1.5; 2", "1 1.5 2", "1,1.5,2", "(1.0, 1.5, 2.0)"])
def test_graphml_as_other_programs_write_it(tmp_path, curve):
    graph = nx.Graph(node_default={"buffer": 3})
    graph.add_node("old", servers="2", service_rate=curve, busy_power="[4, 3.9, 6]", idle_power=2.0)
    graph.add_node("batch", arrival_rate=2, servers=float("nan"), name="", buffer=0)
    graph.add_edge("old", "batch", speed="1.5")
    nx.write_graphml(graph, tmp_path / "farm.graphml.gz")
    expected = rf.Farm([OLD], [replace(BATCH, speed={"old": 1.5})])
    assert rf.load(tmp_path / "farm.graphml.gz") == expected


def test_bad_graphml(tmp_path):
    path = tmp_path / "farm.graphml"
    rf.save(FARM, path)
    text = path.read_text()
    assert "leave out `jobs`" in refusal(rf.load, path, "jobs.csv")
    for bad, words in (
        (text[:-30], "not valid GraphML"),
        ("<html/>", "not valid GraphML"),
        (text.replace(">4<", ">four<"), "not valid GraphML"),
        (text.replace("[1.0, 1.5, 2.0]", "1,5"), "may be one number or two"),
    ):
        path.write_text(bad)
        assert words in refusal(rf.load, path)


def test_a_graph_or_its_file_goes_where_a_farm_goes(tmp_path):
    path = tmp_path / "site.graphml"
    rf.save(FARM.to_graph(), path)
    opt = rf.relaxation.solve_limit(FARM).opt
    assert rf.relaxation.solve_limit(FARM.to_graph()).opt == opt
    assert json.loads(command("solve", path, "--json").stdout)["opt"] == opt
    assert rf.Dispatcher(FARM.to_graph(), "pas").assign("web") == 0
