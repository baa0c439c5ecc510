"""Where an arriving job goes: to the choice of least key, and there to one server."""

from typing import Any

from rmab_farm._base.jit import inline, rarely
from rmab_farm.simulate.kernels.choices import (
    AT_RANDOM,
    IN_TURN,
    NO_KEY,
    ONE_BAND,
    RANK_SHIFT,
    TIE_BITS,
)
from rmab_farm.simulate.kernels.primitives import NOWHERE, index, signed
from rmab_farm.simulate.kernels.server_state import Pool, lowest_member, move, next_member

LAP = 2**40  # more than any label


@inline
def admit(pool: Pool, job: int, draw: float, now: float) -> tuple[int, int]:
    """Route one job, and return its choice and server, or NOWHERE. `draw` is uniform on [0, 1)."""
    kind = pool.jobs[job]
    kind.arrivals += 1

    # Find the choice with the least key.
    best = NO_KEY
    chosen = chosen_band = NOWHERE
    position = kind.first
    while pool.choices[position].key < best:
        choice = pool.choices[position]
        band = _lowest_band(pool, choice)
        if band < choice.end:
            key = _key(pool, choice, band)
            if key < best:
                best = key
                chosen = position
                chosen_band = band
                if key == choice.key:  # no later choice can beat it
                    break
        position = index(position + 1)
    if chosen == NOWHERE:
        kind.blocked += 1
        return NOWHERE, NOWHERE

    # Pick one of the servers that have that key.
    if rarely(pool.pick == AT_RANDOM):
        chosen, server = _random_server(pool, _list_tied(pool, kind.first, best), draw)
    elif rarely(pool.pick != ONE_BAND):
        chosen, server = _next_server(pool, _list_tied(pool, kind.first, best), signed(kind.turn))
        if pool.pick == IN_TURN:
            kind.turn = server + 1
    else:
        label = pool.groups[pool.choices[chosen].group].label
        server = index(label + lowest_member(pool, chosen_band))
    move(pool, pool.choices[chosen].group, server, 1, now)
    return chosen, server


@inline
def _lowest_band(pool: Pool, choice: Any) -> int:
    """The lowest of a choice's bands that has a server. If none has, it is `end` or more."""
    band: int = pool.groups[choice.group].least
    if rarely(band < choice.band):
        band = choice.band
        while band < choice.end and not pool.bands[band].count:
            band = index(band + 1)
    return band


@inline
def _key(pool: Pool, choice: Any, band: int) -> int:
    key: int = pool.keys[index(choice.first_key + band - choice.band)]
    if choice.most:  # it has holds
        free = min(max(pool.groups[choice.group].free, choice.fewest), choice.most)
        floor = signed(pool.floors[index(choice.first_floor + free - choice.fewest)])
        key = max(key, floor << RANK_SHIFT | key & TIE_BITS)
    return key


@inline
def _list_tied(pool: Pool, position: int, best: int) -> int:
    """Fill `pool.tied` with the bands that have a server and the key `best`, and count them."""
    count = 0
    while pool.choices[position].key <= best:
        choice = pool.choices[position]
        band = _lowest_band(pool, choice)
        while band < choice.end and _key(pool, choice, band) == best:
            entry = pool.tied[index(count)]
            entry.choice = position
            entry.band = band
            count += pool.bands[band].count > 0
            band = index(band + 1)
        position = index(position + 1)
    return count


@inline
def _random_server(pool: Pool, count: int, draw: float) -> tuple[int, int]:
    """The choice and label of a random server of the tied bands."""
    total = 0
    for i in range(count):
        total += pool.bands[pool.tied[index(i)].band].count
    pick = min(int(draw * total), total - 1)
    i = 0
    while pick >= pool.bands[pool.tied[index(i)].band].count:
        pick -= pool.bands[pool.tied[index(i)].band].count
        i += 1
    entry = pool.tied[index(i)]
    return entry.choice, pool.by_band[index(pool.bands[entry.band].first + pick)]


@inline
def _next_server(pool: Pool, count: int, start: int) -> tuple[int, int]:
    """The first label from `start` on, or else the lowest, which is a lap further."""
    nearest = 2 * LAP
    chosen = NOWHERE
    for i in range(count):
        entry = pool.tied[index(i)]
        first = signed(pool.groups[pool.choices[entry.choice].group].label)
        member = next_member(pool, entry.band, start - first) if start > first else -1
        if member < 0:
            member = lowest_member(pool, entry.band) + LAP * (start > first)
        if first + member < nearest:
            nearest = first + member
            chosen = entry.choice
    return chosen, index(nearest % LAP)
