"""The commands analyze and plan."""

import sys
from pathlib import Path
from typing import Annotated

from rmab_farm._base.reports import Report
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import PRECISION_HELP, FarmFlags, LimitFlags, Plot, Seed, Workers, option
from rmab_farm.files.policies import save_policy


@command
def analyze(
    source: FarmFlags,
    precision: Annotated[
        float | None, option("SHARE", f"{PRECISION_HELP}, or 0.005 on a very noisy farm.")
    ] = None,
    seed: Seed = None,
    workers: Workers = None,
    plot: Plot = None,
) -> Report:
    """Say which policy to run on a farm, and why.

    PAS (Priorities accounting for Available Servers) sends each job to the server with room that
    spends the least energy on it. OPT is the most jobs per unit of energy as the farm grows.
    """
    source.guard_plot(plot)
    farm = source.load()
    from rmab_farm.report import plot_files
    from rmab_farm.studies import analysis, analysis_report

    result = analysis.theory(farm)
    if analysis.may_be_slow(farm):  # on standard error, so that the output stays one report
        first = "The simulation may be slow on this farm, so here is the theory first."
        print(first, analysis_report.theory(result), sep="\n\n", end="\n\n", file=sys.stderr)
    result = analysis.simulated(result, precision, seed, workers)
    if plot:
        plot_files.save_analysis(farm, result.solution, result.indices, plot)
    return result._report()


@command
def plan(
    source: FarmFlags,
    limits: LimitFlags,
    out: Annotated[Path | None, option("FILE", "Write the policy as TOML or JSON.")] = None,
    seed: Seed = None,
    workers: Workers = None,
) -> Report:
    """Find the most efficient policy that serves every job type well.

    Without limits, no type may be blocked over one point more than the worst-served type is under
    PAS, the policy that takes the least energy for each job in turn. If the runs show no policy to
    meet the limits given, the closest is reported and the exit code is 1.
    """
    source.guard(out)
    farm = source.load()
    max_blocking = limits.blocking(farm)
    max_p99 = limits.p99(farm)
    from rmab_farm.operations.planning import planner

    result = planner.plan(
        farm, rng=seed, workers=workers, max_blocking=max_blocking, max_p99=max_p99
    )
    if out:
        save_policy(result.policy, out)
    return result._report()
