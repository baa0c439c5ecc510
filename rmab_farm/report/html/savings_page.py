"""The result of savings as one page to hand to a manager."""

import math
import re
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from rmab_farm._base import layout
from rmab_farm.demand.profile import Profile
from rmab_farm.farm.model import Floats, heading
from rmab_farm.operations.capacity import savings_report
from rmab_farm.operations.capacity.scenarios import Savings
from rmab_farm.report.savings_charts import Chart, charts, round_step, time_ticks

_BOX = 1000  # the side of a chart, which the page stretches; its labels are text around it


def page(result: Savings, *closing: str) -> str:
    """The answer, the scenarios, the charts, the risk and the assumptions."""
    best = savings_report.chosen(result)
    saved = savings_report.saved(result, best) if best and best.name != "baseline" else {}
    tiles = (
        f"<li><b>{savings_report.amount(abs(value))}</b> {unit} "
        f"{'saved' if value >= 0 else 'more'} a year</li>"
        for unit, value in saved.items()
    )
    template = files(__package__).joinpath("savings_page.html").read_text("utf-8")
    return Template(template).substitute(
        name=_text(result.farm.name),
        heading=_text(heading(result.farm)),
        outcome="met" if best else "missed",
        tiles="".join(tiles),
        answer=_each("p", savings_report.verdict(result)),
        scenario_table=layout.html(savings_report.scenario_table(result)),
        key=_each("p", savings_report.key(result)),
        server_table=layout.html(savings_report.server_table(result)),
        doubts=_each("p", savings_report.doubts(result)),
        assumptions=_each("li", [*savings_report.assumptions(result), *closing]),
        **{name: _figure(chart, result.profile) for name, chart in charts(result).items()},
    )


def _text(text: str) -> str:
    return escape(layout.safe(text))


def _each(tag: str, texts: Iterable[str]) -> str:
    """An element for each text, with the arguments that it names as options of the command."""
    markup = "\n".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts)
    return re.sub(
        r"`(headroom|normalize_sizes|policy|price)`",
        lambda found: f"<code>--{found[1].replace('_', '-')}</code>",
        markup,
    )


def _figure(chart: Chart, profile: Profile) -> str:
    most = max((series.values.max() for series in chart.series), default=0) or 1
    step = round_step(most)
    levels = step * np.arange(math.ceil(most / step) + 1)
    top, places = levels[-1], _BOX * profile.edges / profile.edges[-1]
    paths = [
        f'<path d="M0 {_BOX}{_steps(places, series.values / top)}V{_BOX}Z" fill="{series.colour}"/>'
        if chart.stacked
        else f'<path d="M0 {_BOX * (1 - series.values[0] / top):.1f}'
        f'{_steps(places, series.values / top)}" class="line" stroke="{series.colour}"/>'
        for series in (chart.series[::-1] if chart.stacked else chart.series)
    ]
    legend = (
        f'<li><i style="background:{series.colour}"></i>{_text(series.name)}</li>'
        for series in chart.series
    )
    rules = (
        f'<div class="level" style="bottom:{level / top:.2%}"><span>{level:,.9g}</span></div>'
        for level in levels
    )
    ticks = (
        f'<div class="tick" style="left:{time / profile.edges[-1]:.2%}">{_text(label)}</div>'
        for time, label in time_ticks(profile).items()
    )
    return (
        f"<figure><figcaption>{chart.title} <span>({chart.unit})</span></figcaption>\n"
        f'<ul class="legend">{"".join(legend)}</ul>\n'
        f'<div class="plot">{"".join(rules)}{"".join(ticks)}\n'
        f'<svg viewBox="0 0 {_BOX} {_BOX}" preserveAspectRatio="none" role="img" '
        f'aria-label="{chart.title}">{"".join(paths)}</svg></div></figure>'
    )


def _steps(places: Floats, heights: Floats) -> str:
    """A level line across each window. Heights run from 0 to 1."""
    pairs = zip(_BOX * (1 - heights), places[1:], strict=True)
    return "".join(f"V{y:.1f}H{x:.1f}" for y, x in pairs)
