"""From the labels in a trace's job column to the names of a farm's job types."""

import reprlib
from collections.abc import Mapping

from rmab_farm._base.spelling import name_finder
from rmab_farm.errors import InputError, suggest
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import Table


class Renaming:
    """The job type that each label stands for, or None. "" is the label of an empty cell."""

    def __init__(self, labels: Mapping[str, str | None] | None) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(
            job is None or (job and isinstance(job, str)) for job in labels.values()
        ):
            raise InputError(
                f"`labels` must map labels to names of job types or to None, "
                f"not {reprlib.repr(labels)}"
            )
        self.jobs = {str(label): job for label, job in labels.items()}
        self._find = name_finder(self.jobs)
        self._seen: set[str] = set()

    def applied(self, table: Table) -> tuple[Table, dict[str, int]]:
        """The table with its labels renamed, and the counts of the rows that are left out."""
        if not self.jobs:
            return table, {}
        if "job" not in table.headings:
            raise InputError(f"{table.place}: `labels` needs a column; name it with `job_column`")
        cells = table.texts("job").fill_null("")
        self._seen.update(distinct := cells.unique(maintain_order=True))
        found = {cell: self.jobs[key] for cell in distinct if (key := self._find(cell)) is not None}
        names = cells.replace({"": None} | found)
        rules = {f"labelled {cell!r}": cells == cell for cell, job in found.items() if job is None}
        return table.with_column("job", names).without(rules)

    def warn_of_unused(self, place: str) -> None:
        """A label that no row has may be misspelt."""
        for label in sorted(self.jobs.keys() - map(self._find, self._seen)):
            warn(place, f"no row has the label {label!r}; {suggest(label, sorted(self._seen))}")
