"""PAS with lowest-label ties on other simulators, for two-mode farms and exponential sizes.

Each module has `run(farm, warm_up, duration, seed)`, which returns the efficiency after the
warm-up, the events in all, and the CPU seconds that they took without setting up.

The models are written for speed. A server is one scheduled event, not a process, and the lowest
open label is found without a scan. With exponential sizes the discipline changes no figure, so a
server takes its jobs in turn and no event is ever cancelled.
"""


def preferences(farm):
    """For each job type, the positions of its groups from the least energy per job."""
    cost = [(each.busy_power - each.idle_power) / each.service_rate for each in farm.groups]
    return [
        sorted(
            (k for k, each in enumerate(farm.groups) if each.name in job.groups),
            key=cost.__getitem__,
        )
        for job in farm.jobs
    ]
