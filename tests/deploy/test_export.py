"""The export without HAProxy: its rules, its addresses and its refusals."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from support import command, one_group, small_farm

import rmab_farm as rf
from rmab_farm.deploy.rule_lists import job_rules

TABLE = "group,address\ng1,10.0.0.1:80\ng2,10.0.0.2:80\ng3,10.0.0.3:80\n"
SERVERS = {"g1": ["10.0.0.1:80"], "g2": ["10.0.0.2:80"], "g3": ["10.0.0.3:80"]}


def export(policy="pas", **given):
    return rf.deploy.haproxy("trap", policy, **{"addresses": SERVERS} | given)


def exportable_policy(farm, rng, ties):
    buffers = {group.name: group.buffer for group in farm.groups}
    ranks, holds, arrange = {}, {}, sorted if ties == "label" else list
    for job in farm.jobs:
        ranks[job.name] = {g: arrange(rng.integers(0, 3, buffers[g])) for g in job.groups}
        holds[job.name] = {g: rng.integers(0, [14, 5], (3, 2)).tolist() for g in job.groups}
    return rf.Policy(ranks, ties, holds)


@pytest.mark.parametrize("ties", ["label", "queue"])
@pytest.mark.parametrize("seed", range(15))
def test_the_first_rule_that_holds_names_the_dispatchers_group(seed, ties):
    farm, rng = small_farm(seed, groups=4, jobs=3, servers=4, buffer=4), np.random.default_rng(seed)
    dispatcher = rf.Dispatcher(farm, exportable_policy(farm, rng, ties))
    by_job, running = job_rules(farm, dispatcher.policy), []
    labels = np.split(np.arange(farm.servers.sum()), farm.servers.cumsum()[:-1])
    down = set(rng.choice(farm.servers.sum(), seed % 3).tolist())
    for server in down:
        dispatcher.disable(server)

    def holds(rule):
        group = farm.groups[rule.group]
        held = [dispatcher.held(server) for server in labels[rule.group] if server not in down]
        reserve = math.ceil(rule.reserve * len(held) / group.servers)
        return group.buffer * len(held) - sum(held) > reserve and rule.held & set(held)

    for step in range(300):
        if running and rng.random() < (0.7 if step // 75 % 2 else 0.2):
            dispatcher.release(running.pop(rng.integers(len(running))))
            continue
        job = farm.jobs[rng.integers(3)].name
        first = next(filter(holds, by_job[job].rules), None)
        within = first and next(filter(holds, by_job[job].within[first.group]))
        if (server := dispatcher.assign(job)) is None:
            assert first is None
        else:
            assert server in labels[first.group]
            running.append(server)
            assert dispatcher.held(server) - 1 in within.held


def test_rules_that_cannot_change_a_choice_are_merged():
    groups = [rf.ServerGroup(name, 5, 1, 2, 1, 4) for name in "ab"]
    farm = rf.Farm(groups, [rf.JobType("j", 1)])
    climb = [(30, 0.5), (12, 1), (9, 2), (6, 4), (3, 5)]
    policy = rf.Policy({"j": {"a": 0, "b": 3}}, holds={"j": {"a": climb}})
    assert [rule[:2] for rule in job_rules(farm, policy)["j"].rules] == [(0, 6), (1, 0), (0, 0)]


def test_a_difference_is_stated_in_the_result_and_the_file():
    farm = rf.Farm([rf.ServerGroup("g", 2, 1, 2, 1, 2)], [rf.JobType("j", 1)])
    addresses = {"g": ["a:1", "b:1"]}
    assert not rf.deploy.haproxy(farm, "pas", addresses=addresses).differences
    made = rf.deploy.haproxy(farm, "pas-sqtb", addresses=addresses)
    assert made.differences[0] in made.text.replace("\n# ", " ")


def test_a_policy_that_cannot_be_written_is_refused():
    farm = rf.Farm([rf.ServerGroup("g", 1, 1, 2, 1, 2)], [rf.JobType("j", 1)])
    for name, ties in [("round-robin", "turn"), ("random", "random")]:
        with pytest.raises(rf.InputError, match=f"'{name}' breaks ties by '{ties}'"):
            rf.deploy.haproxy(farm, name, addresses={"g": ["10.0.0.1:80"]}, listen=8080)
    with pytest.raises(rf.InputError, match="prefer a fuller server"):
        rf.deploy.haproxy(farm, rf.Policy({"j": {"g": [1, 0]}}), addresses={"g": ["a:1"]})


@pytest.mark.parametrize(
    ("listen", "binds"),
    [
        (None, ["127.0.0.1:8000", "127.0.0.1:8001"]),
        ({"j2": 8000}, ["127.0.0.1:8001", "127.0.0.1:8000"]),
        ({"j1": ":81", "j2": "0.0.0.0:82"}, ["127.0.0.1:81", "0.0.0.0:82"]),
        ("[::1]:81", ["[::1]:81"]),
    ],
)
def test_it_listens_on_loopback_or_where_it_is_told(listen, binds):
    text = export(listen=listen, mode="http").text
    assert re.findall(r"(?m)^\s*(?:bind|stats) (.*)", text) == binds


def test_a_stats_socket_is_never_a_network_address():
    assert "stats socket unix@127.0.0.1\\x3a99 mode 600" in export(stats_socket="127.0.0.1:99").text


def numbered(farm):
    return {g.name: [f"{g.name}:{n + 1}" for n in range(g.servers)] for g in farm.groups}


def test_one_fast_processor_in_place_of_many_cores_is_doubted():
    farm = one_group(1, rate=128 / 0.05, buffer=4)
    with pytest.warns(rf.FarmWarning, match="one job at a time, at up to 2560 .* service_time"):
        rf.deploy.haproxy(farm, addresses=numbered(farm))
    large_jobs = rf.Farm(farm.groups, [rf.JobType("j", 1, size=1000)])
    rf.deploy.haproxy(large_jobs, addresses=numbered(farm))


def test_a_slow_export_says_so_and_names_a_short_one():
    farm = rf.example("racks")
    with pytest.warns(rf.FarmWarning, match="slow.*one thread.*no-wait"):
        rf.deploy.haproxy(farm, "priced", addresses=numbered(farm))
    for policy in ("no-wait", "weighted-least-connections"):
        text = rf.deploy.haproxy(farm, policy, addresses=numbered(farm)).text
        assert text.count("\n") < farm.servers.sum() + 200


def test_priced_reads_no_single_server_of_fleet():
    farm = rf.example("fleet")
    with pytest.warns(rf.FarmWarning, match="many cores"):
        assert "srv_conn" not in rf.deploy.haproxy(farm, addresses=numbered(farm)).text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"listen": 81}, "duplicate, given to both 'j1' and 'j2'"),
        ({"listen": {"j1": "localhost:81", "j2": 81}}, "duplicate"),
        ({"listen": {"J1": 81}}, "did you mean 'j1'"),
        ({"listen": {"j1": "10.0.0.2:80"}}, "a server's address too"),
        ({"listen": {"j1": "*:80"}}, "job 'j1': '\\*:80' is not an address"),
        ({"listen": {"j1": 0}}, "ports run from 1"),
        ({"mode": "udp"}, "unknown `mode` 'udp'"),
        ({"addresses": SERVERS | {"g1": "a:1"}}, "needs a list"),
        ({"addresses": SERVERS | {"g1": []}}, "'g1' needs one address .* is 1, and has 0"),
        ({"addresses": SERVERS | {"g1": ["a:1", "b:1"]}}, "is 1, and has 2"),
        ({"addresses": SERVERS | {"g11": ["a:1"]}}, "did you mean 'g1'"),
        ({"addresses": SERVERS | {"g1": ["A.org.:1"], "g2": ["a.org:01"]}}, "duplicate"),
        ({"addresses": SERVERS | {"g1": ["[::1]:1"], "g2": ["[0::0:1]:1"]}}, "duplicate"),
        ({"instances": 0}, "`instances` must be a whole number"),
        ({"instances": 2}, "group 'g1' has a buffer of 1"),
        ({"stats_socket": "a,b"}, "would misread"),
        ({"stats_socket": "a\nlog stderr"}, "would misread"),
        ({"stats_socket": "a" * 98}, "too long"),
        ({"stats_socket": ""}, "must be a path"),
        ({"addresses": 7}, "`addresses` must be a path"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(rf.InputError, match=message):
        export(**given)


def test_a_name_that_no_header_can_carry_needs_its_own_listener():
    farm = rf.example("trap")
    farm = rf.Farm(farm.groups, [replace(farm.jobs[0], name="a\nb"), farm.jobs[1]])
    with pytest.raises(rf.InputError, match="cannot be sent in a header"):
        rf.deploy.haproxy(farm, addresses=SERVERS, listen=81, mode="http")


@pytest.mark.parametrize(
    "address",
    [
        *("10.0.0.9", "10.0.9:80", "010.0.0.9:80", "0x7f:80", "0.0.0.0:80", "[::]:80", "::1:80"),
        *("a:80 backup", "a:80\nb:80", "a:80#", "a:80,b:80", "a:+80", "a:80-90", "a:65536", ":80"),
        *("${HOST}:80", "unix@a:80", "[fe80::1%a b]:80", "é:80", "a:８０", "http://a:80", None),
    ],
)
def test_an_address_is_a_host_and_a_port_and_nothing_else(address):
    frame = pl.DataFrame({"group": list(SERVERS), "address": ["b:1", address, "c:1"]})
    with pytest.raises(rf.InputError, match="the frame: row 1"):
        export(addresses=frame)


def test_a_groups_rows_are_in_the_order_of_its_labels_wherever_they_stand(tmp_path):
    rows = ["g3;E:1", "g1;b:1", "g2;d:1", "g1;a:1", "g3; f:1 ", "g2;c:1"]
    (path := tmp_path / "a.csv").write_text("\n".join(["Our servers", "Group;Address", *rows]))
    text = rf.deploy.haproxy(rf.example("trap").scaled(2), addresses=path).text
    assert re.findall(r"(?m)^ +server s(\d) (\w)", text) == list(
        zip("012345", "badcef", strict=True)
    )


def test_the_command_writes_or_prints_what_the_function_gives(tmp_path):
    (table := tmp_path / "a.csv").write_text(TABLE)
    arguments = ["export", "trap", "--to", "haproxy", "--addresses", table, "--mode", "http"]
    arguments += ["--listen", "j2=[::1]:81", "--listen", "82"]
    expected = export("priced", listen={"j1": 82, "j2": "[::1]:81"}, mode="http")
    assert command(*arguments).stdout == expected.text
    assert "j2   [::1]:81" in command(*arguments, "--out", tmp_path / "h.cfg").stdout
    assert (tmp_path / "h.cfg").read_text("utf-8") == expected.text
    assert json.loads(command(*arguments, "--json").stdout)["listeners"] == expected.listeners


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--out", "a.csv"], "would overwrite the input"),
        (["--policy", "p.toml", "--out", "p.toml"], "would overwrite the input"),
        (["--to", "nginx"], "unknown --to 'nginx'"),
        (["--listen", "j1=81", "--listen", "j1=82"], "given twice for j1"),
        (["--listen", "81", "--out", "h.cfg"], "set --mode to http"),
    ],
)
def test_a_refused_command_writes_nothing(tmp_path, monkeypatch, extra, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(TABLE)
    rf.save_policy(rf.Dispatcher("trap").policy, "p.toml")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in command("export", "trap", "--addresses", "a.csv", *extra, code=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_random_ties_between_equal_queues_are_exported_with_the_difference_stated():
    servers = {"g1": ["10.0.0.1:80"], "g2": ["10.0.0.2:80"], "g3": ["10.0.0.3:80"]}
    made, by_label = (
        rf.deploy.haproxy("trap", policy, addresses=servers, listen=8080, mode="http")
        for policy in ("least-connections", "jsq")
    )
    assert "breaks ties at random" in made.differences[0]
    assert "# Difference: The policy breaks ties at random" in made.text
    assert made.text.partition("\nglobal")[1:] == by_label.text.partition("\nglobal")[1:]
