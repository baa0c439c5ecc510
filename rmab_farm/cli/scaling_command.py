"""The command scaling."""

from contextlib import nullcontext
from typing import Annotated

from rmab_farm._base.reports import Report
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import (
    POLICIES,
    FarmFlags,
    Plot,
    Seed,
    Workers,
    option,
)
from rmab_farm.errors import InputError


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
    from rmab_farm.studies.scaling_laws import scaling_report

    with studies.cluster(scheduler) if scheduler else nullcontext() as executor:
        result = studies.scaling(
            farm, chosen, target=target, policy=policy, rng=seed, workers=workers, executor=executor
        )
    if plot:
        plot_files.save_scaling(result, plot)
    return scaling_report.scaling(result)
