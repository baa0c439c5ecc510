"""HAProxy's CPU time for one HTTP job beside plain `leastconn`, and the races between its threads.

    python validation/haproxy_cost.py

Linux only. Takes about two minutes, and needs 20,000 open files.
"""

import random
import resource
import select
import socket
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
from haproxy_rig import REPLY, exported, request, running
from measure import header, row

import rmab_farm as rf

BATCH = 50  # jobs that end together, and are replaced together
ROUNDS = 41
JOBS_A_ROUND = 500
MOST_SECONDS = 5  # of CPU time for the rounds of one export
# HAProxy stops keeping connections at a fifth of its open files, which a low ulimit would reach.
KEEP_CONNECTIONS = "global\n tune.pool-low-fd-ratio 90\n tune.pool-high-fd-ratio 95\n"


class Traffic:
    """Keeps as many jobs on a farm as its own load would, with clients that keep their connection.

    Servers hold each job until its turn to end comes, at random. So the rules that HAProxy reads
    are those of a loaded farm, however slow this machine is.
    """

    def __init__(self, stack, farm, configure):
        self.stack = stack.enter_context(ExitStack())  # the sockets, which outlast HAProxy
        self.farm = farm
        self.random = random.Random(1)
        self.poll = stack.enter_context(select.epoll())
        self.sockets = {}  # by file number: the socket, its role, and its server
        self.held = []  # each job on a server: its connection, and the server
        self.jobs_on = Counter()
        self.idle = []  # clients
        self.sent = 0
        self.served = 0
        self.refused = 0
        self.overfilled = 0

        addresses = {group.name: [] for group in farm.groups}
        for group in farm.groups:
            for _ in range(group.servers):
                listener = socket.create_server(("127.0.0.1", 0), backlog=500)
                address = f"127.0.0.1:{listener.getsockname()[1]}"
                addresses[group.name].append(address)
                self.watch(listener, "listener", (address, group.buffer))

        def tuned(addresses, port):
            self.text = configure(addresses, port)
            # Health checks do not grow with the jobs, so they are left out.
            text = self.text.replace("check inter 1s", "check inter 1h")
            return text.replace(" 30s", " 1h") + KEEP_CONNECTIONS  # clients idle between rounds

        self.haproxy = stack.enter_context(running(tuned, addresses))
        self.clients = jobs_held(farm)
        for _ in range(self.clients):
            client = socket.create_connection(("127.0.0.1", self.haproxy.port))
            self.watch(client, "client", None)
            self.idle.append(client)
        self.run(self.clients)  # fills the farm

    def watch(self, connection, role, server):
        self.sockets[connection.fileno()] = (self.stack.enter_context(connection), role, server)
        self.poll.register(connection, select.EPOLLIN)

    def run(self, jobs):
        """Send about this many, and give HAProxy's CPU seconds for each."""
        cpu_before = self.cpu_time()
        sent_before = self.sent
        names = [job.name for job in self.farm.jobs]
        while self.sent < sent_before + jobs:
            batch = [self.idle.pop() for _ in range(min(BATCH, len(self.idle)))]
            types = self.random.choices(names, self.farm.arrival_rates, k=len(batch))
            for client, job in zip(batch, types, strict=True):
                client.sendall(request(job))
            self.sent += len(batch)
            self.settle()
            if not self.idle:
                self.end_some()
                self.settle()
        return (self.cpu_time() - cpu_before) / (self.sent - sent_before)

    def end_some(self):
        for _ in range(BATCH):
            connection, server = self.held.pop(self.random.randrange(len(self.held)))
            self.jobs_on[server] -= 1
            connection.sendall(REPLY)
            self.served += 1

    def settle(self):
        """Wait until every client is idle or has its job on a server."""
        while len(self.held) + len(self.idle) < self.clients:
            missing = self.clients - len(self.held) - len(self.idle)
            events = self.poll.poll(0.02 if missing < 10 else 60)
            if not events:  # the last few may wait in HAProxy for a slot
                return
            for number, _ in events:
                self.serve(*self.sockets[number])

    def serve(self, connection, role, server):
        if role == "listener":
            self.watch(connection.accept()[0], "server", server)
            return
        try:
            data = connection.recv(4096)
        except ConnectionError:
            data = b""
        if not data:
            self.poll.unregister(connection)
            connection.close()
        elif role == "client":
            self.idle.append(connection)
            self.refused += data.startswith(b"HTTP/1.1 503")
        elif data.startswith(b"OPTIONS"):
            connection.sendall(REPLY)
        else:
            self.held.append((connection, server))
            self.jobs_on[server] += 1
            self.overfilled += self.jobs_on[server] > server[1]

    def cpu_time(self):
        threads = Path(f"/proc/{self.haproxy.process.pid}/task").glob("*/schedstat")
        return sum(int(each.read_text().split()[0]) for each in threads) / 1e9


@cache
def jobs_held(farm):
    """Little's law, with a job's mean time under `priced`."""
    run = rf.simulate.run(farm, "priced", arrivals=200_000, rng=1)
    return round(run.throughput.mean * run.response_time.mean)


def plain_leastconn(farm):
    """The export's own settings and log, with one backend of all the servers and no rules."""

    def configure(addresses, port):
        text = exported(farm, "pas", threads=1)(addresses, port)
        lines = [text.partition("\nfrontend ")[0], "frontend jobs", f"bind 127.0.0.1:{port}"]
        lines += ["log stdout format raw local0", "default_backend all"]
        lines += ["backend all", "balance leastconn"]
        for group in farm.groups:
            for address in addresses[group.name]:
                lines.append(f"server s{len(lines)} {address} maxconn {group.buffer}")
        return "\n".join([*lines, "global", "nbthread 1\n"])

    return configure


def one_out(configure):
    """With a server of each group out of service, as under an autoscaler."""

    def changed(addresses, port):
        text = configure(addresses, port)
        for first, *_ in addresses.values():
            text = text.replace(f" {first} maxconn", f" {first} disabled maxconn")
        return text

    return changed


def cpu_table():
    header("Farm", "Policy", "Rules", "CPU for a job, µs", "Over `leastconn`", "With servers out")
    for name, policy in [
        ("racks", "no-wait"),
        ("racks", "weighted-least-connections"),
        ("racks", "priced"),
        ("fleet", "no-wait"),
        ("fleet", "priced"),
        ("fleet", "least-connections"),
    ]:
        farm = rf.example(name)
        export = exported(farm, policy, threads=1)
        with ExitStack() as stack:
            own = Traffic(stack, farm, export)
            balancers = [Traffic(stack, farm, plain_leastconn(farm)), own]
            if "use-server" not in own.text:  # the others take long, and read every server anyway
                balancers.append(Traffic(stack, farm, one_out(export)))
            rounds = []
            deadline = own.cpu_time() + MOST_SECONDS
            while len(rounds) < ROUNDS and own.cpu_time() < deadline:
                rounds.append([each.run(JOBS_A_ROUND) for each in balancers])
        seconds = np.array(rounds)
        ratios = [f"{each:.2f}" for each in np.median(seconds[:, 1:] / seconds[:, :1], axis=0)]
        rules = own.text.count("    use_backend")
        micros = np.median(seconds[:, 1]) * 1e6
        row(f"`{name}`", f"`{policy}`", f"{rules:,}", f"{micros:,.0f}", *[*ratios, "-"][:2])


def race_table():
    """`pas` keeps its cheap groups full, so every batch competes for their last slots."""
    header("Farm", "Policy", "Threads", "Jobs", "Waited", "Refused", "Over a buffer", "Not logged")
    for name, policy in [("racks", "no-wait"), ("fleet", "priced"), ("fleet", "pas")]:
        farm = rf.example(name)
        for threads in (1, 2):
            with ExitStack() as stack:
                traffic = Traffic(stack, farm, exported(farm, policy, threads=threads))
                traffic.run(30_000)
                time.sleep(0.5)  # for the last lines of the log
                lines = [line.split() for line in traffic.haproxy.log.read_text().splitlines()]
            waited = sum(int(fields[4].split("/")[1]) > 0 for fields in lines)
            ended = traffic.served + traffic.refused
            counts = (ended, waited, traffic.refused, traffic.overfilled, ended - len(lines))
            row(f"`{name}`", f"`{policy}`", str(threads), *(f"{each:,}" for each in counts))


if __name__ == "__main__":
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    warnings.simplefilter("ignore", rf.FarmWarning)  # the slow exports are here on purpose
    cpu_table()
    race_table()
