"""What the experiments share: their settings, their findings, and figures."""

import io
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from PIL import Image

import rmab_farm as rf
from rmab_farm import studies

SEED = 2020


@dataclass(frozen=True)
class Setup:
    out: Path
    quick: bool
    google_trace: list[Path]

    @contextmanager
    def figure(self, name, columns, rows=1, **sharing):
        """Axes in a grid, saved as a PNG of few colours to keep the repository small."""
        figure = Figure(figsize=(4.4 * columns, 3.4 * rows), dpi=90, layout="constrained")
        yield figure.subplots(rows, columns, **sharing)
        drawn = io.BytesIO()
        figure.savefig(drawn, format="png")
        image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        image.save(self.out / "figures" / f"paper-{name}.png", optimize=True)


class Claim(NamedTuple):
    """`holds` is None where the measurement cannot judge the claim."""

    claim: str
    measured: str
    holds: bool | None


@dataclass(frozen=True)
class Findings:
    """An experiment's claims, and the values that it fills into page.md."""

    claims: list[Claim]
    values: dict[str, object] = field(default_factory=dict)


def sweep(farms, **settings):
    """A sweep in which no cell may fail. Each experiment counts its own unsettled cells."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.FarmWarning)
        frame = studies.sweep(farms, rng=SEED, **settings)
    if errors := frame["error"].drop_nulls().to_list():
        raise RuntimeError(f"{len(errors)} cells failed, the first with: {errors[0]}")
    return frame


def table(header, rows):
    """Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
