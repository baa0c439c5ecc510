"""The measurements of a scaling study: each scale long enough to count, within a budget."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace

from rmab_farm.errors import FarmError, LimitError
from rmab_farm.routing import check_size
from rmab_farm.studies.cells import Cell, Row, cell_seed, measure
from rmab_farm.studies.executors import describe, on_executor
from rmab_farm.studies.laws import SPACING, ZERO, Point

PILOT = 1_000_000  # arrivals
# An interval's half-width is to be this share of the deviation, and never more than WIDEST.
SHARE, WIDEST = 0.02, 5e-4


@dataclass
class Survey:
    """`rows` by scale. `template` is a cell at any scale, and `budget` is in arrivals."""

    template: Cell
    budget: int
    executor: Executor | None
    rows: dict[float, Row] = field(default_factory=dict)
    _pilot_events: dict[float, int] = field(default_factory=dict)

    @property
    def points(self) -> list[Point]:
        """The scales whose runs settled, in rising order."""
        every = (_point(scale, row) for scale, row in sorted(self.rows.items()))
        return [point for point in every if point.converged]

    def add(self, scales: Sequence[float]) -> None:
        """A pilot run at each scale, and a fresh, longer one where that is too wide."""
        pilot = min(PILOT, self.budget)
        self._measure(dict.fromkeys(scales, pilot))
        longer = {}
        for scale in scales:
            self._pilot_events[scale] = self.rows[scale]["events"]
            point = _point(scale, self.rows[scale])
            wanted = min(WIDEST, SHARE * abs(point.deviation) + ZERO)
            if point.half_width > wanted and pilot < self.budget:
                arrivals = math.ceil(2 * pilot * (point.half_width / wanted) ** 2)
                longer[scale] = min(self.budget, arrivals)
        self._measure(longer)

    def covers(self, scale: float) -> bool:
        """Whether a scale near this one has been measured."""
        return any(scale / SPACING < other < scale * SPACING for other in self.rows)

    def affords(self, scale: float) -> bool:
        """Whether the warm-up, which grows with the scale, would stay within the budget."""
        try:
            check_size(self.template.farm.scaled(scale))
        except LimitError:
            return False
        below = max((other for other in self.rows if other < scale), default=None)
        if below is None:
            return True
        # An arrival and its departure are two events.
        warm_up = self._pilot_events[below] / 2 - min(PILOT, self.budget)
        return warm_up * scale / below <= self.budget

    def _measure(self, arrivals: dict[float, int]) -> None:
        cells = [
            replace(
                self.template,
                scale=scale,
                arrivals=count,
                seed=cell_seed(self.template.seed, scale, count),
            )
            for scale, count in arrivals.items()
        ]
        if self.executor is None:
            self.rows |= {cell.scale: measure(cell) for cell in cells}
            return
        with closing(on_executor(measure, cells, self.executor)) as outcomes:
            for cell, outcome in outcomes:
                if isinstance(outcome, FarmError):
                    raise outcome
                if isinstance(outcome, Exception):
                    raise FarmError(
                        f"the executor failed at scale {cell.scale}: {describe(outcome)}"
                    ) from outcome
                self.rows[cell.scale] = outcome


def _point(scale: float, row: Row) -> Point:
    half_width = (row["deviation_high"] - row["deviation_low"]) / 2
    return Point(scale, row["deviation"], half_width, row["converged"])
