"""HAProxy on loopback, in front of servers that sleep through their jobs and time themselves."""

import asyncio
import heapq
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import rmab_farm as rf

PROGRAM = shutil.which("haproxy", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
REPLY = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"


class Outcome(NamedTuple):
    jobs: pl.DataFrame  # at the times when they were sent, which a busy machine makes later
    energy: float  # from the first arrival to the last
    refused: int
    p99: float  # of the jobs that were served


class Server:
    """Processor sharing, as in the model: n jobs each get μ(n)/n. A request's path is its size."""

    def __init__(self, group):
        self.group = group
        self.work = 0.0  # done on a job that had been here all along
        self.jobs = []  # a heap of their connections, by the `work` at which each ends
        self.changes = [(time.monotonic(), 0)]  # when the number of jobs changed, and to what
        self.alarm = None

    async def accept(self, reader, writer):
        with suppress(EOFError, ConnectionError, asyncio.CancelledError), closing(writer):
            while True:
                method, path, *_ = (await reader.readuntil(b"\r\n\r\n")).split()
                if method == b"OPTIONS":  # a health check
                    writer.write(REPLY)
                else:
                    self.update(writer, float(path[1:]))

    def update(self, writer=None, size=None):
        """End the jobs that are done, and take a new one if it is given."""
        now = time.monotonic()
        if self.jobs:
            self.work += (now - self.changes[-1][0]) * self.rate_of_a_job()
            self.alarm.cancel()
        if writer:
            heapq.heappush(self.jobs, (self.work + size, id(writer), writer))
        while self.jobs and self.jobs[0][0] <= self.work + 1e-9:
            heapq.heappop(self.jobs)[2].write(REPLY)
        self.changes.append((now, len(self.jobs)))
        if self.jobs:
            wait = (self.jobs[0][0] - self.work) / self.rate_of_a_job()
            self.alarm = asyncio.get_running_loop().call_later(wait, self.update)

    def rate_of_a_job(self):
        return float(self.group.rates[min(len(self.jobs), self.group.buffer)]) / len(self.jobs)

    def energy(self, start, end):
        times, jobs = zip(*self.changes, strict=True)
        lengths = np.diff(np.clip([*times, end], start, end))
        return lengths @ self.group.powers[np.minimum(jobs, self.group.buffer)]


def slowed(farm, factor):
    """The farm with jobs that take `factor` times as long and come as much more seldom."""
    groups = [replace(group, service_rate=group.rates[1:] / factor) for group in farm.groups]
    return rf.Farm(groups, farm.jobs, farm.name).with_rates(1 / factor)


def poisson_jobs(farm, seconds, seed):
    """Arrivals at the farm's rates. Their sizes are the exponential's quantiles, shuffled."""
    rng = np.random.default_rng(seed)
    total = farm.arrival_rates.sum()
    count = round(total * seconds)
    times = np.sort(rng.uniform(0, seconds, count))
    names = rng.choice([job.name for job in farm.jobs], count, p=farm.arrival_rates / total)
    sizes = rng.permutation(-np.log((np.arange(count) + 0.5) / count))
    return pl.DataFrame({"time": times - times[0], "job": names, "size": sizes})


def play(farm, configure, jobs, instances=1):
    """Send `jobs` in real time, each to any instance. `configure(addresses, port)` is its file."""
    return asyncio.run(_play(farm, configure, jobs, instances))


async def _play(farm, configure, jobs, instances):
    with ExitStack() as stack:
        # Start the servers, and then the balancers.
        servers = [Server(group) for group in farm.groups for _ in range(group.servers)]
        addresses = {group.name: [] for group in farm.groups}
        for server in servers:
            listener = await asyncio.start_server(server.accept, "127.0.0.1", 0, backlog=1000)
            stack.callback(listener.close)
            addresses[server.group.name].append(f"127.0.0.1:{listener.sockets[0].getsockname()[1]}")
        ports = [stack.enter_context(running(configure, addresses)).port for _ in range(instances)]

        # Send each job at its time, and wait for them all.
        chosen = np.random.default_rng(0).choice(ports, jobs.height).tolist()
        start = time.monotonic()
        sent = []
        moments = []
        for port, (moment, job, size) in zip(chosen, jobs.iter_rows(), strict=True):
            if start + moment > time.monotonic():
                await asyncio.sleep(start + moment - time.monotonic())
            moments.append(time.monotonic())
            sent.append(asyncio.create_task(_response_time(port, job, size)))
        times = await asyncio.wait_for(asyncio.gather(*sent), 120)

    energy = sum(server.energy(moments[0], moments[-1]) for server in servers)
    served = [each for each in times if each is not None]
    as_sent = jobs.with_columns(time=np.array(moments) - moments[0])
    return Outcome(as_sent, energy, len(times) - len(served), np.quantile(served, 0.99))


async def _response_time(port, job, size):
    """None if the job was refused."""
    start = time.monotonic()
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with closing(writer):
        writer.write(request(job, size))
        return time.monotonic() - start if b" 200 " in await reader.readline() else None


def request(job, size=0):
    return f"GET /{size} HTTP/1.1\r\nHost: a\r\nX-Job-Type: {job}\r\n\r\n".encode()


class Running(NamedTuple):
    port: int
    process: subprocess.Popen
    log: Path


@contextmanager
def running(configure, addresses):
    """HAProxy on the file that `configure(addresses, port)` gives."""
    if not PROGRAM:
        sys.exit("haproxy is not installed")
    with ExitStack() as stack:
        door = stack.enter_context(socket.socket())  # keeps the port ours; HAProxy shares it
        door.bind(("127.0.0.1", 0))
        door.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        port = door.getsockname()[1]
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "haproxy.cfg").write_text(configure(addresses, port), "utf-8")
        log = stack.enter_context((folder / "jobs.log").open("wb"))
        arguments = [PROGRAM, "-db", "-f", folder / "haproxy.cfg"]
        process = stack.enter_context(subprocess.Popen(arguments, stdout=log))
        stack.callback(process.kill)
        while not _listens(port):
            if process.poll() is not None:
                sys.exit("haproxy did not start")
            time.sleep(0.05)
        yield Running(port, process, folder / "jobs.log")


def _listens(port):
    with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


def exported(farm, policy, instances=1, threads=None):
    """A function that gives the export. `threads` overrides its own number."""

    def configure(addresses, port):
        text = rf.deploy.haproxy(
            farm, policy, addresses=addresses, listen=port, mode="http", instances=instances
        ).text
        return f"{text}\nglobal\n    nbthread {threads}\n" if threads else text

    return configure
