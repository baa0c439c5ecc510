"""A policy that is a Python function, and so can only be simulated."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rmab_farm.errors import InputError
from rmab_farm.farm.model import Ints

# (the job type's name, the jobs on each server, random numbers) -> a server's label, or None
Route = Callable[[str, Ints, np.random.Generator], int | np.integer | None]


@dataclass(frozen=True)
class FunctionPolicy:
    """A function that routes one job, and what reports call it."""

    route: Route
    name: str


def function_policy(route: Route) -> FunctionPolicy:
    """The policy of a function, under the function's own name."""
    named = getattr(route, "func", route)  # through functools.partial
    name = getattr(named, "__name__", type(named).__name__).strip("<>")
    try:
        inspect.signature(route).bind("job", "held", "rng")
    except TypeError as error:
        raise InputError(
            f"policy {name!r} must take the three arguments (job, held, rng): {error}"
        ) from None
    except ValueError:  # a compiled function may show no signature
        pass
    return FunctionPolicy(route, name)
