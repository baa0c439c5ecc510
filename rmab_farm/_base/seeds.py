"""What `rng` may be, and the streams of random numbers that come from it."""

import reprlib

import numpy as np

from rmab_farm.errors import InputError

Seed = int | np.random.Generator | np.random.SeedSequence | None


def seed_of(rng: Seed) -> int:
    """A whole number that repeats the run. One that is drawn here survives a trip through JSON."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    if isinstance(rng, bool) or not isinstance(rng, int | np.integer) or rng < 0:
        raise InputError(
            "the seed (`rng`) must be a whole number of at least 0 or a numpy Generator, "
            f"not {reprlib.repr(rng)}"
        )
    return int(rng)


def generator(seed: np.random.SeedSequence, *path: int) -> np.random.Generator:
    """The stream that `path` names under a seed. SFC64 is numpy's fastest."""
    return np.random.Generator(np.random.SFC64(branch(seed, *path)))


def branch(seed: np.random.SeedSequence, *path: int) -> np.random.SeedSequence:
    """An independent seed that depends on `path` alone, unlike those of `spawn`."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *path))
