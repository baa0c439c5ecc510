"""The report of specpower."""

from collections.abc import Sequence

from rmab_farm._base.layout import count, page, paragraph, table
from rmab_farm._base.reports import Report
from rmab_farm.farm.model import ServerGroup, to_fields
from rmab_farm.files.farms import groups_toml
from rmab_farm.files.specpower import SpecResults, has_words

SHOWN = "row", "system", "processor", "nodes", "peak_ops", "busy_power", "idle_power"


def specpower(results: SpecResults, search: str, groups: Sequence[ServerGroup]) -> Report:
    """The chosen groups as TOML, or the systems that fit `search` if there are none."""
    systems, skipped = results.search(search), results.skipped
    data = {"systems": systems, "skipped": skipped, "groups": list(map(to_fields, groups))}
    if groups:
        return Report(groups_toml(groups).rstrip(), data)
    skipped = skipped.filter(has_words(search, "system"))
    text = page(
        table(SHOWN, systems.select(SHOWN).rows(), most=None),
        paragraph(
            f"{count(systems.height, 'system')}, measured per node.",
            'Choose one with --system "row N" --servers COUNT --ops-per-job OPS.'
            * bool(systems.height),
            f"{count(skipped.height, 'other row')} could not be used:" * bool(skipped.height),
        ),
        table((), ((f"row {row}", name, why) for row, why, name in skipped.rows()), most=5),
    )
    return Report(text, data)
