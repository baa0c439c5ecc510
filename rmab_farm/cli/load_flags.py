"""The options that name a load over time, a trace or a profile, and say how to read it."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated

from typer import Option

from rmab_farm.cli.flags import option, pairs
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import InputError
from rmab_farm.files.profiles import finest_profile, load_profile
from rmab_farm.files.tables.options import TableOptions

_FOR_PROFILES = ("counts", "fill")
_FOR_BOTH = ("time_column", "time_unit", "job_column", "label", "window")


@dataclass(frozen=True, kw_only=True)
class LoadFlags:
    trace: Annotated[
        list[Path] | None, option("FILE", "Recorded arrivals: files, a folder or a pattern.")
    ] = None
    trace_format: Annotated[str | None, option("table|google2011|swf", "By default table.")] = None
    time_column: Annotated[str | None, option("NAME|N", "By default time; N counts from 1.")] = None
    time_unit: Annotated[str | None, option("ns|us|ms|s|min|h|d", "Convert to seconds.")] = None
    skip_missing_times: Annotated[
        bool, Option("--skip-missing-times", help="Leave out, and count, rows with no time.")
    ] = False
    job_column: Annotated[str | None, option("NAME|N", "By default job; '' for none.")] = None
    label: Annotated[
        list[str] | None,
        option("LABEL=JOB", "The job type that a label stands for; LABEL= leaves it out."),
    ] = None
    size_column: Annotated[str | None, option("NAME|N", "By default size; '' for none.")] = None
    size_unit: Annotated[str | None, option("ns|us|ms|s|min|h|d", "Convert to seconds.")] = None
    normalize_sizes: Annotated[
        bool, Option("--normalize-sizes", help="Scale the trace's sizes to mean 1.")
    ] = False
    time_is_end: Annotated[
        bool, Option("--time-is-end", help="A time is a job's end: subtract its size.")
    ] = False
    speedup: Annotated[float, option("X", "Divide the trace's times by X.")] = 1
    window: Annotated[str | None, option("TIME", "Report by window, such as 3600 or 1h.")] = None
    profile: Annotated[
        str | None, option("FILE", "Arrival rates by window, or an example such as fleet-day.")
    ] = None
    counts: Annotated[
        bool, Option("--counts", help="The profile holds jobs per window, not per second.")
    ] = False
    fill: Annotated[str | None, option("zero|previous", "The rate in a gap of the profile.")] = None

    @property
    def files(self) -> list[Path]:
        from rmab_farm.files.archives import files_at

        if self.profile:
            return [Path(self.profile)]
        return [file for each in self.trace or () for file in files_at(each)]

    @property
    def labels(self) -> dict[str, str | None] | None:
        for each in self.label or ():
            if "=" not in each:
                raise InputError(f"--label {each} names no job type; write {each}=JOB")
        given = pairs("--label", self.label)
        return {label: job or None for label, job in given.items()} or None

    def load(self, table: TableOptions, *, joined: bool = True) -> Trace | Profile | None:
        """The load, if there is one. Unless `joined`, a profile is not averaged by --window."""
        self._refuse_idle_flags()
        if self.profile is not None:
            read = load_profile if joined else finest_profile
            return read(
                self.profile,
                counts=self.counts,
                labels=self.labels,
                time_column=self.time_column,
                time_unit=self.time_unit,
                job_column=self.job_column,
                window=self.window,
                table=table,
                fill=self.fill,
            )
        if not self.trace:
            return None
        from rmab_farm.files.traces import read_trace

        return read_trace(
            self.trace,
            format=self.trace_format or "table",
            time_column=self.time_column,
            time_unit=self.time_unit,
            job_column=self.job_column,
            size_column=self.size_column,
            normalize_sizes=self.normalize_sizes,
            table=table,
            labels=self.labels,
            size_unit=self.size_unit,
            skip_missing_times=self.skip_missing_times,
            time_is_end=self.time_is_end,
        )

    def _refuse_idle_flags(self) -> None:
        for name in _FOR_PROFILES:
            if self.profile is None and getattr(self, name):
                raise InputError(f"--{name} needs a profile; add --profile FILE")
        if self.trace:
            if self.profile is not None:
                raise InputError("give --trace or --profile, not both")
            return
        given = (key.name for key in fields(self) if getattr(self, key.name) != key.default)
        for name in given:
            flag = f"--{name.replace('_', '-')}"
            if self.profile is None:
                needed = "a trace or a profile" if name in _FOR_BOTH else "a trace"
                raise InputError(f"{flag} needs {needed}; add --trace FILE")
            if name not in ("profile", *_FOR_PROFILES, *_FOR_BOTH):
                raise InputError(f"{flag} is for a trace, not for a profile")
