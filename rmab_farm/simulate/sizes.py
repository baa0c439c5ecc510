"""Job sizes. A distribution gives their shape, and the job type's `size` their mean."""

import math
import reprlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rmab_farm._base.seeds import generator
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.model import Farm, Floats, Ints


class ScipyDistribution(Protocol):
    """A frozen scipy.stats distribution, or one of its newer kind, such as `stats.Uniform`."""

    def mean(self) -> Any: ...
    def support(self) -> Any: ...


# A name, a distribution or a sample; or a mapping of job names to those.
Shape = str | ScipyDistribution | ArrayLike
Sizes = Shape | Mapping[str, Shape]
RARE = 1e-5
PARETO_SHAPES = {"pareto-f": 2.001, "pareto-inf": 1.98}
NAMES = ("exponential", "deterministic", *PARETO_SHAPES, "pareto:SHAPE", "lognormal:SIGMA", "mixed")
MIXED = ("exponential", "pareto-f", "pareto-inf")


class Distribution(NamedTuple):
    """A distribution with mean 1. A share `RARE` of its sizes is above `tail`."""

    name: str
    draw: Callable[[np.random.Generator, int], Floats]
    tail: float
    finite_variance: bool = True


EXPONENTIAL = Distribution("exponential", np.random.Generator.standard_exponential, -math.log(RARE))


class Workload(NamedTuple):
    """Job type j has the sizes of `distributions[distribution_of[j]]`, times `means[j]`."""

    name: str
    distributions: list[Distribution]
    distribution_of: Ints
    means: Floats

    @property
    def tail(self) -> float:
        return max(each.tail for each in self.distributions)

    @property
    def exponential(self) -> bool:
        return self.distributions == [EXPONENTIAL]

    @property
    def notes(self) -> list[str]:
        return [
            f"{each.name} sizes have infinite variance: averages settle slowly, and the intervals "
            "can be too narrow"
            for each in self.distributions
            if not each.finite_variance
        ]

    def sampler(self, seed: np.random.SeedSequence) -> Callable[[Ints], Floats]:
        """A function from job types to sizes, with a stream for each distribution."""
        streams = [generator(seed, position) for position in range(len(self.distributions))]

        def shapes(jobs: Ints) -> Floats:
            if len(self.distributions) == 1:
                return self.distributions[0].draw(streams[0], len(jobs))
            drawn = np.empty(len(jobs))
            owner = self.distribution_of[jobs]
            for position, each in enumerate(self.distributions):
                rows = np.flatnonzero(owner == position)
                drawn[rows] = each.draw(streams[position], len(rows))
            return drawn

        return shapes if (self.means == 1).all() else lambda jobs: shapes(jobs) * self.means[jobs]


def workload(farm: Farm, sizes: Sizes) -> Workload:
    """The sizes of each job type of a farm."""
    names = [job.name for job in farm.jobs]
    if isinstance(sizes, str) and sizes == "mixed":
        if len(names) == 1:
            raise InputError("sizes 'mixed' differ by job type, and this farm has only one type")
        sizes = {name: MIXED[j % len(MIXED)] for j, name in enumerate(names)}
    if not isinstance(sizes, Mapping):
        shared = _distribution(sizes)
        return Workload(shared.name, [shared], np.zeros(len(names), dtype=np.int64), farm.sizes)
    unknown = [name for name in sizes if name not in names]
    if unknown:
        raise InputError(f"sizes: unknown job {unknown[0]!r}; {suggest(unknown[0], names)}")
    missing = [name for name in names if name not in sizes]
    if missing:
        raise InputError(f"sizes: job {missing[0]!r} is missing; give sizes for every job type")

    # Job types that are given the same shape share one distribution.
    keys = [sizes[name] if isinstance(sizes[name], str) else id(sizes[name]) for name in names]
    distributions = {
        key: _distribution(sizes[name]) for key, name in dict(zip(keys, names, strict=True)).items()
    }
    position = {key: place for place, key in enumerate(distributions)}
    label = ", ".join(
        f"{name}={distributions[key].name}" for key, name in zip(keys, names, strict=True)
    )
    return Workload(
        label, list(distributions.values()), np.array([position[key] for key in keys]), farm.sizes
    )


def _distribution(given: Sizes) -> Distribution:
    if isinstance(given, str):
        return _named(given)
    return _from_scipy(given) if hasattr(given, "support") else _sample(given)


def _named(name: str) -> Distribution:
    if name == "exponential":
        return EXPONENTIAL
    if name == "deterministic":
        return Distribution(name, lambda _, count: np.ones(count), 1.0)
    family, _, text = name.partition(":")
    if name in PARETO_SHAPES or family == "pareto":
        shape = PARETO_SHAPES.get(name) or _parameter(name, text, 1, 1e6, "pareto:2.5")
        least = (shape - 1) / shape
        return Distribution(
            name,
            lambda rng, count: least * np.exp(rng.standard_exponential(count) / shape),
            least * RARE ** (-1 / shape),
            finite_variance=shape > 2,
        )
    if family == "lognormal":
        # Past σ = 5, most of the mean lies in sizes that no run is long enough to draw.
        sigma = _parameter(name, text, 0, 5, "lognormal:1")
        return Distribution(
            name,
            lambda rng, count: np.exp(sigma * (rng.standard_normal(count) - sigma / 2)),
            math.exp(sigma * (NormalDist().inv_cdf(1 - RARE) - sigma / 2)),
        )
    raise InputError(f"unknown sizes {reprlib.repr(name)}; {suggest(name, NAMES)}")


def _parameter(name: str, text: str, above: float, most: float, example: str) -> float:
    with suppress(ValueError):
        value = float(text)
        if above < value <= most:
            return value
    raise InputError(
        f"sizes {reprlib.repr(name)}: the parameter must be a number above {above:g} and at most "
        f"{most:g}, as in {example}"
    )


def _from_scipy(given: Any) -> Distribution:
    name = getattr(getattr(given, "dist", given), "name", type(given).__name__)
    newer = hasattr(given, "iccdf")
    try:
        mean = float(given.mean())
        least = float(given.support()[0])
        variance = float(given.variance() if newer else given.var())
    except (AttributeError, TypeError) as error:
        raise InputError(
            f"sizes: {name} is not one frozen scipy.stats distribution; "
            "give its parameters, as in scipy.stats.gamma(2)"
        ) from error
    if not (least >= 0 and 0 < mean < math.inf):
        raise InputError(
            f"sizes: {name} starts at {least:g} and has mean {mean:g}; "
            "sizes may not be negative, and need a finite mean above zero"
        )

    def draw(rng: np.random.Generator, count: int) -> Floats:
        drawn = given.sample(count, rng=rng) if newer else given.rvs(size=count, random_state=rng)
        return np.asarray(drawn / mean, dtype=float)

    tail = float(given.iccdf(RARE) if newer else given.isf(RARE)) / mean
    return Distribution(name, draw, tail, finite_variance=math.isfinite(variance))


def _sample(given: Any) -> Distribution:
    try:
        sample = np.array(given, dtype=float)
    except (TypeError, ValueError):
        sample = np.empty(0)
    if sample.ndim != 1 or not len(sample):
        raise InputError(
            "sizes must be a name, a frozen scipy.stats distribution, a list of numbers, or a "
            f"mapping of job names to those, not {reprlib.repr(given)}"
        )
    bad = np.flatnonzero(~(np.isfinite(sample) & (sample >= 0)))
    if len(bad):
        raise InputError(
            f"sizes: the sample has {sample[bad[0]]} at position {bad[0]}; "
            "sizes must be finite, and zero or more"
        )
    if not sample.any():
        raise InputError("sizes: the sample is all zeros; it needs a mean above zero")
    sample /= sample.max()  # first, so that the sum cannot overflow
    sample /= sample.mean()
    return Distribution(
        f"sample of {len(sample)}",
        lambda rng, count: sample[(rng.random(count) * len(sample)).astype(np.int64)],
        float(np.quantile(sample, 1 - RARE)),
    )
