import math

import pytest

import rmab_farm as rf
from rmab_farm.cli.flags import LimitFlags
from rmab_farm.operations.service_limits import Miss, service_limits

FARM = rf.Farm(
    [rf.ServerGroup("g", 1, 1, 2, 1, 1)], [rf.JobType(name, 1) for name in ("web", "a=b", "ml")]
)


def test_limits_are_laid_out_by_job_type():
    limits = service_limits(FARM, {"ml": 0.2}, 3, default_blocking=0.001)
    assert limits.blocking.tolist() == [0.001, 0.001, 0.2]
    assert limits.p99.tolist() == [3, 3, 3]
    assert limits.needs_percentiles
    assert not service_limits(FARM, 0.1, None).needs_percentiles


def test_the_worst_miss_comes_first_and_a_type_without_jobs_misses_nothing():
    limits = service_limits(FARM, 0.1, {"web": 2})
    assert limits.misses([0.15, math.nan, 0.1], [8, 99, math.nan]) == (
        Miss("web", "p99", 2, 8),
        Miss("web", "blocking", 0.1, 0.15),
    )


@pytest.mark.parametrize(
    ("blocking", "p99", "message"),
    [
        (5, None, "`max_blocking` is a share from 0 to 1"),
        (-0.1, None, "zero or more"),
        ("1%", None, "`max_blocking` must be a finite number"),
        ({"wbe": 0.1, "Web": 0.1}, None, "unknown job 'wbe'"),
        (None, {"ml": 0}, "`max_p99` of job 'ml' must be above zero"),
        (None, math.nan, "finite"),
    ],
)
def test_a_bad_limit_is_named(blocking, p99, message):
    with pytest.raises(rf.InputError, match=message):
        service_limits(FARM, blocking, p99)


def test_flags_take_limits_as_people_type_them():
    flags = LimitFlags(max_blocking=["a=b=1e-4", "0.7 %"], max_p99=["web=50ms", "ml=2"])
    assert flags.blocking(FARM) == {"web": 0.007, "a=b": 0.0001, "ml": 0.007}
    assert flags.p99(FARM) == {"web": 0.05, "ml": 2}
    assert LimitFlags(max_blocking=["0"]).blocking(FARM) == 0
    assert LimitFlags().p99(FARM) is None


@pytest.mark.parametrize("given", [["few"], ["web="], ["1%%"], ["1%", "2%"], ["ml=1%", "ml=1%"]])
def test_a_bad_flag_is_named(given):
    with pytest.raises(rf.InputError, match="--max-blocking"):
        LimitFlags(max_blocking=given).blocking(FARM)
