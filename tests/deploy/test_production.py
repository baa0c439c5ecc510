"""What production asks of the export, on HAProxy itself: cores, failures, logs and autoscaling."""

import json
import os
import time
from collections import Counter
from dataclasses import replace

import pytest
from support import ROOT, command, one_group

import rmab_farm as rf
from rmab_farm.files.traces import read_trace

MODES = ["tcp", "http"]
KEPT = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
CORES = rf.Farm(
    [
        rf.ServerGroup.from_cores("old", 3, 2, service_time=1.1, busy_power=30, idle_power=4),
        rf.ServerGroup.from_cores("new", 4, 4, service_time=0.7, busy_power=20, idle_power=4),
    ],
    [rf.JobType("web", 4), rf.JobType("batch", 2, ["old"])],
)
NEW = range(3, 7)  # its labels


def groups_of(proxy, job, count):
    """Where this many jobs go, one after another."""
    servers = [proxy.send(job).server for _ in range(count)]
    return [None if each is None else "new" if each in NEW else "old" for each in servers]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("policy", ["no-wait", "weighted-least-connections"])
def test_groups_and_weights_fill_a_farm_as_the_dispatcher_does(balancer, policy, shared):
    policy = replace(rf.Dispatcher(CORES, policy).policy, name="mine")
    proxy = balancer(CORES, policy, "http", shared=shared)
    assert "srv_conn" not in proxy.configuration.text
    assert f"Nbthread: {min(len(os.sched_getaffinity(0)), 64)}\n" in proxy.ask("show info")

    dispatcher = rf.Dispatcher(CORES, policy, rng=1)
    proxy.ask("set server g1_new/s4 state drain")
    dispatcher.disable(4)
    jobs_on = Counter()
    for job in ["web", "web", "web", "batch"] * 12:
        server = proxy.send(job).server
        expected = dispatcher.assign(job)
        assert (server is None) == (expected is None)
        if server is not None:
            jobs_on[server] += 1
            assert dispatcher.group(server) == dispatcher.group(expected)
            assert jobs_on[server] == dispatcher.held(expected)
    assert jobs_on.total() == 3 * 4 + 3 * 8


def test_a_burst_on_all_threads_loses_no_job_while_there_is_room(balancer):
    proxy = balancer(CORES, "no-wait", "http")
    clients = [proxy.knock("web") for _ in range(30)]
    assert None not in [proxy.outcome(clients).server for _ in clients]


@pytest.mark.parametrize("policy", ["no-wait", "weighted-least-connections", "least-connections"])
def test_each_instance_takes_its_part_of_every_buffer(balancer, policy):
    proxy = balancer(CORES, policy, "tcp", instances=2)
    servers = [proxy.send("web").server for _ in range(23)]
    assert Counter(servers) == {0: 2, 1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 4, None: 1}
    if policy == "no-wait":  # half the cores of each group, the cheaper first, and then the queues
        assert Counter(servers[:8]) == dict.fromkeys(NEW, 2)
        assert sorted(servers[8:11]) == [0, 1, 2]


def test_instances_with_one_slot_on_a_server_do_not_all_prefer_the_first(balancer):
    proxy = balancer(one_group(1, servers=3, buffer=2), "pas-sqtb", "http", instances=2)
    used = set()
    for _ in range(3):
        job = proxy.send("j")
        used.add(job.server)
        proxy.finish(job)
        proxy.wait_until_holding(0)
    assert used == {0, 1, 2}


@pytest.mark.parametrize("state", ["drain", "maint"])
def test_thresholds_follow_the_servers_in_service_whatever_the_others_hold(balancer, state):
    proxy = balancer(CORES, "no-wait", "http")
    assert groups_of(proxy, "web", 8) == ["new"] * 8
    for server in (5, 6):
        proxy.ask(f"set server g1_new/s{server} state {state}")
    assert groups_of(proxy, "web", 5) == ["new"] * 4 + ["old"]


def test_a_server_that_accepts_and_closes_is_taken_out_and_kept_out(balancer):
    proxy = balancer(one_group(1, servers=2, buffer=2), "pas", "http")
    proxy.wait_for(0, "L7OK", "check_status")
    proxy.ask("disable health g0_g/s0")  # so that it is the jobs that find the fault
    proxy.broken.add(0)
    assert [proxy.send("j").server for _ in range(7)] == [None] * 5 + [1, 1]

    proxy.ask("enable health g0_g/s0")
    proxy.wait_for(0, "L7RSP", "check_status")  # a check at layer 4 would pass
    assert proxy.column("status")[0] == "DOWN"


def test_stalled_uploads_hold_no_slot(balancer):
    proxy = balancer(one_group(1, buffer=4), "pas", "http")
    for _ in range(4):
        proxy.connect("j").sendall(b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 99\r\n\r\nab")
    assert [proxy.send("j").request[:3] for _ in range(4)] == [b"GET"] * 4


def test_a_client_that_stops_reading_is_cut_off_and_a_silent_job_is_not(balancer):
    def short_timeout(text):
        return text.replace("timeout client 30s", "timeout client 300ms")

    proxy = balancer(one_group(1, buffer=3), "pas", "http", edit=short_timeout)
    silent, paused, unread = (proxy.send("j") for _ in range(3))
    paused.served.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n")
    assert paused.client.recv(4096).startswith(b"HTTP/1.1 200")
    unread.served.settimeout(60)
    with pytest.raises(ConnectionError):
        unread.served.sendall(
            b"HTTP/1.1 200 OK\r\nContent-Length: 99999999\r\n\r\n" + bytes(50_000_000)
        )
    proxy.wait_until_holding(2)

    proxy.finish(silent)
    paused.served.sendall(b"end")
    assert paused.client.recv(4096) == b"end"


def test_a_job_whose_client_has_left_keeps_its_slot(balancer):
    proxy = balancer(one_group(1), "pas", "http")
    assert "\n    no option abortonclose\n" in proxy.configuration.text
    proxy.send("j").client.close()
    time.sleep(0.1)
    assert proxy.send("j").reply.startswith(b"HTTP/1.1 503")


def test_a_connection_to_a_server_is_used_again_and_names_the_client(balancer):
    proxy = balancer(one_group(1), "pas", "http")
    first = proxy.send("j")
    assert b"x-forwarded-for: 127.0.0.1\r\n" in first.request.lower()
    first.served.sendall(KEPT)
    assert first.client.recv(4096).startswith(b"HTTP/1.1 200")
    proxy.wait_until_holding(0)
    proxy.accepted[first.served] = 0
    assert proxy.send("j", first.client).served is first.served


@pytest.mark.parametrize("mode", [*MODES, "http by header"])
def test_the_log_reads_back_as_a_trace_of_the_jobs(balancer, mode, tmp_path):
    names = ["web", "größe 5%", "j1_x"]
    farm = rf.Farm(one_group(1, buffer=3).groups, [rf.JobType(name, 1) for name in names])
    proxy = balancer(farm, "pas", mode.split()[0], shared="header" in mode)
    if mode != "tcp":  # these are no jobs
        stray = proxy.connect("web")
        stray.sendall(b"nonsense\r\n\r\n")
        assert stray.recv(4096).startswith(b"HTTP/1.1 400")
    if "header" in mode:
        assert proxy.send("web", header="other").reply.startswith(b"HTTP/1.1 400")

    sent = [*names, "web"]  # the last is refused
    jobs = []
    for name in sent:
        jobs.append(proxy.send(name))
        time.sleep(0.005)
    for job in reversed(jobs[:3]):
        proxy.finish(job)
        job.client.close()
    proxy.wait_until_logged(4)

    rf.save(farm, tmp_path / "farm.toml")
    output = command("simulate", tmp_path / "farm.toml", "--trace", proxy.log, "--json").stdout
    assert json.loads(output)["arrivals"] == 4
    assert read_trace(proxy.log, size_column="").job_indices(farm).tolist() == [0, 1, 2, 0]
    assert proxy.log.read_text().count("\n") == 4


def autoscale(tmp_path, addresses, rate, *options, code=0):
    """`rate` is that of `web` in the last hour. A new server does 5.7 jobs a second."""
    rf.save(CORES, tmp_path / "farm.toml")
    (tmp_path / "load.csv").write_text(f"time,web,batch\n0,1,1\n3600,{rate},1\n")
    rows = [f"{group},{address}\n" for group in addresses for address in addresses[group]]
    (tmp_path / "addresses.csv").write_text("group,address\n" + "".join(rows))
    arguments = [tmp_path / "farm.toml", "--profile", tmp_path / "load.csv", "--days", 0, *options]
    return command("autoscale", *arguments, code=code)


@pytest.mark.parametrize("policy", ["no-wait", "least-connections"])
def test_a_step_down_loses_no_running_job_and_a_step_up_is_used(balancer, tmp_path, policy):
    proxy = balancer(CORES, policy, "http")

    def step(rate):
        options = ["--addresses", tmp_path / "addresses.csv", "--to", "haproxy"]
        commands = autoscale(tmp_path, proxy.addresses, rate, *options).stdout
        assert set(proxy.ask(commands.rstrip()).split()) <= {">"}  # no command is refused

    running = [proxy.send("web") for _ in range(14)]
    assert {job.server for job in running} >= set(NEW)
    step(4)
    later = [proxy.send("web") for _ in range(4)]
    assert {job.server for job in later} <= {0, 3}
    for job in running + later:
        proxy.finish(job)
    proxy.wait_until_holding(0)

    step(14)
    assert {proxy.send("web").server for _ in range(14)} == {0, 3, 4, 5}


def test_autoscale_takes_the_load_from_the_log_but_not_its_times_as_sizes(balancer, tmp_path):
    proxy = balancer(CORES, "no-wait", "http", shared=True)
    for job in ["web"] * 9 + ["batch"]:
        proxy.finish(proxy.send(job))
        time.sleep(0.002)
    proxy.wait_until_logged(10)
    rf.save(CORES, tmp_path / "farm.toml")
    second = read_trace(proxy.log).times[-1]  # this speedup makes the log last for one
    arguments = ["autoscale", tmp_path / "farm.toml", "--days", 0, "--window", "1h", "--json"]
    output = command(*arguments, "--trace", proxy.log, "--speedup", second).stdout
    assert json.loads(output)["servers"] == {"old": 1, "new": 2}

    (tmp_path / "jobs.csv").write_text("time,job,size\n0,web,0.05\n1,web,0.05\n")
    arguments += ["--trace", tmp_path / "jobs.csv"]
    assert "name their column" in command(*arguments, code=2).stderr
    command(*arguments, "--size-column", "size")


def test_autoscale_prints_counts_or_hosts_and_nothing_else(tmp_path):
    addresses = {"old": ["a:1", "b:1", "c:1"], "new": ["d:1", "[fd00::1]:1", "a:2", "e:1"]}
    output = autoscale(tmp_path, addresses, 8, "--json").stdout
    assert json.loads(output)["servers"] == {"old": 1, "new": 2}
    assert autoscale(tmp_path, addresses, 8, "--margin", 0.5).stdout.split()[6:9] == [
        "new",
        "3",
        "4",
    ]

    # Host a stays on for its first server, and the warning of too few days goes to stderr.
    result = autoscale(
        tmp_path, addresses, 8, "--addresses", tmp_path / "addresses.csv", "--days", 1
    )
    assert result.stdout == "on a\non d\non fd00::1\noff b\noff c\noff e\n"
    assert "--days" in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--profile", "racks-day", "--to", "haproxy"], "add --addresses"),
        (["--profile", "racks-day", "--to", "nginx"], "unknown --to"),
        (["--profile", "racks-day", "--margin", "-1"], "--margin must be"),
        (["--trace", "jobs.log"], "needs --window"),
        ([], "add --profile"),
    ],
)
def test_autoscale_prints_nothing_to_pipe_after_bad_input(options, message):
    result = command("autoscale", "racks", *options, code=2)
    assert message in result.stderr
    assert result.stdout == ""


@pytest.mark.usefixtures("haproxy_program")
def test_the_tutorials_farm_loses_and_waits_as_the_simulator_says(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "validation")
    import haproxy_rig as rig

    # A twentieth of the servers, with jobs of half a second, so that a busy machine matters little.
    farm = rig.slowed(rf.example("racks").scaled(0.05), 10)
    jobs = rig.poisson_jobs(farm, seconds=3, seed=1)
    real = rig.play(farm, rig.exported(farm, "no-wait"), jobs)
    simulated = rf.simulate.run(farm, "no-wait", arrivals=100_000, percentiles=True, rng=1)
    assert real.refused == round(simulated.blocking.mean * jobs.height)
    assert real.p99 == pytest.approx(simulated.response_p99.mean, rel=0.2)
