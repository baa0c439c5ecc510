"""The public ways into the simulator, which take names and paths. The engines read no files."""

from __future__ import annotations

from rmab_farm._base.seeds import Seed
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.resolve import (
    LoadLike,
    PolicyOrFunction,
    ScheduleLike,
    resolve_load,
    resolve_schedule,
    resolve_simulated,
)
from rmab_farm.simulate.by_window.trace_replay import replay_together
from rmab_farm.simulate.results import Replay, Run
from rmab_farm.simulate.sizes import Sizes
from rmab_farm.simulate.steady_state import run_together


def run(
    farm: FarmLike,
    policy: PolicyOrFunction = "pas",
    *,
    arrivals: int | None = None,
    precision: float | None = None,
    sizes: Sizes = "exponential",
    discipline: str = "ps",
    percentiles: bool = False,
    rng: Seed = None,
    workers: int | None = None,
) -> Run:
    """Estimate the long-run metrics of a policy under Poisson arrivals.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
    policy : Policy, name, path or function
        A function `(job, held, rng)` gets a job type's name, a read-only array of the jobs on each
        server, and a numpy generator. It returns a server's label, or None to refuse the job.
        Labels count from 0, group by group. It is called from one thread, and serves all the
        replications in turn.
    arrivals : int, optional
        The number to measure over all replications; warm-up comes on top. With `precision`, it
        is the most to spend.
    precision : float, optional
        Run until the efficiency's half-width is at most this share of its mean. It is 0.001
        unless `arrivals` is given. A run that gives up warns, and has `converged` False.
    sizes : str, scipy.stats distribution, sample, or a mapping of job names to those
        The shape of the job sizes. Their mean is each job type's `size`.
    discipline : {"ps", "srpt", "fcfs"}
        How a server shares itself among its jobs.
    percentiles : bool
        Follow single jobs, on the slower event kernel. That gives the percentiles of the response
        time, and the response time of each job type.
    rng : int or numpy Generator, optional
    workers : int, optional
        Threads; by default one for each core. They do not change the result.

    Returns
    -------
    Run

    Examples
    --------
    One server with room for one job, at load 1, is busy half the time.

    >>> import rmab_farm as rf
    >>> farm = rf.Farm([rf.ServerGroup("g", 1, 1, 2, 0.5, 1)], [rf.JobType("j", 1)])
    >>> round(rf.simulate.run(farm, "pas", arrivals=10**5, rng=1).blocking.mean, 1)
    0.5
    """
    farm = resolve_farm(farm)
    return run_together(
        farm,
        [resolve_simulated(farm, policy)],
        arrivals=arrivals,
        precision=precision,
        sizes=sizes,
        discipline=discipline,
        percentiles=percentiles,
        rng=rng,
        workers=workers,
    )[0]


def replay(
    farm: FarmLike,
    trace: LoadLike,
    policy: PolicyOrFunction = "pas",
    *,
    sizes: Sizes | None = None,
    discipline: str = "ps",
    speedup: float = 1.0,
    window: float | str | None = None,
    rng: Seed = None,
    schedule: ScheduleLike | None = None,
    arrivals: int | None = None,
    workers: int | None = None,
) -> Replay:
    """Play recorded arrivals, or a profile of rates. The farm's own arrival rates play no part.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
    trace : Trace, Profile, or a table with the columns time, job and size
        A job alone on a server takes size / (speed × service_rate).
    policy : Policy, name, path or function
        As in `run`. To a function, a server that is off reads as full.
    sizes : optional
        As in `run`, for jobs without sizes of their own; exponential by default.
    discipline : {"ps", "srpt", "fcfs"}
    speedup : float
        Divides a trace's times of arrival.
    window : float or str, optional
        The length of a trace's windows in its own time, such as 60 or "1h". By default there
        are 24.
    rng : int or numpy Generator, optional
    schedule : Schedule, or a table with the columns start, group and servers, optional
        The servers that are on over time; by default all of them.
    arrivals : int, optional
        About how many to measure in each window of a profile.
    workers : int, optional
        Threads for a profile; by default one for each core. They do not change the result.

    Returns
    -------
    Replay

    Examples
    --------
    >>> import polars as pl
    >>> import rmab_farm as rf
    >>> farm = rf.Farm([rf.ServerGroup("g", 1, 1, 2, 0.5, 1)], [rf.JobType("j", 1)])
    >>> jobs = pl.DataFrame({"time": [0, 1, 4], "size": [2, 1, 0]})
    >>> result = rf.simulate.replay(farm, jobs)
    >>> result.blocked, result.energy
    (1, 5.0)
    """
    farm = resolve_farm(farm)
    return replay_together(
        farm,
        resolve_load(trace),
        [resolve_simulated(farm, policy)],
        schedule=resolve_schedule(schedule),
        sizes=sizes,
        discipline=discipline,
        speedup=speedup,
        window=window,
        arrivals=arrivals,
        rng=rng,
        workers=workers,
    )[0]
