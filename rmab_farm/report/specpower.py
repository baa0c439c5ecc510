"""The report of specpower."""

from collections.abc import Sequence

import polars as pl

from rmab_farm.farm import ServerGroup, to_fields
from rmab_farm.files.farms import groups_toml
from rmab_farm.report.document import Report
from rmab_farm.report.layout import count, page, paragraph, table

SHOWN = "row", "system", "processor", "nodes", "peak_ops", "busy_power", "idle_power"


def specpower(
    systems: pl.DataFrame, skipped: pl.DataFrame, groups: Sequence[ServerGroup]
) -> Report:
    """The chosen groups as TOML, or the list of systems if there are none."""
    data = {"systems": systems, "skipped": skipped, "groups": list(map(to_fields, groups))}
    if groups:
        return Report(groups_toml(groups).rstrip(), data)
    text = page(
        table(SHOWN, systems.select(SHOWN).rows(), most=None),
        paragraph(
            f"{count(systems.height, 'system')}, with figures per node.",
            'Choose one with --system "row N" --servers COUNT --ops-per-job OPS.',
            f"{count(skipped.height, 'row')} of the file could not be used:" * bool(skipped.height),
        ),
        table((), ((f"row {row}", why) for row, why in skipped["row", "reason"].rows()), most=5),
    )
    return Report(text, data)
