"""The provisioning program against brute force, and against sums done by hand."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import rmab_farm as rf
from rmab_farm.operations import provisioning
from rmab_farm.operations.provisioning import Tariff, carried, least_energy, whole_servers


def tiny(seed):
    """Two groups, two job types with sizes and speeds, and three windows that fit."""
    draw = np.random.default_rng(seed).uniform
    groups = [
        rf.ServerGroup(
            name, servers, draw(1, 3), draw(4, 9), draw(1, 4), 2, draw(0, 1), boot_time=draw(0, 1)
        )
        for name, servers in (("a", 3), ("b", 2))
    ]
    jobs = [
        rf.JobType("both", 1, size=draw(0.5, 2), speed={"b": draw(0.5, 2)}),
        rf.JobType("one", 1, ["a"]),
    ]
    farm = rf.Farm(groups, jobs)
    rates = draw(0, 0.5, (3, 2)) * farm.capacities[0] / farm.sizes
    return farm, draw(1, 4, 3), rates, Tariff(draw(0.5, 2, 3), draw(0, 10, 2))


def every_schedule(farm, lengths, rates, tariff):
    """The cost of each schedule of whole servers, with its jobs routed by SciPy."""
    (a, b), (w_both_a, w_both_b, w_one_a) = farm.groups, farm.work

    @cache
    def routing(t, on):
        found = linprog(
            [a.cost * w_both_a, b.cost * w_both_b, a.cost * w_one_a],
            [[w_both_a, 0, w_one_a], [0, w_both_b, 0]],
            [on[0] * a.service_rate, on[1] * b.service_rate],
            [[1, 1, 0], [0, 0, 1]],
            rates[t],
        )
        return found.fun if found.success else np.inf

    costs = {}
    for schedule in product(product(range(4), range(3)), repeat=3):
        owned = np.max(schedule, axis=0)
        costs[schedule] = owned @ tariff.owning
        for t, on in enumerate(schedule):
            energy = lengths[t] * routing(t, on)
            for k, group in enumerate(farm.groups):
                energy += lengths[t] * on[k] * group.idle_power
                energy += lengths[t] * (owned[k] - on[k]) * group.off_power
                energy += max(0, on[k] - schedule[t - 1][k]) * group.boot_time * group.busy_power
            costs[schedule] += tariff.energy[t] * energy
    return costs


@pytest.mark.parametrize("seed", range(5))
def test_whole_servers_are_the_best_of_every_schedule(seed):
    case = tiny(seed)
    costs = every_schedule(*case)
    for switching in (True, False):
        allowed = [cost for on, cost in costs.items() if switching or len(set(on)) == 1]
        on = whole_servers(*case, switching=switching)
        assert switching or (on == on[0]).all()
        assert costs[tuple(map(tuple, on))] == pytest.approx(min(allowed), rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_floor_is_under_every_schedule_and_is_reached_by_a_large_farm(seed):
    farm, lengths, rates, _ = tiny(seed)
    energy = Tariff(np.ones(3), np.zeros(2))
    floor = least_energy(farm, lengths, rates)
    assert floor <= min(every_schedule(farm, lengths, rates, energy).values())
    assert least_energy(farm.scaled(1000), lengths, 1000 * rates) == pytest.approx(1000 * floor)


def test_the_floor_of_the_bundled_day():
    farm, day = rf.example("fleet"), rf.load_profile("fleet-day")
    kwh = least_energy(farm, day.lengths, day.rates_for(farm)) / 3.6e6
    assert kwh == pytest.approx(1844.5, abs=0.05)


@pytest.mark.parametrize(("boot_time", "on", "dip"), [(1, [4, 1], 3 * (10 + 30)), (5, [4, 4], 300)])
def test_servers_stay_on_through_a_dip_when_booting_costs_more(boot_time, on, dip):
    group = rf.ServerGroup("g", 9, 1, 30, 10, 1, off_power=1, boot_time=boot_time)
    farm, lengths = rf.Farm([group], [rf.JobType("j", 1)]), np.array([10.0, 10.0])
    rates = np.array([[4.0], [1.0]])  # the boot comes as the profile wraps round
    assert least_energy(farm, lengths, rates) == pytest.approx(5 * 10 * 30 + dip)
    found = whole_servers(farm, lengths, rates, Tariff(np.ones(2), np.zeros(1)), switching=True)
    assert found.ravel().tolist() == on


@pytest.mark.parametrize(
    ("rate", "power"), [(0, 0), (4, 2 * 14), (20, 10 * 14), (25, 5 * (14 + 30))]
)
def test_a_load_curve_is_run_where_it_is_most_efficient(rate, power):
    # Its points cost 13, 7 and 10 a job, and the first lies above the hull.
    group = rf.ServerGroup("g", 10, [1, 2, 3], [13, 14, 30], 10, 3)
    farm = rf.Farm([group], [rf.JobType("j", 1)])
    assert least_energy(farm, np.ones(1), np.array([[rate]])) == pytest.approx(power)


def test_what_does_not_fit_is_cut_and_has_no_floor():
    farm = rf.example("fleet")
    rates = np.array([[100.0, 100, 20_000], [9000, 11_000, 8000]])
    room = 400 * 12.3893 + 40 * 232.772
    assert carried(farm, rates) == pytest.approx(np.array([[100, 100, room], rates[1]]))
    assert least_energy(farm, np.ones(2), rates) is None


@pytest.mark.parametrize("switching", [True, False])
def test_a_long_profile_solved_in_parts_comes_out_as_if_whole(monkeypatch, switching):
    farm = rf.example("fleet")
    rates = np.tile(rf.load_profile("fleet-day").rates_for(farm), (3, 1))
    rates[:24] *= 0.8
    case = farm, np.full(72, 3600.0), rates, Tariff(np.ones(72), np.full(5, 1e5))
    whole = whole_servers(*case, switching=switching)
    monkeypatch.setattr(provisioning, "_MOST_WINDOWS", 24)
    assert whole_servers(*case, switching=switching) == pytest.approx(whole, abs=1)


def test_a_boot_pays_the_prices_of_the_windows_in_which_it_happens():
    group = rf.ServerGroup("g", 20, 100, 300, 150, 8, boot_time=1200)
    farm, lengths = rf.Farm([group], [rf.JobType("j", 1)]), np.full(4, 900.0)
    prices = np.array([0.3, 0.3, 0.05, 0.3])
    paid = provisioning.boot_energies(farm, lengths, prices).ravel() / 300
    assert paid == pytest.approx([900 * 0.3 + 300 * 0.05, 360, 360, 900 * 0.05 + 300 * 0.3])
    rates = np.array([[1200.0], [200], [1200], [1200]])
    on = whole_servers(farm, lengths, rates, Tariff(prices, np.zeros(1)), switching=True)
    assert on.ravel().tolist() == [12] * 4


def test_no_server_is_off_for_less_time_than_it_takes_to_boot(monkeypatch):
    """A dip at the seam between two parts of a long profile is seen by neither."""
    monkeypatch.setattr(provisioning, "_MOST_WINDOWS", 10)
    group = rf.ServerGroup("g", 9, 1, 10, 10, 1, boot_time=2.5)
    farm = rf.Farm([group], [rf.JobType("j", 1)])
    rates = np.array([1.0] * 7 + [6, 6, 6] + [1, 1, 4] + [1] * 7)[:, None]
    on = whole_servers(farm, np.ones(20), rates, Tariff(np.ones(20), np.zeros(1)), switching=True)
    assert on.ravel().tolist() == [1] * 7 + [6, 6, 6] + [4, 4, 4] + [1] * 7


@pytest.mark.parametrize("prices", [[0.2, -0.1, 0.2], [-0.2, -0.1, 0.05], [0, 0, 0]])
def test_energy_that_is_free_or_paid_for_is_not_wasted(prices):
    group = rf.ServerGroup("g", 9, 1, 30, 10, 1, boot_time=1)
    farm, rates = rf.Farm([group], [rf.JobType("j", 1)]), np.array([[4.0], [2], [1]])
    tariff = Tariff(np.array(prices), np.zeros(1))
    on = whole_servers(farm, np.full(3, 1e5), rates, tariff, switching=True)
    assert on.ravel().tolist() == [4, 2, 1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spare", [1, 2])
def test_the_servers_carry_the_rates_whichever_of_them_fail(seed, spare):
    small, lengths, rates, tariff = tiny(seed)
    farm = small.scaled(5)
    plain = provisioning.servers_for_each(farm, 2 * rates)
    for on in (
        provisioning.servers_for_each(farm, 2 * rates, spare),
        whole_servers(farm, lengths, 2 * rates, tariff, switching=True, spare=spare),
    ):
        for failed in range(spare + 1):
            left = (on - [failed, spare - failed]).clip(0)
            assert carried(farm, 2 * rates, left) == pytest.approx(2 * rates)
    assert not np.allclose(carried(farm, 2 * rates, (plain - spare).clip(0)), 2 * rates)
