"""The commands. Each imports its solvers itself, so that `--help` and `check` stay quick."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rmab_farm import relaxation
from rmab_farm.cli.app import command
from rmab_farm.cli.options import (
    POLICIES,
    FarmFlags,
    Plot,
    Precision,
    RunFlags,
    Seed,
    TableFlags,
    TraceFlags,
    Workers,
    option,
)
from rmab_farm.errors import InputError
from rmab_farm.files import farms
from rmab_farm.files.output import check_output, write_atomically, write_table
from rmab_farm.files.policies import save_policy
from rmab_farm.report import layout, theory
from rmab_farm.report.document import Report


@command
def analyze(
    source: FarmFlags,
    precision: Precision = None,
    seed: Seed = None,
    workers: Workers = None,
    plot: Plot = None,
) -> Report:
    """Check, solve and simulate a farm, and give a verdict on PAS."""
    source.guard_plot(plot)
    farm = source.load()
    from rmab_farm import studies
    from rmab_farm.report import figures
    from rmab_farm.report import studies as reports

    result = studies.analyze(farm, precision=precision, rng=seed, workers=workers)
    if plot:
        figures.save_analysis(farm, result.solution, result.indices, plot)
    return reports.analyze(result)


@command
def check(
    source: FarmFlags,
    recorded: TraceFlags,
    require: Annotated[
        bool, Option("--require", help="Exit with 1 unless it holds (in every window of a trace).")
    ] = False,
) -> Report:
    """Check the heavy-traffic condition, and look for overload."""
    farm, trace = source.load(), recorded.load(source.table)
    result, windows = relaxation.heavy_traffic(farm), None
    if trace is not None:
        windows = relaxation.heavy_traffic_by_window(
            farm, trace, window=recorded.window, speedup=recorded.speedup
        )
    holds = result.holds if windows is None else windows["holds"].all()
    return theory.check(result, windows)._replace(exit_code=int(require and not holds))


@command
def solve(source: FarmFlags) -> Report:
    """Give OPT, its flows and prices, and a true upper bound."""
    farm = source.load()
    return theory.solve(farm, relaxation.solve(farm))


@command
def indices(
    source: FarmFlags,
    finite: Annotated[bool, Option("--finite", help="At the farm's own traffic.")] = False,
    out: Annotated[Path | None, option("TABLE", "Write them as CSV or Parquet.")] = None,
) -> Report:
    """List the Whittle indices in order of priority."""
    source.guard(out)
    farm = source.load()
    frame = relaxation.whittle_indices(farm, finite=finite)
    if out:
        write_table(frame, out)
    return theory.indices(farm, frame, finite)


@command
def simulate(
    source: FarmFlags,
    recorded: TraceFlags,
    settings: RunFlags,
    policy: Annotated[str, option("NAME", f"{POLICIES}.")] = "pas",
    percentiles: Annotated[
        bool, Option("--percentiles", help="Add those of the response time; slower.")
    ] = False,
    out: Annotated[Path | None, option("TABLE", "Write a replay's windows.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw a replay over time.")] = None,
) -> Report:
    """Simulate a policy under Poisson arrivals, or replay a trace."""
    if recorded.trace and (settings.arrivals, settings.precision) != (None, None):
        raise InputError("a trace is replayed whole; leave out --arrivals and --precision")
    if not recorded.trace and (out or plot):
        raise InputError("--out and --plot show the windows of a replay; add --trace FILE")
    source.guard(out, policy, *recorded.files)
    source.guard_plot(plot, policy, *recorded.files)
    farm, trace = source.load(), recorded.load(source.table)
    from rmab_farm import simulate
    from rmab_farm.report import figures, runs

    if trace is None:
        run = simulate.run(
            farm,
            policy,
            arrivals=settings.count,
            precision=settings.precision,
            sizes=settings.laws(farm) or "exponential",
            discipline=settings.discipline,
            percentiles=percentiles,
            rng=settings.seed,
            workers=settings.workers,
        )
        return runs.simulate(farm, run)
    replay = simulate.replay(
        farm,
        trace,
        policy,
        sizes=settings.laws(farm),
        discipline=settings.discipline,
        speedup=recorded.speedup,
        window=recorded.window,
        rng=settings.seed,
    )
    if out:
        write_table(replay.windows, out)
    if plot:
        figures.save_replay(replay, plot)
    return runs.simulate(farm, replay, show_windows=recorded.window is not None)


@command
def compare(
    source: FarmFlags,
    recorded: TraceFlags,
    settings: RunFlags,
    policy: Annotated[
        list[str] | None, option("NAME", f"{POLICIES}. Repeat it; the first is the baseline.")
    ] = None,
    plot: Plot = None,
) -> Report:
    """Run policies side by side on common random numbers."""
    source.guard_plot(plot, *policy or (), *recorded.files)
    farm, trace = source.load(), recorded.load(source.table)
    from rmab_farm import studies
    from rmab_farm.report import figures, runs

    result = studies.compare(
        farm,
        policy or None,
        trace=trace,
        arrivals=settings.count,
        precision=settings.precision,
        sizes=settings.laws(farm),
        discipline=settings.discipline,
        speedup=recorded.speedup,
        window=recorded.window,
        rng=settings.seed,
        workers=settings.workers,
    )
    if plot:
        figures.save_comparison(result, plot)
    return runs.compare(farm, result)


@command
def exact(
    source: FarmFlags,
    policy: Annotated[str, option("NAME", f"optimal, {POLICIES}.")] = "pas",
) -> Report:
    """Solve a small farm exactly, for any policy or the best."""
    farm = source.load()
    from rmab_farm.exact import evaluate, optimum

    return theory.exact(farm, optimum(farm) if policy == "optimal" else evaluate(farm, policy))


@command
def plan(
    source: FarmFlags,
    out: Annotated[Path | None, option("FILE", "Write the policy as TOML or JSON.")] = None,
    seed: Seed = None,
    workers: Workers = None,
) -> Report:
    """Find a policy that beats PAS where PAS fails."""
    source.guard(out)
    farm = source.load()
    from rmab_farm import studies
    from rmab_farm.report import studies as reports

    result = studies.plan(farm, rng=seed, workers=workers)
    if out:
        save_policy(result.policy, out)
    return reports.plan(farm, result)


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
    from rmab_farm.report import figures
    from rmab_farm.report import studies as reports

    with studies.cluster(scheduler) if scheduler else nullcontext() as executor:
        result = studies.scaling(
            farm, chosen, target=target, policy=policy, rng=seed, workers=workers, executor=executor
        )
    if plot:
        figures.save_scaling(result, plot)
    return reports.scaling(farm, result)


@command
def specpower(
    file: Annotated[Path, Argument(help="spec.org's export of SPECpower_ssj2008, or a copy.")],
    reading: TableFlags,
    search: Annotated[str, option("WORDS", "List only the systems with these words.")] = "",
    system: Annotated[
        list[str] | None, option("NAME|'row N'", "Make a group of this system; repeatable.")
    ] = None,
    servers: Annotated[list[int] | None, option("N", "Its nodes; one for each --system.")] = None,
    name: Annotated[list[str] | None, option("NAME", "Its name; one for each, or none.")] = None,
    ops_per_job: Annotated[float | None, option("OPS", "The ssj_ops in a mean job.")] = None,
    curves: Annotated[bool, Option("--curves", help="Keep the load curves.")] = False,
    buffer: Annotated[int | None, option("B", "Jobs that a server holds; 10 by default.")] = None,
    out: Annotated[Path | None, option("FILE", "Write the groups as TOML.")] = None,
) -> Report:
    """List SPECpower results, or make a farm's groups from them."""
    chosen, counts = system or [], servers or []
    if not chosen and (counts or name or ops_per_job or curves or buffer or out):
        raise InputError("no system is chosen; add --system NAME, or only list with --search")
    if chosen and (ops_per_job is None or {len(counts), len(name or chosen)} != {len(chosen)}):
        raise InputError(
            "give --ops-per-job, and for each --system one --servers (and one --name, if any)"
        )
    if out:
        check_output(out, [file])
        if out.is_file() and re.search(rb"(?m)^\W*jobs\b", out.read_bytes()):
            raise InputError(f"{out}: it holds job types, which would be lost; choose another name")
    from rmab_farm.files.specpower import read_specpower
    from rmab_farm.report import specpower as reports

    results = read_specpower(file, table=reading.table)
    groups = [
        results.group(
            choice,
            counts[i],
            ops_per_job=ops_per_job or 0,
            curves=curves,
            buffer=buffer,
            name=name[i] if name else None,
        )
        for i, choice in enumerate(chosen)
    ]
    if len({group.name for group in groups}) < len(groups):
        raise InputError("two chosen systems have one name; give each a --name of its own")
    if out:
        write_atomically(out, farms.groups_toml(groups))
    return reports.specpower(results, search, groups)


@command
def examples(
    name: Annotated[str | None, Argument(help="Print this one as a farm file.")] = None,
) -> Report:
    """List the bundled farms, or print one to start from."""
    if name is None:
        listed = farms.examples()
        text = "\n".join(layout.heading(farms.example(each)) for each in listed)
        return Report(text, {"examples": listed})
    path = farms.example_path(name)
    return Report(path.read_text("utf-8").rstrip(), farms.to_document(farms.load(path)))
