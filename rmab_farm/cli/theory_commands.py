"""The commands check, solve, indices and exact."""

from pathlib import Path
from typing import Annotated

from typer import Option

from rmab_farm import relaxation
from rmab_farm._base.reports import Report
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import POLICIES, FarmFlags, option
from rmab_farm.cli.load_flags import LoadFlags
from rmab_farm.demand.profile import Profile, how_read, size_doubts
from rmab_farm.files.output import write_table
from rmab_farm.relaxation.indices import indices_report
from rmab_farm.relaxation.load_check import windows_report


@command
def check(
    source: FarmFlags,
    changing: LoadFlags,
    require: Annotated[
        bool, Option("--require", help="Exit with 1 unless the condition holds (in every window).")
    ] = False,
) -> Report:
    """Check the heavy-traffic condition, and look for overload, also by window."""
    farm = source.load()
    load = changing.load(source.table)
    result = relaxation.heavy_traffic(farm)
    if load is None:
        return result._report()._replace(exit_code=int(require and not result.holds))
    if isinstance(load, Profile):
        windows = relaxation.heavy_traffic_by_window(farm, load)
        report = windows_report(result, windows, load.time_label, notes=how_read(load))
    else:
        windows = relaxation.heavy_traffic_by_window(
            farm, load, window=changing.window, speedup=changing.speedup
        )
        jobs = load.by_job(farm, changing.speedup)
        report = windows_report(result, windows, trace_jobs=jobs, notes=size_doubts(farm, load))
    return report._replace(exit_code=int(require and not windows["holds"].all()))


@command
def solve(source: FarmFlags) -> Report:
    """Give OPT, the best efficiency as the farm grows, its flows and fees, and a true bound."""
    return relaxation.solve(source.load())._report()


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
    return indices_report(farm, frame, finite)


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
