"""What `export` says once it has written a file."""

from rmab_farm._base import layout
from rmab_farm.deploy.export import Configuration
from rmab_farm.deploy.listeners import HEADER


def summary(result: Configuration) -> str:
    """Where the job types arrive, and how the balancer differs from the policy."""
    shared = len(set(result.listeners.values())) < len(result.listeners)
    return layout.page(
        layout.table(["job", "arrives at"], result.listeners.items()),
        layout.paragraph(
            f"HAProxy will follow {result.policy}, and take each "
            f"{'request' if result.mode == 'http' else 'connection'} as one job.",
            f"At a shared address, the header {HEADER} must name the job type." * shared,
            *result.differences,
            "Run one instance only: each counts just the jobs that it has placed.",
        ),
    )
