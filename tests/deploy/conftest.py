"""HAProxy on loopback, in front of servers that hold each job until the test ends it."""

import csv
import os
import select
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

import rmab_farm as rf

PATIENCE = 60  # seconds; only a failure waits this long
REPLY = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class Job(NamedTuple):
    """`server` is None if HAProxy itself answered, with `reply`. Otherwise it got `request`."""

    server: int | None
    client: socket.socket
    served: socket.socket | None = None
    reply: bytes = b""
    request: bytes = b""


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting for HAProxy"
        time.sleep(0.001)


def received(connection):
    try:
        return connection.recv(4096)
    except ConnectionError:
        return b""


class Balancer:
    """Every port stays bound by this process throughout, so no other program can come to own it."""

    def __init__(self, stack, program, farm, policy, mode, shared=False, instances=1, edit=str):
        self.stack = stack
        self.mode = mode
        self.accepted = {}  # the server of each connection on which no request has come yet
        self.broken = set()  # the servers that accept a connection and then close it
        self.ports = [self.bound().getsockname() for _ in range(farm.servers.sum())]
        self.listening = {}
        for server in range(len(self.ports)):
            self.open(server)
        doors = [self.bound().getsockname() for _ in farm.jobs]
        self.doors = {job.name: doors[0 if shared else j] for j, job in enumerate(farm.jobs)}
        spelt = (f"{host}:{port}" for host, port in self.ports)
        self.addresses = {g.name: [next(spelt) for _ in range(g.servers)] for g in farm.groups}
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # short, for the socket
        self.control = folder / "control #1"
        self.log = folder / "jobs.log"
        self.configuration = rf.deploy.haproxy(
            farm,
            policy,
            addresses=self.addresses,
            listen={job: port for job, (_, port) in self.doors.items()},
            mode=mode,
            instances=instances,
            stats_socket=self.control,
        )
        (folder / "farm.cfg").write_text(edit(self.configuration.text), "utf-8")
        arguments = [program, "-db", "-dW", "-n", "500", "-f", folder / "farm.cfg"]
        log = stack.enter_context(self.log.open("wb"))
        self.process = stack.enter_context(subprocess.Popen(arguments, stdout=log))
        stack.callback(self.process.kill)
        until(self.answers)

    def bound(self, address=("127.0.0.1", 0)):
        made = self.stack.enter_context(socket.socket())
        if address[1]:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        made.bind(address)  # a port picked without SO_REUSEPORT is one that nobody else has
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        return made

    def open(self, server):
        self.listening[server] = self.bound(self.ports[server])
        self.listening[server].listen(256)
        self.listening[server].setblocking(False)

    def close(self, server):
        self.listening.pop(server).close()

    def answers(self):
        assert self.process.poll() is None, "HAProxy did not start"
        with suppress(OSError):
            return bool(self.ask("show info"))

    def ask(self, question):
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(PATIENCE)
            control.connect(str(self.control))
            control.sendall(f"{question}\n".encode())
            return b"".join(iter(lambda: control.recv(65536), b"")).decode()

    def column(self, name, kind=4):
        """One of HAProxy's own statistics, for each server (kind 4) or backend (kind 2)."""
        rows = csv.DictReader(self.ask(f"show stat -1 {kind} -1").split("\n"))
        return [row[name] for row in rows if row["# pxname"].startswith("g")]

    def wait_for(self, server, status, column="status"):
        until(lambda: self.step([], 0.01) or status in self.column(column)[server].split())

    def wait_until_logged(self, jobs):
        until(lambda: self.log.read_bytes().count(b"\n") >= jobs)

    def wait_until_holding(self, jobs):
        until(lambda: sum(map(int, self.column("scur"))) == jobs)

    def connect(self, job):
        return self.stack.enter_context(socket.create_connection(self.doors[job], PATIENCE))

    def knock(self, job, client=None, header=None):
        client = client or self.connect(job)
        client.sendall(f"GET / HTTP/1.1\r\nHost: a\r\nX-Job-Type: {header or job}\r\n\r\n".encode())
        return client

    def send(self, job, client=None, header=None):
        return self.outcome([self.knock(job, client, header)])

    def outcome(self, clients):
        """The next request to reach a server (with the first client), or client to be refused."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            job = self.step(clients, 1)
            if job:
                return job
        raise AssertionError("the job was neither served nor refused")

    def step(self, clients, patience):
        """Accept connections and answer health checks. Gives a job's outcome, if one has come."""
        listeners = {each: server for server, each in self.listening.items()}
        for ready in select.select([*listeners, *self.accepted, *clients], [], [], patience)[0]:
            if ready in clients:
                return Job(None, ready, reply=received(ready))
            if ready in listeners:
                with suppress(BlockingIOError, ConnectionError):
                    self.accepted[self.stack.enter_context(ready.accept()[0])] = listeners[ready]
                continue
            server = self.accepted.pop(ready)
            request = received(ready)
            if request and server not in self.broken:
                if not request.startswith(b"OPTIONS"):
                    return Job(server, clients[0], ready, request=request)
                with suppress(ConnectionError):
                    ready.sendall(b"HTTP/1.0 404 Not Found\r\n\r\n")  # as many a sound server does
            ready.close()
        return None

    def finish(self, job):
        """End a job at its server. The client stays connected."""
        job.served.sendall(REPLY)
        job.served.close()
        job.client.settimeout(PATIENCE)
        assert received(job.client).startswith(b"HTTP/1.1 200")


@pytest.fixture
def haproxy_program():
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    return shutil.which("haproxy", path=path) or pytest.skip("haproxy is not installed")


@pytest.fixture
def balancer(haproxy_program):
    """Starts HAProxy for a farm, a policy and a mode, and stops it after the test."""
    with ExitStack() as stack:
        yield lambda *given, **named: Balancer(stack, haproxy_program, *given, **named)
