"""The servers as both kernels see them: who holds how many jobs, and who is on.

Each band with room (see `routing`) keeps its servers in a layered bitset, so that its lowest label
is two look-ups away, or three in a large group. For random ties each group instead keeps its
servers sorted by band. A server that is off stands in its group's last band, with the full ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_farm._base.jit import inline, kernel, lowest_bit, rarely
from rmab_farm.farm.model import Farm, Ints
from rmab_farm.simulate.kernels.choices import AT_RANDOM, Layout, with_floors
from rmab_farm.simulate.kernels.primitives import Records, index, records, starts


class Pool(NamedTuple):
    held: NDArray[np.uint16]  # by server label
    groups: Records
    levels: Records
    bands: Records
    jobs: Records
    choices: Records
    keys: Ints
    floors: NDArray[np.int32]
    pick: int
    tied: Records  # room to list the bands that tie
    large: bool  # whether the bitsets need their top layer, which costs a fifth of the speed
    bits: Ints
    by_band: NDArray[np.uint32]  # labels; `place` is its inverse
    place: NDArray[np.uint32]


def empty_pool(farm: Farm, layout: Layout, servers_on: Ints) -> Pool:
    """A pool with no jobs in it."""
    first_label = starts(farm.servers)
    first_level = farm.levels.start[:-1]
    owner = farm.levels.group[np.flatnonzero(np.diff(layout.band, prepend=-1))]
    size = farm.servers[owner]
    count = np.zeros_like(size)
    count[layout.band[first_level]] = farm.servers

    # Lay out three layers of bits for each band, and fill those of the empty servers' bands.
    has_room = np.append(np.diff(owner) == 0, False)
    layers = np.array([-(-size // 64**depth) for depth in (1, 2, 3)]) * has_room
    low, middle, top = starts(layers.ravel()).reshape(3, -1)
    bits = np.zeros(layers.sum(), dtype=np.int64)
    for band in layout.band[first_level]:
        for offset, members in zip((low, middle, top), (size, *layers), strict=False):
            words, rest = divmod(int(members[band]), 64)
            bits[offset[band] : offset[band] + words] = -1
            bits[offset[band] + words : offset[band] + words + (rest > 0)] = (1 << rest) - 1

    labels = np.arange(farm.servers.sum() if layout.pick == AT_RANDOM else 0, dtype=np.uint32)
    choices, floors = with_floors(farm, layout, servers_on)
    pool = Pool(
        held=np.zeros(farm.servers.sum(), dtype=np.uint16),
        groups=records(
            label=first_label,
            on=farm.servers,  # the lowest labels are those on
            level=first_level,
            buffer=farm.buffers,
            free=farm.servers * farm.buffers,  # on the servers that are on
            least=layout.band[first_level],  # the lowest band that has a server
            asleep=0,  # the servers that are off and empty
            stamp=0.0,
            departed=0.0,  # counted by the Markov kernel only
        ),
        # `above` counts the group's servers that hold more than this level's jobs. A `stamp` adds
        # up the times at which a count rose, less those at which it fell.
        levels=records(band=layout.band, above=0, stamp=0.0),
        bands=records(
            count=count,
            has_room=has_room,
            low=low,
            middle=middle,
            top=top,
            words=layers[0],
            first=first_label[owner] + size - count,
        ),
        jobs=records(wide=("arrivals",), first=layout.first, turn=0, arrivals=0, blocked=0.0),
        choices=choices,
        keys=layout.keys,
        floors=floors,
        pick=layout.pick,
        tied=records(choice=np.zeros_like(owner), band=0),
        large=bool(farm.servers.max() > 64**2),
        bits=bits,
        by_band=labels,
        place=labels.copy(),
    )
    if (servers_on < farm.servers).any():
        switch_servers(pool, np.array(servers_on, dtype=np.int64))
    return pool


@kernel
def switch_servers(pool: Pool, servers_on: Ints) -> None:
    """Leave on just the first `servers_on` of each group. The clock must stand at zero."""
    for k in range(len(servers_on)):
        group = pool.groups[k]
        now_on = np.int64(group.on)
        closed = pool.levels[group.level + group.buffer].band
        step = 1 if servers_on[k] < now_on else -1
        for member in range(min(now_on, servers_on[k]), max(now_on, servers_on[k])):
            server = index(group.label + member)
            held = pool.held[server]
            group.free -= step * (group.buffer - held)
            group.asleep += step * (held == 0)
            # Move the server band by band between its own and the closed one.
            own = pool.levels[group.level + held].band
            band = own if step > 0 else closed
            for _ in range(closed - own):
                _change_band(pool, group, server, band, step)
                band = index(band + step)
        group.on = servers_on[k]


@inline
def move(pool: Pool, k: int, server: int, step: int, now: float) -> None:
    """Put a job on a server of group k (`step` 1), or take one off (−1)."""
    group = pool.groups[k]
    before = group.level + pool.held[server]
    after = index(before + step)
    pool.held[server] += step
    crossed = pool.levels[before if step > 0 else after]
    crossed.above += step
    crossed.stamp += step * now
    if step < 0 and rarely(server >= group.label + group.on):  # off, and finishing its jobs
        if after == group.level:
            group.asleep += 1
            group.stamp += now
        return
    group.free -= step
    band = pool.levels[before].band
    if band != pool.levels[after].band:
        _change_band(pool, group, server, band, step)


@inline
def lowest_member(pool: Pool, position: int) -> int:
    """The lowest server in a band that has one, counted from the first of its group."""
    band = pool.bands[position]
    bits = pool.bits
    word = 0
    if rarely(pool.large):
        while not bits[index(band.top + word)]:
            word += 1
        word = word << 6 | lowest_bit(bits[index(band.top + word)])
    word = word << 6 | lowest_bit(bits[index(band.middle + word)])
    return word << 6 | lowest_bit(bits[index(band.low + word)])


@inline
def next_member(pool: Pool, position: int, start: int) -> int:
    """Like `lowest_member`, from member `start` on. It is −1 if the band has none there."""
    band = pool.bands[position]
    bits = pool.bits
    word = start >> 6
    wanted = -1 << (start & 63)
    while word < band.words:
        found = bits[index(band.low + word)] & wanted
        if found:
            return word << 6 | lowest_bit(found)
        # The middle layer says which of the next words has a server.
        later = bits[index(band.middle + (word >> 6))] & -2 << (word & 63)
        skip = lowest_bit(later) if later else 64
        word = word // 64 * 64 + skip
        wanted = -1
    return -1


@inline
def _change_band(pool: Pool, group: Any, server: int, band: int, step: int) -> None:
    """Move a server from its band to the next one up or down."""
    source = pool.bands[band]
    target = pool.bands[index(band + step)]
    if rarely(pool.pick == AT_RANDOM):
        _swap_across(pool, server, source, target, step)
    else:
        _flip_bits(pool, index(server - group.label), source, target)
    source.count -= 1
    target.count += 1
    if step > 0:
        group.least += (band == group.least) & (source.count == 0)
    else:
        group.least = min(group.least, index(band - 1))


@inline
def _flip_bits(pool: Pool, member: int, source: Any, target: Any) -> None:
    bits = pool.bits
    low, middle, top = member >> 6, member >> 12, member >> 18  # its word in each layer
    if target.has_room:
        bits[target.low + low] |= 1 << (member & 63)
        bits[target.middle + middle] |= 1 << (low & 63)
        if rarely(pool.large):
            bits[target.top + top] |= 1 << (middle & 63)
    if source.has_room:
        bits[source.low + low] ^= 1 << (member & 63)
        bits[source.middle + middle] ^= (bits[source.low + low] == 0) << (low & 63)
        if rarely(pool.large):
            bits[source.top + top] ^= (bits[source.middle + middle] == 0) << (middle & 63)


@inline
def _swap_across(pool: Pool, server: int, source: Any, target: Any, step: int) -> None:
    """Swap a server to the border between two neighbouring bands, and move the border past it."""
    if step > 0:
        target.first -= 1
        border = target.first
    else:
        border = source.first
        source.first += 1
    other = pool.by_band[border]
    here = pool.place[server]
    pool.by_band[here] = other
    pool.place[other] = here
    pool.by_band[border] = server
    pool.place[server] = border
