import re
from dataclasses import replace

import numpy as np
import pytest
from support import one_group, small_farm

import rmab_farm as rf
from rmab_farm import exact, relaxation
from rmab_farm.relaxation.bound import cuts as bound
from rmab_farm.relaxation.bound.birth_death import Chains

SLACK = 1 + 1e-8


def odds(rates, births):
    """The odds of having room, by the recursion of Erlang's formula."""
    inverse = 1.0
    for rate in rates:
        inverse = 1 + inverse * rate / births
    return inverse - 1


@pytest.mark.parametrize("curves", [False, True])
def test_the_bound_holds_and_is_close(curves):
    gaps = []
    for seed in range(15):
        farm = small_farm(seed, jobs=1 + seed % 3, curves=curves)
        optimum = exact.optimum(farm).efficiency
        upper_bound = relaxation.solve(farm).upper_bound
        assert optimum <= upper_bound
        for policy in ("pas", "pas-sqtb", "jsq", "random", "whittle") if seed < 6 else ():
            assert exact.evaluate(farm, policy).efficiency <= optimum * SLACK
        gaps.append(upper_bound / optimum - 1)
    assert np.median(gaps) < (0.05 if curves else 0.01)


@pytest.mark.parametrize("seed", range(8))
def test_with_buffers_of_one_a_tiny_farm_is_bounded_by_its_optimum(seed):
    farm = small_farm(seed, jobs=3, buffer=1)
    assert relaxation.solve(farm).upper_bound == pytest.approx(exact.optimum(farm).efficiency)


@pytest.mark.parametrize("seed", range(8))
def test_the_cuts_of_a_large_farm_hold_too(seed, monkeypatch):
    farm = small_farm(seed, jobs=3, curves=seed % 2)
    thorough = relaxation.solve(farm).upper_bound
    for name in ("_LARGE", "_FEW_GROUPS", "_FEW_TYPES"):
        monkeypatch.setattr(bound, name, 2)
    assert thorough <= relaxation.solve(farm).upper_bound * SLACK


@pytest.mark.parametrize("servers", [1, 30, 10_000])
def test_the_bound_is_exact_for_a_loss_system(servers):
    carried = servers / (1 + 1 / odds(range(1, servers + 1), servers))
    upper_bound = relaxation.solve(one_group(servers, servers=servers)).upper_bound
    assert upper_bound == pytest.approx(carried / (0.5 * servers + 1.5 * carried), rel=1e-8)


@pytest.mark.parametrize("load", [0.9, 1, 1.5])
def test_chains_in_blocks_err_on_the_safe_side(load):
    groups = [rf.ServerGroup("a", 300, 1, 2, 1, 2), rf.ServerGroup("b", 200, [1, 3, 3], 2, 1, 3)]
    farm, both, births = rf.Farm(groups, [rf.JobType("j", 1)]), np.arange(2), np.array([900 * load])
    fast = odds(np.cumsum([1.5] * 400 + [1] * 300 + [0] * 500), births)
    slow = odds(np.cumsum([0.5] * 600 + [1] * 600), births)
    whole, coarse = Chains(farm, 2000), Chains(farm, 64)
    assert whole.fast_odds(both, births) == pytest.approx(fast, rel=1e-9)
    assert whole.slow_odds(both, births) == pytest.approx(slow, rel=1e-9)
    assert fast / SLACK <= coarse.fast_odds(both, births) < 1.5 * fast
    assert slow / 2 < coarse.slow_odds(both, births) <= slow * SLACK


def test_the_printed_bound_is_rounded_up():
    solution = relaxation.solve("trap")
    for value, printed in [(0.123451, "0.12346"), (0.5, "0.5 "), (123451.2, "123,460")]:
        [row] = re.findall("upper bound.*", str(replace(solution, upper_bound=value)))
        assert printed in row


def test_a_chain_of_a_billion_servers():
    """At critical load, the odds of Erlang's loss system tend to √(πR/2)."""
    chains, only, births = Chains(one_group(1, servers=10**9), 10**4), np.arange(1), np.array([1e9])
    expected = np.sqrt(np.pi * 1e9 / 2)
    assert expected < chains.fast_odds(only, births) < 1.01 * expected
    assert 0.99 * expected < chains.slow_odds(only, births) < expected
