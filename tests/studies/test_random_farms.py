"""The generator against the laws that the paper states."""

import numpy as np
import pytest
from scipy import stats

from rmab_farm import relaxation
from rmab_farm.errors import InputError
from rmab_farm.studies import random_farm

RARE = 1e-6  # about five standard errors


@pytest.fixture(scope="module")
def farms():
    return [random_farm(job_types=3, rng=seed) for seed in range(400)]


def rates(farm):
    return np.array([group.rates[1] for group in farm.groups])


def power(farm, held):
    return np.array([group.powers[held] for group in farm.groups])


def test_rates_and_efficiencies_are_uniform_and_independent(farms):
    speed = np.array([rates(farm) for farm in farms])
    efficiency = speed / [power(farm, 1) for farm in farms]
    assert efficiency[:, 0] == pytest.approx(1)
    draws = np.hstack([(speed - 1) / 9, 2 * efficiency[:, 1:] / efficiency[:, :-1] - 1])
    assert ((draws >= 0) & (draws <= 1)).all()
    for column in (*draws.T, draws.ravel()):
        assert stats.kstest(column, "uniform").pvalue > RARE
    assert np.abs(np.corrcoef(draws.T) - np.eye(9)).max() < 5 / len(farms) ** 0.5


def test_each_type_has_a_uniform_number_of_groups_chosen_evenly(farms):
    reaches = [job.groups for farm in farms for job in farm.jobs]
    sizes = np.bincount([len(set(reach)) for reach in reaches], minlength=6)
    assert sizes[0] == 0
    assert stats.chisquare(sizes[1:]).pvalue > RARE
    for k in range(1, 6):
        uses = sum(f"g{k}" in reach for reach in reaches)
        assert stats.binomtest(uses, len(reaches), 3 / 5).pvalue > RARE


def test_about_two_thirds_of_three_type_farms_are_outside_heavy_traffic(farms):
    # A separate implementation found 102 of 150.
    holds = [relaxation.heavy_traffic(farm.scaled(20)).holds for farm in farms[:150]]
    assert abs(holds.count(False) - 102) < 4 * (2 * 150 * 2 / 9) ** 0.5


@pytest.mark.parametrize(("job_types", "buffer"), [(1, 2), (3, 1)])
def test_what_is_not_drawn_follows_the_appendix(job_types, buffer):
    farm = random_farm(job_types=job_types, rng=1)
    assert [(group.servers, group.buffer) for group in farm.groups] == [(1, buffer)] * 5
    assert power(farm, 0) / power(farm, 1) == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.5])
    assert len(farm.jobs) == job_types
    for job in farm.jobs:
        capacity = sum(group.rates[1] for group in farm.groups if group.name in job.groups)
        assert job.arrival_rate == pytest.approx(0.6 * capacity)
        assert job_types > 1 or len(job.groups) == 5


@pytest.mark.parametrize("groups", [1, 9, 10, 90])
def test_idle_power_stays_below_busy_power(groups):
    farm = random_farm(groups=groups, job_types=2, rng=1)
    assert len(farm.groups) == groups
    assert (power(farm, 0) < power(farm, 1)).all()


def test_the_name_holds_the_seed_and_the_options_leave_the_draw_alone():
    farm = random_farm(job_types=3)
    seed = int(farm.name.removeprefix("random-"))
    assert random_farm(job_types=3, rng=seed) == farm
    other = random_farm(job_types=3, load=1.2, buffer=7, rng=seed)
    assert (rates(other) == rates(farm)).all()
    assert other.arrival_rates == pytest.approx(2 * farm.arrival_rates)
    assert set(other.buffers) == {7}


@pytest.mark.parametrize(
    ("name", "value"),
    [("job_types", 0), ("groups", 2.5), ("groups", 91), ("load", 0), ("buffer", 0), ("rng", -1)],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        random_farm(**{name: value})
