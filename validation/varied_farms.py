"""Seeded farms of many shapes, on which to judge a policy or a plan."""

import numpy as np

import rmab_farm as rf

BUFFERS = (1, 1, 2, 2, 3, 4, 4, 8, 10, 16, 32, 64)


def varied_farm(seed, *, load=None, curves=None, sizes=False):
    """A farm of 1 to 12 groups, 20 to 300 servers and 1 to 6 job types, named "varied-SEED".

    `load` is the work that arrives over the capacity open to any job, by default from 0.05 to
    1.5. The types share it unevenly, so one may be overloaded while the farm is not. `curves`
    says whether groups may have load curves; by default those of one farm in four may. `sizes`
    makes a job from 0.3 to 3 units of work. None of the three changes what else is drawn.
    """
    shape, extras = np.random.default_rng(seed).spawn(2)
    drawn_load = shape.uniform(0.05, 1.5)
    drawn_curves = shape.random() < 0.25
    load = drawn_load if load is None else load
    curves = drawn_curves if curves is None else curves

    servers = _servers(shape)
    rates = shape.uniform(1, shape.choice([2, 3, 10]), len(servers))
    costs = _costs(shape, len(servers))
    # With no idle power, a farm whose jobs cost nothing would have no finite efficiency.
    idle_share = shape.choice([0, 0.1, 0.3, 1] if costs.all() else [0.1, 0.3, 1])
    idle = idle_share * shape.uniform(0.5, 1.5, len(servers)) * rates * np.maximum(costs, 1)
    buffers = shape.choice(BUFFERS, 1 if shape.random() < 0.3 else len(servers))
    groups = []
    for k, buffer in enumerate(np.broadcast_to(buffers, len(servers))):
        rate, power = _curve(extras, buffer) if curves and extras.random() < 0.7 else (1, 1)
        busy = idle[k] + power * costs[k] * rates[k]
        groups.append(rf.ServerGroup(f"g{k}", servers[k], rate * rates[k], busy, idle[k], buffer))
    return rf.Farm(groups, _jobs(shape, groups, load, sizes), f"varied-{seed}")


def _servers(rng):
    """Uneven groups, often with one of a single server."""
    groups = rng.integers(1, 13)
    total = round(20 * 15 ** rng.random())
    shares = rng.dirichlet(np.full(groups, rng.choice([0.7, 3])))
    if groups > 1 and rng.random() < 0.3:
        shares[rng.integers(groups)] = 0
    return 1 + rng.multinomial(total - groups, shares / shares.sum())


def _costs(rng, groups):
    """Energy per job, spread narrowly or widely. Some farms have ties, or a group at zero."""
    costs = rng.choice([1.5, 3, 10]) ** rng.random(groups)
    if rng.random() < 0.25:
        costs = rng.choice(costs[: (groups + 1) // 2], groups)
    if rng.random() < 0.1:
        costs[rng.integers(groups)] = 0
    return costs


def _curve(rng, buffer):
    """Rate and power above idle by jobs held, as shares of a full server's."""
    cores = rng.integers(1, buffer + 1) if rng.random() < 0.5 else buffer
    used = np.minimum(np.arange(1, buffer + 1), cores) / cores
    rate = used ** rng.choice([1, rng.uniform(0.4, 1)])
    first_job = rng.uniform(0, 0.4)
    return rate, first_job + (1 - first_job) * rate ** rng.uniform(0.6, 2.5)


def _jobs(rng, groups, load, sizes):
    """Types with random reach. In one farm in three, the last brings few jobs."""
    count = rng.integers(1, 7)
    reaches = [rng.permutation(len(groups))[: rng.integers(len(groups)) + 1] for _ in range(count)]
    capacities = np.array([group.servers * group.rates[-1] for group in groups])
    shares = np.array([capacities[reach].sum() for reach in reaches]) * rng.uniform(0.3, 1, count)
    if rng.random() < 1 / 3:
        shares[-1] *= rng.uniform(0.02, 0.2)
    offered = load * capacities[np.unique(np.concatenate(reaches))].sum() * shares / shares.sum()
    jobs = []
    for j, reach in enumerate(reaches):
        names = [groups[k].name for k in reach]
        work = 0.3 * 10 ** rng.random(len(reach)) if sizes else np.ones(len(reach))
        size = work.mean()
        speed = dict(zip(names, size / work, strict=True)) if sizes else None
        jobs.append(rf.JobType(f"j{j}", offered[j] / size, names, size, speed))
    return jobs
