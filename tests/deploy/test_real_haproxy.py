"""The exported configuration, run by HAProxy itself."""

import random
import socket
import subprocess
import time
from dataclasses import replace

import pytest
from support import ROOT, one_group

import rmab_farm as rf

MODES = ["tcp", "http"]
FARM = rf.Farm(
    [
        rf.ServerGroup("old", 3, 1, 9, 1, 2),
        rf.ServerGroup("new", 4, 2, 3, 1, 3),
        rf.ServerGroup("twin", 2, 2, 3, 1, 3),  # ties with "new"
        rf.ServerGroup("small", 3, 1, 4, 1, 1),
    ],
    [rf.JobType("web", 4), rf.JobType("batch", 5, ["old", "new"]), rf.JobType("ml", 1, ["twin"])],
)
SIZED = rf.Farm(FARM.groups, [replace(FARM.jobs[0], size=3, speed={"old": 9}), *FARM.jobs[1:]])
CURVED = rf.Farm(
    [
        replace(group, service_rate=[2, 3, 3.5], busy_power=[3, 6, 12])
        if group.buffer == 3
        else group
        for group in FARM.groups
    ],
    FARM.jobs,
)
HELD = rf.Policy(
    {
        "web": {"old": [1, 3], "new": [0, 0, 2], "twin": [0, 1, 2], "small": 2},
        "batch": {"old": 1, "new": 0},
        "ml": {"twin": [0, 1, 1]},
    },
    holds={
        "web": {"new": [rf.Hold(9, 1), rf.Hold(5, 2), rf.Hold(2, 4)], "twin": rf.Hold(3, 3)},
        "batch": {"new": rf.Hold(7, 2)},
    },
)
PACKED = {"old": [3, 1], "new": [2, 0, 1], "twin": [1, 2, 0], "small": 2}
CASES = {
    "pas": (FARM, "pas"),
    "pas-sqtb": (FARM, "pas-sqtb"),
    "priced": (FARM, "priced"),
    "priced with sizes": (SIZED, "priced"),
    "priced with curves": (CURVED, "priced"),
    "whittle": (CURVED, "whittle"),
    "holds, ties by label": (FARM, HELD),
    "holds, ties by queue": (FARM, replace(HELD, ties="queue")),
    "ranks that fall": (FARM, replace(HELD, ranks=HELD.ranks | {"web": PACKED}, ties="queue")),
    "a stored plan": (
        rf.load(ROOT / "tests/files/stored/farm-v1.toml"),
        ROOT / "tests/files/stored/policy-v1.toml",
    ),
}


def play(proxy, dispatcher, steps, running):
    """Fill and drain the farm one job at a time, and compare each choice. Gives the refusals."""
    rng, refused = random.Random(steps), 0
    for step in range(steps):
        if running and rng.random() < (0.75 if step // 70 % 2 else 0.15):
            job, server = running.pop(rng.randrange(len(running)))
            proxy.finish(job)
            job.client.close()
            dispatcher.release(server)
            proxy.wait_until_holding(len(running))
            continue
        name = rng.choice(dispatcher.farm.jobs).name
        job, server = proxy.send(name), dispatcher.assign(name)
        if server is None:
            assert job.server is None
            assert job.reply[:12] == (b"HTTP/1.1 503" if proxy.mode == "http" else b"")
            job.client.close()
            refused += 1
            continue
        assert job.server is not None
        assert dispatcher.group(job.server) == dispatcher.group(server)
        assert job.server == server or proxy.configuration.differences
        running.append((job, server))
    return refused


@pytest.mark.parametrize("mode", [*MODES, "http by header"])
@pytest.mark.parametrize("case", CASES)
def test_every_job_goes_where_the_dispatcher_sends_it(balancer, case, mode):
    farm, policy = CASES[case]
    proxy = balancer(farm, policy, mode.split()[0], shared="header" in mode)
    assert play(proxy, rf.Dispatcher(farm, policy), 200, [])
    assert set(proxy.column("qmax", kind=2)) == {"0"}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", ["priced", "holds, ties by label", "ranks that fall"])
def test_servers_out_of_service_count_as_disabled_ones(balancer, case, mode):
    proxy, dispatcher, running = balancer(*CASES[case], mode), rf.Dispatcher(*CASES[case]), []
    names = list(zip(proxy.column("# pxname"), proxy.column("svname"), strict=True))
    # One server; then more of its group and all of another, while they hold jobs; then none.
    for out in ([3], [0, 3, 5, 7, 8], []):
        if proxy.configuration.differences:  # the two may have left jobs on different servers
            while running:
                job, server = running.pop()
                proxy.finish(job)
                job.client.close()
                dispatcher.release(server)
            proxy.wait_until_holding(0)
        for server, (backend, name) in enumerate(names):
            state = ["drain", "maint"][server % 2] if server in out else "ready"
            proxy.ask(f"set server {backend}/{name} state {state}")
            (dispatcher.disable if server in out else dispatcher.enable)(server)
        play(proxy, dispatcher, 110 + len(out), running)


@pytest.mark.parametrize("mode", MODES)
def test_health_checks_find_a_server_down_and_up_again(balancer, mode):
    proxy, dispatcher, running = balancer(FARM, HELD, mode), rf.Dispatcher(FARM, HELD), []
    proxy.close(3)
    dispatcher.disable(3)
    proxy.wait_for(3, "DOWN")
    assert play(proxy, dispatcher, 120, running)
    proxy.open(3)
    dispatcher.enable(3)
    proxy.wait_for(3, "UP")
    play(proxy, dispatcher, 60, running)
    assert dispatcher.held(3)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("ranks", [0, [0, 1]])
def test_a_job_that_meets_a_failure_before_the_checks_goes_on_to_another_server(
    balancer, mode, ranks
):
    proxy = balancer(one_group(1, servers=2, buffer=2), rf.Policy({"j": {"g": ranks}}), mode)
    proxy.close(0)
    assert [proxy.send("j").server for _ in range(3)] == [1, 1, None]


@pytest.mark.parametrize("mode", MODES)
def test_a_burst_fills_every_slot_and_nothing_waits(balancer, mode):
    proxy = balancer(FARM, "priced", mode)
    clients = [proxy.knock("web") for _ in range(120)]
    served = []
    for _ in range(120):
        if (job := proxy.outcome(clients)).server is None:
            clients.remove(job.client)
        else:
            served.append(job.server)
    slots = [group.buffer for group in FARM.groups for _ in range(group.servers)]
    assert [served.count(server) for server in range(len(slots))] == slots
    assert set(proxy.column("qmax", kind=2)) == {"0"}


def test_each_request_on_a_kept_connection_is_a_job_of_its_own(balancer):
    proxy = balancer(FARM, "pas", "http", shared=True)
    proxy.finish(first := proxy.send("web"))
    proxy.wait_until_holding(0)
    assert (first.server, proxy.send("ml", first.client).server) == (3, 7)


def test_a_connection_is_a_job_until_its_server_closes(balancer):
    proxy = balancer(one_group(1), "pas", "tcp")
    job = proxy.send("j")
    job.client.shutdown(socket.SHUT_WR)
    time.sleep(1.3)  # longer than the configuration's short timeouts
    proxy.finish(job)
    proxy.wait_until_holding(0)
    proxy.finish(proxy.send("j"))
    proxy.wait_until_holding(0)  # though this client never closes


ODD = ["a b", "a_b", "a,b", "-i", "#x", "${HOME}", "{ }", "'\"\\", "größe", "服务", "%[src]", "if"]


def test_odd_names_are_told_apart_by_the_header(balancer):
    groups = [rf.ServerGroup(name, 1, 1, 2, 1, 1) for name in ODD]
    farm = rf.Farm(groups, [rf.JobType(name, 1, [name]) for name in ODD])
    proxy = balancer(farm, "priced", "http", shared=True)
    assert proxy.send("if", header="a").reply.startswith(b"HTTP/1.1 400")
    assert [proxy.send(name).server for name in ODD] == list(range(len(ODD)))


def test_a_name_with_line_breaks_is_still_only_a_name(balancer):
    name = "x\nnonsense here\r\x00\u2028\\"
    farm = rf.Farm([rf.ServerGroup(name, 1, 1, 2, 1, 1)], [rf.JobType(name, 1)], name * 30)
    proxy = balancer(farm, replace(rf.Dispatcher(farm).policy, name=name), "tcp")
    assert proxy.send(name).server == 0


@pytest.mark.filterwarnings("ignore::rmab_farm.errors.FarmWarning")
@pytest.mark.parametrize("name", ["fleet", "fleet-curves", "fleet-sizes"])
def test_haproxy_accepts_a_whole_fleet_without_a_warning(haproxy_program, tmp_path, name):
    farm, ports = rf.example(name), iter(range(20_000, 30_000))
    addresses = {g.name: [f"[::1]:{next(ports)}" for _ in range(g.servers)] for g in farm.groups}
    (tmp_path / "h.cfg").write_text(rf.deploy.haproxy(farm, addresses=addresses).text, "utf-8")
    only_check = [haproxy_program, "-c", "-dW", "-f", tmp_path / "h.cfg"]
    done = subprocess.run(only_check, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("mode", MODES)
def test_a_slow_client_gets_the_whole_reply(balancer, mode):
    job, body = balancer(one_group(1), "pas", mode).send("j"), bytes(300_000)
    job.served.settimeout(60)
    job.served.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 300000\r\n\r\n" + body)
    job.served.close()
    time.sleep(1.3)  # longer than the configuration's short timeouts
    job.client.settimeout(60)
    reply = b""
    while not reply.endswith(body) and (part := job.client.recv(len(body))):
        reply += part
    assert reply.endswith(body)


def test_a_deep_buffer_takes_several_lines_and_numbers_of_two_digits(balancer):
    farm = rf.Farm([rf.ServerGroup(name, 2, 1, 2, 1, 64) for name in "ab"], [rf.JobType("j", 1)])
    policy = rf.Policy({"j": {"a": [0] * 62 + [2, 2], "b": [1] + [3] * 63}})
    proxy, dispatcher = balancer(farm, policy, "tcp"), rf.Dispatcher(farm, policy)
    for _ in range(132):
        assert proxy.send("j").server == dispatcher.assign("j")
