"""Farm files."""

import tomllib
from pathlib import Path

from rmab_farm.farm import Farm, JobType, ServerGroup


def load(path: str | Path) -> Farm:
    data = tomllib.loads(Path(path).read_text())
    groups = [ServerGroup(**group) for group in data["groups"]]
    return Farm(groups, [JobType(**job) for job in data["jobs"]], Path(path).stem)


def example(name: str) -> Farm:
    return load(Path(__file__).parents[1] / "examples" / f"{name}.toml")
