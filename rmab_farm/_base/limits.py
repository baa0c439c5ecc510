"""Every stated limit, in one place. docs/limits.md lists them for users."""

from typing import NamedTuple

from rmab_farm.errors import LimitError


class Limit(NamedTuple):
    """The most of `what` that the library takes."""

    what: str
    most: int

    def check(self, amount: float, place: str, remedy: str = "") -> None:
        """Refuse `amount` if it is past the limit. Call this before taking the memory."""
        if amount > self.most:
            size = f"{amount:,.0f}" if amount < 1e18 else "more than 1e18"
            self._refuse(size, place, remedy)

    def check_so_far(self, amount: int, place: str, remedy: str = "") -> None:
        """`check`, for a count that is not finished."""
        if amount > self.most:
            self._refuse(f"at least {amount:,}", place, remedy)

    def _refuse(self, size: str, place: str, remedy: str) -> None:
        advice = f"; {remedy}" if remedy else ""
        raise LimitError(f"{place}: {size} {self.what}, past the limit of {self.most:,}{advice}")


# A farm
GROUPS = Limit("groups", 100_000)
JOB_TYPES = Limit("job types", 20_000)
EDGES = Limit("pairs of a job type and a group", 1_000_000)
SERVERS = Limit("servers in one group", 10**12)
BUFFER = Limit("jobs in one server's buffer", 10_000)
LEVELS = Limit("occupancy levels over all groups", 2_000_000)
# Rates and power beyond these would overflow or vanish in products of a few of them.
SMALLEST = 1e-30
LARGEST = 1e30

# A policy, simulation and dispatch
RANKS = Limit("ranks in a policy", 5_000_000)
TRACKED_SERVERS = Limit("servers to follow one by one", 10_000_000)
TRACKED_SLOTS = Limit("buffer slots to follow one by one", 200_000_000)
WINDOWS = Limit("windows", 100_000)
FINE_WINDOWS = Limit("times in a series before they are joined", 3_000_000)
SCHEDULE_ROWS = Limit("pairs of a start and a group in a schedule", 2_000_000)

# Studies
RANDOM_GROUPS = Limit("groups in a random farm", 90)
CELLS = Limit("cells in a sweep", 1_000_000)

# The exact chain
STATES = Limit("states in the exact chain", 250_000)
DECISIONS = Limit("pairs of a state and a job type", 10_000_000)

# Files. Sizes count the bytes after decompression.
DOCUMENT_BYTES = Limit("bytes in a TOML or JSON file", 256 * 2**20)
NESTING = Limit("levels of nesting", 32)
TABLE_BYTES = Limit("bytes in a table", 4 * 2**30)
LINE = Limit("characters in one line of a table", 2**20)
ROWS = Limit("rows", 50_000_000)
WORKBOOK_BYTES = Limit("bytes in a workbook or a zip file", 512 * 2**20)
TAR_HEADER = Limit("bytes in the header of a file in a tar archive", 2**16)
PARTS = Limit("files in a folder, a pattern or an archive", 100_000)
SHEET_CELLS = Limit("cells up to the last row and column of a sheet", 20_000_000)
SPEC_RESULTS = Limit("SPECpower results", 100_000)
