"""The commands simulate, compare and scaling."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

from rmab_farm._base.reports import Report
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import (
    POLICIES,
    FarmFlags,
    Plot,
    RunFlags,
    Seed,
    Workers,
    option,
)
from rmab_farm.cli.load_flags import LoadFlags
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.errors import InputError
from rmab_farm.files.output import write_table
from rmab_farm.files.profiles import load_schedule

ScheduleFile = Annotated[
    Path | None, option("TABLE", "The servers on over time, as `savings --out` writes them.")
]


@command
def simulate(
    source: FarmFlags,
    recorded: LoadFlags,
    settings: RunFlags,
    policy: Annotated[str, option("NAME", f"{POLICIES}.")] = "pas",
    percentiles: Annotated[
        bool, Option("--percentiles", help="Add those of the response time; slower.")
    ] = False,
    out: Annotated[Path | None, option("TABLE", "Write a replay's windows.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw a replay over time.")] = None,
    schedule: ScheduleFile = None,
) -> Report:
    """Simulate a policy at steady rates, or under a trace or a profile."""
    if recorded.files and settings.precision is not None:
        raise InputError("a trace or a profile is replayed whole; leave out --precision")
    if not recorded.files and (out or plot or schedule):
        raise InputError(
            "--out, --plot and --schedule need a load over time; add --trace FILE or --profile FILE"
        )
    inputs: list[str | Path] = [policy, *recorded.files, *filter(None, [schedule])]
    source.guard(out, *inputs)
    source.guard_plot(plot, *inputs)
    farm = source.load()
    load = recorded.load(source.table)
    from rmab_farm import simulate
    from rmab_farm.report import plot_files
    from rmab_farm.simulate import results
    from rmab_farm.studies.comparison import with_overload

    if load is None:
        run = simulate.run(
            farm,
            policy,
            arrivals=settings.count,
            precision=settings.precision,
            sizes=settings.shapes(farm) or "exponential",
            discipline=settings.discipline,
            percentiles=percentiles,
            rng=settings.seed,
            workers=settings.workers,
        )
        return results.report(run)
    replay = simulate.replay(
        farm,
        load,
        policy,
        sizes=settings.shapes(farm),
        discipline=settings.discipline,
        speedup=recorded.speedup,
        window=recorded.window if recorded.trace else None,
        rng=settings.seed,
        schedule=_schedule(schedule, source),
        arrivals=settings.count,
        workers=settings.workers,
    )
    if isinstance(load, Profile):
        replay = with_overload(replay, load)
    if out:
        write_table(replay.windows, out)
    if plot:
        plot_files.save_replay(replay, plot)
    return results.report(replay, show_windows=recorded.window is not None)


@command
def compare(
    source: FarmFlags,
    recorded: LoadFlags,
    settings: RunFlags,
    policy: Annotated[
        list[str] | None, option("NAME", f"{POLICIES}. Repeat it; the first is the baseline.")
    ] = None,
    plot: Plot = None,
    schedule: ScheduleFile = None,
) -> Report:
    """Run policies side by side on common random numbers."""
    source.guard_plot(plot, *policy or (), *recorded.files, *filter(None, [schedule]))
    farm = source.load()
    trace = recorded.load(source.table)
    from rmab_farm import studies
    from rmab_farm.report import plot_files
    from rmab_farm.studies import comparison

    result = studies.compare(
        farm,
        policy or None,
        trace=trace,
        arrivals=settings.count,
        precision=settings.precision,
        sizes=settings.shapes(farm),
        discipline=settings.discipline,
        speedup=recorded.speedup,
        window=recorded.window if recorded.trace else None,
        rng=settings.seed,
        workers=settings.workers,
        schedule=_schedule(schedule, source),
    )
    if plot:
        plot_files.save_comparison(result, plot)
    return comparison.report(result, show_windows=recorded.window is not None)


def _schedule(path: Path | None, source: FarmFlags) -> Schedule | None:
    return load_schedule(path, table=source.table) if path else None


@command
def scaling(
    source: FarmFlags,
    scales: Annotated[str | None, option("1,10,20", "The scales to simulate.")] = None,
    target: Annotated[float, option("SHARE", "The deviation to reach; 0.01 by default.")] = 0.01,
    policy: Annotated[str, option("NAME", f"{POLICIES}.")] = "pas",
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")] = None,
    plot: Plot = None,
) -> Report:
    """Measure the deviation from OPT against scale, and fit its law."""
    source.guard_plot(plot, policy)
    farm = source.load()
    try:
        chosen = None if scales is None else [float(each) for each in scales.split(",")]
    except ValueError:
        raise InputError(f"--scales must be numbers such as 1,10,20, not {scales!r}") from None
    from rmab_farm import studies
    from rmab_farm.report import plot_files

    with studies.cluster(scheduler) if scheduler else nullcontext() as executor:
        result = studies.scaling(
            farm, chosen, target=target, policy=policy, rng=seed, workers=workers, executor=executor
        )
    if plot:
        plot_files.save_scaling(result, plot)
    return result._report()
