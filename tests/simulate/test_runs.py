"""What a run promises besides its mean: seeds, precision, refusals, memory and Ctrl-C."""

import signal
import threading
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support import assert_near, one_group

import rmab_farm as rf
from rmab_farm import simulate
from rmab_farm.simulate import estimates
from rmab_farm.simulate import steady_state as steady
from rmab_farm.simulate.kernels import primitives
from rmab_farm.simulate.replications import in_threads
from rmab_farm.simulate.sizes import workload

BENCH = rf.example("bench").scaled(3)


@pytest.mark.parametrize(
    "settings",
    [{}, {"sizes": "mixed", "discipline": "srpt", "policy": "random", "precision": 0.01}],
)
def test_a_seed_gives_one_result_on_any_number_of_workers(settings):
    one, three = (simulate.run(BENCH, rng=1, workers=n, **settings) for n in (1, 3))
    assert one.replications.equals(three.replications)
    assert one.events == three.events
    assert simulate.run(BENCH, rng=2, **settings).efficiency != one.efficiency


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1)])
def test_a_run_can_be_repeated_from_the_seed_that_it_records(rng):
    first = simulate.run(BENCH, arrivals=1000, rng=rng)
    assert simulate.run(BENCH, arrivals=1000, rng=first.seed).efficiency == first.efficiency


@pytest.mark.parametrize("precision", [None, 5e-4])
def test_the_precision_is_met(precision):
    run = simulate.run(BENCH, precision=precision, rng=1)
    assert run.converged
    assert run.efficiency.half_width <= (precision or 1e-3) * run.efficiency.mean


def test_a_run_that_gives_up_says_so():
    with pytest.warns(rf.FarmWarning, match="gave up at precision .* set `arrivals` to about"):
        run = simulate.run(BENCH, precision=1e-7, arrivals=200_000, rng=1)
    assert not run.converged
    assert "gave up" in run.notes[0]


def test_a_farm_that_had_no_time_to_fill_says_so(monkeypatch):
    monkeypatch.setattr(steady, "WARM_UP_BUDGET", 5000)
    with pytest.warns(rf.FarmWarning, match="had not settled"):
        run = simulate.run(one_group(900, servers=1000, buffer=50), arrivals=10_000, rng=1)
    assert not run.converged


def test_a_tail_that_the_run_never_saw_is_reported():
    with pytest.warns(rf.FarmWarning, match="sizes served average 0"):
        run = simulate.run(one_group(1, servers=5), arrivals=100_000, sizes="pareto:1.05", rng=1)
    assert any("infinite variance" in note for note in run.notes)


def test_the_warm_up_is_paid_once_and_counts_among_the_events():
    run = simulate.run(one_group(2000, servers=3000), arrivals=10**4, percentiles=True, rng=1)
    assert run.arrivals == 10**4
    assert run.warm_up > 10 * 2000
    # The pilot's, and a fifth of it for each replication to part from the others.
    assert 2 * run.warm_up < run.events / 2 - run.arrivals < 3 * run.warm_up


def test_no_loss_seen_is_not_no_loss():
    blocking = simulate.run(one_group(1, servers=30), arrivals=30_000, rng=1).blocking
    assert (blocking.mean, blocking.low) == (0, 0)
    assert blocking.high == pytest.approx(1e-4, rel=0.05)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("percentiles", [False, True])
def test_units_do_not_matter(unit, percentiles):
    farm = one_group(0.8 * unit, rate=unit, buffer=2)
    run = simulate.run(farm, arrivals=100_000, percentiles=percentiles, rng=1)
    assert_near(run.blocking, 0.64 / 2.44)
    assert_near(run.power, 2 - 1.5 / 2.44)


def test_a_nearly_idle_farm_takes_the_event_kernel():
    run = simulate.run(one_group(1e-3, servers=100, idle=0), arrivals=100_000, rng=1)
    assert run.kernel == "event"
    assert_near(run.efficiency, 0.5)


@pytest.mark.parametrize("percentiles", [False, True])
def test_memory_does_not_grow_with_the_run(percentiles):
    peaks = []
    for arrivals in (1000, 10**6, 4 * 10**6):
        tracemalloc.start()
        simulate.run(BENCH, arrivals=arrivals, percentiles=percentiles, rng=1, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_ctrl_c_ends_every_thread(ctrl_c):
    def endless(job, tick):
        if job == 0:
            signal.raise_signal(signal.SIGINT)
        while True:
            tick(1)

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        in_threads(endless, range(5), 1, workers=2)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()


def test_the_interval_is_students():
    values = np.random.default_rng(1).normal(size=estimates.REPLICATIONS)
    found = estimates.estimate(values)
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )


@pytest.mark.parametrize(
    ("name", "distribution"),
    [
        ("pareto-f", stats.pareto(2.001, scale=1.001 / 2.001)),
        ("pareto-inf", stats.pareto(1.98, scale=0.98 / 1.98)),
        ("lognormal:1.5", stats.lognorm(1.5, scale=np.exp(-1.125))),
        (stats.uniform(2, 6), stats.uniform(0.4, 1.2)),
        (stats.Uniform(a=2, b=8), stats.uniform(0.4, 1.2)),
    ],
)
def test_sizes_have_their_distribution_at_mean_one(name, distribution):
    work = workload(BENCH, name)
    drawn = work.sampler(np.random.SeedSequence(1))(np.zeros(100_000, dtype=int))
    assert distribution.mean() == pytest.approx(1)
    assert stats.kstest(drawn, distribution.cdf).pvalue > 1e-3
    assert work.tail == pytest.approx(distribution.isf(1e-5))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"policy": "jsqq"}, "did you mean 'jsq'"),
        ({"discipline": "srtp"}, "did you mean 'srpt'"),
        ({"sizes": "exponentail"}, "did you mean 'exponential'"),
        ({"sizes": "pareto:1"}, "above 1"),
        ({"sizes": "lognormal:nan"}, "above 0"),
        ({"sizes": stats.norm(5)}, "may not be negative"),
        ({"sizes": stats.pareto(0.9)}, "finite mean"),
        ({"sizes": stats.gamma}, "give its parameters"),
        ({"sizes": [1, -2]}, "-2.0 at position 1"),
        ({"sizes": [0, 0]}, "all zeros"),
        ({"sizes": 3}, "must be a name"),
        ({"sizes": {"j1": "exponential"}}, "'j2' is missing"),
        ({"sizes": {"j4": "exponential"}}, "unknown job 'j4'"),
        ({"arrivals": 5}, "at least 100"),
        ({"precision": 0}, "above zero"),
        ({"precision": 5}, "share of the mean"),
        ({"workers": 0}, "at least 1"),
        ({"rng": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(rf.InputError, match=message):
        simulate.run(BENCH, **settings)


@pytest.mark.parametrize("discipline", ["srpt", "fcfs"])
def test_one_job_at_a_time_is_refused_on_a_rate_curve(discipline):
    with pytest.raises(rf.InputError, match=f"'{discipline}' serves one job .* group 'g'"):
        simulate.run(one_group(1, rate=[1, 2], buffer=2), discipline=discipline)


def test_a_constant_curve_gives_exactly_the_two_mode_run():
    plain, listed = one_group(2, buffer=2), one_group(2, rate=[1, 1], busy=[2, 2], buffer=2)
    one, other = (
        simulate.run(farm, discipline="srpt", arrivals=1000, rng=1) for farm in (plain, listed)
    )
    assert one.replications.equals(other.replications)


@pytest.mark.parametrize(
    ("farm", "message"),
    [(one_group(1, servers=10**9), "servers to follow"), (one_group(1e-14), "clock resolves")],
)
def test_limits(farm, message):
    with pytest.raises(rf.LimitError, match=message):
        simulate.run(farm)


def test_the_inlined_generator_is_numpys():
    seed = np.random.SeedSequence(1)
    state = primitives.stream(seed)
    drawn = [primitives.uniform(state) for _ in range(100)]
    assert drawn == np.random.Generator(np.random.SFC64(seed)).random(100).tolist()
