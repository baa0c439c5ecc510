"""The options that limit blocking and response time."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated

from rmab_farm._base.spelling import parse_duration
from rmab_farm.cli.flags import by_job, option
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
