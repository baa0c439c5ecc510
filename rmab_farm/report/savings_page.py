"""The result of savings as one page to hand to a manager."""

import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from rmab_farm._base import layout
from rmab_farm.farm.model import heading
from rmab_farm.operations.capacity import savings_report
from rmab_farm.operations.capacity.savings_report import ANY_SOURCE, Savings
from rmab_farm.report.savings_charts import (
    JUDGED,
    JUDGED_COLOUR,
    Chart,
    Series,
    charts,
    round_step,
    time_ticks,
)

_BOX = 1000  # the side of a chart, which the page stretches; its labels are text around it


def page(result: Savings, *closing: str, source: Sequence[str] = ANY_SOURCE) -> str:
    """The answer, the tables, the charts and the assumptions."""
    best = savings_report.advised(result)
    changes = best is not None and best.name not in ("baseline", "always-on")
    saved = savings_report.saved(result, best) if best and changes else {}
    tiles = (
        f"<li><b>{layout.amount(abs(value))}</b> {unit} "
        f"{'saved' if value >= 0 else 'more'} a year</li>"
        for unit, value in saved.items()
    )
    answer = _each("p", savings_report.verdict(result))
    backtest = ""
    hindsight = ""
    if result.backtest:
        answer += _each("pre", [savings_report.autoscale_command(result, source)])
        table = layout.html(savings_report.strategy_table(result.backtest))
        key = _each("p", savings_report.strategy_key(result.backtest))
        backtest = f'<h2>The backtest</h2>\n<div class="scroll">{table}</div>\n'
        backtest += f'<div class="small">{key}</div>'
        hindsight = _each("p", savings_report.hindsight(result))
    template = files(__package__).joinpath("savings_page.html").read_text("utf-8")
    return Template(template).substitute(
        name=_text(result.farm.name),
        heading=_text(heading(result.farm)),
        outcome="met" if best else "missed",
        tiles="".join(tiles),
        answer=answer,
        backtest=backtest,
        hindsight=hindsight,
        scenario_table=layout.html(savings_report.scenario_table(result)),
        key=_each("p", savings_report.scenario_key(result)),
        server_table=layout.html(savings_report.server_table(result)),
        doubts=_each("p", savings_report.doubts(result)),
        assumptions=_each("li", [*savings_report.assumptions(result), *closing]),
        **{name: _figure(chart, result) for name, chart in charts(result).items()},
    )


def _text(text: str) -> str:
    return escape(layout.safe(text))


def _each(tag: str, texts: Iterable[str]) -> str:
    """An element for each text, with the arguments that it names as options of the command."""
    markup = "\n".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts)
    return re.sub(
        r"`(counts|fill|headroom|normalize_sizes|policy|price|spare)`",
        lambda found: f"<code>--{found[1].replace('_', '-')}</code>",
        markup,
    )


def _figure(chart: Chart, result: Savings) -> str:
    end = result.profile.edges[-1]
    step = round_step(chart.highest)
    levels = step * np.arange(math.ceil(chart.highest / step) + 1)
    top = levels[-1]
    drawn = chart.series[::-1] if chart.stacked else chart.series
    paths = "".join(_path(series, end, top, chart.stacked) for series in drawn)
    entries = [(series.name, series.colour) for series in chart.series]
    judged = ""
    if result.backtest:
        entries.append((JUDGED, JUDGED_COLOUR))
        place = f"left:{result.backtest.start / end:.2%};background:{JUDGED_COLOUR}"
        judged = f'<div class="judged" style="{place}"></div>'
    legend = (
        f'<li><i style="background:{colour}"></i>{_text(name)}</li>' for name, colour in entries
    )
    rules = (
        f'<div class="level" style="bottom:{level / top:.2%}"><span>{level:,.9g}</span></div>'
        for level in levels
    )
    ticks = (
        f'<div class="tick" style="left:{time / end:.2%}">{_text(label)}</div>'
        for time, label in time_ticks(result.profile).items()
    )
    return (
        f"<figure><figcaption>{chart.title} <span>({chart.unit})</span></figcaption>\n"
        f'<ul class="legend">{"".join(legend)}</ul>\n'
        f'<div class="plot">{judged}{"".join(rules)}{"".join(ticks)}\n'
        f'<svg viewBox="0 0 {_BOX} {_BOX}" preserveAspectRatio="none" role="img" '
        f'aria-label="{chart.title}">{paths}</svg></div></figure>'
    )


def _path(series: Series, end: float, top: float, filled: bool) -> str:
    """A level line across each window that has a value."""
    xs = _BOX * series.edges / end
    ys = _BOX * (1 - series.values / top)
    moves = []
    joined = filled
    for left, right, y in zip(xs[:-1], xs[1:], ys, strict=True):
        if not math.isnan(y):
            rise = f"V{y:.1f}" if joined else f"M{left:.1f} {y:.1f}"
            moves.append(f"{rise}H{right:.1f}")
        joined = not math.isnan(y)
    if filled:
        return f'<path d="M{xs[0]:.1f} {_BOX}{"".join(moves)}V{_BOX}Z" fill="{series.colour}"/>'
    kind = "line dashed" if series.dashed else "line"
    return f'<path d="{"".join(moves)}" class="{kind}" stroke="{series.colour}"/>'
