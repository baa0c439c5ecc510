"""The text of an HAProxy configuration: a frontend for each listener, a backend for each group.

A name from the user appears only cleaned to an identifier, escaped in a match, or as its `repr` in
a comment, so none can add a directive.
"""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

from rmab_farm.deploy.listeners import HEADER
from rmab_farm.deploy.rule_lists import Rule, job_rules, prefers_short_queues
from rmab_farm.farm.model import Farm
from rmab_farm.files.addresses import Address
from rmab_farm.policy.ranks import Policy

_SETTINGS = """\
global
    # With one thread, no job can take a slot between another job's rules and its connection.
    nbthread 1{tuning}
    # No maxconn, so HAProxy takes all that `ulimit -Hn` allows. This farm needs {files}.

defaults
    mode {mode}
    timeout connect 5s
    # A job may be silent for as long as it runs. TCP keep-alive finds the peers that have gone.
    timeout client 24d
    timeout server 24d
    option tcpka
    # A failed connection marks its server down at once, and the job tries another of the group.
    default-server check inter 1s fall 2 rise 2 observe layer4 error-limit 1 on-error mark-down
    retries 3
    option redispatch 1
    # Only such a retry can find its group full. It is then refused too.
    timeout queue 1ms
"""
_MODE_SETTINGS = {
    "tcp": """\
    # A job is a connection. Free its slot soon after the server closes, even if the client stays.
    timeout client-fin 1s""",
    "http": """\
    # A job is a request. Clients may keep their connection, and each request is routed afresh.
    option http-server-close
    timeout http-request 30s
    timeout http-keep-alive 30s""",
}
_LEGEND = (
    "A job takes the first use_backend whose conditions all hold, and is refused if none does.",
    "GROUP_room is a group's free slots, scaled up to the whole group while servers are down.",
    "GROUP_held has UP:JOBS for each server, so 1:2/0:0 is one that is up with two jobs and one "
    "that is down; -m dir looks for any such entry. GROUP_join is the jobs on the chosen server.",
    "Server sN has label N.",
)
_DEFAULT_BUFFER = 16_384  # bytes; HAProxy cuts a longer variable short
_MOST_PATTERNS = 40  # a line may have 64 words


class Sections:
    """Writes one policy for one farm. `mode` is "tcp" or "http"."""

    def __init__(self, farm: Farm, policy: Policy, mode: str) -> None:
        self.derandomised = policy.ties == "random" and prefers_short_queues(farm, policy)
        if self.derandomised:
            policy = replace(policy, ties="queue")
        self.farm, self.policy, self.mode = farm, policy, mode
        self.by_job = job_rules(farm, policy)
        self.backends = [_identifier("g", k, group.name) for k, group in enumerate(farm.groups)]
        self.job_ids = {job: _identifier("j", j, job) for j, job in enumerate(self.by_job)}
        self.first = [0, *accumulate(farm.servers.tolist())]
        # A group's totals do not tell its queue lengths, so these have their servers read in turn.
        self.scanned: set[int] = set()
        for rules, _, uneven in self.by_job.values():
            self.scanned |= uneven | {rule.group for rule in rules if self._asks_queue(rule)}

    def differences(self) -> tuple[str, ...]:
        """Where HAProxy will not do just what `Dispatcher` does."""
        if self.derandomised:
            return (
                "The policy breaks ties at random, and HAProxy takes the first group that ties. "
                "That can change the energy and each job type's blocking. To measure it, save the "
                'policy with ties = "queue", and run `compare` on both.',
            )
        if all(k in self.scanned or self._balance(k) == "first" for k in range(len(self.backends))):
            return ()
        return (
            "Of a group's equally short queues, HAProxy may take another than the lowest label. "
            "Those servers are alike, so this changes no job's group, energy or delay.",
        )

    def text(self, listeners: dict[Address, list[str]], servers: list[list[Address]]) -> str:
        """The whole file."""
        about = [f"Policy {self.policy.name!r} on farm {self.farm.name!r}, from rmab-farm export."]
        about += [*_LEGEND, *(f"Difference: {each}" for each in self.differences())]
        files = int(self.farm.servers @ (2 * self.farm.buffers + 1))  # two a job, one a check
        files += 100  # listeners, jobs being refused, and HAProxy's own
        groups = (self.farm.groups[k] for k in self.scanned)
        longest = max((g.servers * len(f"1:{g.buffer}/") + 1 for g in groups), default=0)
        tuning = f"\n    tune.bufsize {longest}  # for GROUP_held" * (longest > _DEFAULT_BUFFER)
        sections = [
            "\n".join(f"# {line}" for each in about for line in textwrap.wrap(each, 98)),
            _SETTINGS.format(mode=self.mode, files=files, tuning=tuning)
            + _MODE_SETTINGS[self.mode],
            *("\n    ".join(self._frontend(*listener)) for listener in listeners.items()),
            *("\n    ".join(self._backend(*group)) for group in enumerate(servers)),
            "# It has no server, so a job is refused at once.\nbackend no_room",
        ]
        return "\n\n".join(sections) + "\n"

    def _frontend(self, address: Address, jobs: list[str]) -> Iterator[str]:
        shared = len(jobs) > 1
        yield f"frontend {self.job_ids[jobs[0]]}{'_and_others' * shared}"
        yield f"bind {address}"
        if shared:
            for job in jobs:
                yield f"acl {self.job_ids[job]} req.fhdr({HEADER}) -m str -- {_escaped(job)}"
                yield f"acl known req.fhdr({HEADER}) -m str -- {_escaped(job)}"
            yield "http-request deny deny_status 400 unless known"
        rules = [rule for job in jobs for rule in self.by_job[job].rules]
        within = [
            (job, rule)
            for job in jobs
            for k, steps in self.by_job[job].within.items()
            if k in self.scanned
            for rule in reversed(steps)  # the last to set a variable wins
        ]
        reserved = {rule.group for rule in (*rules, *(rule for _, rule in within)) if rule.reserve}
        for k in sorted({rule.group for rule in rules}):
            yield from self._measurements(k, k in reserved)
        for job, rule in within:
            for test in self._conditions(rule, job, shared):
                yield self._set(
                    f"{self.backends[rule.group]}_join", f"int({max(rule.held)}) {test}"
                )
        for job in jobs:
            yield f"# Job type {job!r}"
            for rule in self.by_job[job].rules:
                for test in self._conditions(rule, job, shared):
                    yield f"use_backend {self.backends[rule.group]} {test}"
        yield "default_backend no_room"

    def _measurements(self, k: int, reserved: bool) -> Iterator[str]:
        name, servers = self.backends[k], self.farm.groups[k].servers
        if reserved:
            # free > ⌈reserve·up/R⌉ is the same as (free − 1)·R // up + 1 > reserve.
            room = f"be_conn_free({name}),sub(1),mul({servers}),div(txn.{name}_up),add(1)"
            yield self._set(f"{name}_up", f"nbsrv({name})")
            yield self._set(f"{name}_room", f"{room} if {{ nbsrv({name}) gt 0 }}")
        if k in self.scanned:
            each = (f"{name}/s{label}" for label in range(self.first[k], self.first[k + 1]))
            held = "/".join(f"%[srv_is_up({server})]:%[srv_conn({server})]" for server in each)
            yield self._set(f"{name}_held", held, "set-var-fmt")

    def _backend(self, k: int, servers: list[Address]) -> Iterator[str]:
        name, group = self.backends[k], self.farm.groups[k]
        yield f"# Group {group.name!r}\nbackend {name}"
        yield f"balance {self._balance(k)}"
        for label, address in enumerate(servers, self.first[k]):
            yield f"server s{label} {address} maxconn {group.buffer}"
        if k in self.scanned:
            # Under ties by label no rank falls, so an emptier server is as good.
            fits = f"sub(txn.{name}_join) -m int {'eq' if self.policy.ties == 'queue' else 'le'} 0"
            for label in range(self.first[k], self.first[k + 1]):
                yield f"use-server s{label} if {{ srv_conn(s{label}),{fits} }}"

    def _balance(self, k: int) -> str:
        group = self.farm.groups[k]
        queues_differ = min(group.servers, group.buffer) > 1
        return "leastconn" if self.policy.ties == "queue" and queues_differ else "first"

    def _asks_queue(self, rule: Rule) -> bool:
        return len(rule.held) < self.farm.groups[rule.group].buffer

    def _conditions(self, rule: Rule, job: str, shared: bool) -> Iterator[str]:
        """A rule holds if any of these does. There is one, unless it would be too long."""
        name, start = self.backends[rule.group], f"if {self.job_ids[job]}" if shared else "if"
        if rule.reserve:
            start += f" {{ var(txn.{name}_room) -m int gt {rule.reserve} }}"
        if not self._asks_queue(rule):
            yield start if rule.reserve else f"{start} {{ be_conn_free({name}) gt 0 }}"
            return
        held = [f"1:{jobs}" for jobs in sorted(rule.held)]
        for at in range(0, len(held), _MOST_PATTERNS):
            patterns = " ".join(held[at : at + _MOST_PATTERNS])
            yield f"{start} {{ var(txn.{name}_held) -m dir {patterns} }}"

    def _set(self, variable: str, value: str, action: str = "set-var") -> str:
        stage = "http-request" if self.mode == "http" else "tcp-request content"
        return f"{stage} {action}(txn.{variable}) {value}"


def _identifier(kind: str, position: int, name: str) -> str:
    """The position keeps apart two names that are the same once cleaned."""
    return "_".join([f"{kind}{position}", *re.findall("[A-Za-z0-9]+", name[:40])])


def _escaped(name: str) -> str:
    """One word of the configuration, whatever the name holds."""
    return re.sub(rb"[^\w.-]", lambda byte: rb"\x%02x" % ord(byte[0]), name.encode()).decode()
