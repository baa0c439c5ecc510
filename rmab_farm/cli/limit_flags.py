"""The options that limit blocking and response time."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated

from rmab_farm._base.spelling import parse_duration
from rmab_farm.cli.flags import option
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Farm

_BY_JOB = "Repeat it to give each job type its own."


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
    """One limit, or one for each job type. A limit without a job serves those not named."""
    by_job: dict[str, float] = {}
    for each in given or ():
        job, _, text = each.rpartition("=")
        if job in by_job:
            raise InputError(f"{flag} is given twice for {job or 'all jobs'}; give it once")
        by_job[job] = read(text, flag)
    rest = by_job.pop("", None)
    if not by_job:
        return rest
    return ({} if rest is None else {job.name: rest for job in farm.jobs}) | by_job


def _share(text: str, flag: str) -> float:
    number = text.strip().removesuffix("%")
    try:  # in decimals, since 0.7 / 100 is not 0.007
        return float(Decimal(number) / (100 if "%" in text else 1))
    except ArithmeticError:
        raise InputError(f"{flag} must be a share, as in 0.001 or 0.1%, not {text!r}") from None
