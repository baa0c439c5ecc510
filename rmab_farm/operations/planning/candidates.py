"""The policies that a plan starts from."""

from collections.abc import Iterator
from dataclasses import replace

from rmab_farm.farm.model import Farm, JobType
from rmab_farm.operations.planning.moves import changed, leave, postpone
from rmab_farm.policy import named as policy
from rmab_farm.policy.priced import priced
from rmab_farm.policy.ranks import Policy

WIDTHS = (0.25, 0.5, 2, 6)
SPARED_SLOTS = (1, 2, 5)


def candidates(farm: Farm) -> Iterator[Policy]:
    """PAS first, `priced` second, and then their rivals."""
    yield policy.pas(farm)
    yield priced(farm)
    if farm.buffers.max() > 1:
        yield policy.pas_sqtb(farm)
    if not farm.two_mode:
        yield policy.whittle(farm)
    for width in WIDTHS:
        yield replace(priced(farm, width=width), name=f"priced, width {width:g}")
    yield policy.least_connections(farm)  # rarely efficient, but it shows what can be carried


def sparing(base: Policy, job: JobType) -> Iterator[Policy]:
    """`base` with the other types kept off the last slots of `job`'s groups, or off all of them."""
    shared = [
        (other, group)
        for other, ranks in base.ranks.items()
        for group in job.groups or ()
        if other != job.name and group in ranks and len(ranks) > 1
    ]
    for slots in SPARED_SLOTS:
        spared = changed(base, [leave(base, *edge, slots) for edge in shared])
        yield replace(spared, name=f"{base.name}, keeping {slots} for {job.name}")
    spared = changed(base, [postpone(base, *edge) for edge in shared])
    yield replace(spared, name=f"{base.name}, keeping all for {job.name}")
