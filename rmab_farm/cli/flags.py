"""The options that commands share, and what they load."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rmab_farm._base.spelling import parse_duration
from rmab_farm.errors import InputError, whole
from rmab_farm.farm.model import Farm
from rmab_farm.files import farms
from rmab_farm.files.farms import resolve_farm
from rmab_farm.files.output import check_output
from rmab_farm.files.streams import is_path
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.resolve import NAMED


def option(metavar: str, help: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    """The values of a repeated option `KEY=VALUE`. A value without a key is under ""."""
    values: dict[str, str] = {}
    for each in given or ():
        key, _, value = (part.strip() for part in each.rpartition("="))
        if key in values:
            raise InputError(f"{flag} is given twice for {key or 'all jobs'}; give it once")
        values[key] = value
    return values


def by_job(flag: str, given: list[str] | None, farm: Farm) -> str | dict[str, str] | None:
    """One value for all job types, or one for each. A value without a job serves the rest."""
    values = pairs(flag, given)
    rest = values.pop("", None)
    if not values:
        return rest
    if rest is None:
        return values
    return {job.name: rest for job in farm.jobs} | values


POLICIES = f"{', '.join(NAMED)}, or a file from `plan`"
Json = Annotated[bool, Option("--json", help="Print JSON alone.")]
Seed = Annotated[int | None, option("N", "Seed the random numbers.")]
Workers = Annotated[int | None, option("N", "Cores to use; all by default.")]
Plot = Annotated[Path | None, option("FILE", "Draw the result as PNG, SVG or PDF.")]
_BY_JOB = "Repeat it to give each job type its own."
PRECISION_HELP = "Half-width of the efficiency over its mean; 0.001 by default"


@dataclass(frozen=True, kw_only=True)
class TableFlags:
    encoding: Annotated[str | None, option("NAME", "A table's code page, such as cp1251.")] = None
    decimal: Annotated[str | None, option(".|,", "A table's decimal mark.")] = None
    date_order: Annotated[str | None, option("dmy|mdy|ymd", "How to read 03/04/2026.")] = None
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None

    @property
    def table(self) -> TableOptions:
        return TableOptions(self.encoding, self.decimal, self.date_order, self.sheet)


@dataclass(frozen=True, kw_only=True)
class FarmFlags(TableFlags):
    farm: Annotated[
        str, Argument(help="A TOML or JSON file, a bundled example, or a table of groups.")
    ]
    jobs: Annotated[Path | None, option("TABLE", "The job types for a table of groups.")] = None
    scale: Annotated[float, option("H", "Multiply all servers and arrival rates by H.")] = 1

    def load(self) -> Farm:
        if is_path(self.farm):
            farm = farms.load(self.farm, self.jobs, table=self.table)
        else:
            farm = resolve_farm(self.farm)
            if self.jobs:
                raise InputError(f"example {self.farm!r} has its own job types; leave out --jobs")
        return farm if self.scale == 1 else farm.scaled(self.scale)

    def guard(self, out: Path | None, *inputs: str | Path) -> None:
        """Refuse, before any work, an output that cannot be written or is an input."""
        if out:
            check_output(out, [self.farm, *inputs, *filter(None, [self.jobs])])

    def guard_plot(self, plot: Path | None, *inputs: str | Path) -> None:
        if plot:
            from rmab_farm.report import plot_files

            self.guard(plot, *inputs)
            plot_files.check_path(plot)


@dataclass(frozen=True, kw_only=True)
class RunFlags:
    discipline: Annotated[str, option("ps|srpt|fcfs", "By default ps.")] = "ps"
    sizes: Annotated[
        list[str] | None,
        option(
            "[JOB=]SHAPE",
            "The distribution of job sizes: exponential (the default), deterministic, pareto-f, "
            "pareto-inf, pareto:SHAPE, lognormal:SIGMA or mixed. Repeat it to give each job type "
            "its own.",
        ),
    ] = None
    arrivals: Annotated[
        float | None, option("N", "Arrivals to measure; with --precision, the most to spend.")
    ] = None
    precision: Annotated[float | None, option("SHARE", f"{PRECISION_HELP}.")] = None
    seed: Seed = None
    workers: Workers = None

    @property
    def count(self) -> int | None:
        return None if self.arrivals is None else whole("--arrivals", self.arrivals)

    def shapes(self, farm: Farm) -> str | dict[str, str] | None:
        """One distribution, or one by job type. One without a job serves those not named."""
        return by_job("--sizes", self.sizes, farm)


@dataclass(frozen=True, kw_only=True)
class LimitFlags:
    max_blocking: Annotated[
        list[str] | None,
        option("[JOB=]SHARE", f"The most jobs that a type may lose, as 0.001 or 0.1%. {_BY_JOB}"),
    ] = None
    max_p99: Annotated[
        list[str] | None,
        option(
            "[JOB=]TIME",
            "The time within which 99% of a type's jobs must end, as 0.05, or as 50ms if the "
            f"farm's rates are per second. {_BY_JOB}",
        ),
    ] = None

    def blocking(self, farm: Farm) -> float | dict[str, float] | None:
        """The argument `max_blocking`."""
        return _limit("--max-blocking", self.max_blocking, _share, farm)

    def p99(self, farm: Farm) -> float | dict[str, float] | None:
        """The argument `max_p99`."""
        return _limit("--max-p99", self.max_p99, parse_duration, farm)


def _limit(
    flag: str, given: list[str] | None, read: Callable[[str, str], float], farm: Farm
) -> float | dict[str, float] | None:
    texts = by_job(flag, given, farm)
    if isinstance(texts, dict):
        return {job: read(text, flag) for job, text in texts.items()}
    return None if texts is None else read(texts, flag)


def _share(text: str, flag: str) -> float:
    number = text.strip().removesuffix("%")
    try:  # in decimals, since 0.7 / 100 is not 0.007
        return float(Decimal(number) / (100 if "%" in text else 1))
    except ArithmeticError:
        raise InputError(f"{flag} must be a share, as in 0.001 or 0.1%, not {text!r}") from None
