import math

import numpy as np
import polars as pl
import pytest
from support import assert_near, one_group

import rmab_farm as rf
from rmab_farm import exact, simulate, studies


def difference(result, policy, figure):
    row = result.differences.filter(policy=policy, figure=figure)
    return simulate.Estimate(*row.select("mean", "low", "high").row(0))


def test_differences_match_the_exact_chain_and_gain_from_pairing():
    farm = rf.example("case1").scaled(2)
    result = studies.compare(farm, arrivals=400_000, rng=1)
    assert [run.policy for run in result.runs] == ["pas", "pas-sqtb", "jsq"]
    pas, jsq = exact.evaluate(farm, "pas"), exact.evaluate(farm, "jsq")
    for name in ("efficiency", "blocking", "response_time"):
        assert_near(difference(result, "jsq", name), getattr(jsq, name) - getattr(pas, name))
    unpaired = math.hypot(*(run.throughput.half_width for run in result.runs[:2]))
    assert difference(result, "pas-sqtb", "throughput").half_width < unpaired / 2
    assert difference(result, "jsq", "response_p99").high < 0


def test_a_policy_does_not_differ_from_itself():
    result = studies.compare(rf.example("trap"), ["random", "random"], arrivals=1000, sizes="mixed")
    assert result.differences["policy"].unique().to_list() == ["random (2)"]
    assert not result.differences.select("mean", "low", "high").to_numpy().any()


def test_a_trace_has_intervals_only_if_something_is_drawn():
    rows = pl.DataFrame({"time": np.arange(2000) / 3})
    farm = one_group(1, servers=4, buffer=3)
    drawn = studies.compare(farm, ["pas", "jsq"], trace=rows, rng=1)
    assert difference(drawn, "jsq", "response_time").high < 0
    assert drawn.runs[0].completed == simulate.replay(farm, rows, rng=1).completed
    given = studies.compare(farm, ["pas", "jsq"], trace=rows.with_columns(size=1.0))
    assert difference(given, "jsq", "response_time").high is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"policies": "pas"}, "must be a list"),
        ({"policies": []}, "at least one"),
        ({"speedup": 2}, "apply to a trace"),
        ({"trace": pl.DataFrame({"time": [0, 1]}), "arrivals": 1000}, "replayed whole"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(rf.InputError, match=message):
        studies.compare(one_group(1), **settings)
