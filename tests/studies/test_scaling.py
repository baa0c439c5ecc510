"""The fits on data of a known law, and whole studies against exact and reference values."""

import math
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import REFERENCE, one_group

import rmab_farm as rf
from rmab_farm.errors import InputError
from rmab_farm.studies import scaling
from rmab_farm.studies.scaling_laws import targets
from rmab_farm.studies.scaling_laws.fits import Point, Theory, fit_laws, theory
from rmab_farm.studies.scaling_laws.measure import deviation
from rmab_farm.studies.sweeps.one_cell import Cell

SCALES = (1, 2, 5, 10, 20, 40, 80)
TRUE = {
    "exponential": lambda h: 0.1 * math.exp(-0.06 * h),
    "power": lambda h: 0.23 / h,
    "plateau": lambda h: 0.05 + 0.2 / h**0.7,
}


def points(law, scales=SCALES, share=0.02, seed=None):
    """Half-widths are `share` of the deviation. With a seed, the points are as noisy as that."""
    noise = np.random.default_rng(seed).normal(size=len(scales)) * (seed is not None)
    return [
        Point(h, law(h) * (1 + z * share / 2.262), share * abs(law(h)))
        for h, z in zip(scales, noise, strict=True)
    ]


def answer(measured, target, known=Theory()):  # noqa: B008
    fits, law = fit_laws(measured, known)
    findings = targets.Findings(measured, fits[law] if law else None, known, target)
    return SimpleNamespace(scale=targets.answer(findings).scale, sentence=targets.verdict(findings))


def erlang_deviation(load, servers):
    """Of `one_group(load).scaled(servers)`, for a load of at most 1."""
    calls = stats.poisson(load * servers)
    busy = load * (1 - calls.pmf(servers) / calls.cdf(servers))
    return 1 - busy / (0.5 + 1.5 * busy) / (load / (0.5 + 1.5 * load))


@pytest.mark.parametrize(
    ("law", "parameters"),
    [("exponential", (0.1, 0.06, 0)), ("power", (0.23, 1, 0)), ("plateau", (0.2, 0.7, 0.05))],
)
def test_a_fit_recovers_its_law(law, parameters):
    fits, found = fit_laws(points(TRUE[law]), Theory())
    assert found == law
    assert (fits[law].amplitude, fits[law].rate, fits[law].limit) == pytest.approx(parameters, 0.01)


@pytest.mark.parametrize("law", TRUE)
def test_noise_may_hide_a_law_but_does_not_change_it(law):
    found = [fit_laws(points(TRUE[law], seed=seed), Theory())[1] for seed in range(100)]
    assert set(found) <= {law, None}
    assert found.count(law) > 90


@pytest.mark.parametrize(
    "measured",
    [
        points(TRUE["power"], (10, 20)),
        points(TRUE["power"], (20, 21, 22, 23)),
        points(TRUE["power"], (10, 14, 20), share=0.4),
        points(TRUE["power"], share=2),
        points(lambda h: 0.001 * h),
        [],
    ],
    ids=["two", "close", "noisy", "zero", "rising", "none"],
)
def test_the_data_may_not_tell(measured):
    assert fit_laws(measured, Theory())[1] is None


def test_a_negative_deviation_has_a_law_too():
    sentence = answer(points(lambda h: -0.3 / h), 0.01).sentence
    assert "(better than OPT) and shrinks to zero as a power law" in sentence


@pytest.mark.parametrize("target", [0.5, 0.04, 0.0095, 0.0047])
def test_the_smallest_scale_is_the_first_within_the_target(target):
    found = answer(points(TRUE["power"]), target)
    assert found.scale == math.ceil(0.23 / target)
    assert "As measured" in found.sentence


@pytest.mark.parametrize(
    ("law", "target", "scale"),
    [("power", 1e-3, 230), ("exponential", 1e-4, math.log(1000) / 0.06), ("plateau", 0.06, 72.2)],
)
def test_a_scale_beyond_the_data_is_called_extrapolated(law, target, scale):
    known = Theory(("plateau",), 0.05, exact=True) if law == "plateau" else Theory()
    found = answer(points(TRUE[law], SCALES[:-1]), target, known)
    assert found.scale == pytest.approx(scale, rel=0.02)
    assert "extrapolation" in found.sentence


def test_the_target_must_stay_met():
    dip = {1: 0.005, 2: 0.03, 3: 0.02, 4: 0.009, 8: 0.004}
    assert answer(points(dip.get, list(dip)), 0.01).scale == 4


@pytest.mark.parametrize(
    ("measured", "target", "words"),
    [
        (points(TRUE["plateau"]), 0.01, "no large farm will"),
        (points(TRUE["plateau"]), 0.05, "too near"),
        (points(lambda h: 0.05 - 0.048 / h), 0.01, "Scale 1 meets the target of 1%, but large"),
        (points(TRUE["power"], (1, 2)), 0.01, "cannot tell"),
        ([Point(1, 0.005, 0.1)], 0.01, "noise is too large"),
        ([Point(1, 0.05, 0.1)], 0.01, "noise is too large"),
        ([], 1e-12, "the target of 1e-10%"),
        ([], 0.01, "No run settled"),
    ],
)
def test_no_smallest_scale_comes_with_its_reason(measured, target, words):
    found = answer(measured, target)
    assert found.scale is None
    assert words in found.sentence


def test_the_intervals_cover_erlangs_formula():
    farm, runs = one_group(0.8), 40
    found = [deviation(0.8 / 1.7, Cell(farm, 10, "pas", seed, 50_000))[0] for seed in range(runs)]
    errors = np.array([point.deviation for point in found]) - erlang_deviation(0.8, 10)
    assert abs(errors.mean()) < 5 * stats.sem(errors)
    missed = (np.abs(errors) > [point.half_width for point in found]).sum()
    assert missed < 0.05 * runs + 4 * math.sqrt(0.05 * 0.95 * runs)


def test_an_efficiency_that_never_varies_is_at_opt():
    result = scaling(one_group(0.5, idle=0), arrivals=20_000, rng=1)
    assert (result.law, result.smallest_scale) == (None, 1)
    assert (result.scales["deviation_low"] < 0).all()
    assert (result.scales["deviation_high"].is_between(0, 0.01)).all()


def test_a_critical_group_follows_erlangs_square_root():
    result = scaling(one_group(1.0), target=0.05, arrivals=500_000, rng=1)
    assert result.law == "power"
    assert result.fits.filter(law="power")["rate"].item() == pytest.approx(0.5, abs=0.1)
    exact = next(h for h in range(1, 100) if erlang_deviation(1.0, h) <= 0.05)
    assert abs(result.smallest_scale - exact) <= 1
    assert result.predict([80]) == pytest.approx([erlang_deviation(1.0, 80)], rel=0.1)


@pytest.mark.parametrize(
    ("name", "law", "measured"),
    [
        ("case1", "exponential", {10: 0.0250, 20: 0.0083, 40: 0.0016}),
        ("case2", "power", {10: 0.0193, 20: 0.0104, 40: 0.0054}),
        ("trap", "plateau", {}),
    ],
)
def test_the_bundled_farms_have_their_laws(name, law, measured):
    """`measured` is from a separate simulator, and is given its last digit as noise."""
    result = scaling(rf.example(name), [1, 10, 20, 40], arrivals=10**6, rng=1)
    assert result.law == law
    reference = REFERENCE[name]
    exact = {int(h): 1 - at["pas"] / reference["opt"] for h, at in reference["by_scale"].items()}
    assert result.scales["scale"].to_list() == [1, 10, 20, 40]
    for row in result.scales.to_dicts():
        if expected := (measured | exact).get(row["scale"]):
            error = (row["deviation_high"] - row["deviation"]) / 2.306
            assert abs(row["deviation"] - expected) < 5 * error + 1e-4 * (row["scale"] not in exact)
            assert row["efficiency"] == pytest.approx(reference["opt"] * (1 - row["deviation"]))
    if law == "plateau":
        assert result.smallest_scale is None
        assert result.predict(1e30) == pytest.approx(1 - reference["pas_fluid"] / reference["opt"])
    else:
        # The separate figures are either side of 1% at 10 and 20, or at 20 and 40.
        assert result.smallest_scale in (range(11, 21) if name == "case1" else range(20, 25))


def test_a_farm_with_sizes_follows_erlang_too(tmp_path):
    farm = rf.Farm(
        one_group(1).groups, [rf.JobType("a", 0.1, size=5), rf.JobType("b", 3, size=0.1)]
    )
    rf.save(farm, path := tmp_path / "farm.toml")
    result = scaling(path, [1, 5], arrivals=100_000, rng=1)
    for row in result.scales.to_dicts():
        error = (row["deviation_high"] - row["deviation"]) / 2.306
        assert abs(row["deviation"] - erlang_deviation(0.8, row["scale"])) < 5 * error < 0.1


def test_theory_speaks_only_for_pas_and_its_like():
    farm, opt = rf.example("trap"), REFERENCE["trap"]["opt"]
    assert theory(farm, "pas", opt).laws == ("plateau",)
    assert theory(farm, "jsq", opt) == Theory()
    assert not theory(rf.example("starved"), "pas", REFERENCE["starved"]["opt"]).exact


def test_workers_and_executors_change_nothing():
    options = {"farm": one_group(0.5), "scales": [1, 3], "arrivals": 20_000, "rng": 1}
    alone = scaling(workers=1, **options)
    with ThreadPoolExecutor(2) as threads:
        for other in (scaling(workers=2, **options), scaling(executor=threads, **options)):
            assert other.verdict == alone.verdict
            assert_frame_equal(other.scales, alone.scales, check_exact=True)
            assert_frame_equal(other.probes, alone.probes, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": 5}, "share of OPT"),
        ({"target": 0}, "target"),
        ({"scales": []}, "scales is empty"),
        ({"scales": [1, math.nan]}, "each scale"),
        ({"scales": [10**9]}, "past the limit"),
        ({"policy": "best"}, "unknown policy"),
        ({"policy": lambda job, held, rng: 0}, "a function"),
        ({"arrivals": 10}, "arrivals"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        scaling(one_group(0.5).to_graph(), **options)


def test_a_law_that_does_not_fit_is_not_extrapolated():
    points = [Point(h, 0.8 / h**0.5, 1e-4) for h in (80, 160, 320, 640)]
    known = Theory(("exponential",), 0.0, exact=True)
    found = answer(points, 0.01, known)
    assert found.scale is None
    assert "no one rate fits" in found.sentence
