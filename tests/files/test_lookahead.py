"""Blocks that are parsed ahead come out as they would one by one."""

import polars as pl

from rmab_farm.files.tables.delimited import parsed_ahead


def test_a_block_is_parsed_with_the_types_known_at_its_turn():
    plain, found = {}, []
    learnt = {"a": pl.Int64(), "c": pl.Float64(), "d": pl.String()}
    for block, kind in parsed_ahead(iter("abcdefgh"), lambda _, types: types.get("time"), plain):
        found.append((block, kind))
        if block in learnt:
            plain["time"] = learnt[block]
    kinds = [None, pl.Int64, pl.Int64, pl.Float64, *[pl.String] * 4]
    assert found == list(zip("abcdefgh", kinds, strict=True))
