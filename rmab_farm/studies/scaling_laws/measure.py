"""The measurements of a scaling study: each scale long enough to count, within a budget."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

from rmab_farm.errors import FarmError, LimitError
from rmab_farm.policy.bands import check_size
from rmab_farm.studies.scaling_laws.fits import SPACING, Point
from rmab_farm.studies.sweeps.executors import describe, on_executor
from rmab_farm.studies.sweeps.one_cell import Cell, cell_seed, run_cell

PILOT = 1_000_000  # arrivals
# An interval's half-width is to be this share of the deviation. The points of a plateau differ
# by far less than their size, so it is also capped.
SHARE = 0.02
WIDEST = 1e-3
WARM_UP_COST = 3  # what a run spends on warming up, as a multiple of its `warm_up`


@dataclass
class Measurements:
    """The points `measured`, by scale. `template` is a cell at any scale; `budget` is arrivals."""

    template: Cell
    opt: float
    target: float
    budget: int
    executor: Executor | None
    measured: dict[float, Point] = field(default_factory=dict)
    _warm_ups: dict[float, int] = field(default_factory=dict)

    @property
    def points(self) -> list[Point]:
        """Those whose runs settled, in rising order."""
        return sorted(point for point in self.measured.values() if point.converged)

    def add(self, scales: Sequence[float]) -> None:
        """A pilot run at each scale, and a fresh, longer one where that is too wide."""
        pilot = min(PILOT, self.budget)
        self._measure(dict.fromkeys(scales, pilot))
        longer = {}
        for scale in scales:
            point = self.measured[scale]
            wanted = min(WIDEST, SHARE * max(abs(point.deviation), self.target / 20))
            if point.half_width > wanted and pilot < self.budget:
                arrivals = math.ceil(2 * pilot * (point.half_width / wanted) ** 2)
                longer[scale] = min(self.budget, arrivals)
        self._measure(longer)

    def covers(self, scale: float) -> bool:
        """Whether a scale near this one has been measured."""
        return any(scale / SPACING < other < scale * SPACING for other in self.measured)

    def affords(self, scale: float) -> bool:
        """Whether the warm-up, which grows with the scale, would stay within the budget."""
        try:
            check_size(self.template.farm.scaled(scale))
        except LimitError:
            return False
        below = max((other for other in self.measured if other < scale), default=None)
        return below is None or self._warm_ups[below] * scale / below <= self.budget

    def _measure(self, arrivals: dict[float, int]) -> None:
        seeded = partial(cell_seed, self.template.seed)
        cells = [
            replace(self.template, scale=scale, arrivals=count, seed=seeded(scale, count))
            for scale, count in arrivals.items()
        ]
        work = partial(deviation, self.opt)
        if self.executor is None:
            for cell in cells:
                self._record(*work(cell))
            return
        with closing(on_executor(work, cells, self.executor)) as outcomes:
            for cell, outcome in outcomes:
                if isinstance(outcome, FarmError):
                    raise outcome
                if isinstance(outcome, Exception):
                    raise FarmError(
                        f"the executor failed at scale {cell.scale}: {describe(outcome)}"
                    ) from outcome
                self._record(*outcome)

    def _record(self, point: Point, warm_up: int) -> None:
        self.measured[point.scale] = point
        self._warm_ups.setdefault(point.scale, warm_up)  # the pilot's, as a long run pads its own


def deviation(opt: float, cell: Cell) -> tuple[Point, int]:
    """The cell's deviation, and the arrivals that its warm-up took."""
    run = run_cell(cell)
    mean = 1 - run.efficiency.mean / opt
    point = Point(cell.scale, mean, run.efficiency.half_width / opt, run.converged)
    return point, WARM_UP_COST * run.warm_up
