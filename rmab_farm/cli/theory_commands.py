"""The commands check, solve, indices and exact."""

from pathlib import Path
from typing import Annotated

from typer import Option

from rmab_farm import relaxation
from rmab_farm._base.reports import Report
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import POLICIES, FarmFlags, option
from rmab_farm.cli.load_flags import LoadFlags
from rmab_farm.demand.profile import Profile
from rmab_farm.files.output import write_table
from rmab_farm.relaxation import theory_reports


@command
def check(
    source: FarmFlags,
    changing: LoadFlags,
    require: Annotated[
        bool, Option("--require", help="Exit with 1 unless the condition holds (in every window).")
    ] = False,
) -> Report:
    """Check the heavy-traffic condition, and look for overload, also by window."""
    farm, load = source.load(), changing.load(source.table)
    result = relaxation.heavy_traffic(farm)
    if load is None:
        return theory_reports.check(result)._replace(exit_code=int(require and not result.holds))
    if isinstance(load, Profile):
        windows = relaxation.heavy_traffic_by_window(farm, load)
        report = theory_reports.check_by_window(result, windows, load.time_label)
    else:
        window, speedup = changing.window, changing.speedup
        windows = relaxation.heavy_traffic_by_window(farm, load, window=window, speedup=speedup)
        jobs = load.by_job(farm, speedup)
        report = theory_reports.check_by_window(result, windows, trace_jobs=jobs)
    return report._replace(exit_code=int(require and not windows["holds"].all()))


@command
def solve(source: FarmFlags) -> Report:
    """Give OPT, the best efficiency as the farm grows, its flows and prices, and a true bound."""
    return theory_reports.solve(relaxation.solve(source.load()))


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
    return theory_reports.indices(farm, frame, finite)


@command
def exact(
    source: FarmFlags,
    policy: Annotated[str, option("NAME", f"optimal, {POLICIES}.")] = "pas",
) -> Report:
    """Solve a small farm exactly, for any policy or the best."""
    farm = source.load()
    from rmab_farm.exact import evaluate, optimum

    result = optimum(farm) if policy == "optimal" else evaluate(farm, policy)
    return result._report()
