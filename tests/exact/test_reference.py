"""The bundled farms against a separate implementation."""

import pytest
from support import reference_cases

import rmab_farm as rf
from rmab_farm import exact


@pytest.mark.parametrize(
    ("policy", "name", "scale", "expected"),
    [(policy, *case) for policy in ("pas", "pas-sqtb", "jsq") for case in reference_cases(policy)],
)
def test_efficiency(policy, name, scale, expected):
    result = exact.evaluate(rf.example(name).scaled(scale), policy)
    assert result.policy == policy
    assert result.efficiency == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("name", "scale", "expected"), reference_cases("pas_blocking"))
def test_blocking(name, scale, expected):
    result = exact.evaluate(rf.example(name).scaled(scale))
    assert result.jobs["blocking"].to_list() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("name", "scale", "expected"), reference_cases("optimum"))
def test_optimum(name, scale, expected):
    best = exact.optimum(rf.example(name).scaled(scale))
    assert best.efficiency == pytest.approx(expected, rel=1e-8)
