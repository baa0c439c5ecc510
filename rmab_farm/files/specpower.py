"""Server groups from SPECpower_ssj2008 results: spec.org's export, or a copy of its web table."""

import re
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from rmab_farm._base import layout, limits
from rmab_farm._base.reports import Report
from rmab_farm.errors import InputError, positive, whole
from rmab_farm.farm.members import ServerGroup, to_fields
from rmab_farm.files.farms import groups_toml
from rmab_farm.files.streams import at, warn, warn_if_guessed
from rmab_farm.files.tables.cells import Table, read_numbers
from rmab_farm.files.tables.headers import Column
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_table

__all__ = ["SpecResults", "read_specpower"]

_LOADS = range(10, 101, 10)  # the measured levels, in percent
_MOST_LISTED = 20
_NEEDED = (
    "the headings needed are 'System', 'ssj_ops @ 100%', 'Average watts @ 100%' and "
    "'Average watts @ active idle'; rename the columns, or use spec.org's export"
)
_LABELS = {
    "system": Column(["System", "System Enclosure", "System Name", "Model"], _NEEDED, counted=True),
    "vendor": Column(["Hardware Vendor", "Hardware Vendor Test Sponsor", "Vendor"]),
    "processor": Column(["Processor", "CPU Description", "CPU"]),
    "published": Column(["Published", "Date Submitted"]),
}


def _level(load: str, names: Iterable[str], remedy: str | None = None) -> Column:
    ends = ("", " of target load") if load.endswith("%") else ("",)
    return Column([f"{name} @ {load}{end}" for end in ends for name in names], remedy)


_OPS = ["ssj_ops"]
_WATTS = ["Average watts", "avg. watts", "watts"]
_CORES = {"cores": Column(["Cores", "Total Cores", "Number of Cores"], incidental=True)}
_SHOWN = "row", "system", "processor", "nodes", "peak_ops", "busy_power", "idle_power", "cores"
_METRICS = {
    "ops 100": _level("100%", _OPS, _NEEDED),
    "watts 100": _level("100%", _WATTS, _NEEDED),
    "idle": _level("active idle", _WATTS, _NEEDED),
    "nodes": Column(["Nodes", "Number of Nodes", "Node Count"]),
    "result": Column(["Result", "Overall ssj_ops/watt"]),
    **{f"ops {load}": _level(f"{load}%", _OPS) for load in _LOADS[:-1]},
    **{f"watts {load}": _level(f"{load}%", _WATTS) for load in _LOADS[:-1]},
}


@dataclass(frozen=True, eq=False, repr=False)
class SpecResults:
    """The usable results in a table, and the others with the reason.

    `read_specpower` makes one.

    Attributes
    ----------
    systems : polars.DataFrame
        `row`, `system`, `vendor`, `processor`, `published` and `nodes`. Then, for one node:
        `peak_ops` (ssj_ops a second), `busy_power` and `idle_power` (watts), and the lists
        `ops_curve` and `power_curve` (at 10% to 100% load; null where the table lacks a level),
        and `cores` (null where the table does not tell).
    skipped : polars.DataFrame
        `row`, `reason` and `system`.
    """

    systems: pl.DataFrame
    skipped: pl.DataFrame
    _place: str

    def __repr__(self) -> str:
        return f"SpecResults(systems={self.systems.height}, skipped={self.skipped.height})"

    def search(self, text: str) -> pl.DataFrame:
        """Find systems by words.

        Parameters
        ----------
        text : str
            Words that must all be in the vendor, the name or the processor, in any case.

        Returns
        -------
        polars.DataFrame
            Rows of `systems`.
        """
        return self.systems.filter(_has_words(text, "vendor", "system", "processor"))

    def group(
        self,
        choice: str | int,
        servers: int,
        *,
        ops_per_job: float | None = None,
        curves: bool = False,
        buffer: int | None = None,
        name: str | None = None,
        service_time: float | str | None = None,
    ) -> ServerGroup:
        """A server group made of one result's nodes.

        Parameters
        ----------
        choice : str or int
            The result: its name, words from it, or its row (170 or "row 170").
        servers : int
            R: the number of nodes.
        ops_per_job : float, optional
            The ssj_ops in a mean job. Rates are then jobs a second.
        curves : bool
            Keep the load curves. A server that holds n jobs runs at n / `buffer` of full load, on
            straight lines between the measured levels.
        buffer : int, optional
            B; by default 10, or twice the cores with `service_time`.
        name : str, optional
            The group's name; the system's by default.
        service_time : float or str, optional
            In place of `ops_per_job`: the seconds that a mean job takes on one core. The group
            then has the result's cores, and its power at each measured level.

        Returns
        -------
        ServerGroup

        Examples
        --------
        >>> import io
        >>> header = "System,Nodes,ssj_ops @ 100%,watts @ 100%,watts @ active idle"
        >>> results = read_specpower(io.StringIO(f"{header}\\nBox,2,8000,500,100"))
        >>> group = results.group("Box", 20, ops_per_job=1000)
        >>> group.service_rate, group.busy_power
        (4.0, 250.0)
        """
        result = self._chosen(choice).row(0, named=True)
        name = result["system"] if name is None else name
        idle = result["idle_power"]
        if (ops_per_job is None) == (service_time is None):
            raise InputError("give either `ops_per_job` or `service_time`, to set the speed")
        if buffer is not None:
            buffer = whole("`buffer`", buffer)
            limits.BUFFER.check(buffer, "`buffer`")

        with at(f"{self._place}: row {result['row']}"):
            if curves and None in (result["ops_curve"], result["power_curve"]):
                raise InputError(
                    "the load levels from 10% to 90% are missing, so there is no curve; "
                    "use spec.org's export, or make the group two-mode"
                )
            if service_time is not None:
                if result.get("cores") is None:
                    raise InputError(
                        "there is no whole number of cores for each node under '# Cores' or "
                        "'Cores'; fill it in, or give `ops_per_job` in place of `service_time`"
                    )
                power = result["power_curve"] or result["busy_power"]
                return ServerGroup.from_cores(
                    name, servers, result["cores"], service_time, power, idle, buffer
                )
            ops_per_job = positive("`ops_per_job`", ops_per_job)
            buffer = buffer or len(_LOADS)
            rate = result["peak_ops"] / ops_per_job
            power = result["busy_power"]
            if curves:
                loads = np.arange(1, buffer + 1) * 100 / buffer
                measured = [0, *_LOADS]
                rate = np.interp(loads, measured, [0, *result["ops_curve"]]) / ops_per_job
                power = np.interp(loads, measured, [idle, *result["power_curve"]])
            return ServerGroup(name, servers, rate, power, idle, buffer)

    def _chosen(self, choice: str | int) -> pl.DataFrame:
        if not isinstance(choice, str):
            choice = f"row {whole('the row of a result', choice, least=0)}"
        if re.fullmatch(r"\s*\d*\s*", choice):
            raise InputError(
                f"{reprlib.repr(choice)} does not name a result; "
                "give words from its name, or its row as in 'row 12'"
            )
        row = re.fullmatch(r"(?i)\s*(?:row\W*|#)([0-9]{1,18})\s*", choice)
        if row:
            exact = pl.col("row").cast(pl.Int64) == int(row[1])
        else:
            exact = pl.col("system").str.to_lowercase() == " ".join(choice.lower().split())
        found = self.systems.filter(exact)
        lost = self.skipped.filter(exact)
        if not (row or found.height or lost.height):
            found = self.search(choice)
            lost = self.skipped.filter(_has_words(choice, "system"))
        if found.height == 1:
            return found
        if found.height:
            raise InputError(f"{self._place}: {choice!r} matches {_listing(found)}")
        for number, reason, _ in lost.iter_rows():
            raise InputError(f"{self._place}: row {number} was skipped: {reason}; choose another")
        raise InputError(
            f"{self._place}: no result matches {reprlib.repr(choice)}; "
            "list the systems, or search with fewer words"
        )


def read_specpower(source: Source, *, table: TableOptions | None = None) -> SpecResults:
    """Read published results. Totals over several nodes are divided among them.

    Parameters
    ----------
    source : path, frame or stream
        spec.org's export, or a copy of its web table.
    table : TableOptions, optional
        Settles what the table leaves ambiguous.

    Returns
    -------
    SpecResults
    """
    columns = _METRICS | _LABELS | _CORES
    read = read_table(source, columns, table or TableOptions(), limits.SPEC_RESULTS)
    present = [key for key in _METRICS if key in read.headings]
    numbers = read_numbers(dict.fromkeys(present, read), strict=False)
    if "nodes" not in numbers:
        warn(
            read.place,
            "it has no column 'Nodes', so each result is taken as one server; "
            "some published results are totals over several",
        )
    labels = {key: read.texts(key) for key in _LABELS if key in read.headings}
    warn_if_guessed(read.place, labels["system"].drop_nulls(), read.evidence.guessed)
    cores = read.texts("cores").cast(pl.Float64, strict=False) if "cores" in read.headings else None

    # Put every column in one frame, with the reason why a row cannot be used.
    defaults = dict.fromkeys(_METRICS, None) | {"nodes": 1}
    rows = read.cells.select(
        "row",
        *(pl.lit(labels.get(key), pl.String).alias(key) for key in _LABELS),
        *(pl.lit(numbers.get(key, defaults[key])).cast(pl.Float64).alias(key) for key in _METRICS),
        pl.lit(cores).cast(pl.Float64).alias("cores"),
    ).with_columns(pl.col(*_LABELS).str.replace_all(r"\s+", " "), reason=_reason(read))

    # Divide the totals among the nodes.
    nodes = pl.col("nodes")
    cores_each = pl.col("cores") / nodes
    systems = rows.filter(pl.col("reason").is_null()).select(
        "row",
        *_LABELS,
        nodes.cast(pl.Int64),
        peak_ops=pl.col("ops 100") / nodes,
        busy_power=pl.col("watts 100") / nodes,
        idle_power=pl.col("idle") / nodes,
        ops_curve=_curve("ops"),
        power_curve=_curve("watts"),
        cores=pl.when(cores_each >= 1, cores_each % 1 == 0).then(
            cores_each.cast(pl.Int64, strict=False)
        ),
    )
    return SpecResults(
        systems, rows.select("row", "reason", "system").drop_nulls("reason"), read.place
    )


def report(results: SpecResults, search: str, groups: Sequence[ServerGroup]) -> Report:
    """The chosen groups as TOML, or the systems that fit `search` if there are none."""
    systems = results.search(search)
    data = {"systems": systems, "skipped": results.skipped, "groups": list(map(to_fields, groups))}
    if groups:
        return Report(groups_toml(groups).rstrip(), data)
    skipped = results.skipped.filter(_has_words(search, "system"))
    sentences = [f"{layout.count(systems.height, 'system')}, measured per node."]
    if systems.height:
        sentences.append(
            'Choose one with --system "row N" --servers COUNT, and --service-time SECONDS or '
            "--ops-per-job OPS."
        )
    if skipped.height:
        sentences.append(f"{layout.count(skipped.height, 'other row')} could not be used:")
    text = layout.page(
        layout.table(_SHOWN, systems.select(_SHOWN).rows(), most=None),
        layout.paragraph(*sentences),
        layout.table((), ((f"row {row}", name, why) for row, why, name in skipped.rows()), most=5),
    )
    return Report(text, data)


def _curve(metric: str) -> pl.Expr:
    levels = [pl.col(f"{metric} {load}") / pl.col("nodes") for load in _LOADS]
    return pl.when(pl.all_horizontal(level > 0 for level in levels)).then(pl.concat_list(levels))


def _reason(table: Table) -> pl.Expr:
    """Why a row cannot be used, or null."""

    def cell(key: str) -> pl.Expr:
        return pl.lit(table.texts(key)).fill_null("")

    nodes = pl.col("nodes")
    valid = {
        "nodes": nodes.is_between(1, limits.SERVERS.most) & (nodes % 1 == 0),
        "ops 100": pl.col("ops 100") > 0,
        "watts 100": pl.col("watts 100") > 0,
        "idle": pl.col("idle") >= 0,
        "system": pl.col("system").is_not_null(),
    }
    marked = [cell(key) for key in ("result", "ops 100") if key in table.headings]
    failed = pl.any_horizontal(text.str.contains(r"(?i)^N/?C\b|compliant") for text in marked)
    failed |= pl.col("result") == 0
    reasons: list[pl.Expr] = [pl.when(failed).then(pl.lit("non-compliant result"))]
    for key in filter(table.headings.__contains__, valid):
        reason = pl.format(
            "'{}' is not valid under {}", cell(key), pl.lit(repr(table.headings[key]))
        )
        blank = pl.lit(f"{table.headings[key]!r} is empty")
        reasons.append(
            pl.when(cell(key) == "").then(blank).when(~valid[key].fill_null(False)).then(reason)
        )
    above = pl.format("idle power {} is above busy power {}", "idle", "watts 100")
    reason = pl.coalesce(*reasons, pl.when(pl.col("idle") > pl.col("watts 100")).then(above))
    if "short" not in table.cells:
        return reason
    # The cells after a lost one lie under the wrong headings, and may yet look valid. What every
    # row lacks is only a spare heading.
    short = pl.lit(table.cells["short"] - table.cells["short"].min())
    cells = pl.when(short == 1).then(pl.lit("a cell")).otherwise(pl.format("{} cells", short))
    shifted = pl.format("row {} is {} short", "row", cells)
    return pl.when(short > 0).then(shifted).otherwise(reason)


def _has_words(text: str, *columns: str) -> pl.Expr:
    """Whether the columns together hold every word of `text`, in any case."""
    if not isinstance(text, str):
        raise InputError(f"a search must be text, not {reprlib.repr(text)}")
    label = pl.concat_str(*columns, separator=" ", ignore_nulls=True).str.to_lowercase()
    words = text.encode(errors="replace").decode().lower().split() or [""]
    return pl.all_horizontal(label.str.contains(word, literal=True) for word in words)


def _listing(found: pl.DataFrame) -> str:
    lines = [f"{found.height} results; pick one by its row, as in 'row {found['row'][0]}':"]
    for each in found.head(_MOST_LISTED).iter_rows(named=True):
        label = ", ".join(filter(None, (each["system"], each["processor"], each["published"])))
        measured = f"{each['peak_ops']:,.0f} ssj_ops at {each['busy_power']:.4g} W"
        lines.append(f"  row {each['row']}: {label}: {measured}")
    if found.height > _MOST_LISTED:
        lines.append(f"  and {found.height - _MOST_LISTED} more")
    return "\n".join(lines)
