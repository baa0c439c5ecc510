"""What HAProxy reads: a configuration's sections, and commands for its runtime API.

There is a frontend for each listener and a backend for each group. A name from the user appears
only cleaned to an identifier, escaped, or as its `repr` in a comment, so none can add a directive.
"""

import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from urllib.parse import quote

from rmab_farm.deploy import rule_lists
from rmab_farm.deploy.rule_lists import Rule
from rmab_farm.farm.model import Farm
from rmab_farm.files.addresses import Address
from rmab_farm.policy.ranks import Policy

HEADER = "X-Job-Type"

_DEFAULTS = """\
defaults
    timeout connect 5s
    # A job may be silent for as long as it runs. TCP keep-alive finds the peers that have gone.
    timeout server 24d
    option tcpka
    # A server goes on with a job whose client has left, so the job keeps its slot.
    no option abortonclose
    # A job that cannot connect tries another server of its group.
    retries 3
    option redispatch 1
    # Only such a retry, or a job whose slot another thread took first, can find its group full.
    timeout queue 1s
"""
# Each log-format is HAProxy's usual one, with the job type in place of the frontend.
_MODE_DEFAULTS = {
    "tcp": """\
    # A job is a connection. Free its slot soon after the server closes, even if the client stays.
    mode tcp
    timeout client 24d
    timeout client-fin 1s
    # A failed connection marks its server down at once.
    default-server check inter 1s fall 2 rise 2 observe layer4 error-limit 1 on-error mark-down
    log-format "%ci:%cp [%t] %[var(txn.job)] %b/%s %Tw/%Tc/%Tt %B %ts %ac/%fc/%bc/%sc/%rc %sq/%bq"\
""",
    "http": """\
    # A job is a request. Connections are kept on both sides, and each request is routed afresh.
    mode http
    http-reuse safe
    option forwardfor
    timeout http-keep-alive 30s
    # A request takes no slot until its body, or a full buffer of it, has come.
    option http-buffer-request
    timeout http-request 30s
    # A client that stops reading its response loses its slot. An upgraded connection may be silent.
    timeout client 30s
    timeout tunnel 24d
    # A server must answer OPTIONS / with no error of its own. A busy one may take its time.
    option httpchk
    http-check expect status 200-499,501
    timeout check 30s
    # Five failed jobs in a row mark it down at once.
    default-server check inter 1s fall 2 rise 2 observe layer7 error-limit 5 on-error mark-down
    log-format "%ci:%cp [%tr] %[var(txn.job)] %b/%s %TR/%Tw/%Tc/%Tr/%Ta %ST %B %CC %CS %tsc \
%ac/%fc/%bc/%sc/%rc %sq/%bq %{+Q}r"\
""",
}
_LEGEND = (
    "A job takes the first use_backend whose conditions all hold, and is refused if none does. "
    "Server sN has label N."
)
_ROOM_LEGEND = (
    "GROUP_room is a group's free slots, scaled up to the whole group while servers are down or "
    "drained."
)
_WEIGHTS_LEGEND = (
    "GROUP_next is 1 + the mean jobs on a group's servers in service, rounded down. A job takes "
    "the group where that, times the inverse of the group's weight, is least."
)
_SCAN_LEGEND = (
    "GROUP_held has UP:JOBS for each server, so 1:2/0:0 is one in service with two jobs and one "
    "out of service; -m dir looks for any such entry. GROUP_join is the jobs on the chosen server."
)
_DEFAULT_BUFFER = 16_384  # bytes; HAProxy cuts a longer variable short
_MOST_PATTERNS = 40  # a line may have 64 words


class Sections:
    """Writes one policy for one farm, as one of `instances` runs it. `mode` is "tcp" or "http"."""

    def __init__(self, farm: Farm, policy: Policy, mode: str, instances: int) -> None:
        at_random = policy.ties == "random"
        self.derandomised = at_random and rule_lists.prefers_short_queues(farm, policy)
        if self.derandomised:
            policy = replace(policy, ties="queue")
        self.farm, self.policy = rule_lists.instance_share(farm, policy, instances)
        self.mode = mode
        self.instances = instances
        self.backends = _backends(farm)
        self.labels = _labels(farm)
        self.job_positions = {job.name: j for j, job in enumerate(farm.jobs)}

        # A policy is written either by weights or by lists of rules.
        self.factors = rule_lists.job_factors(farm, policy)
        self.by_job = {} if self.factors else rule_lists.job_rules(self.farm, self.policy)
        self.scanned = {k for rules in self.by_job.values() for k in rules.scanned}

    def differences(self) -> tuple[str, ...]:
        """Where HAProxy will not do just what `Dispatcher` does."""
        found = []
        if self.factors:
            found.append(
                "HAProxy ranks a group by the mean of its servers' jobs, not by its emptiest "
                "server, and then takes the group's shortest queue."
            )
        if self.derandomised:
            found.append(
                "The policy breaks ties at random, and HAProxy takes the first group that ties. "
                "That can change the energy and each job type's blocking. To measure it, save the "
                'policy with ties = "queue", and run `compare` on both.'
            )
        unscanned = (k for k in range(len(self.backends)) if k not in self.scanned)
        if not found and any(self._balance(k) == "leastconn" for k in unscanned):
            found.append(
                "Of a group's equally short queues, HAProxy may take another than the lowest "
                "label. Those servers are alike, so this changes no job's group, energy or delay."
            )
        if self.instances > 1:
            found.append(
                f"This file is for each of {self.instances} instances, which must get equal shares "
                "of every job type. Each has its own part of every buffer, and may refuse a job "
                "while another has room."
            )
        return tuple(found)

    def steps(self, jobs: list[str]) -> int:
        """The most rules and servers that a listener of these job types reads for one job."""
        lines = list(self._routing(jobs))
        return len(lines) + sum(line.count("srv_conn") for line in lines)

    def text(
        self,
        listeners: dict[Address, list[str]],
        servers: list[list[Address]],
        stats_socket: str | None,
    ) -> str:
        """The whole file."""
        sections = [
            "\n".join(self._preface()),
            _section(self._global(stats_socket)),
            _DEFAULTS + _MODE_DEFAULTS[self.mode],
            *(_section(self._frontend(address, jobs)) for address, jobs in listeners.items()),
            *(_section(self._backend(k, addresses)) for k, addresses in enumerate(servers)),
            "# It has no server, so a job is refused at once.\nbackend no_room",
        ]
        if self.scanned:
            sections.append("\n".join(self._trackers(servers)))
        return "\n\n".join(sections) + "\n"

    def _preface(self) -> Iterator[str]:
        paragraphs = [
            f"Policy {self.policy.name!r} on farm {self.farm.name!r}, from rmab-farm export.",
            _LEGEND,
            _WEIGHTS_LEGEND if self.factors else _ROOM_LEGEND,
        ]
        if self.scanned:
            paragraphs.append(_SCAN_LEGEND)
        paragraphs += [f"Difference: {each}" for each in self.differences()]
        for paragraph in paragraphs:
            for line in textwrap.wrap(paragraph, 98):
                yield f"# {line}"

    def _global(self, stats_socket: str | None) -> Iterator[str]:
        files = int(self.farm.servers @ (2 * self.farm.buffers + 1))  # two a job, one a check
        files += 100  # listeners, jobs being refused, and HAProxy's own
        yield "global"
        yield f"# No maxconn, so HAProxy takes all that `ulimit -Hn` allows. A full farm: {files}."
        if stats_socket is not None:
            yield f"stats socket unix@{_escaped(stats_socket)} mode 600 level admin"
        if self.scanned:
            yield "# Rules name single servers, so two threads would pick the same one."
            yield "nbthread 1"
            groups = (self.farm.groups[k] for k in self.scanned)
            longest = max(group.servers * len(f"1:{group.buffer}/") + 1 for group in groups)
            if longest > _DEFAULT_BUFFER:
                yield f"tune.bufsize {longest}  # for GROUP_held"

    def _frontend(self, address: Address, jobs: list[str]) -> Iterator[str]:
        shared = len(jobs) > 1
        name = self._job_id(jobs[0])
        yield f"frontend {name}_and_others" if shared else f"frontend {name}"
        yield f"bind {address}"

        # Find the job type.
        if shared:
            for job in jobs:
                named = f"{{ req.fhdr({HEADER}) -m str -- {_escaped(job)} }}"
                yield self._set("job", f"str({self._logged(job)}) if {named}")
                yield f"acl {self._job_id(job)} var(txn.job) -m str {self._logged(job)}"
            yield "http-request deny deny_status 400 unless { var(txn.job) -m found }"
        else:
            yield self._set("job", f"str({self._logged(jobs[0])})")

        yield "# Log each job, and nothing else: what does not get this far has a lower level."
        yield "log stdout format raw local0 notice"
        yield self._action("set-log-level notice")
        yield from self._routing(jobs)
        yield "default_backend no_room"

    def _routing(self, jobs: list[str]) -> Iterator[str]:
        # At a shared listener, a job type's own lines test for it first.
        is_job = {job: [self._job_id(job)] if len(jobs) > 1 else [] for job in jobs}
        return self._by_weights(is_job) if self.factors else self._by_rules(is_job)

    def _by_weights(self, is_job: dict[str, list[str]]) -> Iterator[str]:
        # Measure each group that has room: 1 + ⌊mean jobs⌋ is B − (free − 1) // up.
        for k in sorted({k for job in is_job for k in self.factors[job]}):
            name = self.backends[k]
            free = f"var(txn.{name}_free)"
            after = f"{free},sub(1),div(txn.{name}_up),neg,add({self.farm.groups[k].buffer})"
            yield self._set(f"{name}_up", f"nbsrv({name})")
            yield self._set(f"{name}_free", f"be_conn_free({name})")
            yield self._set(f"{name}_next", f"{after} if {{ {free} -m int gt 0 }}")

        # Find the least rank, and then the first group that has it.
        choices = []
        for job in is_job:
            choices.append(f"# Job type {job!r}")
            for k, factor in self.factors[job].items():
                name = self.backends[k]
                rank = f"var(txn.{name}_next),mul({factor})"
                is_least = f"{{ {rank},sub(txn.least) -m int eq 0 }}"
                yield _when(self._set("least,ifgt", rank), *is_job[job])
                choices.append(_when(f"use_backend {name}", *is_job[job], is_least))
        yield from choices

    def _by_rules(self, is_job: dict[str, list[str]]) -> Iterator[str]:
        rules = [rule for job in is_job for rule in self.by_job[job].rules]
        within = [
            (job, rule)
            for job in is_job
            for k, steps in self.by_job[job].within.items()
            if k in self.scanned
            for rule in reversed(steps)  # the last to set a variable wins
        ]

        # Measure each group once.
        reserved = {rule.group for rule in rules if rule.reserve}
        reserved |= {rule.group for _, rule in within if rule.reserve}
        for k in sorted({rule.group for rule in rules}):
            yield from self._measurements(k, k in reserved)

        # Note which server the job would join in each scanned group.
        for job, rule in within:
            variable = f"{self.backends[rule.group]}_join"
            for test in self._conditions(rule):
                yield _when(self._set(variable, f"int({max(rule.held)})"), *is_job[job], test)

        # Choose the group.
        for job in is_job:
            yield f"# Job type {job!r}"
            for rule in self.by_job[job].rules:
                for test in self._conditions(rule):
                    yield _when(f"use_backend {self.backends[rule.group]}", *is_job[job], test)

    def _measurements(self, k: int, reserved: bool) -> Iterator[str]:
        name = self.backends[k]
        group = self.farm.groups[k]
        if reserved:
            # With every server in service, the backend's one counter tells the free slots.
            room = f"be_conn({name}),neg,add({group.servers * group.buffer})"
            yield self._set(f"{name}_room", f"{room} if {{ nbsrv({name}) eq {group.servers} }}")
        if reserved and group.servers > 1:
            # Otherwise it would count the jobs that still drain, so the servers are added up.
            # free > ⌈reserve·up/R⌉ is the same as (free − 1)·R // up + 1 > reserve.
            some_up = f"{{ nbsrv({name}) 1:{group.servers - 1} }}"
            room = f"be_conn_free({name}),sub(1),mul({group.servers}),div(txn.{name}_up),add(1)"
            yield self._set(f"{name}_up", f"nbsrv({name}) if {some_up}")
            yield self._set(f"{name}_room", f"{room} if {some_up}")
        if k in self.scanned:
            entries = (f"%[nbsrv(up{n})]:%[srv_conn({name}/s{n})]" for n in self.labels[k])
            yield self._action(f"set-var-fmt(txn.{name}_held) {'/'.join(entries)}")

    def _conditions(self, rule: Rule) -> Iterator[str]:
        """A rule holds if any of these does. There is one, unless it would be too long."""
        name = self.backends[rule.group]
        room = [f"{{ var(txn.{name}_room) -m int gt {rule.reserve} }}"] if rule.reserve else []
        if len(rule.held) == self.farm.groups[rule.group].buffer:
            yield room[0] if room else f"{{ be_conn_free({name}) gt 0 }}"
            return
        held = [f"1:{jobs}" for jobs in sorted(rule.held)]
        for at in range(0, len(held), _MOST_PATTERNS):
            patterns = " ".join(held[at : at + _MOST_PATTERNS])
            yield " ".join([*room, f"{{ var(txn.{name}_held) -m dir {patterns} }}"])

    def _backend(self, k: int, addresses: list[Address]) -> Iterator[str]:
        name = self.backends[k]
        group = self.farm.groups[k]
        yield f"# Group {group.name!r}\nbackend {name}"
        yield f"balance {self._balance(k)}"
        for n, address in zip(self.labels[k], addresses, strict=True):
            yield f"server s{n} {address} maxconn {group.buffer}"
        if k in self.scanned:
            # Under ties by label no rank falls, so an emptier server is as good.
            comparison = "eq" if self.policy.ties == "queue" else "le"
            for n in self.labels[k]:
                fits = f"srv_conn(s{n}),sub(txn.{name}_join) -m int {comparison} 0"
                yield f"use-server s{n} if {{ {fits} }} {{ nbsrv(up{n}) gt 0 }}"

    def _trackers(self, servers: list[list[Address]]) -> Iterator[str]:
        yield "# These take no jobs. They tell whether one server is in service, since srv_is_up"
        yield "# would count a drained one."
        yield "defaults\n    timeout connect 5s\n    timeout server 5s"
        for k in sorted(self.scanned):
            for n, address in zip(self.labels[k], servers[k], strict=True):
                yield f"backend up{n}\n    server t {address} track {self.backends[k]}/s{n}"

    def _balance(self, k: int) -> str:
        group = self.farm.groups[k]
        # Under `first`, instances with one slot each would all fill the same servers.
        queues_differ = group.servers > 1 and (group.buffer > 1 or self.instances > 1)
        by_queue = self.factors or self.policy.ties == "queue"
        return "leastconn" if by_queue and queues_differ else "first"

    def _job_id(self, job: str) -> str:
        return _identifier(f"j{self.job_positions[job]}", job)

    def _logged(self, job: str) -> str:
        """One word from which `read_trace` gets the job type's whole name back."""
        return f"j{self.job_positions[job]}_{quote(job, safe='')}"

    def _set(self, variable: str, value: str) -> str:
        return self._action(f"set-var(txn.{variable}) {value}")

    def _action(self, action: str) -> str:
        return f"http-request {action}" if self.mode == "http" else f"tcp-request content {action}"


def runtime_commands(farm: Farm, on: Mapping[str, int]) -> list[str]:
    """Lines for the stats socket that leave the first `on[group]` servers of each group in service.

    The rest are drained: they finish their jobs and get no more. Servers are restored first, so
    that the farm is never short in between.
    """
    restore = []
    drain = []
    for group, backend, labels in zip(farm.groups, _backends(farm), _labels(farm), strict=True):
        restore += [f"set server {backend}/s{n} state ready" for n in labels[: on[group.name]]]
        drain += [f"set server {backend}/s{n} state drain" for n in labels[on[group.name] :]]
    return ["prompt", *restore, *drain, "quit"]  # without a prompt, HAProxy need read only one line


def _backends(farm: Farm) -> list[str]:
    return [_identifier(f"g{k}", group.name) for k, group in enumerate(farm.groups)]


def _labels(farm: Farm) -> list[range]:
    """The labels of each group's servers."""
    ends = farm.servers.cumsum().tolist()
    return [range(end - group.servers, end) for group, end in zip(farm.groups, ends, strict=True)]


def _section(lines: Iterator[str]) -> str:
    return "\n    ".join(lines)


def _when(directive: str, *conditions: str) -> str:
    return f"{directive} if {' '.join(conditions)}" if conditions else directive


def _identifier(prefix: str, name: str) -> str:
    """The prefix keeps apart two names that are the same once cleaned."""
    return "_".join([prefix, *re.findall("[A-Za-z0-9]+", name[:40])])


def _escaped(text: str) -> str:
    """One word of the configuration, whatever the text holds."""
    return re.sub(rb"[^\w./-]", lambda byte: rb"\x%02x" % ord(byte[0]), text.encode()).decode()
