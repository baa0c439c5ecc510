"""The autoscaler against its formula, written out window by window."""

from dataclasses import replace

import numpy as np
import pytest

import rmab_farm as rf
from rmab_farm.operations.autoscaler import Autoscaler, provided_rates
from rmab_farm.operations.provisioning import servers_for_each

RACK = rf.ServerGroup("rack", 500, 1, 300, 100, 8)
FARM = rf.Farm([RACK], [rf.JobType("web", 1)])
A_DAY = 144  # windows of ten minutes


def history(rates):
    return rf.Profile(600 * np.arange(len(rates) + 1), {"web": rates})


@pytest.mark.parametrize(("boot_time", "further"), [(0, 0), (60, 1), (1200, 2)])
def test_it_provides_for_the_last_hour_and_for_this_time_of_day(boot_time, further):
    farm = rf.Farm([replace(RACK, boot_time=boot_time)], FARM.jobs)
    rates = np.random.default_rng(0).exponential(20, 4 * A_DAY)
    windows = np.arange(1, len(rates) + 1)
    rule = Autoscaler(memory="1h", days=2, margin=0.2)
    found = provided_rates(rule, farm, history(rates).edges, rates[:, None], windows)
    for t in windows:
        read = list(range(t - 6, t))
        for then in (t - A_DAY, t - 2 * A_DAY):
            read += range(then - 3, then + 4 + further)
        assert found[t - 1, 0] == 1.2 * max(rates[each] for each in read if each >= 0)
    assert rule.servers(farm, history(rates)) == {"rack": np.ceil(found[-1, 0])}


def test_a_window_gets_the_same_servers_alone_as_among_others():
    """Two groups tie, which a solver could settle either way."""
    farm = rf.Farm([replace(RACK, servers=9), replace(RACK, name="twin")], [rf.JobType("web", 1)])
    rates = np.random.default_rng(0).uniform(0, 20, (8, 1))
    alone = [servers_for_each(farm, row[None], 1)[0] for row in rates]
    assert (servers_for_each(farm, rates, 1) == alone).all()
    assert (np.sum(alone, axis=1) == np.ceil(rates[:, 0]) + 1).all()


def test_a_spare_server_stays_on_when_there_is_no_load():
    with pytest.warns(rf.FarmWarning, match="no server is left on for web"):
        assert Autoscaler(days=0).servers(FARM, history([0] * 6)) == {"rack": 0}
    assert Autoscaler(days=0, spare=2).servers(FARM, history([0] * 6)) == {"rack": 2}


def test_a_short_history_and_a_small_farm_get_warnings():
    with pytest.warns(rf.FarmWarning, match="covers only 24 h, which is less than `days`"):
        Autoscaler().servers(FARM, history([5] * A_DAY))
    with pytest.warns(rf.FarmWarning, match="less than `memory`"):
        Autoscaler(days=0).servers(FARM, history([5] * 3))
    with pytest.warns(rf.FarmWarning, match="cannot carry the load and `margin` of web"):
        assert Autoscaler(days=0).servers(FARM, history([490] * 6)) == {"rack": 500}
    with pytest.warns(rf.FarmWarning, match="after 4 failures"):
        Autoscaler(days=0, margin=0, spare=4).servers(FARM, history([497] * 6))


@pytest.mark.parametrize(
    "given", [{"memory": "soon"}, {"days": 1.5}, {"margin": 10}, {"margin": -0.1}, {"spare": -1}]
)
def test_bad_numbers_are_named(given):
    with pytest.raises(rf.InputError, match=f"`{next(iter(given))}`"):
        Autoscaler(**given)
